"""The strata of a table: the places, ages or other groups that each have a row in the same periods."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epifit.errors import listed
from epifit.surveillance.array_types import Cells, Floats, Integers
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.numbers import is_count, is_fraction
from epifit.surveillance.cells.vocabulary import folded, is_aggregate, is_descriptive, words
from epifit.surveillance.layout.table import Table, map_cells, mostly
from epifit.surveillance.messages import quoted, where_flags
from epifit.surveillance.values.series import Series, overlap_starts

_AGES = re.compile(
    r"(?:age ?|a)?(?:(?P<low>\d\d?) ?(?:[-–_]|to) ?a?(?P<high>\d\d?)|(?P<over>\d\d?) ?\+"
    r"|(?:<|under) ?(?P<under>\d\d?))"
    r" ?[^\W\d]{0,7}"
)


@dataclass(frozen=True, eq=False)
class Strata:
    """The stratum and the period of each row of a series.

    Attributes
    ----------
    stratum, period : ndarray of int
        For each row, from 0. Strata are numbered in the order of the file.
    keys : list of str
        The columns that are needed to tell the strata apart.
    labels : dict
        For each column that has one value in each stratum, those values.
    repeats : ndarray of int
        For each row, how many earlier rows of its period have the same keys.
    """

    stratum: Integers
    period: Integers
    keys: list[str]
    labels: dict[str, Cells]
    repeats: Integers

    def __len__(self) -> int:
        return int(self.stratum.max()) + 1

    def sums(self, counts: Floats) -> Floats:
        """Return the sum of `counts`, which has a value for each row, within each stratum."""
        return np.bincount(self.stratum, counts).astype(np.float64)

    def describe(self, chosen: Integers) -> str:
        """Return the labels of the `chosen` strata, as messages write them."""
        if not self.keys:
            return "some rows of each period"
        texts = (" / ".join(filter(None, (self.labels[key][i] for key in self.keys))) for i in chosen)
        return f"{listed(map(quoted, dict.fromkeys(texts)), 3)} in {listed(map(quoted, self.keys))}"

    def where_options(self, chosen: Integers) -> str | None:
        """Return the `--where` options that select exactly the `chosen` strata, or None if none do."""
        shared = [name for name, cells in self.labels.items() if len(set(cells[chosen])) == 1]
        for names in (*([name] for name in shared), [name for name in shared if name in self.keys]):
            same = [self.labels[name] == self.labels[name][chosen[0]] for name in names]
            if names and np.all(same, axis=0).sum() == len(chosen):
                return where_flags({name: self.labels[name][chosen[0]] for name in names})
        return None


def joint_codes(*columns: NDArray[np.generic]) -> Integers:
    """Return a code for each row's combination of values, numbered from 0 in order of first appearance."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        own, values = pd.factorize(column)
        codes = pd.factorize(codes * len(values) + own)[0]
    return codes


def label_columns(table: Table, names: list[str], rows: Integers, periods: int) -> dict[str, Cells]:
    """Return the cells in `rows` of each column that may label strata, omitting counts and identifiers."""
    found = {}
    for name in names:
        cells = table.columns[name][rows]
        distinct = len(pd.unique(cells))
        if distinct == 1 or (distinct == len(cells) and periods > 1 and not words(name) & v.SUBJECT):
            continue
        named = is_descriptive(name) or words(name) & (v.SUBJECT | v.CUMULATIVE | v.LEVEL | v.MEASURE)
        counted = words(name) & (v.CASES | v.OUTCOME | v.POPULATION) and distinct > 2
        # Codes recur in every period, whereas counts seldom do.
        recurs = periods > 1 and len(cells) >= 0.9 * distinct * periods and not words(name) & v.OUTCOME
        if not mostly(is_count, cells) or ((named or recurs) and not (counted or mostly(is_fraction, cells))):
            found[name] = cells
    return found


def find_strata(series: Series, table: Table, names: list[str]) -> Strata:
    """Return the strata of a series sorted by time. `names` are the columns other than times and counts."""
    firsts = overlap_starts(series.start, series.end)
    period = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(series)))
    cells = label_columns(table, names, series.row, len(firsts))
    codes = {name: joint_codes(map_cells(folded, column, object)) for name, column in cells.items()}
    # A column that marks totals is always a key, even if a column of codes would separate the same rows.
    keys = [name for name, column in cells.items() if any(map(is_aggregate, pd.unique(column)))]
    groups = joint_codes(period, *(codes[name] for name in keys))
    while unused := [name for name in cells if name not in keys]:
        scores = {
            name: (
                joint_codes(groups, codes[name]).max(),
                not mostly(is_count, cells[name]),
                -codes[name].max(),
            )
            for name in unused
        }
        best = max(scores, key=scores.__getitem__)
        if scores[best][0] == groups.max():
            break
        keys.append(best)
        groups = joint_codes(groups, codes[best])
    repeats = pd.Series(groups).groupby(groups).cumcount().to_numpy()
    in_file = np.argsort(series.row, kind="stable")
    stratum = np.empty(len(series), dtype=np.int64)
    stratum[in_file] = joint_codes(repeats[in_file], *(codes[name][in_file] for name in keys))
    first_rows = np.unique(stratum, return_index=True)[1]
    labels = {
        name: column[first_rows]
        for name, column in cells.items()
        if (codes[name] == codes[name][first_rows][stratum]).all()
    }
    return Strata(stratum, period, [name for name in cells if name in keys], labels, repeats)


def nested_age_groups(labels: Cells) -> dict[str, list[str]]:
    """Return each age group that contains others, with those others, as 0-14 contains 0-4 and 5-14."""
    bands = {}
    for label in pd.unique(labels)[:200]:
        if match := _AGES.fullmatch(folded(label)):
            low = int(match["low"] or match["over"] or 0)
            high = int(match["high"]) if match["high"] else int(match["under"]) - 1 if match["under"] else 200
            # Months cannot be compared with years.
            bands[label] = (low, high, re.sub(r"[\W\d_]|to|under|over|plus", "", folded(label))[:1] == "m")
    found = {
        label: [
            x
            for x, (a, b, m) in bands.items()
            if low <= a and b <= high and b - a < high - low and m == months
        ]
        for label, (low, high, months) in bands.items()
    }
    return {label: inner for label, inner in found.items() if inner}
