"""Figures of data by age: a survey and the residuals against age, and a small panel for each band."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from epifit.errors import InputError
from epifit.problem.streams import Stream
from epifit.report.age_bands import bands_of, survey_table
from epifit.report.context import RegionContext
from epifit.report.figures import style
from epifit.report.figures.style import BLUE, INK, MUTED, RULE

# A band with no upper age is drawn as wide as the widest other band, and at least this many years wide.
_OPEN_BAND_YEARS = 5.0
# The part of its cell in the grid that a panel's data take up.
_PANEL_WIDTH, _PANEL_HEIGHT = 0.93, 0.7
_SMALL_TYPE = style.FONT_SIZE - 1


def _age_axis(ax: Axes, region: RegionContext, bands: list[str], y_label: str) -> Float[np.ndarray, "2 band"]:
    """Label the axes, and return where each band begins and ends on the x axis."""
    ages = region.problem.structure.ages
    assert ages is not None
    groups = ages.groups
    style.prepare_axes(ax, "Age in years" if groups.edges else "Group", y_label)
    if not groups.edges:
        ax.set_xticks(range(len(bands)), [style.safe_label(band, 40 // len(bands) + 1) for band in bands])
        ax.set_xlim(-0.5, len(bands) - 0.5)
        return np.arange(len(bands)) + np.array([[-0.4], [0.4]])
    spans = np.array(
        [(groups.edges[own[0]], groups.edges[own[-1] + 1]) for own in map(groups.select, bands)]
    ).T
    widths = spans[1] - spans[0]
    open_ended = np.isinf(widths)
    spans[1, open_ended] = spans[0, open_ended] + widths[~open_ended].max(initial=_OPEN_BAND_YEARS)
    ax.set_xlim(0, spans.max())
    ax.xaxis.set_major_locator(MaxNLocator(9, steps=[1, 2, 5, 10]))
    return spans


def survey(region: RegionContext, ax: Axes, *, stream: str = "cases") -> None:
    """Draw the proportion positive against age, with binomial intervals, over the model's proportions."""
    streams = bands_of(region, stream)
    if streams[0].trials is None:
        raise InputError(f"The stream {stream!r} is not a survey. Choose the figure 'bands'.")
    table = survey_table(region, streams)
    first, end = _age_axis(ax, region, list(table["age"]), "Proportion testing positive")
    # Each band is a step, and the NaN after it leaves a gap if the next one does not adjoin it.
    gaps = 2 * (np.flatnonzero(first[1:] != end[:-1]) + 1)
    x = np.insert(np.c_[first, end].ravel(), gaps, np.nan)
    median, low, high = (
        np.insert(np.repeat(table[f"fitted{suffix}"].to_numpy(), 2), gaps, np.nan)
        for suffix in ("", "_q025", "_q975")
    )
    ax.fill_between(x, low, high, color=BLUE, alpha=0.3, linewidth=0)
    ax.plot(x, median, color=BLUE, linewidth=1.4, label="Prior" if region.posterior.prior_only else "Model")
    middle = (first + end) / 2
    ax.vlines(middle, table["observed_q025"], table["observed_q975"], color=INK, linewidth=0.9, zorder=4)
    ax.plot(
        middle, table["observed"], "o", color=INK, markersize=3.4, label="Observed", zorder=4, clip_on=False
    )
    ax.set_ylim(0, min(1.1 * np.nanmax([0.01, *table["observed_q975"], *table["fitted_q975"]]), 1.02))
    style.percent_ticks(ax.yaxis)
    style.legend(ax)


def age_residuals(region: RegionContext, ax: Axes, *, stream: str = "cases") -> None:
    """Draw the standardised residual of each band against age."""
    bands_of(region, stream)
    if (pattern := region.age_pattern(stream)) is None:
        raise InputError(f"The stream {stream!r} has counts in fewer than two bands. Choose another figure.")
    middle = _age_axis(ax, region, list(pattern.bands), "Standardised residual").mean(axis=0)
    style.residual_plot(ax, middle, np.array(pattern.residuals))
    style.legend(ax)


def panels(region: RegionContext, ax: Axes, *, stream: str = "cases", columns: int = 4) -> None:
    """Draw the observations and the predictive intervals of each band over time, in a grid of small panels.

    They share one pair of Matplotlib's axes, because a pair for each would take many times as long to draw.
    """
    streams, clock = bands_of(region, stream), region.problem.clock
    if not (isinstance(columns, int | np.integer) and columns > 0):
        raise InputError(f"`columns` is {columns!r}. Give the number of panels in a row, such as 4.")
    columns, data = min(columns, len(streams)), streams[0].data
    days = clock.label(data.start[0]), clock.label(data.end[-1], end_of_day=True)
    for index, band in enumerate(streams):
        row, column = divmod(index, columns)
        _panel(region, ax, band, column, -row)
        if index + columns >= len(streams):
            for x, day, side in zip((column, column + _PANEL_WIDTH), days, ("left", "right"), strict=True):
                ax.text(x, -row - 0.04, day, ha=side, va="top", color=MUTED, fontsize=_SMALL_TYPE - 1)
    ax.set(xlim=(-0.02, columns - 0.04), ylim=(-row - 0.22, 0.94))
    ax.set_axis_off()


def _panel(region: RegionContext, ax: Axes, band: Stream, left: float, bottom: float) -> None:
    """Draw one band with its origin at (`left`, `bottom`), on a scale of its own."""
    posterior, data = region.posterior, band.data
    solved = posterior.solution.solved[:, 0]
    trials = 1.0 if band.trials is None else np.where(band.tested[0] > 0, band.tested[0], np.nan)
    values, draws = data.values[0] / trials, posterior.predictive[band.name][solved, 0]
    quantiles = np.quantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0) / trials
    if posterior.solution.one_step:
        quantiles[2] = np.median(posterior.expected[band.name][solved, 0], axis=0)
    # A band that extends far above the data is clipped, because it would otherwise squash them.
    highest = np.nanmax([0, *values, *data.below[0]])
    extent = max(highest, min(np.nanmax([0, *quantiles[-1]]), 2 * np.nanmax([highest, *quantiles[2]])))
    top = MaxNLocator(4, steps=[1, 2, 5, 10], integer=band.trials is None).tick_values(0, extent or 1)[-1]
    x = left + _PANEL_WIDTH * ((data.start + data.end) / 2 - data.start[0]) / (data.end[-1] - data.start[0])

    def height(counts: np.ndarray) -> np.ndarray:
        return bottom + _PANEL_HEIGHT * np.minimum(counts / top, 1)

    ax.hlines(height(np.array([0, top])), left, left + _PANEL_WIDTH, color=[MUTED, RULE], linewidth=0.7)
    style.fan_chart(ax, x, height(quantiles), BLUE, "", width=0.9)
    ax.plot(x, height(values), "o", color=INK, markersize=2.2 if len(x) < 80 else 1.3, markeredgewidth=0)
    if band.censored.any():
        ax.plot(x, height(data.below[0]), "v", color=INK, markerfacecolor="white", markersize=2.6, mew=0.5)
    scale, y = (
        style.format_tick(top) if band.trials is None else f"{100 * top:g}%",
        bottom + _PANEL_HEIGHT + 0.04,
    )
    ax.text(left, y, style.safe_label(band.band, 16), color=INK, fontsize=_SMALL_TYPE, fontweight="bold")
    ax.text(left + _PANEL_WIDTH, y, scale, ha="right", color=MUTED, fontsize=_SMALL_TYPE)
