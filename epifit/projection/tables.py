"""The study file's tables on forecasts and scenarios."""

import numbers
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictFloat, StrictInt

from epifit.inference.specification import Moment, Names
from epifit.models.documents import Table
from epifit.models.schema import Given


def _as_int(value: Any) -> Any:
    return int(value) if isinstance(value, numbers.Integral) and not isinstance(value, bool) else value


class ForecastTable(Table):
    """`horizon` is the forecast's; `until` is the last day of scenarios and fade-out."""

    horizon: Annotated[StrictInt | str, BeforeValidator(_as_int)] | None = None
    until: Moment | None = None
    threshold: float = Field(default=1.0, gt=0, allow_inf_nan=False)
    trend: Literal["wander", "hold"] = "wander"
    location: str | dict[str, str] | None = None
    target: str | None = Field(default=None, min_length=1)
    reference_date: Moment | None = None


class ChangeTable(Table):
    """What differs from the fit over one stretch of time."""

    first: Moment | None = Field(None, alias="from")
    last: Moment | None = Field(None, alias="to")
    regions: Names = Field(default_factory=list)
    values: dict[str, Given] = Field({}, alias="set")
    factors: dict[str, Given] = Field({}, alias="scale")
    carrier_control: Given | None = None
    doses: str | StrictFloat | None = None
    over: str | StrictFloat | None = None
    without: Names = Field(default_factory=list)


class ScenarioTable(ChangeTable):
    name: Annotated[str, Field(min_length=1, max_length=200)]
    then: Annotated[
        list[ChangeTable], BeforeValidator(lambda given: [given] if isinstance(given, dict) else given)
    ] = Field([], max_length=50)


class ScenarioFile(Table):
    """Scenarios to run on a saved fit."""

    forecast: ForecastTable = ForecastTable()
    scenarios: list[ScenarioTable] = Field(min_length=1, max_length=50)
