"""The study file's `[allocation]` table."""

from typing import Literal

from pydantic import Field, StrictFloat

from epifit.models.toml_files import Config
from epifit.problem.schema import Moment, Names

Amount = str | StrictFloat


class AllocationConfig(Config):
    """A stock of vaccine, what it is to achieve, and the limits of the campaign that delivers it."""

    doses: Amount
    objective: Literal["infections", "deaths", "interruption"] = "infections"
    start: Moment | None = None
    over: Amount | None = None
    capacity: Amount | dict[str, Amount] | None = None
    ceiling: Amount | None = None
    one_dose: Amount | None = None
    target: Amount | None = None
    ages: Names = Field(default_factory=list)
