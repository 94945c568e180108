"""Read the count columns of a table as one value for each row."""

import re

import numpy as np

from epifit.errors import listed
from epifit.surveillance.array_types import Cells, CountsByColumn, Floats
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.numbers import bracketed_pair, parse_numbers
from epifit.surveillance.cells.vocabulary import is_empty, is_unknown, words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table, map_cells
from epifit.surveillance.messages import pluralise, quoted
from epifit.surveillance.values.plausibility import check_meaning
from epifit.surveillance.values.series import sum_of_parts


def read_counts(table: Table, names: list[str], context: ReaderContext) -> tuple[Floats, Floats]:
    """Return each row's sum over the count columns and, where that is suppressed, its upper bound."""
    parsed = []
    for name in names:
        check_meaning(table, name, context)
        cells = _without_brackets(_with_flags(table, name), name, table, context)
        parsed.append(parse_numbers(cells, table.location, table.delimiter, context))
    if len(names) == 1:
        return parsed[0]
    values, below = np.array(parsed).transpose(1, 2, 0)
    _check_parts(values, names, context)
    firsts = np.arange(len(table)) * len(names)
    return sum_of_parts(values.ravel(), below.ravel(), firsts, "row", context)


def _with_flags(table: Table, count: str) -> Cells:
    """Return a count column with each blank replaced by its flag, if a column of flags says "unknown".

    This keeps `--blank zero` from turning an unreported count into zero.
    """
    cells, flag = table.columns[count], table.find(f"{count}, flag") or table.find(f"{count} flag")
    if flag is None:
        return cells
    return np.where(
        map_cells(is_empty, cells) & map_cells(is_unknown, table.columns[flag]), table.columns[flag], cells
    )


def _without_brackets(cells: Cells, name: str, table: Table, context: ReaderContext) -> Cells:
    """Return the column with cells like ``5 (0)`` reduced to their first figure.

    This applies where the header does not name the second figure.
    """
    # A figure in square brackets is taken for a footnote, which `parse_numbers` reports.
    paired = map_cells(lambda cell: "(" in cell and bracketed_pair(cell) is not None, cells)
    if not paired.any():
        return cells
    example = cells[paired][0]
    message = (
        f"Read the figure before the brackets in {pluralise(paired.sum(), 'cell')} like {quoted(example)}."
    )
    captions = [name, *table.title, *(column[0] for column in table.columns.values())]
    insides = (inside for text in captions for inside in re.findall(r"\(([^()]*)\)", text))
    if example.endswith("%)") or any(words(inside) & v.OUTCOME for inside in insides):
        context.notes.append(message)
    else:
        context.warnings.append(
            f"{message} Nothing says what the two figures are, so check that this is the count."
        )
    return map_cells(lambda cell: (bracketed_pair(cell) or (cell,))[0], cells, object)


def _check_parts(values: CountsByColumn, names: list[str], context: ReaderContext) -> None:
    """Raise an `InputError` or warn if the count columns overlap or measure different things."""
    filled = np.nan_to_num(values)
    largest = int(filled.sum(axis=0).argmax())
    name, rest = names[largest], filled.sum(axis=1) - filled[:, largest]
    equal = len(names) > 2 and (rest == filled[:, largest]).all() and (rest > 0).sum() > 1
    if equal and (rest.sum() >= 20 or v.is_total(name)):
        raise context.error(
            f"{quoted(name)} equals the other columns of --count together, so each case would count twice. "
            f"Give --count {name!r} alone."
        )
    # "Cases" holds "Cases under 5", and "Total" holds anything.
    narrower = [n for n in names if (v.is_total(name) and not v.is_total(n)) or words(name) < words(n)]
    if narrower and (v.is_total(name) or words(name) <= v.CASES) and (rest <= filled[:, largest]).all():
        context.warn_seriously(
            f"If {quoted(name)} includes the other columns of --count, their cases count twice: "
            f"give --count {name!r} alone."
        )
    elif len({(bool(words(n) & v.OUTCOME), v.mentions_running_total(n)) for n in names}) > 1:
        context.warnings.append(
            f"Added up {listed(map(quoted, names))}, which seem to measure different things. "
            "If they do, name only one with --count."
        )
