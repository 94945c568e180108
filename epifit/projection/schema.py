"""The study file's tables on forecasts, events and scenarios."""

import numbers
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, StrictFloat, StrictInt, model_validator

from epifit.models.schema import Given
from epifit.models.toml_files import Config
from epifit.models.values import DAYS, parse_days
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


def _as_length(value: object) -> object:
    # A bare number could be meant as days, weeks or reporting periods.
    if not isinstance(value, str) or not value.strip()[-1:].isalpha():
        raise ValueError('Give a length of time with its unit, such as "26 weeks"')
    if not 1 <= parse_days(value, name="It") <= 100 * DAYS["year"]:
        raise ValueError("Give a length of time from 1 day to 100 years")
    return value


Length = Annotated[str, BeforeValidator(_as_length)]


class RunConfig(Config):
    """An event that lasts for `duration` without a break, at some time within the `horizon`."""

    horizon: Length
    duration: Length

    @property
    def days(self) -> tuple[float, float]:
        """The horizon and the duration."""
        return parse_days(self.horizon, name="horizon"), parse_days(self.duration, name="duration")

    @model_validator(mode="after")
    def _fits_in_horizon(self) -> "RunConfig":
        if self.days[1] > self.days[0]:
            raise ValueError(
                f"The duration, {self.duration}, is longer than the horizon, {self.horizon}. Change either"
            )
        return self


class InterruptionConfig(RunConfig):
    horizon: Length = "26 weeks"
    duration: Length = "8 weeks"


class ResurgenceConfig(RunConfig):
    """Reports must total at least `cases`, and at least `factor` times those of the latest `duration`."""

    horizon: Length = "26 weeks"
    duration: Length = "4 weeks"
    cases: Annotated[StrictInt, BeforeValidator(_as_int)] = Field(default=40, ge=1, le=10**12)
    factor: StrictFloat = Field(default=2.0, ge=0, le=1e6)


class YearFreeConfig(RunConfig):
    horizon: Length = "10 years"
    duration: Length = "52 weeks"


class WaitingTimeConfig(Config):
    horizon: Length = "2 years"
    confidence: StrictFloat = Field(default=0.95, gt=0, lt=1)


class EventsConfig(Config):
    interruption: InterruptionConfig = InterruptionConfig()
    resurgence: ResurgenceConfig = ResurgenceConfig()
    year_free: YearFreeConfig = YearFreeConfig()
    waiting_time: WaitingTimeConfig = WaitingTimeConfig()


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
    ages: Names = Field(default_factory=list)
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
