"""Split a column whose cells hold two figures, such as cases and deaths, into two columns."""

import re
import unicodedata
from dataclasses import replace

from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.numbers import bracketed_pair, is_count
from epifit.surveillance.cells.vocabulary import folded, words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table, map_cells
from epifit.surveillance.messages import quoted

_TWO_NAMES = re.compile(r"(?P<first>.+?) ?(?:[(\[](?P<bracketed>[^()\[\]]+)[)\]]|/ ?(?P<second>[^/]+))")


def split_paired_columns(table: Table, context: ReaderContext) -> Table:
    """Return the table with each column like ``Cases (deaths)``, of cells like ``5 (0)``, split in two."""
    columns, aliases = {}, dict(table.aliases)
    for name, cells in table.columns.items():
        match = _TWO_NAMES.fullmatch(unicodedata.normalize("NFKC", name))
        slashed = bool(match and match["second"])
        counted = (
            match
            and words(name) & (v.OUTCOME if slashed else v.OUTCOME | v.CASES)
            and not words(name) & v.DATE
        )
        if not (
            match and counted and map_cells(lambda cell, s=slashed: _pair(cell, s) is not None, cells).any()
        ):
            columns[name] = cells
            continue
        names = [
            part if part not in table.columns and part not in columns else f"{part} (in {name})"
            for part in (match["first"], match["bracketed"] or match["second"])
        ]
        for i, part in enumerate(names):
            # A cell with one figure does not say that the second is zero.
            columns[part] = map_cells(
                lambda c, i=i, s=slashed: (_pair(c, s) or (c, "unknown"))[i], cells, object
            )
        aliases[folded(name)] = names[0]
        context.notes.append(f"Split {quoted(name)} into {quoted(names[0])} and {quoted(names[1])}.")
    return replace(table, columns=columns, aliases=aliases)


def _pair(cell: str, slashed: bool) -> tuple[str, str] | None:
    """Return the two figures of ``5 (0)`` or, if `slashed`, of ``5/0``; otherwise None."""
    if not slashed:
        return bracketed_pair(cell)
    first, _, second = (part.strip() for part in cell.partition("/"))
    return (first, second) if is_count(first) and is_count(second) else bracketed_pair(cell)
