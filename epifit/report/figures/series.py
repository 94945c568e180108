"""Figures through time: the fit, its residuals, transmission, and what may come next."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epifit.errors import InputError, choose_from
from epifit.problem.effects import Doses
from epifit.problem.streams import Stream
from epifit.report.context import RegionContext
from epifit.report.data_description import measure
from epifit.report.figures import style
from epifit.report.figures.style import BLUE, GREEN, GREY, INK, MUTED, ORANGE, PURPLE, RED

_LEVELS = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_WIDE = ("q025", "q25", "median", "q75", "q975")


def _stream(place: RegionContext, name: str) -> Stream:
    streams = {stream.name: stream for stream in place.problem.streams}
    if name not in streams:
        raise InputError(f"There is no stream {name!r}. {choose_from(str(name), streams)}")
    return streams[name]


def _positions(stream: Stream, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """A count over a period stands at its middle; a state, or a single day's count, on its last day."""
    return np.where(bool(stream.flows) & (end - start > 1), (start + end) / 2, end)


def _on_axis(place: RegionContext, stream: Stream) -> np.ndarray:
    clock, data = place.problem.clock, stream.data
    # A date's tick is at its start, whereas day n ends at n.
    return style.along(clock, _positions(stream, data.start, data.end)) - (clock.origin is not None)


def _of_table(place: RegionContext, stream: Stream, table: pd.DataFrame) -> np.ndarray:
    ends = _positions(stream, style.day_ends(table["start"]) - 1, style.day_ends(table["end"]))
    return ends - (place.problem.clock.origin is not None)


def _reports(ax: Axes, place: RegionContext, stream: Stream, first: int = 0) -> float:
    """Draw what was reported, and give its highest value."""
    x, data = _on_axis(place, stream)[first:], stream.data
    values = (data.values[0] if stream.trials is None else data.values[0] / np.maximum(stream.trials[0], 1))[
        first:
    ]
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
    if (hidden := stream.censored[0, first:]).any():
        bounds = data.below[0, first:][hidden]
        ax.plot(
            x[hidden],
            bounds,
            "v",
            color=INK,
            markerfacecolor="white",
            markersize=4.5,
            label="Fewer than",
            zorder=4,
        )
    if (missing := np.isnan(values) & ~hidden).any():
        marks = {"color": RED, "markersize": 6, "transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(x[missing], np.zeros(missing.sum()), "|", label="Missing", **marks)  # type: ignore[arg-type]
    return float(np.nanmax([0, *values]))


def _campaign(ax: Axes, place: RegionContext) -> None:
    problem = place.problem
    for effect in (effect for effect in problem.effects if isinstance(effect, Doses)):
        series = effect.series
        given = np.flatnonzero(
            (series.values[0] > 0) & (series.start < problem.end) & (series.end > problem.start)
        )
        runs = np.split(given, np.flatnonzero(series.start[given[1:]] > series.end[given[:-1]] + 1e-6) + 1)
        spans = [(series.start[run[0]], min(series.end[run[-1]], problem.end)) for run in runs if len(run)]
        if spans:
            bars = [(float(style.along(problem.clock, low)), high - low) for low, high in spans]
            ax.broken_barh(
                bars,
                (0.975, 0.025),
                transform=ax.get_xaxis_transform(),
                color=GREEN,
                linewidth=0,
                label="Doses",
            )


def _finish(ax: Axes, place: RegionContext, first: float, last: float) -> None:
    margin = 0.015 * (last - first) or 1.0
    ax.set_xlim(first - margin, last + margin)
    style.time_axis(ax, place.problem.clock)
    style.legend(ax)


def fit(
    place: RegionContext, ax: Axes, *, stream: str = "cases", forecast: bool = False, log: bool = False
) -> None:
    _counts(place, ax, _stream(place, stream), 0, forecast, log)


def _counts(place: RegionContext, ax: Axes, stream: Stream, first: int, forecast: bool, log: bool) -> None:
    """Reports and predictive bands, from the period `first` on."""
    x, draws = _on_axis(place, stream)[first:], place.posterior.predictive[stream.name][:, 0, first:]
    if stream.trials is not None:
        draws = draws / np.where(stream.trials[0] > 0, stream.trials[0], np.nan)[first:]
    usable = np.isfinite(draws).any(axis=0)
    quantile = np.quantile if np.isfinite(draws).all() else np.nanquantile
    levels = quantile(draws[:, usable], list(_LEVELS.values()), axis=0).reshape(len(_LEVELS), -1)
    style.frame(ax, "", style.plain(measure(stream), 30))
    top = _reports(ax, place, stream, first)
    style.fan(ax, x[usable], list(levels), BLUE, "Prior" if place.posterior.prior_only else "Model")
    last = x[-1]
    if forecast:
        table = place.own(place.findings.forecast.table)
        table = table[table["stream"] == stream.name]
        if len(table):
            ahead, future = _of_table(place, stream, table), table[list(_LEVELS)].to_numpy(float).T
            ax.axvline((last + ahead[0]) / 2, color=MUTED, linewidth=0.8, linestyle=":")
            style.fan(ax, ahead, list(future), RED, "Forecast")
            levels, last = np.c_[levels, future], ahead[-1]
    if not first:
        _campaign(ax, place)
    reach, middle = levels[-1].max(initial=0), levels[2].max(initial=0)
    # A band that runs far above the data is cut off, or it would flatten them.
    highest = 1.08 * max(top, min(reach, 2.5 * max(top, middle, 1.0))) or 1.0
    if log:
        ax.set_yscale("symlog", linthresh=1 if stream.trials is None else 0.001)
        ax.yaxis.set_major_formatter(style.tick)
        ax.minorticks_off()
    ax.set_ylim(0, 1.5 * max(reach, highest) if log else highest)
    if stream.trials is not None:
        style.percents(ax.yaxis)
    _finish(ax, place, x[0], last)


def forecast(place: RegionContext, ax: Axes, *, stream: str = "cases", log: bool = False) -> None:
    """With about as many periods of the past as it has of the future."""
    own, table = _stream(place, stream), place.own(place.findings.forecast.table)
    first = len(own.data.end) - max(int((table["stream"] == stream).sum()), 6)
    _counts(place, ax, own, max(first, 0), True, log)


def residuals(place: RegionContext, ax: Axes, *, stream: str = "cases") -> None:
    own = _stream(place, stream)
    checks = [c for c in place.findings.review.predictive if (c.stream, c.region) == (stream, place.name)]
    if not checks:
        raise InputError("No data were fitted, so there are no residuals. Fit without prior_only.")
    x, values = _on_axis(place, own), np.asarray(checks[0].residuals)
    style.frame(ax, "", "Standardised residual")
    ax.axhspan(-1.645, 1.645, color=BLUE, alpha=0.1, linewidth=0, label="Where 90% should fall")
    ax.axhline(0, color=MUTED, linewidth=0.8)
    ax.plot(x, values, "o", color=INK, markersize=3.4 if len(x) < 150 else 2, markeredgewidth=0)
    reach = 1.1 * np.nanmax([2.5, *np.abs(values[np.isfinite(values)])])
    ax.set_ylim(-reach, reach)
    _finish(ax, place, x[0], x[-1])


def _through_time(place: RegionContext, ax: Axes, name: str, label: str, colour: str) -> np.ndarray:
    table = place.transmission.table
    x = style.along(place.problem.clock, place.posterior.forward.edges[1:])
    levels = table[[f"{name}_{level}" for level in _WIDE]].to_numpy().T
    style.frame(ax, "", label)
    style.fan(ax, x, list(levels), colour, "Median, 50% and 95% bands")
    _finish(ax, place, x[0], x[-1])
    return levels


def transmission(place: RegionContext, ax: Axes) -> None:
    levels = _through_time(place, ax, "R_effective", "Effective R", BLUE)
    ax.axhline(1, color=INK, linewidth=0.9, linestyle="--")
    known = np.where(np.isfinite(levels), levels, 1.0)
    low, high = min(known[0].min(), 0.95), max(1.05, min(known[-1].max(), 2 * known[2].max()))
    ax.set_ylim(max(low - 0.08 * (high - low), 0), high + 0.08 * (high - low))


def carrier_share(place: RegionContext, ax: Axes) -> None:
    if not place.problem.structure.carriers:
        raise InputError(f"{place.problem.structure.name} has no carriers. Choose another figure.")
    _through_time(place, ax, "carrier_share", "Infections by carriers", PURPLE)
    ax.set_ylim(0, min(ax.get_ylim()[1], 1.0))
    style.percents(ax.yaxis)


def fade_out(place: RegionContext, ax: Axes) -> None:
    table = place.own(place.findings.fade_out.table)
    x = style.day_ends(table["end"]) - (place.problem.clock.origin is not None)
    style.frame(ax, "", "Probability")
    ax.plot(
        x,
        table["p_no_infected"],
        color=BLUE,
        linewidth=1.8,
        marker="." if len(x) < 15 else "",
        label="Nobody infected",
    )
    ax.plot(x, table["p_stays_clear"], color=ORANGE, linewidth=1.8, linestyle="--", label="From then on")
    ax.set_ylim(-0.02, 1.02)
    style.percents(ax.yaxis)
    _finish(ax, place, x[0], x[-1])


def scenarios(place: RegionContext, ax: Axes, *, scenario: str | None = None) -> None:
    """All scenarios' medians, or one scenario and the baseline with their bands."""
    paths, stream = place.own(place.findings.scenarios.paths), place.problem.streams[0]
    names = list(dict.fromkeys(paths["scenario"]))
    if scenario is not None and scenario not in names:
        raise InputError(f"There is no scenario {scenario!r}. {choose_from(str(scenario), names)}")
    style.frame(ax, "", style.plain(measure(stream), 36))
    colours, lines, top = (BLUE, RED, GREEN, ORANGE, PURPLE), ("-", "--", "-.", ":"), 0.0
    for k, name in enumerate(names if scenario is None else dict.fromkeys([names[0], scenario])):
        path = paths[paths["scenario"] == name]
        x, colour = _of_table(place, stream, path), colours[(k - 1) % len(colours)] if k else MUTED
        if scenario is not None or not k:
            ax.fill_between(x, path["q25"], path["q75"], color=colour if k else GREY, alpha=0.25, linewidth=0)
            top = max(top, min(path["q75"].max(), 4 * path["median"].max()))
        # The space keeps a name that begins with an underscore in the legend.
        label = " " + style.plain(name, 34)
        ax.plot(
            x, path["median"], color=colour, linestyle=lines[max(k - 1, 0) % 4], linewidth=1.7, label=label
        )
        top = max(top, path["median"].max())
    past = _on_axis(place, stream)
    first = int(np.clip(np.searchsorted(past, x[0] - 0.25 * (x[-1] - x[0])), 0, len(past) - 1))
    top = max(top, _reports(ax, place, stream, first))
    ax.set_ylim(0, 1.07 * top or 1.0)
    _finish(ax, place, min(past[first], x[0]), x[-1])
    style.legend(ax, 1 if max(map(len, names)) > 16 else 2)
