"""Read the rows of a table of counts, with the age or the band of age that each row is for."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epifit.errors import InputError, listed
from epifit.surveillance.array_types import Cells
from epifit.surveillance.cases import Cases
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.numbers import is_count, plain_number
from epifit.surveillance.cells.vocabulary import folded, has_value, is_grand_total, is_total, words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.files.sources import Source
from epifit.surveillance.layout.columns import asked_counts
from epifit.surveillance.layout.table import Table, load_table, map_cells, mostly
from epifit.surveillance.messages import quoted
from epifit.surveillance.mixing.bands import EXAMPLES, check_not_dates, check_years, looks_like_band
from epifit.surveillance.options import checked_options
from epifit.surveillance.stages import Rows, new_context, parse_rows, with_survey_day
from epifit.surveillance.values.plausibility import check_meaning

# The value of `age` which says that each band has a column of its own.
COLUMNS = "columns"
# With this in front of it, no stage of the reader takes an age for a time or a count.
_MARK = "aged "
_UNKNOWN = frozenset({"unknown", "unk", "missing", "unspecified", "inconnu", "desconocido", "unbekannt"})


@dataclass(frozen=True, eq=False)
class AgedRows:
    """A table's rows of data, and the age that the file gives for each entry of their series."""

    rows: Rows
    ages: Cells

    @property
    def labels(self) -> list[str]:
        """The distinct ages, other than totals and unknown ages."""
        return [label for label in pd.unique(self.ages) if not (is_total(label) or is_unknown_age(label))]


def is_unknown_age(label: str) -> bool:
    """Return whether a label says that the age is not known."""
    return not has_value(label) or bool(words(label) & _UNKNOWN) or folded(label) == "not stated"


def read_aged_rows(
    source: Source | Cases,
    *,
    age: str,
    names: Collection[str] = (),
    date: str | None = None,
    counts: bool = True,
    survey: bool = False,
    **keywords: object,
) -> AgedRows:
    """Return the rows of `source`, whose ages are in the column `age` or, for "columns", in the headers.

    `names` are those of the model's groups, which need not be ages. The rest is as for `read_survey`.
    """
    if isinstance(source, Cases):
        raise InputError("These cases are already read, and have no ages. Give the table, or remove `age`.")
    context = new_context(source, checked_options(keywords), counts=counts, survey=survey)
    table = load_table(source, context)
    if age == COLUMNS:
        table, column, context = _stack_bands(table, names, context)
    else:
        column = table.require(age, "the ages", context)
        check_years(column, context)
        where = (context.options.where or {}).items()
        chosen = {name: _marked(value) if table.find(name) == column else value for name, value in where}
        context = replace(context, options=context.options.model_copy(update={"where": chosen or None}))
    marked = map_cells(_marked, table.columns[column], object)
    table = replace(table, columns={**table.columns, column: marked})
    rows = parse_rows(*(with_survey_day(table, date, context) if survey else (table, context)))
    if column not in rows.labels:
        raise context.error(f"{quoted(column)} cannot hold both the ages and the times or counts.")
    if age == COLUMNS:
        # The file has no such column of counts.
        stacked = f"counts from {quoted(rows.name)} and "
        context.notes[:] = [note.replace(stacked, "") for note in context.notes]
    ages = map_cells(lambda cell: cell.removeprefix(_MARK), rows.table.columns[column], object)
    return AgedRows(replace(rows, labels=[n for n in rows.labels if n != column]), ages[rows.series.row])


def _marked(cell: str) -> str:
    is_age = looks_like_band(cell) or plain_number(cell) is not None or cell[:1].isdigit()
    return _MARK + cell if is_age else cell


def _stack_bands(
    table: Table, names: Collection[str], context: ReaderContext
) -> tuple[Table, str, ReaderContext]:
    """Return a table with a row for each band, its column of ages, and a context that names its counts."""
    if context.options.linelist:
        raise context.error("a line list has one column of ages. Name that column, in place of 'columns'.")
    bands = _band_columns(table, names, context)
    for name in bands:
        check_meaning(table, name, context)
    columns = {
        name: np.repeat(cells, len(bands)) for name, cells in table.columns.items() if name not in bands
    }
    age, count = (f"{name} (from the columns)" if name in columns else name for name in ("age", "cases"))
    columns[age] = np.tile(np.array(list(bands.values()), object), len(table))
    columns[count] = np.column_stack([table.columns[name] for name in bands]).ravel()
    stacked = replace(
        table,
        columns=columns,
        row_numbers=np.repeat(table.row_numbers, len(bands)),
        source_columns=np.tile(np.array(list(bands), object), len(table)),
    )
    context.notes.append(
        f"The columns {listed((quoted(name) for name in bands if not is_total(name)), 20)} are the ages."
    )
    return stacked, age, replace(context, options=context.options.model_copy(update={"count": count}))


def _band_columns(table: Table, names: Collection[str], context: ReaderContext) -> dict[str, str]:
    """Return the label of the band that each column of counts is for."""
    known = set(map(folded, names))

    def split(header: str) -> tuple[str, str] | None:
        """Return a header's band, and what it counts, as in "cases 0-4"."""
        cuts = [gap.span() for gap in re.finditer(r"[\s_:.]+(?!(?<=\d\.)\d)", header)]
        options = [(header, ""), *((header[b:], header[:a]) for a, b in cuts)]
        options += [(header[:a], header[b:]) for a, b in reversed(cuts)]
        # What is left must not change the band's meaning, as "months" or a second number would.
        return next(
            (
                (band, folded(rest))
                for band, rest in options
                if (looks_like_band(band) or folded(band) in known or is_unknown_age(band)) and band
                if not (re.search(r"\d", rest) or words(rest) & (v.TIME | {"months", "m", "over", "above"}))
            ),
            None,
        )

    asked = [table.require(name, "--count", context) for name in asked_counts(context, table.find)]
    numeric = [name for name, cells in table.columns.items() if mostly(is_count, cells)]
    check_not_dates(asked or numeric, context)
    found = {name: parts for name in asked or table.columns if (parts := split(name))}
    others = [name for name in asked or numeric if name not in found]
    numbered = [name for name in others if re.search(r"\d", name) and not name.startswith("column ")]
    for name in (others if asked else numbered)[:1]:
        raise context.error(
            f"cannot read a band of age in the header {quoted(name)}. {EXAMPLES}, or name the columns of the "
            "bands with --count."
        )
    measures = {rest for band, rest in found.values() if not is_unknown_age(band)}
    if len(measures) != 1:
        fault = "these seem to count different things" if measures else "found no bands of age"
        raise context.error(
            f"{fault}: {listed(map(quoted, found or table.columns), 20)}. Name one column for each band "
            "with --count, or name the column of ages."
        )
    if unused := [quoted(name) for name in others if not (words(name) & v.TIME or is_total(name))]:
        context.notes.append(f"Did not use {listed(unused)}, whose header is not an age group.")
    # A total shows whether any cases are in none of the bands.
    totals = {name: name for name in others if is_grand_total(name)}
    return {name: band for name, (band, rest) in found.items() if rest in measures or not rest} | totals
