"""The study file's tables on forecasts and scenarios."""

import numbers
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, StrictFloat, StrictInt

from epifit.models.schema import Given
from epifit.models.toml_files import Config
from epifit.problem.schema import Moment, Names


def _as_int(value: object) -> object:
    return int(value) if isinstance(value, numbers.Integral) and not isinstance(value, bool) else value


class ForecastConfig(Config):
    """`horizon` is the forecast's; `until` is the last day of scenarios and fade-out."""

    horizon: Annotated[StrictInt | str, BeforeValidator(_as_int)] | None = None
    until: Moment | None = None
    threshold: float = Field(default=1.0, gt=0, allow_inf_nan=False)
    trend: Literal["wander", "hold"] = "wander"
    location: str | dict[str, str] | None = None
    target: str | None = Field(default=None, min_length=1)
    reference_date: Moment | None = None


class ChangeConfig(Config):
    """What differs from the fit over one period of time."""

    first: Moment | None = Field(None, alias="from")
    last: Moment | None = Field(None, alias="to")
    regions: Names = Field(default_factory=list)
    values: dict[str, Given] = Field({}, alias="set")
    factors: dict[str, Given] = Field({}, alias="scale")
    carrier_control: Given | None = None
    doses: str | StrictFloat | None = None
    over: str | StrictFloat | None = None
    without: Names = Field(default_factory=list)


class ScenarioConfig(ChangeConfig):
    name: Annotated[str, Field(min_length=1, max_length=200)]
    then: Annotated[
        list[ChangeConfig], BeforeValidator(lambda given: [given] if isinstance(given, dict) else given)
    ] = Field([], max_length=50)


class ScenarioFile(Config):
    """Scenarios to run on a saved fit."""

    forecast: ForecastConfig = ForecastConfig()
    scenarios: list[ScenarioConfig] = Field(min_length=1, max_length=50)
