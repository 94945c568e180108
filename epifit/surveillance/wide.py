"""A table with its times as columns becomes one with a row for each time."""

import re
from dataclasses import replace

import numpy as np

from epifit.surveillance import vocabulary as v
from epifit.surveillance.columns import is_numeric_time, mostly, unit_of
from epifit.surveillance.headers import numbered_run
from epifit.surveillance.numerals import is_count
from epifit.surveillance.reading import Reading, listed, quoted
from epifit.surveillance.stamps import first_year, is_dated, is_time, is_year
from epifit.surveillance.table import Table, each
from epifit.surveillance.vocabulary import folded, is_total


def time_headers(table: Table, reading: Reading) -> list[str]:
    """The headers that are times, if the table has its times as columns."""
    names = list(table.columns)
    found = [name for name in names if is_time(name)] or [names[i] for i in numbered_run(tuple(names))]
    if not found and len(years := list(filter(is_year, names))) == 2:
        found = years
    options = reading.options
    if len(found) < 2 or options.linelist or options.time or table.find(options.count or "") in found:
        return []
    # Columns D1, D2 or S1, S2 beside a column of dates are districts or serotypes.
    beside_dates = any(
        mostly(lambda c: is_dated(c) and not first_year(c), table.columns[name])
        for name in set(names) - set(found)
    )
    return [] if beside_dates and not any(map(is_dated, found)) else found


def times_as_rows(table: Table, headers: list[str], reading: Reading) -> tuple[Table, list[str], str]:
    """One row for each cell under a time header; with the new table's time and count columns."""
    timed = set(headers)
    labels = [name for name in table.columns if name not in timed]
    names = list(table.columns)
    between = names[names.index(headers[0]) : names.index(headers[-1]) + 1]
    if odd := [name for name in between if name not in timed and name[0].isdigit()]:
        raise reading.error(
            f"the header {quoted(odd[0])} stands among times, but is repeated or is not one. Correct it."
        )
    table, count = _rows_of_counts(table, labels, headers, reading)
    time, count = (name if name not in labels else f"{name} (from the columns)" for name in ("time", count))
    columns = {name: np.repeat(table.columns[name], len(headers)) for name in labels}
    columns[time] = np.tile(np.array(headers, dtype=object), len(table))
    columns[count] = np.stack([table.columns[name] for name in headers], axis=1).ravel()
    numbers = np.repeat(table.numbers, len(headers))
    reading.notes.append(f"The columns {quoted(headers[0])} to {quoted(headers[-1])} are the times.")
    # Years down the side and weeks or months along the top, or the other way round.
    years_across = all(re.fullmatch(r"\d{4}", name) for name in headers)
    wanted = ("week", "month", "quarter") if years_across else () if is_dated(headers[0]) else ("year",)
    beside = [
        name
        for name in labels
        if unit_of(name, table.columns[name]) in wanted
        and mostly(lambda c: is_numeric_time(c) or first_year(c), table.columns[name])
    ][:1]
    long = replace(table, columns=columns, numbers=numbers, headings=columns[time], whole=None)
    return long, [time, *beside] if years_across else [*beside, time], count


def _rows_of_counts(
    table: Table, labels: list[str], headers: list[str], reading: Reading
) -> tuple[Table, str]:
    """The rows that hold the series, and what they count."""
    asked = reading.options.count
    for name in labels:
        cells = table.columns[name]
        match = each(lambda cell: folded(cell) == folded(asked) if asked else folded(cell) in v.CASES, cells)
        if match.any() and (asked or reading.counts):
            reading.notes.append(f"Kept the rows labelled {quoted(cells[match][0])}.")
            return table.take(match), cells[match][0]
    if asked:
        raise reading.error(
            f"the times are columns, and no row is labelled {asked!r}. Choose rows with --where."
        )
    if len(table) > 1:
        filled = np.any([each(is_count, table.columns[name]) for name in headers], axis=0)
        # A remark fills its first cell alone, where a place without reports has a short name.
        first = table.columns[next(iter(table.columns))]
        remark = ~filled & each(lambda cell: not cell or len(cell.split()) > 3 or ":" in cell, first)
        total = each(is_total, first)
        drop = remark | total if (filled & ~total).any() else remark
        if drop.any() and not drop.all():
            reading.notes.append(f"Skipped totals and remarks: row {listed(table.numbers[drop])}.")
            table = table.take(~drop)
    return table, "count"
