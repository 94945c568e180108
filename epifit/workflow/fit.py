"""The `Fit` class, through which users query, forecast from and save a fitted model."""

import os
import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from epifit.allocation.schema import AllocationConfig
from epifit.analysis import Analysis
from epifit.errors import InputError
from epifit.files import save
from epifit.models.toml_files import Document, validate
from epifit.posterior.estimates import parameter_table
from epifit.posterior.posterior import Posterior
from epifit.problem.schema import AnalysisConfig
from epifit.projection.schema import EventsConfig, ForecastConfig, ScenarioFile
from epifit.workflow.store import fit_file
from epifit.workflow.store.arviz import arviz_groups, for_arviz
from epifit.workflow.store.migration import current_groups
from epifit.workflow.store.summary import summarise
from epifit.workflow.study.schema import Day, Study
from epifit.workflow.study.serialise import detached_text, parse_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epifit.allocation.result import Allocation
    from epifit.checks import Review
    from epifit.projection import FadeOut, Forecast, Scenarios
    from epifit.projection.events import Events
    from epifit.report import ReportContext

_LIBRARIES = ("epifit", "pymc", "jax", "diffrax", "blackjax", "arviz", "numpy")


class Fit:
    """A fitted model, as returned by `epifit.fit`, `epifit.run` or `epifit.load`.

    If the fit has regions, every method that has a `region` argument requires it. Coupled regions are also
    one system, which `analysis` describes, as do `analyze` and the figures of thresholds without a `region`.

    Examples
    --------
    >>> import epifit
    >>> fit = epifit.run("boarding_school")
    >>> fit.converged, fit.summary["model"]
    (True, 'sir')
    """

    def __init__(self, study: Study, posterior: Posterior, saved: fit_file.SavedFit | None = None) -> None:
        self._study, self._posterior, self._saved = study, posterior, saved

    @property
    def converged(self) -> bool:
        """Whether R-hat is at most 1.01, bulk and tail ESS are at least 400, and under 0.5% diverged."""
        return self._posterior.convergence.converged

    @property
    def regions(self) -> tuple[str, ...]:
        """The names of the regions of a joint fit. The tuple is empty for any other fit."""
        return self._posterior.problem.regions

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an `InferenceData` before ArviZ 1, and a `DataTree` from then on."""
        return for_arviz({name: group.copy(deep=True) for name, group in self._groups.items()})

    @cached_property
    def summary(self) -> Document:
        """The contents of `summary.json`, including the warnings."""
        return self._saved.summary if self._saved else summarise(self)

    @property
    def parameters(self) -> pd.DataFrame:
        """A table of each parameter's posterior, prior and unit, indexed by any region and by name."""
        tables = {name: parameter_table(part) for name, part in self._posterior.parts.items()}
        return pd.concat(tables, names=["region"]) if self.regions else tables[""]

    @property
    def analysis(self) -> Analysis:
        """The thresholds, equilibria and regime of every draw, at the rates that `[analysis]` selects."""
        return self._posterior.analysis

    @cached_property
    def events(self) -> "Events":
        """The chances of what will be seen, as the study's `[events]` defines it. They need a fit with noise.

        Examples
        --------
        >>> import epifit
        >>> epifit.run("boarding_school").events.interruption.reason
        'The events need a fit with noise (--noise).'
        """
        from epifit.projection.event_simulation import simulate_events
        from epifit.projection.events import Events

        if self._saved and "events" in self._saved.summary:
            return Events.from_document(self._saved.summary)
        return simulate_events(self._posterior, self._study.events, self._study.forecast)

    def analyze(
        self, *, region: str | None = None, at: Day | None = None, window: Sequence[Day] | None = None
    ) -> Analysis:
        """Return the analysis for one region, or at the rates of another date.

        Parameters
        ----------
        region : str, optional
            If the regions are coupled, the analysis is of this one alone, and by default of all as a system.
        at : date or day number, optional
            Calculate R and the probability of elimination assuming that the rates stay at their values on
            this date.
        window : pair of dates or day numbers, optional
            Assume instead that the rates stay at their means between these two days, inclusive.
        """
        system = region is None and self._posterior.problem.coupled
        part = self._posterior if system else self._region_posterior(region)
        if at is None and window is None:
            return part.analysis
        configured = part.problem.spec.analysis.model_dump()
        return part.analyse(validate(AnalysisConfig, configured | {"at": at, "window": window}, "analyze"))

    def transmission(self, *, region: str | None = None) -> pd.DataFrame:
        """Return a table of quantiles of the effective reproduction number over time.

        For a model with carriers (vectors such as flies), it also gives the proportion of infections that
        they cause.
        """
        from epifit.posterior.rt import transmission

        return transmission(self._region_posterior(region)).table

    def forecast(
        self,
        *,
        horizon: int | str | None = None,
        trend: str | None = None,
        location: str | Mapping[str, str] | None = None,
        target: str | None = None,
        reference_date: Day | None = None,
    ) -> "Forecast":
        """Return a forecast of the reported counts. The options default to the study's `[forecast]`.

        Parameters
        ----------
        horizon : int or str, optional
            The number of reporting periods to forecast, or a length of time such as ``"8 weeks"``.
        trend : {"wander", "hold"}, optional
            Whether a trend continues as a random walk ("wander") or keeps its last value ("hold").
        location, target, reference_date : optional
            Labels for the forecast hubs' format. With regions, `location` maps each region to its code.

        Examples
        --------
        >>> import epifit
        >>> epifit.run("boarding_school").forecast(horizon=3).table["horizon"].tolist()
        [1, 2, 3]
        """
        from epifit.projection import forecast

        labels = {"location": location, "target": target, "reference_date": reference_date}
        return forecast(self._posterior, self._forecast_options(horizon=horizon, trend=trend, **labels))

    def fade_out(self, *, until: Day | None = None, trend: str | None = None) -> "FadeOut":
        """Return the probability that nobody is infected, for each period up to the day `until`.

        Examples
        --------
        >>> import epifit
        >>> epifit.run("boarding_school").fade_out(until="1978-03-31").probability[""].value > 0.99
        True
        """
        from epifit.projection import fade_out

        return fade_out(self._posterior, self._forecast_options(until=until, trend=trend))

    def scenarios(
        self,
        scenarios: Mapping[str, object] | Sequence[Mapping[str, object]] | None = None,
        *,
        until: Day | None = None,
        threshold: float | None = None,
        trend: str | None = None,
    ) -> "Scenarios":
        """Return a comparison of each scenario with the baseline, made draw by draw.

        Parameters
        ----------
        scenarios : mapping or list of mappings, optional
            Each has the keys of a study's `[[scenarios]]` table. The default is the study's own scenarios.
        until : date or day number, optional
            The last day over which cases are counted.
        threshold : float, optional
            Also give the probability that a period's reported count is below this number.

        Examples
        --------
        >>> import epifit
        >>> closure = {"name": "closure", "from": "1978-01-26", "scale": {"transmission": 0.3}}
        >>> epifit.run("boarding_school").scenarios(closure).averted["p_fewer"].tolist()
        [1.0]
        """
        from epifit.projection import compare_scenarios

        tables = self._study.scenarios
        if scenarios is not None:
            given = [scenarios] if isinstance(scenarios, Mapping) else scenarios
            tables = validate(ScenarioFile, {"scenarios": given}, "Scenarios").scenarios
        options = self._forecast_options(until=until, threshold=threshold, trend=trend)
        return compare_scenarios(self._posterior, tables, options)

    def allocate(
        self,
        doses: float | str | None = None,
        *,
        objective: str | None = None,
        start: Day | None = None,
        over: float | str | None = None,
        capacity: float | str | Mapping[str, float | str] | None = None,
        ceiling: float | str | None = None,
        one_dose: float | str | None = None,
        target: float | str | None = None,
        ages: str | Sequence[str] | None = None,
        until: Day | None = None,
        trend: str | None = None,
    ) -> "Allocation":
        """Return the best split of a stock of vaccine over regions and ages, beside simpler ones.

        The options default to the study's `[allocation]` and `[forecast]`.

        Parameters
        ----------
        doses : float or str
            The stock, as a number or as a percentage of the population.
        objective : {"infections", "deaths", "interruption"}, optional
            Minimise the expected infections (the default) or deaths, or maximise the chance of interruption.
        start : date or day number, optional
            The campaign's first day. By default it is the day after the data.
        over : float or str, optional
            Its length. By default it is 30 days, or as long as the capacity needs.
        capacity : float or mapping, optional
            The most doses a day in all regions together, or by region.
        ceiling : float or str, optional
            The highest proportion of the people of a region and an age group who can be vaccinated.
        one_dose : float or str, optional
            If a full course is two doses, the proportion of its protection that one gives.
        target : float or str, optional
            Find the least stock that averts this proportion, or gives this chance of an interruption.
        ages : str or list of str, optional
            The only age groups, or bands of them, that may be vaccinated.
        until : date or day number, optional
            The last day on which infections or deaths are counted.

        Examples
        --------
        >>> import epifit
        >>> epifit.run("boarding_school").allocate(500, over="5 days").table["doses"].tolist()
        [500]
        """
        from epifit.allocation.allocate import allocate

        given = {"doses": doses, "objective": objective, "start": start, "over": over, "capacity": capacity}
        limits = {"ceiling": ceiling, "one_dose": one_dose, "target": target, "ages": ages}
        configured = self._study.allocation.model_dump() if self._study.allocation else {}
        keys = configured | {key: value for key, value in (given | limits).items() if value is not None}
        if "doses" not in keys:
            raise InputError("There is no stock to allocate. Give it, as with --doses 2e6.")
        table = validate(AllocationConfig, keys, "The options")
        if table.objective == "interruption" and until is not None:
            raise InputError("An interruption has its own horizon, under [events]. Leave out `until`.")
        options = self._forecast_options(until=until, trend=trend)
        return allocate(self._posterior, table, options, self._study.events)

    def plot(
        self, figure: str = "fit", *, region: str | None = None, ax: "Axes | None" = None, **options: Any
    ) -> "Axes":
        """Draw one of the report's figures by name, and return its Matplotlib axes."""
        from epifit.report import plot

        return plot(self._report_context, figure, region=region, ax=ax, **options)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the report as one self-contained HTML file, and return its path."""
        from epifit.report import render

        return save(path, render(self._report_context).encode())

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the draws, model, data and study to a NetCDF file that ArviZ can open. Return its path."""
        return save(path, self._encoded())

    def __repr__(self) -> str:
        from epifit.report import as_text

        return as_text(self._report_context)

    def _repr_html_(self) -> str:
        from epifit.report import as_html

        return as_html(self._report_context)

    def _forecast_options(self, **options: object) -> ForecastConfig:
        """Return the study's `[forecast]` table, overridden by those `options` that are not None."""
        configured = (self._study.forecast or ForecastConfig()).model_dump()
        given = {key: value for key, value in options.items() if value is not None}
        return validate(ForecastConfig, configured | given, "The options")

    def _region_posterior(self, region: str | None) -> Posterior:
        """Return the posterior of one region, or the whole posterior of a fit without regions."""
        if region is None and self.regions:
            raise InputError(
                f"This fit has separate results for each region. Choose one of {', '.join(self.regions)}."
            )
        return self._posterior if region is None else self._posterior.region(region)

    @cached_property
    def _review(self) -> "Review":
        from epifit.checks import review
        from epifit.checks.bands import is_survey_alone
        from epifit.checks.fit_warnings import Check

        found = review(self._posterior)
        # Another study has not asked for a forecast, and its summary should not wait for one.
        wanted = self._study.forecast or (
            self._study.disease and not is_survey_alone(self._posterior.problem)
        )
        if wanted and not self._posterior.prior_only:
            # The report says why there is no forecast, if none can be made.
            with suppress(InputError):
                warnings = self.forecast().warnings
                finding = f"The forecast is {'' if warnings else 'not '}far above anything seen."
                return replace(
                    found, checks=(*found.checks, Check("Size of the forecast", finding, warnings))
                )
        return found

    @cached_property
    def _report_context(self) -> "ReportContext":
        from epifit.report import ReportContext

        study = self._study
        return ReportContext(
            self._posterior,
            self._review,
            study.title,
            study.description,
            self._text,
            self._versions,
            study.forecast,
            tuple(study.scenarios),
            lambda: self.events,
            study.events or EventsConfig(),
            self.allocate if study.allocation else None,
        )

    @cached_property
    def _groups(self) -> dict[str, xr.Dataset]:
        """The datasets of `idata` and `fit.nc`, by the name of the ArviZ group."""
        if self._saved:
            return current_groups(self._saved.groups, self._posterior)
        return arviz_groups(self._posterior)

    @cached_property
    def _text(self) -> str:
        """The study as TOML, in which files are named without their folders."""
        if self._saved:
            return self._saved.study
        return detached_text(self._study, self._posterior.problem.inputs)

    @property
    def _versions(self) -> dict[str, str]:
        """The versions of Python and of the libraries that made the fit."""
        if self._saved:
            return self._saved.versions
        return {name: version(name) for name in _LIBRARIES} | {"python": platform.python_version()}

    def _encoded(self) -> bytes:
        """Return the contents of `fit.nc`."""
        return fit_file.encode(
            fit_file.SavedFit(self._text, self._posterior, self._groups, self.summary, self._versions)
        )

    @classmethod
    def _from_saved(cls, saved: fit_file.SavedFit) -> "Fit":
        return cls(parse_study(saved.study, "the saved study"), saved.posterior, saved)


def load(path: str | os.PathLike[str]) -> Fit:
    """Return the fit saved in a `fit.nc` or its folder. The data and model files are not needed.

    Raises
    ------
    InputError
        If the file is missing, damaged, or in a newer format.

    Examples
    --------
    >>> import epifit, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     epifit.load(epifit.run("boarding_school").save(f"{folder}/fit.nc")).converged
    True
    """
    return Fit._from_saved(fit_file.read(fit_file.find_fit_file(path)))
