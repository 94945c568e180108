"""The report's figures by name."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from matplotlib.axes import Axes

from epifit.analysis import Analysis
from epifit.errors import InputError, choose_from
from epifit.report.context import ReportContext
from epifit.report.control_results import Prospects
from epifit.report.figures import diagram, estimates, series, stability, style, thresholds


@dataclass(frozen=True)
class Kind:
    """`draw` takes what `needs` names, then the axes."""

    draw: Callable[..., None]
    needs: Literal["findings", "place", "prospects", "model"]


FIGURES = {
    "fit": Kind(series.fit, "place"),
    "forecast": Kind(series.forecast, "place"),
    "transmission": Kind(series.transmission, "place"),
    "carrier_share": Kind(series.carrier_share, "place"),
    "fade_out": Kind(series.fade_out, "place"),
    "scenarios": Kind(series.scenarios, "place"),
    "reproduction": Kind(thresholds.reproduction, "prospects"),
    "regimes": Kind(thresholds.regimes, "prospects"),
    "vaccination": Kind(thresholds.vaccination, "prospects"),
    "elimination": Kind(thresholds.elimination, "prospects"),
    "control": Kind(thresholds.control, "prospects"),
    "bifurcation": Kind(stability.bifurcation, "prospects"),
    "eigenvalues": Kind(stability.eigenvalues, "prospects"),
    "elasticities": Kind(stability.elasticities, "prospects"),
    "parameters": Kind(estimates.learning, "place"),
    "residuals": Kind(series.residuals, "place"),
    "trace": Kind(estimates.trace, "place"),
    "regions": Kind(estimates.regions, "findings"),
    "flows": Kind(diagram.flows, "model"),
}


def _subject(source: ReportContext | Analysis, name: str, region: str | None) -> Any:
    needs = FIGURES[name].needs
    if isinstance(source, Analysis):
        if needs not in ("prospects", "model"):
            others = ", ".join(key for key, kind in FIGURES.items() if kind.needs in ("prospects", "model"))
            raise InputError(f"The figure {name!r} needs a fit. An analysis alone has: {others}.")
        return source.model if needs == "model" else Prospects(source)
    if needs in ("findings", "model"):
        return source if needs == "findings" else source.posterior.problem.structure
    place = source.place(region)
    return place if needs == "place" else place.prospects


def plot(
    source: Any,
    figure: str,
    *,
    region: str | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draw one of the report's figures by name, and return its Matplotlib axes.

    Parameters
    ----------
    source : Fit or Analysis
        An analysis alone has the figures that need no data, such as "reproduction" and "bifurcation".
    region : str, optional
        Which region of a joint fit.
    ax : Axes, optional
        Where to draw; by default, on a new pyplot figure.
    **options
        The figure's own, such as `stream`, or `parameter` and `span`.

    Examples
    --------
    >>> import pandas as pd
    >>> from matplotlib.figure import Figure
    >>> from epifit import analyze
    >>> draws = pd.DataFrame({"R0": [0.8, 1.5, 2.0, 4.0], "infectious_period": 5.0})
    >>> analysis = analyze("sir", draws, fixed={"life_expectancy": "70 years", "population": 1e6})
    >>> plot(analysis, "elimination", ax=Figure().subplots()).get_xlabel()
    'Share of people kept vaccinated'
    """
    source = getattr(source, "_findings", source)
    if not isinstance(source, ReportContext | Analysis):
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
            canvas.suptitle(style.plain(region))
    if isinstance(source, ReportContext):
        style.stamp(ax, source.stamp)
    return ax
