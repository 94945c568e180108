"""All that a report is made from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from epifit import projection
from epifit.analysis import Analysis, Probability
from epifit.errors import InputError
from epifit.posterior.estimates import parameter_table
from epifit.posterior.frozen_rates import reference_period
from epifit.posterior.posterior import Posterior
from epifit.posterior.rt import Transmission, transmission
from epifit.posterior.worst_region import overall_probabilities
from epifit.problem.effects import Doses, Season
from epifit.problem.problem import Problem
from epifit.report import numerals as n
from epifit.report.control_results import Prospects

if TYPE_CHECKING:
    from epifit.checks import Review
    from epifit.projection import FadeOut, Forecast, Scenarios
    from epifit.projection.schema import ForecastConfig, ScenarioConfig


@dataclass(frozen=True, eq=False)
class ReportContext:
    """A fit, its checks and its study."""

    posterior: Posterior
    review: "Review"
    title: str
    description: str
    study_text: str
    versions: Mapping[str, str]
    forecast_table: "ForecastConfig | None"
    scenario_tables: "tuple[ScenarioConfig, ...]"

    @property
    def regions(self) -> tuple[str, ...]:
        return self.posterior.problem.regions

    @property
    def heading(self) -> str:
        return self.title or f"A fit of {self.posterior.problem.structure.name}"

    @property
    def stamp(self) -> str:
        """What every output must say of itself, if anything."""
        if self.posterior.prior_only:
            return "PRIOR ONLY: no data were fitted"
        return "" if self.posterior.convergence.converged else "NOT CONVERGED: do not use"

    @cached_property
    def places(self) -> dict[str, "RegionContext"]:
        """Each region; a fit without regions has one place, named ""."""
        return {name: RegionContext(self, name, part) for name, part in self.posterior.parts.items()}

    def place(self, region: str | None) -> "RegionContext":
        if region is None and self.regions:
            raise InputError(f"This figure is of one region. Give region= one of {', '.join(self.regions)}.")
        if region is not None:
            self.posterior.region(region)
        return self.places[region or ""]

    @cached_property
    def probabilities(self) -> dict[str, Probability]:
        """Of the whole fit: with regions, each draw counts by its worst."""
        return (
            overall_probabilities(self.posterior) if self.regions else self.places[""].prospects.probabilities
        )

    @property
    def notes(self) -> list[str]:
        """What the analysis held fixed. A note that holds for every region is given once."""
        notes = {name: place.analysis.notes for name, place in self.places.items()}
        named = (
            note if all(note in others for others in notes.values()) else f"{name}: {note}"
            for name, own in notes.items()
            for note in own
        )
        return list(dict.fromkeys(named))

    @cached_property
    def forecast(self) -> "Forecast":
        return projection.forecast(self.posterior, self.forecast_table)

    @cached_property
    def fade_out(self) -> "FadeOut":
        return projection.fade_out(self.posterior, self.forecast_table)

    @cached_property
    def scenarios(self) -> "Scenarios":
        if not self.scenario_tables:
            raise InputError("The study has no scenarios. Add a [[scenarios]] table to it.")
        return projection.compare_scenarios(self.posterior, self.scenario_tables, self.forecast_table)

    @property
    def closed(self) -> bool:
        return all(place.analysis.closed for place in self.places.values())


@dataclass(frozen=True, eq=False)
class RegionContext:
    """One region of a fit, or all of a fit without regions."""

    findings: ReportContext
    name: str
    posterior: Posterior

    @property
    def problem(self) -> Problem:
        return self.posterior.problem

    @property
    def analysis(self) -> Analysis:
        return self.posterior.analysis

    @cached_property
    def prospects(self) -> Prospects:
        return Prospects(self.analysis, self.posterior.prior_only)

    @cached_property
    def transmission(self) -> Transmission:
        return transmission(self.posterior)

    @property
    def latest(self) -> tuple[str, float]:
        """The effective R at the end of the data, and the share of draws in which it is below 1."""
        last = self.transmission.table.iloc[-1]
        return n.threshold(last["R_effective_median"]), float(last["p_R_effective_below_1"])

    @cached_property
    def parameters(self) -> pd.DataFrame:
        return parameter_table(self.posterior)

    @property
    def fitted(self) -> list[str]:
        """The single numbers that have priors of their own."""
        values = self.posterior.values
        return [name for name in self.problem.priors if name in values and values[name].ndim == 1]

    def own(self, table: pd.DataFrame) -> pd.DataFrame:
        """This place's rows of a table of all regions."""
        return table[table["region"] == self.name]

    @property
    def drifts(self) -> bool:
        """Whether rates differ from one year to the next, so that the answer depends on the date."""
        parameters = self.problem.structure.variables.keys() - {"imports"}
        return any(
            parameters & set(effect.targets)
            for effect in self.problem.effects
            if not isinstance(effect, Season | Doses)
        )

    @property
    def held(self) -> str:
        """When the conditions of the analysis are taken from; empty if they never change."""
        return reference_period(self.problem, self.problem.spec.analysis)[2] if self.drifts else ""
