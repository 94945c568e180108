"""Read the latitude and longitude of places, and calculate the distances between them."""

import numpy as np

from epifit.errors import listed
from epifit.surveillance.array_types import Floats
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.numbers import is_number, plain_number
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.files.sources import Source
from epifit.surveillance.layout.table import Table, load_table, mostly
from epifit.surveillance.messages import quoted
from epifit.surveillance.mixing.tables import remarks, without_footnotes

EARTH_RADIUS_KM = 6371.0
_AXES = {
    "latitude": ({"latitude", "lat", "latitud", "breitengrad"}, 90),
    "longitude": ({"longitude", "lon", "long", "lng", "longitud", "langengrad"}, 360),
}


def load_coordinates(source: Source, context: ReaderContext) -> tuple[Table, list[str]]:
    """Return a table of places, and those of its columns that may hold their names, the likeliest first."""
    table = load_table(source, context)
    table = without_footnotes(table, remarks(table), context)
    axes = [_axis_column(table, axis, context) for axis in _AXES]
    others = [name for name in table.columns if name not in axes]
    if not others:
        raise context.error("there is no column of names. Give the columns name, latitude and longitude.")
    return table, sorted(others, key=lambda name: mostly(is_number, table.columns[name]))


def _axis_column(table: Table, axis: str, context: ReaderContext) -> str:
    found = [name for name in table.columns if v.words(name) & _AXES[axis][0]]
    if len(found) != 1:
        among = listed(map(quoted, found or table.columns), 20)
        raise context.error(f"cannot tell which of {among} holds the {axis}. Call one column {axis!r}.")
    return found[0]


def degrees(table: Table, context: ReaderContext) -> Floats:
    """Return each row's latitude and longitude."""
    found = np.empty((len(table), 2))
    for j, (axis, (_, limit)) in enumerate(_AXES.items()):
        for i, cell in enumerate(table.columns[_axis_column(table, axis, context)]):
            # Degrees have no thousands, so a comma or a point is always the decimal mark.
            value = plain_number(cell.replace("\N{MINUS SIGN}", "-").removeprefix("+").rstrip(" °"))
            if value is None or abs(value) > limit:
                raise context.error(
                    f"the {axis} is {quoted(cell) if cell else 'blank'}. Give decimal degrees between "
                    f"-{limit} and {limit}, negative to the south and west, as in -72.33.",
                    table.location(i),
                )
            found[i, j] = value
    return found


def great_circle_km(points: Floats) -> Floats:
    """Return the distance between every two rows of latitude and longitude, by the haversine formula."""
    latitude, longitude = np.radians(points).T[:, :, None]
    across = np.cos(latitude) * np.cos(latitude.T) * np.sin((longitude - longitude.T) / 2) ** 2
    haversine = np.sin((latitude - latitude.T) / 2) ** 2 + across
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1)))
