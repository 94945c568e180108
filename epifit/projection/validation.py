"""Finding a fault in a study's forecast or scenarios before any time is spent on the fit."""

from collections.abc import Sequence

from epifit.inference.problem import Problem
from epifit.projection import hub, periods, plans
from epifit.projection.tables import ForecastTable, ScenarioTable


def check_projections(
    problem: Problem, table: ForecastTable | None, scenarios: Sequence[ScenarioTable]
) -> None:
    """Raise the `InputError` that the tables would raise later, unless it depends on the draws."""
    if table is not None:
        until = periods.periods_ahead(problem, periods.horizon_periods(problem, table.horizon))
        hub.reference_time(problem, table, until)
        hub.locations(problem, table)
    if table is not None or scenarios:
        plans.last_time(problem, plans.read_plans(problem, scenarios, 1, 0), table.until if table else None)
