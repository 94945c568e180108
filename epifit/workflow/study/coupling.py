"""Read how much a study's regions meet each other, from a matrix or a gravity model."""

from collections.abc import Mapping, Sequence

import numpy as np

from epifit.errors import listed, nearest
from epifit.problem.schema import CouplingConfig, RegionsConfig
from epifit.surveillance.cells.vocabulary import folded
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.messages import quoted
from epifit.surveillance.mixing.coordinates import degrees, great_circle_km, load_coordinates
from epifit.surveillance.mixing.matrix import square_matrix
from epifit.surveillance.mixing.tables import context_for, load_plain_table, messages_of
from epifit.workflow.study.populations import find_place, spelling_of

_SAME_POINT_KM = 1e-3


def load_coupling(
    table: RegionsConfig | None, populations: Mapping[str, float]
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """Return the matrix for `Inputs.coupling`, or None without one, and notes on what was assumed."""
    if table is None or table.coupling is None:
        return None, ()
    given = table.coupling
    regions, people = list(populations), np.array(list(populations.values()))
    if given.file is not None:
        context = context_for(given.file, "coupling")
        weights = _from_matrix(given, regions, table, context)
    else:
        context = context_for(given.coordinates, "coordinates")
        weights = _from_gravity(given, regions, people, table, context)
    return weights / np.average(weights.sum(axis=1), weights=people), tuple(messages_of(context, "coupling"))


def _from_matrix(
    given: CouplingConfig, regions: list[str], table: RegionsConfig, context: ReaderContext
) -> np.ndarray:
    """Return the regions' rows and columns of a matrix file, with a zero diagonal."""
    names, matrix = square_matrix(load_plain_table(given.file, context), context, any_diagonal=True)
    rows = _rows_of(regions, names, table, context)
    if others := [quoted(name) for i, name in enumerate(names) if i not in rows]:
        if not table.names:
            raise context.error(
                f"the matrix has {len(names)} regions and the data have {len(regions)}, without "
                f"{listed(others)}. Remove those rows and columns, or list the regions to fit in "
                "regions.names."
            )
        context.notes.append(f"Left out {listed(others)}, since regions.names does.")
    weights = matrix[np.ix_(rows, rows)]
    if weights.diagonal().any():
        context.notes.append("Ignored the diagonal, since transmission within a region is fitted on its own.")
    np.fill_diagonal(weights, 0)
    if not weights.any():
        raise context.error(
            "every entry between two regions is 0, so none could infect another. "
            "Correct the matrix, or remove `coupling`."
        )
    if isolated := [quoted(name) for name, row in zip(regions, weights, strict=True) if not row.any()]:
        context.notes.append(f"No other region can infect {listed(isolated)}, for which the row is all 0.")
    return weights


def _from_gravity(
    given: CouplingConfig,
    regions: list[str],
    people: np.ndarray,
    table: RegionsConfig,
    context: ReaderContext,
) -> np.ndarray:
    """Return the population of each other region, over a power of the distance to it."""
    places, columns = load_coordinates(given.coordinates, context)
    wanted = {
        folded(name) for region in regions for name in (region, spelling_of(region, table.population_names))
    }
    column = max(columns, key=lambda name: len(wanted & set(map(folded, places.columns[name]))))
    names = list(places.columns[column])
    rows = _rows_of(regions, names, table, context)
    points = degrees(places.take(np.array(rows)), context)
    for region, row, point in zip(regions, rows, points, strict=True):
        same = np.flatnonzero([folded(name) == folded(names[row]) for name in names])
        for i in same[(degrees(places.take(same), context) != point).any(axis=1)][:1]:
            raise context.error(
                f"{quoted(region)} has a second position. Keep one row for it.", places.location(i)
            )
    distance = great_circle_km(points)
    np.fill_diagonal(distance, np.inf)
    for first, second in np.argwhere(distance < _SAME_POINT_KM)[:1]:
        raise context.error(
            f"{quoted(regions[first])} and {quoted(regions[second])} are at the same point, so a gravity "
            "model would couple them without limit. Give each its own centre, or give a matrix."
        )
    weights = people * distance**-given.power
    np.fill_diagonal(weights, 0)
    context.notes.append(
        "People meet those of another region in proportion to its population, divided by the distance to "
        f"the power {given.power:g}. The regions are {distance.min():,.4g} to "
        f"{distance[np.isfinite(distance)].max():,.0f} km apart."
    )
    return weights


def _rows_of(
    regions: Sequence[str], names: list[str], table: RegionsConfig, context: ReaderContext
) -> list[int]:
    """Return each region's position in `names`, which may spell them as the populations or the data do."""
    found = {
        region: find_place(spelling_of(region, table.population_names), names) or find_place(region, names)
        for region in regions
    }
    if missing := [region for region, name in found.items() if name is None]:
        unused = [name for name in names if name and name not in found.values()]
        guess = nearest(missing[0], unused) or "its name there"
        raise context.error(
            f"there is no row for {listed(map(quoted, missing))}"
            + (f", and the data have no {listed(map(quoted, unused), 4)}" if unused else "")
            + ". Add what is missing or, if the spelling differs, give it under [regions], as in "
            f'population_names = {{ "{missing[0]}" = "{guess}" }}.'
        )
    rows = [names.index(str(name)) for name in found.values()]
    for row in {row for row in rows if rows.count(row) > 1}:
        both = listed(quoted(region) for region, name in found.items() if name == names[row])
        raise context.error(f"{both} are both matched to {quoted(names[row])}. Correct population_names.")
    return rows
