"""A table with its times as columns becomes one with a row for each time."""

import re
from dataclasses import replace

import numpy as np

from epifit.errors import listed
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.date_parts import first_year, is_dated
from epifit.surveillance.cells.numbers import is_count
from epifit.surveillance.cells.vocabulary import folded, is_total
from epifit.surveillance.layout.columns import asked_counts, is_numeric_time, likeliest_count, mostly, unit_of
from epifit.surveillance.layout.table import Cells, Table, each
from epifit.surveillance.layout.time_headers import Heading
from epifit.surveillance.reading import Reading, quoted
from epifit.surveillance.values.counts import with_pairs_split


def times_as_rows(
    table: Table, headers: dict[str, Heading], reading: Reading
) -> tuple[Table, list[str], list[str]]:
    """One row for each time in each row of the table; with the new table's time and count columns."""
    _check_headers(table, headers, reading)
    if any(heading.label for heading in headers.values()):
        long, time, measures = stacked(_without_remarks(table, headers, reading), headers, "count")
        others = set(long.columns) - set(measures)
        long = with_pairs_split(long, reading)
        measures = [name for name in long.columns if name not in others]
        long, counts = _choose_measures(long, measures, reading)
        reading.notes.append(f"Read counts from the columns labelled {listed(map(quoted, counts))}.")
    else:
        long, time, counts = _by_labelled_rows(table, headers, reading)
    first, *_, last = headers
    reading.notes.append(f"The columns {quoted(first)} to {quoted(last)} are the times.")
    return long, time, counts


def stacked(table: Table, headers: dict[str, Heading], count: str) -> tuple[Table, list[str], list[str]]:
    """The long table, its time columns, and a column for each label; `count` names one with no label."""
    labels = [name for name in table.columns if name not in headers]
    times = list(dict.fromkeys(heading.time for heading in headers.values()))
    columns = {name: np.repeat(table.columns[name], len(times)) for name in labels}

    def unused(name: str) -> str:
        return name if name not in columns else f"{name} (from the columns)"

    time, measures = unused("time"), []
    columns[time] = np.tile(np.array(times, dtype=object), len(table))
    cells = {heading: table.columns[name] for name, heading in headers.items()}
    absent = np.full(len(table), "not reported", dtype=object)
    for label in dict.fromkeys(heading.label for heading in headers.values()):
        measures.append(unused(label or count))
        columns[measures[-1]] = np.stack([cells.get(Heading(t, label), absent) for t in times], 1).ravel()
    # Years down the side and weeks or months along the top, or the other way round.
    years_across = all(re.fullmatch(r"\d{4}", text) for text in times)
    wanted = ("week", "month", "quarter") if years_across else () if is_dated(times[0]) else ("year",)
    beside = [
        name
        for name in labels
        if unit_of(name, table.columns[name]) in wanted
        and mostly(lambda c: is_numeric_time(c) or first_year(c), table.columns[name])
    ][:1]
    numbers = np.repeat(table.numbers, len(times))
    long = replace(table, columns=columns, numbers=numbers, headings=columns[time], whole=None)
    return long, [time, *beside] if years_across else [*beside, time], measures


def _check_headers(table: Table, headers: dict[str, Heading], reading: Reading) -> None:
    """Refuse a misspelt or repeated time, whose counts would otherwise be lost."""
    names, timed = list(table.columns), list(headers)
    labels = {heading.label for heading in headers.values()} - {""}
    inside = set(names[names.index(timed[0]) : names.index(timed[-1])])
    odd = [
        name
        for name in names
        if name not in headers
        and (name in inside or (labels and re.search(r"\d", name) and not v.words(name) & {"total"}))
        and ((name[0].isdigit() and name in inside) or _is_like(name, labels, timed))
    ]
    first_with = {heading: name for name, heading in reversed(headers.items())}
    odd += [name for name, heading in headers.items() if first_with[heading] != name]
    if odd:
        raise reading.error(
            f"the header {quoted(odd[0])} stands among times, but is repeated or is not one. Correct it."
        )


def _is_like(name: str, labels: set[str], timed: list[str]) -> bool:
    """Whether a header has one of the labels, and as many words as a header with a time."""
    labelled = any(name.startswith(label) or name.endswith(label) for label in labels)
    size = len(re.sub(r" \(column \d+\)$", "", name).split())
    return labelled and not v.words(name) & {"total"} and any(size == len(other.split()) for other in timed)


def _choose_measures(long: Table, measures: list[str], reading: Reading) -> tuple[Table, list[str]]:
    """The columns to count, among those that the labels of the headers gave."""
    own = replace(long, columns={name: long.columns[name] for name in measures})
    asked = asked_counts(reading, own.find)
    if len(asked) == 1 and own.find(asked[0]) is None:
        rows = [_labelled(long, name, asked[0]) for name in long.columns if name not in measures]
        if match := [mask for mask in rows if mask.any()]:
            long, asked = long.take(match[0]), []
            reading.notes.append(f"Kept the rows labelled {reading.options.count!r}.")
    counts = [own.require(name, "--count", reading) for name in asked]
    counts = list(dict.fromkeys(counts)) or [likeliest_count(own, measures, reading)]
    kept = {name: cells for name, cells in long.columns.items() if name in counts or name not in measures}
    return replace(long, columns=kept), counts


def _labelled(table: Table, name: str, label: str) -> Cells:
    return each(lambda cell: folded(cell) == folded(label), table.columns[name])


def _by_labelled_rows(
    table: Table, headers: dict[str, Heading], reading: Reading
) -> tuple[Table, list[str], list[str]]:
    """The long table of the rows that `--count` names, or that are labelled as cases, or else of all."""
    labels = [name for name in table.columns if name not in headers]
    asked = asked_counts(reading, lambda text: any(_labelled(table, name, text).any() for name in labels))
    for name in labels:
        cells = table.columns[name]
        matches = [_labelled(table, name, label) for label in dict.fromkeys(map(folded, asked))]
        if not asked and reading.counts:
            matches = [each(lambda cell: folded(cell) in v.CASES, cells)]
        if matches and all(match.any() for match in matches):
            found = [cells[match][0] for match in matches]
            reading.notes.append(f"Kept the rows labelled {listed(map(quoted, found))}.")
            if len(matches) > 1 and any(match.sum() > 1 for match in matches):
                raise reading.error(
                    f"several rows have each label of --count in {quoted(name)}, so it is unclear which to "
                    "add up. Keep one row of each with --where."
                )
            parts = [stacked(table.take(match), headers, cells[match][0]) for match in matches]
            counts = {measure: part.columns[measure] for part, _, (measure,) in parts}
            long, time, _ = parts[0]
            return replace(long, columns=long.columns | counts), time, list(counts)
    if asked:
        raise reading.error(
            f"the times are columns, and no row is labelled {reading.options.count!r}. "
            "Leave out --count, and choose rows with --where."
        )
    return stacked(_without_remarks(table, headers, reading), headers, "count")


def _without_remarks(table: Table, headers: dict[str, Heading], reading: Reading) -> Table:
    if len(table) == 1:
        return table
    filled = np.any([each(is_count, table.columns[name]) for name in headers], axis=0)
    # A remark fills its first cell alone, where a place without reports has a short name.
    first = table.columns[next(iter(table.columns))]
    remark = ~filled & each(lambda cell: not cell or len(cell.split()) > 3 or ":" in cell, first)
    total = each(is_total, first)
    # Where rows are to be added up, the file's own totals stay so that the sums can be checked.
    drop = remark | total if (filled & ~total).any() and reading.options.duplicates != "sum" else remark
    if not drop.any() or drop.all():
        return table
    reading.notes.append(f"Skipped totals and remarks: row {listed(table.numbers[drop])}.")
    return table.take(~drop)
