"""The count columns of a table become one value for each row."""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from epifit.errors import listed
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.numbers import Floats, bracketed_pair, is_count, parse_numbers
from epifit.surveillance.cells.vocabulary import folded, is_empty, is_unknown, words
from epifit.surveillance.layout.table import Cells, Table, each
from epifit.surveillance.reading import Reading, quoted, several
from epifit.surveillance.values.plausibility import check_meaning
from epifit.surveillance.values.series import sum_of_parts

_TWO_NAMES = re.compile(r"(?P<first>.+?) ?(?:[(\[](?P<bracketed>[^()\[\]]+)[)\]]|/ ?(?P<second>[^/]+))")


def with_pairs_split(table: Table, reading: Reading) -> Table:
    """The table with two columns in place of each that has cells like ``5 (0)`` under ``Cases (deaths)``."""
    columns, aliases = {}, dict(table.aliases)
    for name, cells in table.columns.items():
        match = _TWO_NAMES.fullmatch(unicodedata.normalize("NFKC", name))
        slashed = bool(match and match["second"])
        counted = (
            match
            and words(name) & (v.OUTCOME if slashed else v.OUTCOME | v.CASES)
            and not words(name) & v.DATE
        )
        if not (match and counted and each(lambda cell, s=slashed: _pair(cell, s) is not None, cells).any()):
            columns[name] = cells
            continue
        names = [
            part if part not in table.columns and part not in columns else f"{part} (in {name})"
            for part in (match["first"], match["bracketed"] or match["second"])
        ]
        for i, part in enumerate(names):
            # A cell with one figure does not say that the second is zero.
            columns[part] = each(lambda c, i=i, s=slashed: (_pair(c, s) or (c, "unknown"))[i], cells, object)
        aliases[folded(name)] = names[0]
        reading.notes.append(f"Split {quoted(name)} into {quoted(names[0])} and {quoted(names[1])}.")
    return replace(table, columns=columns, aliases=aliases)


def _pair(cell: str, slashed: bool) -> tuple[str, str] | None:
    if not slashed:
        return bracketed_pair(cell)
    first, _, second = (part.strip() for part in cell.partition("/"))
    return (first, second) if is_count(first) and is_count(second) else bracketed_pair(cell)


def read_counts(table: Table, names: list[str], reading: Reading) -> tuple[Floats, Floats]:
    """The sum of the columns in each row and, where it is suppressed, the bound that it is below."""
    parsed = []
    for name in names:
        check_meaning(table, name, reading)
        cells = _without_brackets(_flagged(table, name), name, table, reading)
        parsed.append(parse_numbers(cells, table.at, table.delimiter, reading))
    if len(names) == 1:
        return parsed[0]
    values, below = np.array(parsed).transpose(1, 2, 0)
    _check_parts(values, names, reading)
    firsts = np.arange(len(table)) * len(names)
    return sum_of_parts(values.ravel(), below.ravel(), firsts, "row", reading)


def _flagged(table: Table, count: str) -> Cells:
    """The counts, with the reason for a blank taken from a column of flags, so that it never becomes zero."""
    cells, flag = table.columns[count], table.find(f"{count}, flag") or table.find(f"{count} flag")
    if flag is None:
        return cells
    return np.where(each(is_empty, cells) & each(is_unknown, table.columns[flag]), table.columns[flag], cells)


def _without_brackets(cells: Cells, name: str, table: Table, reading: Reading) -> Cells:
    """The first figure of cells like ``5 (0)``, under a header that does not name the second."""
    # A figure in square brackets is taken for a footnote, which `parse_numbers` reports.
    paired = each(lambda cell: "(" in cell and bracketed_pair(cell) is not None, cells)
    if not paired.any():
        return cells
    example = cells[paired][0]
    told = f"Read the figure before the brackets in {several(paired.sum(), 'cell')} like {quoted(example)}."
    captions = [name, *table.title, *(column[0] for column in table.columns.values())]
    insides = (inside for text in captions for inside in re.findall(r"\(([^()]*)\)", text))
    if example.endswith("%)") or any(words(inside) & v.OUTCOME for inside in insides):
        reading.notes.append(told)
    else:
        reading.warnings.append(
            f"{told} Nothing says what the two figures are, so check that this is the count."
        )
    return each(lambda cell: (bracketed_pair(cell) or (cell,))[0], cells, object)


def _check_parts(values: Floats, names: list[str], reading: Reading) -> None:
    """Notice columns that are not separate parts of one count. `values` is (row, column)."""
    whole = np.nan_to_num(values)
    largest = int(whole.sum(axis=0).argmax())
    name, rest = names[largest], whole.sum(axis=1) - whole[:, largest]
    equal = len(names) > 2 and (rest == whole[:, largest]).all() and (rest > 0).sum() > 1
    if equal and (rest.sum() >= 20 or v.is_total(name)):
        raise reading.error(
            f"{quoted(name)} equals the other columns of --count together, so each case would count twice. "
            f"Give --count {name!r} alone."
        )
    # "Cases" holds "Cases under 5", and "Total" holds anything.
    narrower = [n for n in names if (v.is_total(name) and not v.is_total(n)) or words(name) < words(n)]
    if narrower and (v.is_total(name) or words(name) <= v.CASES) and (rest <= whole[:, largest]).all():
        reading.warn_seriously(
            f"If {quoted(name)} includes the other columns of --count, their cases count twice: "
            f"give --count {name!r} alone."
        )
    elif len({(bool(words(n) & v.OUTCOME), v.names_running_total(n)) for n in names}) > 1:
        reading.warnings.append(
            f"Added up {listed(map(quoted, names))}, which seem to measure different things. "
            "If they do, name only one with --count."
        )
