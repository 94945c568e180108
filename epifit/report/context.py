"""The inputs of a report, and the results that several of its parts share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from epifit import projection
from epifit.allocation.result import Allocation
from epifit.analysis import Analysis, Probability
from epifit.checks import Review
from epifit.checks.age_pattern import AgePattern
from epifit.checks.bands import is_survey_alone
from epifit.checks.predictive import SeriesCheck
from epifit.checks.run_checks import PriorInfluence
from epifit.dynamics.vector_field import COUPLING
from epifit.errors import InputError
from epifit.posterior.before_control import EarlierRates, earlier_rates, lasting_changes
from epifit.posterior.estimates import parameter_table
from epifit.posterior.frozen_rates import reference_period
from epifit.posterior.posterior import Posterior
from epifit.posterior.rt import Transmission, reproduction_now, system_reproduction_now, transmission
from epifit.posterior.worst_region import overall_probabilities, sustained_or_seeded
from epifit.problem.effects import Step, Trend
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream
from epifit.projection.event_simulation import simulate_events
from epifit.projection.events import Events
from epifit.projection.results import chance
from epifit.projection.schema import EventsConfig
from epifit.report.control_results import ControlResults
from epifit.surveillance import Cases

if TYPE_CHECKING:
    from epifit.projection import FadeOut, Forecast, Scenarios
    from epifit.projection.schema import ForecastConfig, ScenarioConfig


@dataclass(frozen=True, eq=False)
class ReportContext:
    """A fit with its checks and its study settings: everything that a report is made from.

    Attributes
    ----------
    study_text : str
        The study file, as TOML.
    versions : mapping
        The version of each library with which the fit was made.
    forecast_config, scenario_configs
        The study's `[forecast]` table, if it has one, and its `[[scenarios]]` tables.
    events_of_fit : callable, optional
        Returns the events that the fit holds, so that they are simulated once, and only if they are needed.
    events_config : EventsConfig
        The study's `[events]` table.
    allocation_of_fit : callable, optional
        Returns the allocation of the study's stock of vaccine, if it has one.
    """

    posterior: Posterior
    review: Review
    title: str
    description: str
    study_text: str
    versions: Mapping[str, str]
    forecast_config: "ForecastConfig | None"
    scenario_configs: "tuple[ScenarioConfig, ...]"
    events_of_fit: Callable[[], Events] | None = None
    events_config: EventsConfig = field(default_factory=EventsConfig)
    allocation_of_fit: Callable[[], Allocation] | None = None

    @property
    def has_regions(self) -> bool:
        """Return whether this is a joint fit of named regions."""
        return bool(self.posterior.problem.regions)

    @property
    def has_noise(self) -> bool:
        """Return whether the model has process noise."""
        return bool(self.posterior.problem.noise)

    @property
    def survey_alone(self) -> bool:
        """Return whether the data are a survey by age with no time series, and so say nothing of a trend."""
        return is_survey_alone(self.posterior.problem)

    @property
    def heading(self) -> str:
        """Return the study's title, or a default that names the disease, or else the model."""
        problem = self.posterior.problem
        if problem.preset and not self.title:
            return f"{problem.preset.name[:1].upper()}{problem.preset.name[1:]}, up to {self.last_day}"
        return self.title or f"A fit of {problem.structure.name}"

    @property
    def unconverged(self) -> bool:
        """Return whether counts were fitted and the sampler did not converge."""
        return not self.posterior.prior_only and not self.posterior.convergence.converged

    @property
    def status_banner(self) -> str:
        """Return the banner for every output of a prior-only or unconverged run, or an empty string."""
        if self.posterior.prior_only:
            return "PRIOR ONLY: no data were fitted"
        return "NOT CONVERGED: do not use" if self.unconverged else ""

    @cached_property
    def regions(self) -> dict[str, "RegionContext"]:
        """Return the context of each region. A fit without regions has one entry, named ""."""
        return {name: RegionContext(self, name, part) for name, part in self.posterior.parts.items()}

    @property
    def first_region(self) -> "RegionContext":
        """Return the context of the first region, which is the only one in a fit without regions."""
        return next(iter(self.regions.values()))

    @cached_property
    def system(self) -> "SystemContext | None":
        """Return the context of coupled regions as one system, or None if they are not coupled."""
        return SystemContext(self, "", self.posterior) if self.posterior.problem.coupled else None

    @property
    def whole(self) -> "RegionContext | None":
        """Return the one population or system that the answer is about, or None for separate regions."""
        return self.system if self.has_regions else self.first_region

    def region(self, name: str | None) -> "RegionContext":
        """Return the region that a user asked to plot, or raise `InputError` if the name is not valid."""
        if name is None and self.has_regions:
            raise InputError(f"This figure shows one region. Give region= one of {', '.join(self.regions)}.")
        if name is not None:
            # This raises the error for an unknown name.
            self.posterior.region(name)
        return self.regions[name or ""]

    @cached_property
    def probabilities(self) -> dict[str, Probability]:
        """Return the headline probabilities. For separate regions, a draw counts by the worst of them."""
        return self.whole.control.probabilities if self.whole else overall_probabilities(self.posterior)

    @property
    def last_day(self) -> str:
        """Return the last day of the data."""
        problem = self.posterior.problem
        return problem.clock.label(problem.end, end_of_day=True)

    @property
    def r_now(self) -> Float[np.ndarray, " draw"]:
        """Return the effective reproduction number at the end of the data.

        For separate regions, it is the highest of them in each draw.
        """
        if self.system:
            return self.system.r_now
        return np.max([region.r_now for region in self.regions.values()], axis=0)

    def growing(self, r_now: Float[np.ndarray, " draw"]) -> Probability:
        """Return the probability that `r_now` is above 1, among the draws that were solved."""
        return chance(r_now > 1, ~np.isnan(r_now), self.posterior.chains, r_now)

    @property
    def assumptions(self) -> list[str]:
        """Return the assumptions of the analysis. One that does not apply in all regions names its region."""
        if self.system:
            return list(self.system.analysis.notes)
        notes = {name: region.analysis.notes for name, region in self.regions.items()}
        labelled = (
            note if all(note in others for others in notes.values()) else f"{name}: {note}"
            for name, region_notes in notes.items()
            for note in region_notes
        )
        return list(dict.fromkeys(labelled))

    @cached_property
    def forecast(self) -> "Forecast":
        """Return the forecast under the study's settings."""
        return projection.forecast(self.posterior, self.forecast_config)

    @cached_property
    def no_forecast_reason(self) -> str | None:
        """Return why the report has no forecast, or None if it has one.

        The reason is empty for a prior-only run or a survey alone, which need no explanation.
        """
        if self.posterior.prior_only or (self.survey_alone and self.forecast_config is None):
            return ""
        try:
            _ = self.forecast
        except InputError as error:
            return f"There is no forecast. {error}"
        return None

    @property
    def has_forecast(self) -> bool:
        """Return whether the report has a forecast."""
        return self.no_forecast_reason is None

    @cached_property
    def events(self) -> Events:
        """Return the chances of the events. With regions, they are of all the regions together."""
        return self.events_of_fit() if self.events_of_fit else simulate_events(self.posterior)

    @cached_property
    def fade_out(self) -> "FadeOut":
        """Return the probability of stochastic fade-out under the study's settings."""
        return projection.fade_out(self.posterior, self.forecast_config)

    @cached_property
    def scenarios(self) -> "Scenarios":
        """Return the comparison of the study's scenarios with the baseline."""
        if not self.scenario_configs:
            raise InputError("The study has no scenarios. Add a [[scenarios]] table to it.")
        return projection.compare_scenarios(self.posterior, self.scenario_configs, self.forecast_config)

    @cached_property
    def allocation(self) -> Allocation:
        """Return the allocation of the study's stock of vaccine."""
        if not self.allocation_of_fit:
            raise InputError(
                "The study has no [allocation] table. Add one, or plot the result of Fit.allocate."
            )
        return self.allocation_of_fit()

    @property
    def closed(self) -> bool:
        """Return whether every region is a closed population, in which a disease cannot become endemic."""
        return all(region.analysis.closed for region in self.regions.values())

    @property
    def headline_event(self) -> str:
        """Return the key of the probability that answers the report's question."""
        return "R_phi_below_1" if self.closed else "elimination"


@dataclass(frozen=True, eq=False)
class RegionContext:
    """One region of a joint fit, or the whole of a fit without regions, in which case `name` is empty."""

    report: ReportContext
    name: str
    posterior: Posterior

    @property
    def alone(self) -> bool:
        """Return whether the region is coupled to others, which its thresholds and regimes leave out."""
        return self.posterior.is_coupled_region

    @property
    def problem(self) -> Problem:
        """Return the model and data of this region."""
        return self.posterior.problem

    @property
    def analysis(self) -> Analysis:
        """Return the thresholds and regimes of this region."""
        return self.posterior.analysis

    @property
    def events(self) -> Events:
        """Return the chances of the events in this region."""
        return self.report.events.regions[self.name] if self.name else self.report.events

    @property
    def influence(self) -> PriorInfluence:
        """Return the influence of the priors on this region's results."""
        return self.report.review.influence[self.name]

    @cached_property
    def control(self) -> ControlResults:
        """Return what vaccination and carrier control would achieve in this region."""
        return ControlResults(self.analysis, self.posterior.prior_only)

    @cached_property
    def transmission(self) -> Transmission:
        """Return the effective reproduction number over time, and the infections due to carriers."""
        return transmission(self.posterior)

    @cached_property
    def r_now(self) -> Float[np.ndarray, " draw"]:
        """Return the effective reproduction number at the end of the data. It is NaN in an unsolved draw."""
        return reproduction_now(self.posterior)

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """Return the summaries of the posterior and the prior, with a row for each parameter."""
        return parameter_table(self.posterior)

    @property
    def scalar_parameters(self) -> list[str]:
        """Return the names of the scalar parameters that have priors of their own."""
        values = self.posterior.values
        return [name for name in self.problem.priors if name in values and values[name].ndim == 1]

    def predictive_check(self, stream: str) -> SeriesCheck | None:
        """Return the posterior predictive check of a stream, or None if it has no data in this region."""
        checks = (*self.report.review.predictive, *self.report.review.totals)
        return next((check for check in checks if (check.stream, check.region) == (stream, self.name)), None)

    def age_pattern(self, stream: str) -> AgePattern | None:
        """Return the check across the age bands of a stream, or None if it has none in this region."""
        patterns = self.report.review.age_patterns
        return next((one for one in patterns if (one.stream, one.region) == (stream, self.name)), None)

    def later_cases(self, stream: Stream) -> Cases | None:
        """Return the counts that the stream's file holds after its `to`, or None if it has none."""
        key = next((key for name, key, _ in self.problem.spec.observations() if name == stream.name), "")
        return self.problem.inputs.later.get(key, {}).get(self.name)

    def select_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return this region's rows of a table that has a `region` column."""
        return table[table["region"] == self.name]

    @property
    def has_imports(self) -> bool:
        """Return whether infections are imported, so that the analysis is of local transmission."""
        return bool(np.any(self.analysis.values.get("imports", 0) > 0))

    @property
    def rates_vary(self) -> bool:
        """Return whether rates change other than with the seasons, so that the answer depends on the date."""
        return bool(lasting_changes(self.problem))

    @property
    def has_trend_or_step(self) -> bool:
        """Return whether a trend or a step changes the model's rates."""
        return any(isinstance(effect, Trend | Step) for effect in lasting_changes(self.problem))

    @property
    def reference_period(self) -> str:
        """Return a phrase for the time whose rates the analysis uses, or "" if the rates do not vary."""
        if not self.rates_vary:
            return ""
        first, last, words = reference_period(self.problem, self.problem.spec.analysis)
        return words if first < last else f"on {self.problem.clock.label(last, end_of_day=True)}"

    @property
    def condition(self) -> str:
        """Return a clause such as "if transmission stayed as on 2024-06-30", or "" if no rate varies."""
        if not self.rates_vary:
            return ""
        variables = self.problem.variables
        changes = lasting_changes(self.problem)
        changed = {variables[name].sets or name for effect in changes for name in effect.targets}
        subject = "transmission" if changed <= set(self.problem.structure.transmission) else "the rates"
        noise = ", apart from random fluctuations" * self.report.has_noise
        return f"if {subject} stayed as {self.reference_period}{noise}"

    @cached_property
    def earlier(self) -> EarlierRates | None:
        """Return the rates before control, if the counts were fitted with a trend or a step."""
        return None if self.posterior.prior_only else earlier_rates(self.posterior)

    @cached_property
    def earlier_control(self) -> ControlResults:
        """Return what vaccination and carrier control would achieve at the `earlier` rates."""
        assert self.earlier is not None
        return ControlResults(self.earlier.analysis)


class SystemContext(RegionContext):
    """Coupled regions as one system, which has thresholds and regimes but no series of its own."""

    @property
    def influence(self) -> PriorInfluence:
        """Return the influence of the priors on the system's results."""
        assert self.report.review.system is not None
        return self.report.review.system

    @cached_property
    def r_now(self) -> Float[np.ndarray, " draw"]:
        """Return the effective reproduction number at the end of the data, in the draws of the analysis."""
        return system_reproduction_now(self.posterior, self.posterior.analysed)

    @cached_property
    def earlier(self) -> None:
        """Return None, because control may have begun on a different day in each region."""

    @cached_property
    def roles(self) -> pd.DataFrame:
        """Return the chance that each region sustains infection alone, is only seeded, or neither."""
        return sustained_or_seeded(self.posterior)

    def strengths(self, *, prior: bool = False) -> Float[np.ndarray, "draw region"]:
        """Return the strength of the coupling that each region feels. If it is fixed, there is one draw."""
        draws = self.posterior.prior if prior else self.posterior.values
        strength = draws[COUPLING] if COUPLING in draws else self.problem.known[COUPLING][None]
        return strength.reshape(len(strength), -1) * np.ones(len(self.problem.regions))
