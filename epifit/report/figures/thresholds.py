"""Figures of an analysis: the reproduction number, the regimes, and the effects of control measures."""

from itertools import pairwise

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d

from epifit.analysis import REGIMES, Analysis
from epifit.errors import InputError
from epifit.report import formatting as fmt
from epifit.report.answer.probability_rows import STATEMENTS
from epifit.report.control_results import TARGET_PROBABILITY, ControlResults
from epifit.report.figures import style
from epifit.report.figures.style import BLUE, GREY, INK, MUTED, ORANGE


def _density(
    draws: Float[np.ndarray, " draw"], low: float, high: float
) -> tuple[Float[np.ndarray, " bin"], Float[np.ndarray, " bin"]]:
    """Return bin centres and a binned kernel density estimate, with a bandwidth from Silverman's rule."""
    counts, edges = np.histogram(draws, 240, (low, high))
    quartiles = np.quantile(draws, [0.25, 0.75])
    bandwidth = 0.9 * min(draws.std(), np.diff(quartiles)[0] / 1.34) * len(draws) ** -0.2
    smooth = gaussian_filter1d(
        counts / len(draws), max(1.3 * bandwidth / (edges[1] - edges[0]), 0.7), mode="nearest"
    )
    return (edges[1:] + edges[:-1]) / 2, smooth


def _prior(control: ControlResults) -> Analysis | None:
    """Return the analysis of the prior, or None if there is no separate prior to compare with."""
    return None if control.prior_only else control.analysis.prior


def _sample_label(control: ControlResults) -> str:
    return "Prior" if control.prior_only else "Posterior" if control.analysis.prior else "Draws"


def reproduction(control: ControlResults, ax: Axes) -> None:
    """Draw the distribution of R(φ) on a log scale, with its prior behind it."""
    analysis = control.analysis
    sets = [("Prior", GREY, _prior(control)), (_sample_label(control), BLUE, analysis)]
    logs = {}
    for label, colour, source in sets:
        values = np.empty(0) if source is None else source.column("R_phi")
        if len(values := values[np.isfinite(values) & (values > 0)]):
            logs[label, colour] = np.log(values)
    if not logs:
        raise InputError(f"{control.r_symbol} is 0 or undefined in every draw, so there is nothing to draw.")
    tails = [np.quantile(v, [0.03, 0.97] if key[0] == "Prior" else [0.001, 0.999]) for key, v in logs.items()]
    low, high = min(np.min(tails), 0) - 0.15, max(np.max(tails), 0) + 0.15
    style.prepare_axes(ax, f"{control.r_symbol}, on a log scale", "")
    for (label, colour), values in logs.items():
        x, y = _density(values, low, high)
        ax.fill_between(np.exp(x), y, color=colour, alpha=0.4, linewidth=0, label=label)
        ax.plot(np.exp(x), y, color=colour, linewidth=1.3)
    ax.axvline(1, color=INK, linewidth=0.9, linestyle="--", label="Threshold")
    style.log_axis(ax, "x", np.exp(low), np.exp(high))
    ax.set(yticks=[], ylim=(0, None))
    style.legend(ax)


def regimes(control: ControlResults, ax: Axes) -> None:
    """Draw the probability of each long-run regime beside its prior probability."""
    probabilities = control.probabilities
    names = [
        name
        for name in REGIMES
        if name in REGIMES[:3] or probabilities[name].value or probabilities[name].prior
    ]
    rows, has_prior = np.arange(len(names)), _prior(control) is not None
    style.prepare_axes(ax, "Probability", "")
    values = [probabilities[name].value for name in names]
    ax.barh(rows - 0.1 * has_prior, values, 0.46, color=BLUE, label=_sample_label(control))
    if has_prior:
        ax.barh(
            rows + 0.26, [probabilities[name].prior or 0 for name in names], 0.18, color=GREY, label="Prior"
        )
    for row, name, value in zip(rows, names, values, strict=True):
        inside = value > 0.6
        ax.annotate(
            fmt.probability(probabilities[name]),
            (value, row - 0.1 * has_prior),
            (-4 if inside else 4, 0),
            textcoords="offset points",
            ha="right" if inside else "left",
            va="center_baseline",
            color="white" if inside else INK,
            fontsize=style.FONT_SIZE,
        )
    ax.set_yticks(rows, [style.wrapped_label(STATEMENTS[name].label, 11) for name in names], color=INK)
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.6))
    ax.grid(False, axis="y")
    style.percent_ticks(ax.xaxis)
    style.legend(ax)


def _coverage_axis(
    ax: Axes, rates: Float[np.ndarray, " rate"], coverage: Float[np.ndarray, " rate"], y_label: str
) -> Float[np.ndarray, " rate"]:
    """Label the axes and return the x values: the coverage if it rises with the rate, or else the rate."""
    if np.isfinite(coverage).all() and (np.diff(coverage) > 0).all():
        style.prepare_axes(ax, "Vaccination coverage", y_label)
        style.percent_ticks(ax.xaxis)
        return coverage
    style.prepare_axes(ax, "Vaccination rate φ (per day)", y_label)
    return rates


def vaccination(control: ControlResults, ax: Axes) -> None:
    """Draw R(φ) against the vaccination rate."""
    curve, analysis = control.vaccination_curve, control.thinned
    rates = curve["rate"].to_numpy()
    yearly = rates[-1] < 0.05 and not analysis.bounded_vaccination
    scale = 365.25 if yearly else 1.0
    label = f"Vaccination rate φ (per {'year' if yearly else 'day'})"
    style.prepare_axes(ax, "Vaccination parameter φ" if analysis.bounded_vaccination else label, "R(φ)")
    quantiles = curve[[f"R_phi_{level}" for level in style.FAN_QUANTILES]].to_numpy().T
    style.fan_chart(ax, scale * rates, quantiles, BLUE, "Median, 50% and 95% bands")
    ax.axhline(1, color=INK, linewidth=0.9, linestyle="--")
    if (current := np.median(analysis.system[str(analysis.model.file.vaccination_rate)])) > 0:
        ax.axvline(scale * current, color=ORANGE, linewidth=1.4, label="Current")
    ax.set(xlim=(0, scale * rates[-1]), ylim=(0, max(1.15, ax.get_ylim()[1])))
    # On a linear scale, a high R0 would hide where the curve crosses 1.
    if quantiles.max() > 8 and quantiles.min() > 0:
        style.log_axis(ax, "y", min(0.9 * quantiles.min(), 0.8), 1.1 * quantiles.max())
    style.legend(ax)


def elimination(control: ControlResults, ax: Axes) -> None:
    """Draw the probability of elimination against coverage, and that of R(φ) < 1 if it differs."""
    curve, analysis = control.vaccination_curve, control.thinned
    rates = curve["rate"].to_numpy()
    x = _coverage_axis(ax, rates, curve["coverage"].to_numpy(), "Probability")
    ax.plot(x, curve["p_elimination"], color=BLUE, linewidth=2.2, label="Elimination", zorder=3)
    if control.needs_more_than_r_below_1:
        below_1 = curve["p_R_phi_below_1"]
        ax.plot(x, below_1, color=MUTED, linewidth=1.3, linestyle="--", label="R(φ) below 1", zorder=4)
    if (current := np.median(analysis.system[str(analysis.model.file.vaccination_rate)])) > 0:
        ax.axvline(float(np.interp(current, rates, x)), color=ORANGE, linewidth=1.4, label="Current")
    low, high = np.interp(control.deciding_rates or (0, rates[-1]), rates, x)
    margin = max(0.15 * (high - low), 0.01 * x[-1])
    # The axis starts at 0 unless that would squeeze the whole change into a small part of it.
    ax.set_xlim(low - margin if low > 0.5 * high else 0, min(high + margin, x[-1]))
    style.probability_axis(ax, curve[["p_elimination", "p_R_phi_below_1"]].to_numpy().max())
    style.legend(ax)


def control_map(control: ControlResults, ax: Axes) -> None:
    """Draw the probability of elimination against extra carrier control and any vaccination."""
    table, model = control.control_map, control.analysis.model
    variable = model.variables[str(model.file.carrier_control)]
    unit = "per day" if variable.unit == "1/day" else style.safe_label(variable.unit or variable.name, 14)
    label = f"Extra control ({unit})"
    grid = table.pivot(index="control", columns="rate", values="p_elimination")
    if grid.shape[1] == 1:
        style.prepare_axes(ax, label, "Probability of elimination")
        ax.plot(grid.index, grid.iloc[:, 0], color=BLUE, linewidth=2.2)
        ax.set_xlim(0, grid.index[-1])
        style.probability_axis(ax, grid.to_numpy().max())
        return
    x = _coverage_axis(
        ax, grid.columns.to_numpy(), table.groupby("rate")["coverage"].first().to_numpy(), label
    )
    values, edges = grid.to_numpy(), np.array([0, 0.1, 0.33, 0.5, 0.66, TARGET_PROBABILITY, 1])
    # Probabilities that lie within one or two of the usual classes get classes of their own.
    if np.ptp(np.digitize(values, edges[1:-1])) < 2 and np.ptp(values):
        edges = np.clip(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(values.min(), values.max()), 0, 1)
    colours = colormaps["Blues"](np.linspace(0.04, 0.9, len(edges) - 1))
    ax.grid(False)
    ax.contourf(x, grid.index, values, np.r_[-1e-9, edges[1:-1], 1 + 1e-9], colors=colours)
    names = [f"{100 * low:.3g}–{100 * high:.3g}%" for low, high in pairwise(edges)]
    handles = [
        Patch(facecolor=c, edgecolor=GREY, linewidth=0.4, label=name)
        for c, name in zip(colours, names, strict=True)
    ]
    style.legend(ax, handles=handles)
