"""Figures over time: the fit, its residuals, the noise, the effective R, and projections."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from epifit.checks.bands import is_single_survey
from epifit.checks.predictive import predicted
from epifit.errors import InputError, choose_from
from epifit.posterior.rt import LEVELS
from epifit.problem.effects import Doses
from epifit.problem.streams import Stream
from epifit.report.context import RegionContext
from epifit.report.data_description import axis_label
from epifit.report.figures import style
from epifit.report.figures.style import BLUE, GREEN, GREY, INK, MUTED, ORANGE, PURPLE, RED
from epifit.report.later_reports import later_series

_PREDICTIVE_QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_MAX_LATER_PERIODS = 156


def _stream(region: RegionContext, name: str) -> Stream:
    streams = {stream.name: stream for stream in region.problem.streams}
    if name not in streams:
        raise InputError(f"There is no stream {name!r}. {choose_from(str(name), streams)}")
    return streams[name]


def _plotting_times(
    stream: Stream, start: Float[np.ndarray, " period"], end: Float[np.ndarray, " period"]
) -> Float[np.ndarray, " period"]:
    """Return the time at which each period is plotted.

    A count over several days is at the middle of its period. A prevalence or a daily count is at the end.
    """
    return np.where(bool(stream.flows) & (end - start > 1), (start + end) / 2, end)


def _data_positions(region: RegionContext, stream: Stream) -> Float[np.ndarray, " period"]:
    """Return the position on the time axis of each of the stream's reporting periods."""
    clock, data = region.problem.clock, stream.data
    # A date's tick is at its start, whereas day n ends at n.
    return style.time_positions(clock, _plotting_times(stream, data.start, data.end)) - (
        clock.origin is not None
    )


def _table_positions(
    region: RegionContext, stream: Stream, table: pd.DataFrame
) -> Float[np.ndarray, " period"]:
    """Return the position on the time axis of each row of a forecast or scenario table."""
    ends = _plotting_times(
        stream, style.day_end_positions(table["start"]) - 1, style.day_end_positions(table["end"])
    )
    return ends - (region.problem.clock.origin is not None)


def _draw_observations(ax: Axes, region: RegionContext, stream: Stream, first: int = 0) -> float:
    """Draw the observations from the period `first` on, and return their maximum."""
    x, data = _data_positions(region, stream)[first:], stream.data
    values = data.values[0, first:]
    if stream.trials is not None:
        values = values / np.maximum(stream.trials[0, first:], 1)
    size = 3.6 if len(x) < 80 else 2.4 if len(x) < 400 else 1.5
    ax.plot(
        x,
        values,
        "o",
        color=INK,
        markersize=size,
        markeredgewidth=0,
        label="Reported",
        zorder=4,
        clip_on=False,
    )
    if (suppressed := np.isfinite(data.below[0, first:])).any():
        bounds = data.below[0, first:][suppressed]
        ax.plot(
            x[suppressed],
            bounds,
            "v",
            color=INK,
            markerfacecolor="white",
            markersize=4.5,
            label="Fewer than",
            zorder=4,
        )
    if (missing := np.isnan(values) & ~suppressed).any():
        marks = {"color": RED, "markersize": 6, "transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(x[missing], np.zeros(missing.sum()), "|", label="Missing", **marks)  # type: ignore[arg-type]
    return float(np.nanmax([0, *values]))


def _draw_later_reports(
    ax: Axes, region: RegionContext, stream: Stream, periods: int
) -> tuple[Float[np.ndarray, " period"], Float[np.ndarray, " period"]]:
    """Draw at most this many of the reports that follow the data, and return their positions and counts."""
    later = later_series(region, stream)
    if later is None or not np.isfinite(counts := later.values[0, :periods]).any():
        return np.zeros(0), np.zeros(0)
    x = _data_positions(region, replace(stream, data=later))[:periods]
    size = 3.8 if len(x) + len(stream.data.end) < 100 else 2.8
    marks = {"markerfacecolor": "white", "markeredgewidth": 0.8, "markersize": size, "clip_on": False}
    ax.plot(x, counts, "D", color=INK, label="Later, not fitted", zorder=4, **marks)  # type: ignore[arg-type]
    return x, counts


def _mark_doses(ax: Axes, region: RegionContext) -> None:
    """Draw a bar along the top of the axes wherever vaccine doses were given."""
    problem = region.problem
    for effect in (effect for effect in problem.effects if isinstance(effect, Doses)):
        series = effect.series
        given = np.flatnonzero(
            (series.values[0] > 0) & (series.start < problem.end) & (series.end > problem.start)
        )
        runs = np.split(given, np.flatnonzero(series.start[given[1:]] > series.end[given[:-1]] + 1e-6) + 1)
        spans = [(series.start[run[0]], min(series.end[run[-1]], problem.end)) for run in runs if len(run)]
        if spans:
            bars = [(float(style.time_positions(problem.clock, low)), high - low) for low, high in spans]
            ax.broken_barh(
                bars,
                (0.975, 0.025),
                transform=ax.get_xaxis_transform(),
                color=GREEN,
                linewidth=0,
                label="Doses",
            )


def _finish_axes(ax: Axes, region: RegionContext, first: float, last: float, columns: int = 3) -> None:
    margin = 0.015 * (last - first) or 1.0
    ax.set_xlim(first - margin, last + margin)
    style.time_axis(ax, region.problem.clock)
    style.legend(ax, columns)


def fit(
    region: RegionContext,
    ax: Axes,
    *,
    stream: str = "cases",
    forecast: bool = False,
    log: bool = False,
    last: int | None = None,
) -> None:
    """Draw a stream's observations with their predictive intervals, and optionally the forecast.

    `last` limits the figure to that many of the last periods.
    """
    series = _stream(region, stream)
    if last is not None and not (isinstance(last, int | np.integer) and last > 0):
        raise InputError(f"`last` is {last!r}. Give the number of periods to show, such as 52.")
    _draw_fit(region, ax, series, max(len(series.data.end) - last, 0) if last else 0, forecast, log)


def _draw_fit(
    region: RegionContext, ax: Axes, stream: Stream, first: int, forecast: bool, log: bool, later: int = 0
) -> None:
    """Draw the observations and predictive intervals from the period `first` on.

    With noise, the intervals are one step ahead, and the line is the hidden path's expected reports. Later
    reports are drawn for as long as the forecast lasts, and for at least `later` periods.
    """
    posterior, solved = region.posterior, region.posterior.solution.solved[:, 0]
    x, draws = _data_positions(region, stream)[first:], predicted(posterior, stream)[solved, 0, first:]
    if stream.trials is not None:
        draws = draws / np.where(stream.trials[0] > 0, stream.trials[0], np.nan)[first:]
    usable = np.isfinite(draws).any(axis=0)
    quantile = np.quantile if np.isfinite(draws).all() else np.nanquantile
    quantiles = quantile(draws[:, usable], list(_PREDICTIVE_QUANTILES.values()), axis=0).reshape(
        len(_PREDICTIVE_QUANTILES), -1
    )
    style.prepare_axes(ax, "", style.safe_label(axis_label(stream), 30))
    maximum = _draw_observations(ax, region, stream, first)
    labels, one_step = ["Prior" if posterior.prior_only else "Model"], bool(posterior.solution.one_step)
    if one_step:
        labels = ["Fitted", "Predicted one step ahead"]
        quantiles[2] = np.median(posterior.expected[stream.name][solved, 0, first:][:, usable], axis=0)
    style.fan_chart(ax, x[usable], quantiles, BLUE, *labels)
    last = x[-1]
    if forecast:
        table = region.select_rows(region.report.forecast.table)
        table = table[table["stream"] == stream.name]
        if len(table):
            forecast_x, forecast_quantiles = (
                _table_positions(region, stream, table),
                table[list(_PREDICTIVE_QUANTILES)].to_numpy(float).T,
            )
            ax.axvline((last + forecast_x[0]) / 2, color=MUTED, linewidth=0.8, linestyle=":")
            style.fan_chart(ax, forecast_x, forecast_quantiles, RED, "Forecast")
            quantiles, last = np.c_[quantiles, forecast_quantiles], forecast_x[-1]
            later = max(later, len(table))
    later_x, later_counts = _draw_later_reports(ax, region, stream, later)
    last, maximum = max([last, *later_x]), np.nanmax([maximum, *later_counts])
    if not first:
        _mark_doses(ax, region)
    extent, highest_median = quantiles[-1].max(initial=0), quantiles[2].max(initial=0)
    # A band that extends far above the data is clipped, because it would otherwise squash them.
    y_limit = 1.08 * max(maximum, min(extent, 2.5 * max(maximum, highest_median, 1.0))) or 1.0
    if log:
        ax.set_yscale("symlog", linthresh=1 if stream.trials is None else 0.001)
        ax.yaxis.set_major_formatter(style.format_tick)
        ax.minorticks_off()
    # On a log scale, a series that stays far above 0 would otherwise leave most of the axes empty.
    lowest = np.nanmin([quantiles[0].min(initial=np.inf), *stream.data.values[0, first:], *later_counts])
    floor = lowest / 1.5 if log and stream.trials is None and 5 < lowest < np.inf else 0
    ax.set_ylim(floor, 1.5 * max(extent, y_limit) if log else y_limit)
    if stream.trials is not None:
        style.percent_ticks(ax.yaxis)
    _finish_axes(ax, region, x[0], last, 2 if one_step or len(later_x) else 3)


def forecast(region: RegionContext, ax: Axes, *, stream: str = "cases", log: bool = False) -> None:
    """Draw the forecast, preceded by as many observed periods as it has itself, and at least six."""
    series, table = _stream(region, stream), region.select_rows(region.report.forecast.table)
    first = len(series.data.end) - max(int((table["stream"] == stream).sum()), 6)
    _draw_fit(region, ax, series, max(first, 0), True, log)


def followed(region: RegionContext, ax: Axes, *, stream: str = "cases", log: bool = True) -> None:
    """Draw the end of the fit, its forecast, and the reports that came after the study's `to`."""
    series = _stream(region, stream)
    if (later := later_series(region, series)) is None:
        raise InputError("No report follows the fitted data. Cut them with `to`, or choose another figure.")
    shown = min(len(later.end), _MAX_LATER_PERIODS)
    first = max(len(series.data.end) - max(shown, _MAX_LATER_PERIODS // 2), 0)
    _draw_fit(region, ax, series, first, region.report.has_forecast, log, shown)


def residuals(region: RegionContext, ax: Axes, *, stream: str = "cases") -> None:
    """Draw a stream's standardised residuals over time."""
    series = _stream(region, stream)
    if is_single_survey(series):
        raise InputError("A single survey has no residuals over time. Choose the figure 'age_residuals'.")
    if (check := region.predictive_check(stream)) is None:
        raise InputError("No data were fitted, so there are no residuals. Fit without prior_only.")
    x, values = _data_positions(region, series), check.residuals
    style.prepare_axes(ax, "", "Standardised residual")
    style.residual_plot(ax, x, values)
    _finish_axes(ax, region, x[0], x[-1])


def noise_multiplier(region: RegionContext, ax: Axes, *, noise: str | None = None) -> None:
    """Draw the multiplier of the named `noise` over time, or that of the first."""
    problem, solution = region.problem, region.posterior.solution
    names = [one.name for one in problem.noise]
    if not names:
        raise InputError("This fit has no noise. Fit with --noise or noise = true, or choose another figure.")
    if noise is not None and noise not in names:
        raise InputError(f"There is no noise {noise!r}. {choose_from(str(noise), names)}")
    logs = solution.noise[solution.solved[:, 0], 0, :, names.index(noise or names[0])]
    quantiles = np.exp(np.quantile(logs, [LEVELS[level] for level in style.FAN_QUANTILES], axis=0))
    x = style.time_positions(problem.clock, (problem.edges[:-1] + problem.edges[1:]) / 2)
    style.prepare_axes(ax, "", "Multiplier")
    style.fan_chart(ax, x, quantiles, GREEN, "Median, 50% and 95% bands")
    ax.axhline(1, color=INK, linewidth=0.9, linestyle="--")
    style.log_axis(ax, "y", min(quantiles[0].min(), 1) / 1.05, max(quantiles[-1].max(), 1) * 1.05)
    if isinstance(locator := ax.yaxis.get_major_locator(), MaxNLocator):
        # With these steps, 1 is always among the ticks.
        locator.set_params(steps=[1, 2, 2.5, 5, 10])
    _finish_axes(ax, region, x[0], x[-1])


def _draw_transmission_series(
    region: RegionContext, ax: Axes, name: str, label: str, colour: str
) -> Float[np.ndarray, "quantile time"]:
    """Draw the quantiles of one series in `RegionContext.transmission`, and return them."""
    table = region.transmission.table
    x = style.time_positions(region.problem.clock, region.posterior.problem.edges[1:])
    quantiles = table[[f"{name}_{level}" for level in style.FAN_QUANTILES]].to_numpy().T
    style.prepare_axes(ax, "", label)
    style.fan_chart(ax, x, quantiles, colour, "Median, 50% and 95% bands")
    _finish_axes(ax, region, x[0], x[-1])
    return quantiles


def effective_r(region: RegionContext, ax: Axes) -> None:
    """Draw the effective reproduction number over time."""
    quantiles = _draw_transmission_series(region, ax, "R_effective", "Effective R", BLUE)
    ax.axhline(1, color=INK, linewidth=0.9, linestyle="--")
    finite = np.where(np.isfinite(quantiles), quantiles, 1.0)
    low, high = min(finite[0].min(), 0.95), max(1.05, min(finite[-1].max(), 2 * finite[2].max()))
    ax.set_ylim(max(low - 0.08 * (high - low), 0), high + 0.08 * (high - low))


def carrier_infections(region: RegionContext, ax: Axes) -> None:
    """Draw the proportion of infections that carriers cause, over time."""
    if not region.problem.structure.carriers:
        raise InputError(f"{region.problem.structure.name} has no carriers. Choose another figure.")
    _draw_transmission_series(region, ax, "carrier_share", "Infections due to carriers", PURPLE)
    ax.set_ylim(0, min(ax.get_ylim()[1], 1.0))
    style.percent_ticks(ax.yaxis)


def fade_out(region: RegionContext, ax: Axes) -> None:
    """Draw the probability that nobody is infected on each date, and that nobody is from then on."""
    table = region.select_rows(region.report.fade_out.table)
    x = style.day_end_positions(table["end"]) - (region.problem.clock.origin is not None)
    style.prepare_axes(ax, "", "Probability")
    ax.plot(
        x,
        table["p_no_infected"],
        color=BLUE,
        linewidth=1.8,
        marker="." if len(x) < 15 else "",
        label="Nobody infected",
    )
    ax.plot(x, table["p_stays_clear"], color=ORANGE, linewidth=1.8, linestyle="--", label="And nobody again")
    style.probability_axis(ax, table["p_no_infected"].max())
    _finish_axes(ax, region, x[0], x[-1])


def scenarios(region: RegionContext, ax: Axes, *, scenario: str | None = None) -> None:
    """Draw the median of every scenario, or one `scenario` and the baseline with their 50% intervals."""
    paths, stream = region.select_rows(region.report.scenarios.paths), region.problem.streams[0]
    names = list(dict.fromkeys(paths["scenario"]))
    if scenario is not None and scenario not in names:
        raise InputError(f"There is no scenario {scenario!r}. {choose_from(str(scenario), names)}")
    style.prepare_axes(ax, "", style.safe_label(axis_label(stream), 36))
    colours, lines, maximum = (BLUE, RED, GREEN, ORANGE, PURPLE), ("-", "--", "-.", ":"), 0.0
    for k, name in enumerate(names if scenario is None else dict.fromkeys([names[0], scenario])):
        path = paths[paths["scenario"] == name]
        x, colour = _table_positions(region, stream, path), colours[(k - 1) % len(colours)] if k else MUTED
        if scenario is not None or not k:
            ax.fill_between(x, path["q25"], path["q75"], color=colour if k else GREY, alpha=0.25, linewidth=0)
            maximum = max(maximum, min(path["q75"].max(), 4 * path["median"].max()))
        # The space keeps a name that begins with an underscore in the legend.
        label = " " + style.safe_label(name, 34)
        ax.plot(
            x, path["median"], color=colour, linestyle=lines[max(k - 1, 0) % 4], linewidth=1.7, label=label
        )
        maximum = max(maximum, path["median"].max())
    past = _data_positions(region, stream)
    first = int(np.clip(np.searchsorted(past, x[0] - 0.25 * (x[-1] - x[0])), 0, len(past) - 1))
    maximum = max(maximum, _draw_observations(ax, region, stream, first))
    ax.set_ylim(0, 1.07 * maximum or 1.0)
    _finish_axes(ax, region, min(past[first], x[0]), x[-1])
    style.legend(ax, 1 if max(map(len, names)) > 16 else 2)
