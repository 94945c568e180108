"""Read surveillance files into `Cases`. All calendar rules are in this package.

`reader` runs the `stages` in this order:

1. `files` turns bytes into a grid of text cells.
2. `layout` finds the header, the data rows, and the time and count columns.
3. `time` works out the period that each row covers.
4. `values` parses the counts, and resolves running totals, negative counts and gaps.
5. `aggregation` adds up rows that share a period, such as places or age groups.

Every stage uses `cells` to interpret text, and `calendars` for arithmetic on dates. `by_age` reads a series
band by band, and `mixing` reads the files of age groups and of coupled regions.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from epifit.surveillance.cases import Cases
    from epifit.surveillance.geography import places, read_populations
    from epifit.surveillance.reader import read_cases, read_survey, read_values

__all__ = ["Cases", "places", "read_cases", "read_populations", "read_survey", "read_values"]

# Imported on first use: the command line needs `options` to start, and must not wait for pandas.
_MODULE_OF = {
    "Cases": "cases",
    "places": "geography",
    "read_populations": "geography",
    "read_cases": "reader",
    "read_survey": "reader",
    "read_values": "reader",
}


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
