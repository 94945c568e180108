"""Reshape a wide table, which has its times as columns, into a long table with a row for each time."""

import re
from dataclasses import replace

import numpy as np

from epifit.errors import listed
from epifit.surveillance.array_types import Mask
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.date_parts import is_dated, season_start_year
from epifit.surveillance.cells.numbers import is_count
from epifit.surveillance.cells.vocabulary import folded, is_total
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.columns import asked_counts, is_numeric_time, likeliest_count, unit_of
from epifit.surveillance.layout.paired_columns import split_paired_columns
from epifit.surveillance.layout.table import Table, map_cells, mostly
from epifit.surveillance.layout.time_headers import Heading
from epifit.surveillance.messages import quoted


def wide_to_long(
    table: Table, headers: dict[str, Heading], context: ReaderContext
) -> tuple[Table, list[str], list[str]]:
    """Return the long table, with the names of its time columns and its count columns."""
    _check_headers(table, headers, context)
    if any(heading.label for heading in headers.values()):
        long, time, measures = stack_time_columns(
            _without_footnotes(table, headers, context), headers, "count"
        )
        others = set(long.columns) - set(measures)
        long = split_paired_columns(long, context)
        measures = [name for name in long.columns if name not in others]
        long, counts = _choose_measures(long, measures, context)
        context.notes.append(f"Read counts from the columns labelled {listed(map(quoted, counts))}.")
    else:
        long, time, counts = _by_labelled_rows(table, headers, context)
    first, *_, last = headers
    context.notes.append(f"The columns {quoted(first)} to {quoted(last)} are the times.")
    return long, time, counts


def stack_time_columns(
    table: Table, headers: dict[str, Heading], count: str
) -> tuple[Table, list[str], list[str]]:
    """Return a long table, the names of its time columns, and the names of its value columns.

    There is one value column for each label in `headers`. `count` names the column for headings with no
    label.
    """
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
        and mostly(lambda c: is_numeric_time(c) or season_start_year(c), table.columns[name])
    ][:1]
    numbers = np.repeat(table.row_numbers, len(times))
    long = replace(table, columns=columns, row_numbers=numbers, source_columns=columns[time], unfiltered=None)
    return long, [time, *beside] if years_across else [*beside, time], measures


def _check_headers(table: Table, headers: dict[str, Heading], context: ReaderContext) -> None:
    """Refuse a misspelt or repeated time, whose counts would otherwise be lost."""
    names, time_names = list(table.columns), list(headers)
    labels = {heading.label for heading in headers.values()} - {""}
    inside = set(names[names.index(time_names[0]) : names.index(time_names[-1])])
    suspect = [
        name
        for name in names
        if name not in headers
        and (name in inside or (labels and re.search(r"\d", name) and not v.words(name) & {"total"}))
        and ((name[0].isdigit() and name in inside) or _resembles_time_header(name, labels, time_names))
    ]
    first_with = {heading: name for name, heading in reversed(headers.items())}
    suspect += [name for name, heading in headers.items() if first_with[heading] != name]
    if suspect:
        raise context.error(
            f"the header {quoted(suspect[0])} is among columns of times, but is repeated or is not a time. "
            "Correct the header."
        )


def _resembles_time_header(name: str, labels: set[str], time_names: list[str]) -> bool:
    """Return whether a header has one of the labels, and as many words as a header with a time."""
    labelled = any(name.startswith(label) or name.endswith(label) for label in labels)
    size = len(re.sub(r" \(column \d+\)$", "", name).split())
    return (
        labelled and not v.words(name) & {"total"} and any(size == len(other.split()) for other in time_names)
    )


def _choose_measures(long: Table, measures: list[str], context: ReaderContext) -> tuple[Table, list[str]]:
    """Return the table without its unused value columns, and the names of the count columns."""
    measure_table = replace(long, columns={name: long.columns[name] for name in measures})
    requested = asked_counts(context, measure_table.find)
    if len(requested) == 1 and measure_table.find(requested[0]) is None:
        rows = [_has_label(long, name, requested[0]) for name in long.columns if name not in measures]
        if match := [mask for mask in rows if mask.any()]:
            long, requested = long.take(match[0]), []
            context.notes.append(f"Kept the rows labelled {context.options.count!r}.")
    counts = [measure_table.require(name, "--count", context) for name in requested]
    counts = list(dict.fromkeys(counts)) or [likeliest_count(measure_table, measures, context)]
    kept = {name: cells for name, cells in long.columns.items() if name in counts or name not in measures}
    return replace(long, columns=kept), counts


def _has_label(table: Table, name: str, label: str) -> Mask:
    return map_cells(lambda cell: folded(cell) == folded(label), table.columns[name])


def _by_labelled_rows(
    table: Table, headers: dict[str, Heading], context: ReaderContext
) -> tuple[Table, list[str], list[str]]:
    """Return what `wide_to_long` does, for a table whose headers are times without labels.

    The rows used are those that `--count` names, or else those labelled as cases, or else all.
    """
    labels = [name for name in table.columns if name not in headers]
    requested = asked_counts(
        context, lambda text: any(_has_label(table, name, text).any() for name in labels)
    )
    for name in labels:
        cells = table.columns[name]
        matches = [_has_label(table, name, label) for label in dict.fromkeys(map(folded, requested))]
        if not requested and context.counts:
            matches = [map_cells(lambda cell: folded(cell) in v.CASES, cells)]
        if matches and all(match.any() for match in matches):
            found = [cells[match][0] for match in matches]
            context.notes.append(f"Kept the rows labelled {listed(map(quoted, found))}.")
            if len(matches) > 1 and any(match.sum() > 1 for match in matches):
                raise context.error(
                    f"several rows have each label of --count in {quoted(name)}, so it is unclear which to "
                    "add up. Keep one row of each with --where."
                )
            parts = [stack_time_columns(table.take(match), headers, cells[match][0]) for match in matches]
            counts = {measure: part.columns[measure] for part, _, (measure,) in parts}
            long, time, _ = parts[0]
            return replace(long, columns=long.columns | counts), time, list(counts)
    if requested:
        raise context.error(
            f"the times are columns, and no row is labelled {context.options.count!r}. "
            "Leave out --count, and choose rows with --where."
        )
    return stack_time_columns(_without_footnotes(table, headers, context), headers, "count")


def _without_footnotes(table: Table, headers: dict[str, Heading], context: ReaderContext) -> Table:
    """Return the table without its footnotes and, unless rows are to be added up, without its totals."""
    if len(table) == 1:
        return table
    filled = np.any([map_cells(is_count, table.columns[name]) for name in headers], axis=0)
    # A footnote and a place without reports both fill only the first cell, but a place has a short name.
    first = table.columns[next(iter(table.columns))]
    is_footnote = ~filled & map_cells(lambda cell: not cell or len(cell.split()) > 3 or ":" in cell, first)
    total = map_cells(is_total, first)
    # Where rows are to be added up, the file's own totals stay so that the sums can be checked.
    drop = (
        is_footnote | total
        if (filled & ~total).any() and context.options.duplicates != "sum"
        else is_footnote
    )
    if not drop.any() or drop.all():
        return table
    context.notes.append(f"Skipped totals and footnotes: row {listed(table.row_numbers[drop])}.")
    return table.take(~drop)
