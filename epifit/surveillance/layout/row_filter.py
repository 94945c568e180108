"""Select the rows that `--where` asks for."""

import pandas as pd

from epifit.errors import choose_from, listed
from epifit.surveillance.array_types import Cells
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.cells.vocabulary import folded, simplified
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table, map_cells
from epifit.surveillance.messages import pluralise, quoted


def select_rows(
    table: Table, where: dict[str, str], context: ReaderContext, option: str = "--where"
) -> Table:
    """Return the rows that have every value in `where`, which maps columns to values."""
    for column, wanted in where.items():
        name = table.require(column, option, context)
        cells = table.columns[name]
        distinct = pd.unique(cells)
        chosen = _matches(distinct, wanted, name, context)
        if not chosen:
            remedy = choose_from(wanted, [quoted(cell)[1:-1] for cell in distinct[:2000]])
            raise context.error(f"no row has {wanted!r} in column {quoted(name)}. {remedy}")
        before, table = len(table), table.take(map_cells(chosen.__contains__, cells))
        context.notes.append(
            f"Kept {len(table):,} of {pluralise(before, 'row')}, where {quoted(name)} is {wanted!r}."
        )
    return table


def _matches(distinct: Cells, wanted: str, name: str, context: ReaderContext) -> set[str]:
    """Return the cells that match `wanted`. Similar spellings are used only if none matches exactly."""
    target, simple = folded(wanted), simplified(wanted)
    same = {cell for cell in distinct if folded(cell) == target}
    if (number := plain_number(target)) is not None:
        return same or {cell for cell in distinct if plain_number(cell) == number}
    similar = {cell for cell in distinct if simplified(cell) == simple} - same
    if same and similar:
        context.warnings.append(
            f"Left out rows where {quoted(name)} is {listed(map(quoted, sorted(similar)))}. "
            f"If that is another spelling of {wanted!r}, correct the file."
        )
    return same or (similar if len(set(map(folded, similar))) == 1 else set())
