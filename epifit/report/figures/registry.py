"""The table of figures, and the function that draws one by name."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from matplotlib.axes import Axes

from epifit.allocation.result import Allocation
from epifit.analysis import Analysis
from epifit.errors import InputError, choose_from
from epifit.models import Structure
from epifit.report.context import RegionContext, ReportContext
from epifit.report.control_results import ControlResults
from epifit.report.figures import (
    allocation,
    by_age,
    estimates,
    flow_diagram,
    matrices,
    stability,
    style,
    thresholds,
    time_series,
)


@dataclass(frozen=True)
class FigureSpec:
    """A function that draws a figure.

    `draw` takes a subject, the axes, and then its own options by keyword. `subject` says whether that first
    argument is a `ReportContext`, a `RegionContext`, `ControlResults`, an `Allocation` or the model's
    `Structure`.
    """

    draw: Callable[..., None]
    subject: Literal["report", "region", "control", "allocation", "model"]


FIGURES = {
    "fit": FigureSpec(time_series.fit, "region"),
    "bands": FigureSpec(by_age.panels, "region"),
    "survey": FigureSpec(by_age.survey, "region"),
    "forecast": FigureSpec(time_series.forecast, "region"),
    "followed": FigureSpec(time_series.followed, "region"),
    "transmission": FigureSpec(time_series.effective_r, "region"),
    "noise": FigureSpec(time_series.noise_multiplier, "region"),
    "carrier_share": FigureSpec(time_series.carrier_infections, "region"),
    "fade_out": FigureSpec(time_series.fade_out, "region"),
    "scenarios": FigureSpec(time_series.scenarios, "region"),
    "allocation": FigureSpec(allocation.split, "allocation"),
    "allocation_coverage": FigureSpec(allocation.coverage, "allocation"),
    "allocation_benefit": FigureSpec(allocation.benefit, "allocation"),
    "reproduction": FigureSpec(thresholds.reproduction, "control"),
    "regimes": FigureSpec(thresholds.regimes, "control"),
    "vaccination": FigureSpec(thresholds.vaccination, "control"),
    "elimination": FigureSpec(thresholds.elimination, "control"),
    "control": FigureSpec(thresholds.control_map, "control"),
    "bifurcation": FigureSpec(stability.bifurcation, "control"),
    "eigenvalues": FigureSpec(stability.eigenvalues, "control"),
    "elasticities": FigureSpec(stability.elasticities, "control"),
    "parameters": FigureSpec(estimates.posterior_against_prior, "region"),
    "residuals": FigureSpec(time_series.residuals, "region"),
    "age_residuals": FigureSpec(by_age.age_residuals, "region"),
    "trace": FigureSpec(estimates.trace, "region"),
    "regions": FigureSpec(estimates.regions, "report"),
    "coupling": FigureSpec(matrices.coupling, "report"),
    "contacts": FigureSpec(matrices.contacts, "report"),
    "flows": FigureSpec(flow_diagram.flows, "model"),
}


def _subject(
    source: ReportContext | Analysis | Allocation, name: str, region: str | None
) -> ReportContext | RegionContext | ControlResults | Allocation | Structure:
    """Return the first argument of the function that draws the named figure."""
    kind = FIGURES[name].subject
    if isinstance(source, Allocation):
        if kind != "allocation":
            raise InputError(
                f"The figure {name!r} needs a fit. "
                "Choose allocation, allocation_coverage or allocation_benefit."
            )
        return source
    if isinstance(source, Analysis):
        available = [key for key, spec in FIGURES.items() if spec.subject in ("control", "model")]
        if name not in available:
            raise InputError(
                f"The figure {name!r} needs a fit. With an analysis, choose from: {', '.join(available)}."
            )
        return source.model.unstratified if kind == "model" else ControlResults(source)
    if kind == "allocation":
        return source.allocation
    if kind in ("report", "model"):
        return source if kind == "report" else source.posterior.problem.structure.unstratified
    if kind == "control" and region is None and source.system:
        return source.system.control
    return source.region(region) if kind == "region" else source.region(region).control


def plot(
    source: object,
    figure: str,
    *,
    region: str | None = None,
    ax: Axes | None = None,
    **options: object,
) -> Axes:
    """Draw one of the report's figures by name, and return its Matplotlib axes.

    Parameters
    ----------
    source : Fit, Analysis or the result of `Fit.allocate`
        An analysis gives only the figures that need no data, such as "reproduction" and "bifurcation".
    figure : str
        The name of the figure, such as "fit". An unknown name raises an error that lists the valid ones.
    region : str, optional
        The region to show, in a joint fit. Without it, thresholds of coupled regions are the system's.
    ax : Axes, optional
        The axes to draw on. By default, a new pyplot figure is made.
    **options
        Options of that figure, such as `stream`, or `parameter` and `span`.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import pandas as pd
    >>> from matplotlib.figure import Figure
    >>> from epifit import analyze
    >>> draws = pd.DataFrame({"R0": [0.8, 1.5, 2.0, 4.0], "infectious_period": 5.0})
    >>> analysis = analyze("sir", draws, fixed={"life_expectancy": "70 years", "population": 1e6})
    >>> plot(analysis, "elimination", ax=Figure().subplots()).get_xlabel()
    'Vaccination coverage'
    """
    source = getattr(source, "_report_context", source)
    if not isinstance(source, ReportContext | Analysis | Allocation):
        raise InputError(f"A {type(source).__name__} has no figures. Give a fit or an analysis.")
    if not isinstance(figure, str) or figure not in FIGURES:
        raise InputError(f"There is no figure {figure!r}. {choose_from(str(figure), FIGURES)}")
    draw, subject = FIGURES[figure].draw, _subject(source, figure, region)
    known = list(inspect.signature(draw).parameters)[2:]
    for name in sorted(options.keys() - set(known)):
        raise InputError(f"The figure {figure!r} has no option {name!r}. {choose_from(name, known)}")
    if ax is not None:
        draw(subject, ax, **options)
    else:
        from matplotlib import pyplot

        canvas, ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")
        try:
            draw(subject, ax, **options)
        except InputError:
            pyplot.close(canvas)
            raise
        if region:
            threshold = figure == "transmission" or FIGURES[figure].subject == "control"
            alone = threshold and isinstance(source, ReportContext) and bool(source.system)
            canvas.suptitle(style.safe_label(region) + " alone" * alone)
    if isinstance(source, ReportContext):
        style.watermark(ax, source.status_banner)
    elif isinstance(source, Allocation):
        style.watermark(ax, source.stamp)
    return ax
