"""Detect a wide table, which has its times as columns, and parse its headers."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.date_parts import (
    is_dated,
    is_time,
    is_year,
    lacks_year,
    parse_date_parts,
    season_start_year,
)
from epifit.surveillance.cells.vocabulary import is_total, words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.columns import count_candidates, named_counts, time_candidates, unit_of
from epifit.surveillance.layout.headers import numbered_run
from epifit.surveillance.layout.table import Table, mostly

_JOINS = " _.,:;|/-–—()[]"
_LEADING_NUMBER = re.compile(r"(?P<number>\d\d?)(?: ?[-–] ?\d\d?)?[ _](?P<rest>.+)")


class Heading(NamedTuple):
    """The time in a column's header and the label beside it, which is empty if there is only a time."""

    time: str
    label: str = ""


def time_headers(table: Table, context: ReaderContext) -> dict[str, Heading]:
    """Return the heading of each column that stands for a time. The result is empty for a long table."""
    if context.options.linelist or context.options.time:
        return {}
    found = _labelled_headers(table) or {name: Heading(name) for name in _plain_headers(table)}
    return {} if found.keys() & named_counts(table, context) else found


def _plain_headers(table: Table) -> list[str]:
    """Return the headers that consist of a time alone, if there are at least two."""
    names = list(table.columns)
    found = [name for name in names if is_time(name) or lacks_year(name, numeric=False)]
    found = found or [names[i] for i in numbered_run(tuple(names))]
    if not found and len(years := list(filter(is_year, names))) == 2:
        found = years
    if len(found) < 2:
        return []
    # Columns D1, D2 or S1, S2 beside a column of dates are districts or serotypes.
    beside_dates = any(
        mostly(lambda c: is_dated(c) and not season_start_year(c), table.columns[name])
        for name in set(names) - set(found)
    )
    return [] if beside_dates and not any(map(is_dated, found)) else found


def _labelled_headers(table: Table) -> dict[str, Heading]:
    """Return the headings of columns like ``Cases January 2023`` and ``2023-W05 Deaths``."""
    found = {name: heading for name in table.columns if (heading := _heading(name))}
    found = _with_ages_in_labels(found) or _numbered_headers(table)
    if not found:
        return {}
    # "Population 2023" and "Total 2023" stand beside weeks without being among them.
    usual = Counter(_kind(heading.time) for heading in found.values()).most_common(1)[0][0]
    uses = Counter(heading.label for heading in found.values() if _kind(heading.time) == usual)
    found = {n: h for n, h in found.items() if _kind(h.time) == usual and uses[h.label] > 1}
    if not any(h.label for h in found.values()) or len({h.time for h in found.values()}) < 2:
        return {}
    others = replace(table, columns={n: cells for n, cells in table.columns.items() if n not in found})
    beside = [names for names in time_candidates(others) if not words(names[0]) & v.BOOKKEEPING]
    if not beside:
        return found
    # With times down the side too, those along the top can only complete them: years beside weeks.
    wanted = {"year": ("week", "month", "quarter"), "dated": ()}.get(usual, ("year",))
    completed = all(
        len(names) == 1
        and unit_of(names[0], table.columns[names[0]]) in wanted
        and (usual != "year" or not mostly(is_dated, table.columns[names[0]]))
        for names in beside
    )
    return found if completed and all(map(is_total, count_candidates(others, beside[0]))) else {}


def _with_ages_in_labels(found: dict[str, Heading]) -> dict[str, Heading]:
    """Return the headings with an age moved from the time to the label.

    The 5 in "Cases under 5 January 2023" is an age, not a day, if every month has the same 5.
    """
    matches = {n: m for n, h in found.items() if h.label and (m := _LEADING_NUMBER.fullmatch(h.time))}
    moved = {
        name: Heading(match["rest"], name.removesuffix(match["rest"]).strip(_JOINS))
        for name, match in matches.items()
        if name.endswith(match["rest"]) and _is_heading_time(match["rest"])
    }
    times, labels = ({heading[i] for heading in moved.values()} for i in (0, 1))
    numbers = sorted({int(matches[name]["number"]) for name in moved})
    are_days = len(numbers) > 2 and {b - a for a, b in pairwise(numbers)} in ({1}, {7})
    complete = len(times) > 1 and len(moved) == len(matches) == len(times) * len(labels)
    return found | moved if complete and not are_days else found


def _numbered_headers(table: Table) -> dict[str, Heading]:
    """Return the headings of columns like ``5 Cases`` and ``5 Deaths``, where 5 is a week number."""
    matches = [match for name in table.columns if (match := re.fullmatch(r"(\d\d?) (\D+)", name))]
    found = {m[0]: Heading(m[1], m[2]) for m in matches if words(m[2]) & (v.CASES | v.OUTCOME)}
    numbers = list(dict.fromkeys(int(heading.time) for heading in found.values()))
    return found if len(numbers) > 2 and all(b in (a + 1, 1) for a, b in pairwise(numbers)) else {}


def _kind(time: str) -> str:
    parts = parse_date_parts(time)
    return "year" if is_year(time) else "dated" if is_dated(time) else parts.kind if parts else "date"


def _is_heading_time(text: str) -> bool:
    return is_time(text) or lacks_year(text, numeric=False) or (len(text) == 4 and is_year(text))


def _heading(name: str) -> Heading | None:
    """Return the longest time that starts or ends a header, with the rest as its label; otherwise None."""
    if _is_heading_time(name):
        return Heading(name)
    # A name that is repeated has had the number of its column added.
    if len(name) > 200 or re.search(r" \(column \d+\)$", name):
        return None
    options = []
    for gap in re.finditer(rf"[{re.escape(_JOINS)}]+|(?<=[a-z]{{3}})(?=\d{{4}})", name):
        before, after = name[: gap.start()], name[gap.end() :]
        options += [(before, after), (after, before)]
    found = [
        Heading(time.strip(_JOINS), _tidy_label(label))
        for time, label in options
        if _is_heading_time(time.strip(_JOINS)) and any(map(str.isalpha, label))
    ]
    return max(found, key=lambda heading: len(heading.time), default=None)


def _tidy_label(label: str) -> str:
    """Return a label without any unmatched bracket at its ends."""
    return label.strip(_JOINS) if label.count("(") != label.count(")") else label
