"""All that a report is made from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from epifit.inference.posterior import Posterior

if TYPE_CHECKING:
    from epifit.checks import Review
    from epifit.projection.tables import ForecastTable, ScenarioTable


@dataclass(frozen=True, eq=False)
class Findings:
    posterior: Posterior
    review: "Review"
    title: str
    description: str
    study_text: str
    versions: Mapping[str, str]
    forecast_table: "ForecastTable | None"
    scenario_tables: "tuple[ScenarioTable, ...]"
