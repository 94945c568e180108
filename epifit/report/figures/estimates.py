"""Figures of the draws: each parameter against its prior, the chains, and regions side by side."""

import numpy as np
from matplotlib.axes import Axes

from epifit.errors import InputError, choose_from
from epifit.posterior.estimates import BASELINE, named_draws
from epifit.report.context import RegionContext, ReportContext
from epifit.report.figures import style
from epifit.report.figures.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY

_LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]


def _intervals(ax: Axes, labels: list[str], levels: np.ndarray) -> None:
    """A row for each label: the median, and the 50% and 95% intervals."""
    rows = np.arange(len(labels))
    ax.hlines(rows, levels[:, 0], levels[:, 4], color=BLUE, linewidth=1.3)
    ax.hlines(rows, levels[:, 1], levels[:, 3], color=BLUE, linewidth=4)
    ax.plot(
        levels[:, 2],
        rows,
        "o",
        color=BLUE,
        markerfacecolor="white",
        markersize=5,
        label="Median, 50%, 95%",
        clip_on=False,
    )
    ax.set_yticks(rows, labels, color=INK)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.grid(False, axis="y")


def learning(place: RegionContext, ax: Axes) -> None:
    """On the scale of its own prior's percentiles, every parameter can share one axis."""
    posterior = place.posterior
    names = place.fitted
    if not names:
        raise InputError("No single number is fitted, so there is nothing to draw.")
    ranks = [
        np.searchsorted(np.sort(posterior.prior[name]), np.quantile(posterior.values[name], _LEVELS))
        / len(posterior.prior[name])
        for name in names
    ]
    renamed = {"R0": BASELINE} if BASELINE in place.parameters.index else {}
    style.frame(ax, "Percentile of its prior", "")
    ax.axvspan(0.25, 0.75, color=GREY, alpha=0.25, linewidth=0)
    _intervals(ax, [style.plain(renamed.get(name, name), 22) for name in names], np.array(ranks))
    ax.set(xlim=(0, 1), xticks=[0, 0.25, 0.5, 0.75, 1], xticklabels=["0", "25", "50", "75", "100"])


def trace(place: RegionContext, ax: Axes, *, parameter: str = "R_phi") -> None:
    posterior = place.posterior
    draws = {name: value for name, value in named_draws(posterior).items() if value.ndim == 1}
    if parameter not in draws:
        raise InputError(f"{parameter!r} is not a fitted number. {choose_from(str(parameter), draws)}")
    chains = posterior.by_chain(draws[parameter])
    kept = np.arange(0, chains.shape[1], max(chains.shape[1] // 250, 1))
    style.frame(ax, "Draw", place.prospects.symbol if parameter == "R_phi" else style.plain(parameter, 30))
    for k, chain in enumerate(chains):
        ax.plot(
            kept, chain[kept], color=(BLUE, ORANGE, GREEN, PURPLE, RED, SKY)[k % 6], linewidth=0.6, alpha=0.8
        )
    ax.set_xlim(0, chains.shape[1])


def regions(findings: ReportContext, ax: Axes) -> None:
    if not findings.regions:
        raise InputError("This fit has no regions. Choose another figure.")
    draws = {name: place.analysis.column("R_phi") for name, place in findings.places.items()}
    levels = {name: np.nanquantile(values, _LEVELS, method="nearest") for name, values in draws.items()}
    names = sorted(levels, key=lambda name: -levels[name][2])
    style.frame(ax, next(iter(findings.places.values())).prospects.symbol, "")
    ax.axvline(1, color=INK, linewidth=0.9, linestyle="--")
    _intervals(ax, [style.plain(name, 20) for name in names], np.array([levels[name] for name in names]))
    style.legend(ax)
