"""Figures of an analysis: the reproduction number, the regimes, and what vaccination and control would do."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter1d

from epifit.analysis import REGIMES, Analysis
from epifit.errors import InputError
from epifit.report import numerals as n
from epifit.report.answer import STATEMENTS
from epifit.report.control_results import AIM, Prospects
from epifit.report.figures import style
from epifit.report.figures.style import BLUE, GREY, INK, MUTED, ORANGE

_WIDE = ("q025", "q25", "median", "q75", "q975")


def _density(draws: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """A binned kernel estimate, with Silverman's width."""
    counts, edges = np.histogram(draws, 240, (low, high))
    quartiles = np.quantile(draws, [0.25, 0.75])
    width = 0.9 * min(draws.std(), np.diff(quartiles)[0] / 1.34) * len(draws) ** -0.2
    smooth = gaussian_filter1d(
        counts / len(draws), max(1.3 * width / (edges[1] - edges[0]), 0.7), mode="nearest"
    )
    return (edges[1:] + edges[:-1]) / 2, smooth


def _prior(prospects: Prospects) -> Analysis | None:
    return None if prospects.prior_only else prospects.analysis.prior


def _own(prospects: Prospects) -> str:
    return "Prior" if prospects.prior_only else "Posterior" if prospects.analysis.prior else "Draws"


def reproduction(prospects: Prospects, ax: Axes) -> None:
    analysis = prospects.analysis
    sets = [("Prior", GREY, _prior(prospects)), (_own(prospects), BLUE, analysis)]
    logs = {}
    for label, colour, source in sets:
        values = np.empty(0) if source is None else source.column("R_phi")
        if len(values := values[np.isfinite(values) & (values > 0)]):
            logs[label, colour] = np.log(values)
    if not logs:
        raise InputError(f"{prospects.symbol} is 0 or undefined in every draw, so there is nothing to draw.")
    tails = [np.quantile(v, [0.03, 0.97] if key[0] == "Prior" else [0.001, 0.999]) for key, v in logs.items()]
    low, high = min(np.min(tails), 0) - 0.15, max(np.max(tails), 0) + 0.15
    style.frame(ax, f"{prospects.symbol}, on a log scale", "")
    for (label, colour), values in logs.items():
        x, y = _density(values, low, high)
        ax.fill_between(np.exp(x), y, color=colour, alpha=0.4, linewidth=0, label=label)
        ax.plot(np.exp(x), y, color=colour, linewidth=1.3)
    ax.axvline(1, color=INK, linewidth=0.9, linestyle="--", label="Threshold")
    style.logarithmic(ax, "x", np.exp(low), np.exp(high))
    ax.set(yticks=[], ylim=(0, None))
    style.legend(ax)


def regimes(prospects: Prospects, ax: Axes) -> None:
    found = prospects.probabilities
    names = [name for name in REGIMES if name in REGIMES[:3] or found[name].value or found[name].prior]
    rows, has_prior = np.arange(len(names)), _prior(prospects) is not None
    style.frame(ax, "Probability", "")
    values = [found[name].value for name in names]
    ax.barh(rows - 0.1 * has_prior, values, 0.46, color=BLUE, label=_own(prospects))
    if has_prior:
        ax.barh(rows + 0.26, [found[name].prior or 0 for name in names], 0.18, color=GREY, label="Prior")
    for row, name, value in zip(rows, names, values, strict=True):
        inside = value > 0.6
        ax.annotate(
            n.odds(found[name]),
            (value, row - 0.1 * has_prior),
            (-4 if inside else 4, 0),
            textcoords="offset points",
            ha="right" if inside else "left",
            va="center_baseline",
            color="white" if inside else INK,
            fontsize=style.SIZE,
        )
    ax.set_yticks(rows, [style.folded(STATEMENTS[name][0], 11) for name in names], color=INK)
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.6))
    ax.grid(False, axis="y")
    style.percents(ax.xaxis)
    style.legend(ax)


def _coverage_axis(ax: Axes, rates: np.ndarray, coverage: np.ndarray, y: str) -> np.ndarray:
    """Coverage where the model has one that rises with the rate; or else the rate."""
    if np.isfinite(coverage).all() and (np.diff(coverage) > 0).all():
        style.frame(ax, "Share of people kept vaccinated", y)
        style.percents(ax.xaxis)
        return coverage
    style.frame(ax, "Vaccination rate φ (per day)", y)
    return rates


def vaccination(prospects: Prospects, ax: Axes) -> None:
    curve, analysis = prospects.curve, prospects.thin
    rates = curve["rate"].to_numpy()
    yearly = rates[-1] < 0.05 and not analysis.bounded_vaccination
    scale = 365.25 if yearly else 1.0
    label = f"Vaccination rate φ (per {'year' if yearly else 'day'})"
    style.frame(ax, "Vaccination parameter φ" if analysis.bounded_vaccination else label, "R(φ)")
    style.fan(
        ax, scale * rates, [curve[f"R_phi_{level}"] for level in _WIDE], BLUE, "Median, 50% and 95% bands"
    )
    ax.axhline(1, color=INK, linewidth=0.9, linestyle="--")
    if (now := np.median(analysis.system[str(analysis.model.file.vaccination_rate)])) > 0:
        ax.axvline(scale * now, color=ORANGE, linewidth=1.4, label="Now")
    ax.set(xlim=(0, scale * rates[-1]), ylim=(0, max(1.15, ax.get_ylim()[1])))
    style.legend(ax)


def elimination(prospects: Prospects, ax: Axes) -> None:
    curve, analysis = prospects.curve, prospects.thin
    rates = curve["rate"].to_numpy()
    x = _coverage_axis(ax, rates, curve["coverage"].to_numpy(), "Probability")
    ax.plot(x, curve["p_elimination"], color=BLUE, linewidth=2.2, label="Elimination", zorder=3)
    ax.plot(
        x,
        curve["p_R_phi_below_1"],
        color=MUTED,
        linewidth=1.3,
        linestyle="--",
        label="R(φ) below 1",
        zorder=4,
    )
    if (now := np.median(analysis.system[str(analysis.model.file.vaccination_rate)])) > 0:
        ax.axvline(float(np.interp(now, rates, x)), color=ORANGE, linewidth=1.4, label="Now")
    ax.set(xlim=(0, x[-1]), ylim=(-0.02, 1.02))
    style.percents(ax.yaxis)
    style.legend(ax)


def control(prospects: Prospects, ax: Axes) -> None:
    table, model = prospects.control_map, prospects.analysis.model
    variable = model.variables[str(model.file.carrier_control)]
    unit = "per day" if variable.unit == "1/day" else style.plain(variable.unit or variable.name, 14)
    label = f"Extra control ({unit})"
    grid = table.pivot(index="control", columns="rate", values="p_elimination")
    if grid.shape[1] == 1:
        style.frame(ax, label, "Probability of elimination")
        ax.plot(grid.index, grid.iloc[:, 0], color=BLUE, linewidth=2.2)
        ax.set(xlim=(0, grid.index[-1]), ylim=(-0.02, 1.02))
        style.percents(ax.yaxis)
        return
    x = _coverage_axis(
        ax, grid.columns.to_numpy(), table.groupby("rate")["coverage"].first().to_numpy(), label
    )
    edges = [-1e-9, 0.1, 0.33, 0.5, 0.66, AIM, 1 + 1e-9]
    colours = colormaps["Blues"](np.linspace(0.04, 0.9, len(edges) - 1))
    ax.grid(False)
    ax.contourf(x, grid.index, grid.to_numpy(), edges, colors=colours)
    names = ["under 10%", "10–33%", "33–50%", "50–66%", "66–90%", "over 90%"]
    keys = [
        Patch(facecolor=c, edgecolor=GREY, linewidth=0.4, label=name)
        for c, name in zip(colours, names, strict=True)
    ]
    style.legend(ax, handles=keys)
