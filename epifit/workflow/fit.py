"""A fit, as its user holds it."""

import os
import platform
from collections.abc import Mapping, Sequence
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from epifit.analysis import Analysis
from epifit.errors import InputError
from epifit.files import save
from epifit.models.toml_files import validate
from epifit.posterior.estimates import parameter_table
from epifit.posterior.posterior import Posterior
from epifit.problem.schema import AnalysisConfig
from epifit.projection.schema import ForecastConfig, ScenarioFile
from epifit.workflow.store import fit_file
from epifit.workflow.store.arviz import arviz_groups, for_arviz
from epifit.workflow.store.migration import current_groups
from epifit.workflow.store.summary import summarise
from epifit.workflow.study.schema import Study
from epifit.workflow.study.serialise import detached_text, parse_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epifit.checks import Review
    from epifit.projection import FadeOut, Forecast, Scenarios
    from epifit.report import ReportContext

_LIBRARIES = ("epifit", "pymc", "jax", "diffrax", "blackjax", "arviz", "numpy")


class Fit:
    """The result of `epifit.fit`, `epifit.run` or `epifit.load`.

    In a fit with regions, a method that takes `region` needs it.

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
        """R-hat at most 1.01, bulk and tail ESS at least 400, and under 0.5% divergent transitions."""
        return self._posterior.convergence.converged

    @property
    def regions(self) -> tuple[str, ...]:
        """The regions of a joint fit; empty for any other."""
        return self._posterior.problem.regions

    @cached_property
    def idata(self) -> Any:
        """The draws, as the installed ArviZ takes them: `InferenceData` before ArviZ 1, then a `DataTree`."""
        return for_arviz({name: group.copy(deep=True) for name, group in self._groups.items()})

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`, warnings included."""
        return self._saved.summary if self._saved else summarise(self)

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter's posterior beside its prior, with units. With regions, indexed by region too."""
        tables = {name: parameter_table(part) for name, part in self._posterior.parts.items()}
        return pd.concat(tables, names=["region"]) if self.regions else tables[""]

    @property
    def analysis(self) -> Analysis:
        """Thresholds, equilibria and regimes of every draw, under the study's conditions."""
        return self._posterior.analysis

    def analyze(self, *, region: str | None = None, at: Any = None, window: Any = None) -> Analysis:
        """The analysis of one region, or under other conditions.

        Parameters
        ----------
        at : date or day number, optional
            Hold the rates of that day for ever.
        window : pair of those, optional
            Hold the mean rates between those days, both included.
        """
        part = self._part(region)
        if at is None and window is None:
            return part.analysis
        own = part.problem.spec.analysis.model_dump()
        return part.analyse(validate(AnalysisConfig, own | {"at": at, "window": window}, "analyze"))

    def transmission(self, *, region: str | None = None) -> pd.DataFrame:
        """Quantiles through time of the effective reproduction number and the carriers' share."""
        from epifit.posterior.rt import transmission

        return transmission(self._part(region)).table

    def forecast(
        self,
        *,
        horizon: int | str | None = None,
        trend: str | None = None,
        location: str | Mapping[str, str] | None = None,
        target: str | None = None,
        reference_date: Any = None,
    ) -> "Forecast":
        """Counts that could be reported after the data. Options default to the study's `[forecast]`.

        Parameters
        ----------
        horizon : int or str, optional
            Reporting periods ahead, or a length of time such as ``"8 weeks"``.
        trend : {"wander", "hold"}, optional
            Whether a trend goes on changing at random, or keeps its last value.
        location, target, reference_date : optional
            Labels of the hub format; with regions, `location` maps each to its code.

        Examples
        --------
        >>> import epifit
        >>> epifit.run("boarding_school").forecast(horizon=3).table["horizon"].tolist()
        [1, 2, 3]
        """
        from epifit.projection import forecast

        labels = {"location": location, "target": target, "reference_date": reference_date}
        return forecast(self._posterior, self._forecast_options(horizon=horizon, trend=trend, **labels))

    def fade_out(self, *, until: Any = None, trend: str | None = None) -> "FadeOut":
        """The chance that nobody is infected, for each period to the date or day number `until`.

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
        scenarios: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        *,
        until: Any = None,
        threshold: float | None = None,
        trend: str | None = None,
    ) -> "Scenarios":
        """Compare scenarios with the baseline, draw by draw.

        Parameters
        ----------
        scenarios : mapping or list of mappings, optional
            Each has the keys of a study's `[[scenarios]]`; by default, the study's own.
        until : date or day number, optional
            The last day to count.
        threshold : float, optional
            Give the chance that a period's reported count is under this.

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
            listed = [scenarios] if isinstance(scenarios, Mapping) else scenarios
            tables = validate(ScenarioFile, {"scenarios": listed}, "Scenarios").scenarios
        options = self._forecast_options(until=until, threshold=threshold, trend=trend)
        return compare_scenarios(self._posterior, tables, options)

    def plot(
        self, figure: str = "fit", *, region: str | None = None, ax: "Axes | None" = None, **options: Any
    ) -> "Axes":
        """Draw one of the report's figures by name, and return its Matplotlib axes."""
        from epifit.report import plot

        return plot(self._findings, figure, region=region, ax=ax, **options)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the report: one HTML file that needs no network."""
        from epifit.report import render

        return save(path, render(self._findings).encode())

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a NetCDF file with the draws, the model, the data and the study. ArviZ opens it too."""
        return save(path, self._encoded())

    def __repr__(self) -> str:
        from epifit.report import as_text

        return as_text(self._findings)

    def _repr_html_(self) -> str:
        from epifit.report import as_html

        return as_html(self._findings)

    def _forecast_options(self, **options: Any) -> ForecastConfig:
        own = (self._study.forecast or ForecastConfig()).model_dump()
        given = {key: value for key, value in options.items() if value is not None}
        return validate(ForecastConfig, own | given, "The options")

    def _part(self, region: str | None) -> Posterior:
        if region is None and self.regions:
            raise InputError(
                f"This fit has an answer for each region. Choose one of {', '.join(self.regions)}."
            )
        return self._posterior if region is None else self._posterior.region(region)

    @cached_property
    def _review(self) -> "Review":
        from epifit.checks import review

        return review(self._posterior)

    @cached_property
    def _findings(self) -> "ReportContext":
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
        )

    @cached_property
    def _groups(self) -> Any:
        if self._saved:
            return current_groups(self._saved.groups, self._posterior)
        return arviz_groups(self._posterior)

    @cached_property
    def _text(self) -> str:
        if self._saved:
            return self._saved.study
        return detached_text(self._study, self._posterior.problem.inputs)

    @property
    def _versions(self) -> dict[str, str]:
        if self._saved:
            return self._saved.versions
        return {name: version(name) for name in _LIBRARIES} | {"python": platform.python_version()}

    def _encoded(self) -> bytes:
        return fit_file.encode(
            fit_file.SavedFit(self._text, self._posterior, self._groups, self.summary, self._versions)
        )

    @classmethod
    def _from_saved(cls, saved: fit_file.SavedFit) -> "Fit":
        return cls(parse_study(saved.study, "the saved study"), saved.posterior, saved)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a saved fit, given as `fit.nc` or as its folder. It needs neither the data nor the model file.

    Raises
    ------
    InputError
        If the file is missing, damaged, or from a later format.

    Examples
    --------
    >>> import epifit, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     epifit.load(epifit.run("boarding_school").save(f"{folder}/fit.nc")).converged
    True
    """
    return Fit._from_saved(fit_file.read(fit_file.find_fit_file(path)))
