"""The `[equilibria]` table of a model file."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epifit.models.model import Structure


def parse_reduction(table: Mapping[str, Any], structure: "Structure") -> Any:
    return table
