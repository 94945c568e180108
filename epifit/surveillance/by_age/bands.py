"""Choose the bands in which a series is fitted, from the ages in its rows and the model's groups."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from epifit.errors import InputError, choose_from, listed
from epifit.models.age_groups import AgeGroups, band_name
from epifit.surveillance.by_age.rows import AgedRows
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.cells.vocabulary import folded
from epifit.surveillance.messages import quoted
from epifit.surveillance.mixing.bands import EXAMPLES, OLDEST, Band, read_bands


@dataclass(frozen=True)
class FittedBand:
    """One or more whole groups of the model, under a `name` that `AgeGroups.select` accepts.

    `parts` has the file's labels that add up to it, each with its ages. The spellings of one part have the
    same ages, and an exact age begins and ends at once. `ages` is None for a group that is not an age.
    """

    name: str
    ages: Band | None
    parts: dict[str, Band | None]


def choose_bands(tables: Sequence[AgedRows], groups: AgeGroups) -> list[FittedBand]:
    """Return the bands in order of age. They are the same for all `tables`, which are a series' regions."""
    labels = _labels(tables)
    context = tables[0].rows.context
    if groups.edges:
        bands = _of_ages(_ages_of(labels, tables), groups, tables)
    else:
        bands = _of_names(labels, groups, tables)
    covered = {group for band in bands.values() for group in groups.select(band.name)}
    absent = {k: name for k, name in enumerate(groups.names) if k not in covered}
    if absent:
        meaning = (
            "which have no cases"
            if context.options.linelist
            else "which are left out of the fit and the total"
        )
        for table in tables:
            table.rows.context.notes.append(f"No row is for the ages {listed(absent.values())}, {meaning}.")
    if context.options.linelist:
        bands |= {k: FittedBand(name, None, {}) for k, name in absent.items()}
    return [bands[k] for k in sorted(bands)]


def own_groups(table: AgedRows) -> AgeGroups:
    """Return groups that are the table's own bands, or its whole years of age, without people or contacts."""
    labels = _labels([table])
    if not any(read_bands(labels, table.rows.context)) and all(plain_number(x) is None for x in labels):
        return AgeGroups(tuple({folded(label): label for label in labels}.values()), (), (), ())
    return groups_between(
        sorted({edge for ages in _ages_of(labels, [table]).values() for edge in years_of(ages)})
    )


def groups_between(edges: Sequence[float]) -> AgeGroups:
    """Return the groups with these edges, without people or contacts."""
    return AgeGroups(tuple(band_name(*band) for band in pairwise(edges)), tuple(edges), (), ())


def years_of(ages: Band) -> Band:
    """Return a band as it is, or the year of life that holds an exact age."""
    return ages if ages[0] < ages[1] else (ages[0] // 1, ages[0] // 1 + 1)


def _labels(tables: Sequence[AgedRows]) -> list[str]:
    labels = list(dict.fromkeys(label for table in tables for label in table.labels))
    if not labels:
        raise tables[0].rows.context.error("no row has a known age. Check the column that is named for ages.")
    return labels


def _error(label: str, tables: Sequence[AgedRows], message: str) -> InputError:
    """Return an error at the first row that has `label`."""
    table = next(table for table in tables if label in table.ages)
    row = table.rows.series.row[np.argmax(table.ages == label)]
    return table.rows.context.error(message, table.rows.table.location(row))


def _ages_of(labels: list[str], tables: Sequence[AgedRows]) -> dict[str, Band]:
    """Return each label's ages. Numbers are completed years, unless some have fractions and so are exact."""
    trial = tables[0].rows.context.trial()
    bands = read_bands(labels, trial)
    for table in tables:
        table.rows.context.adopt_messages(trial)
    numbers = {label: number for label in labels if (number := plain_number(label)) is not None}
    exact = any(number % 1 for number in numbers.values())
    found = {}
    for label, band in zip(labels, bands, strict=True):
        ages = (numbers[label], numbers[label] + (not exact)) if label in numbers else band
        if ages is None or not 0 <= ages[0] <= OLDEST:
            raise _error(
                label,
                tables,
                f"cannot read {quoted(label)} as an age. {EXAMPLES}, and empty the cell if it is unknown.",
            )
        found[label] = ages
    return found


def _of_ages(ages: dict[str, Band], groups: AgeGroups, tables: Sequence[AgedRows]) -> dict[int, FittedBand]:
    """Return the bands by the index of their first group."""
    ordered = sorted({band: label for label, band in ages.items()}.items(), key=lambda x: (x[0][0], -x[0][1]))
    # In a line list each row is another person, so "0-4" and "2" do not count anyone twice.
    for (before, one), (after, other) in () if tables[0].rows.context.options.linelist else pairwise(ordered):
        if after[0] < before[1]:
            raise _error(
                other,
                tables,
                f"the ages {quoted(one)} and {quoted(other)} overlap, so cases could count twice. Keep one "
                "set of bands, by removing rows or with --where, --from and --to.",
            )
    bands: dict[int, FittedBand] = {}
    reach = 0
    spans = {label: _groups_holding(label, band, groups, tables) for label, band in ages.items()}
    for label in sorted(spans, key=lambda label: (spans[label][0], -spans[label][1])):
        first, end = spans[label]
        if first >= reach:
            span = (groups.edges[first], groups.edges[end])
            bands[first] = FittedBand(groups.names[first] if end == first + 1 else band_name(*span), span, {})
            reach = end
        elif end > reach:
            message = f"the ages {quoted(label)} overlap {bands[max(bands)].name!r}. Keep one set of bands."
            raise _error(label, tables, message)
        bands[max(bands)].parts[label] = ages[label]
    return bands


def _groups_holding(label: str, ages: Band, groups: AgeGroups, tables: Sequence[AgedRows]) -> tuple[int, int]:
    """Return the index of the first group that `ages` lie in, and the index after the last."""
    edges = groups.edges
    first, end = ages[0], edges[-1] if ages[1] == math.inf else ages[1]
    if not edges[0] <= first < edges[-1] or end > edges[-1]:
        raise _error(
            label,
            tables,
            f"{quoted(label)} is outside the age groups, which cover {band_name(edges[0], edges[-1])}. "
            "Remove those rows, or give ages and contacts that cover them.",
        )
    index = int(np.searchsorted(edges, first, side="right")) - 1
    if end <= edges[index + 1]:
        return index, index + 1
    if first not in edges or end not in edges:
        cut = end if first in edges else first
        raise _error(
            label,
            tables,
            f"the band {quoted(label)} is neither within one age group nor made of whole groups, which are "
            f"{listed(groups.names, 20)}. Give `bands` (--bands) of which one begins at the age of {cut:g}.",
        )
    return index, edges.index(end)


def _of_names(labels: list[str], groups: AgeGroups, tables: Sequence[AgedRows]) -> dict[int, FittedBand]:
    """Return the groups that the labels name, by their index."""
    names = list(map(folded, groups.names))
    bands: dict[int, FittedBand] = {}
    for label in labels:
        if folded(label) not in names:
            raise _error(
                label, tables, f"there is no group {quoted(label)}. {choose_from(label, groups.names)}"
            )
        index = names.index(folded(label))
        bands.setdefault(index, FittedBand(groups.names[index], None, {})).parts[label] = None
    return bands
