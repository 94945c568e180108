"""Figures of the posterior draws: parameters against their priors, trace plots, and R(φ) by region."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from epifit.errors import InputError, choose_from
from epifit.posterior.estimates import BASELINE, named_draws
from epifit.report.context import RegionContext, ReportContext
from epifit.report.figures import style
from epifit.report.figures.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY

_QUANTILES = [0.025, 0.25, 0.5, 0.75, 0.975]


def _forest_plot(ax: Axes, labels: list[str], quantiles: Float[np.ndarray, "label 5"]) -> None:
    """Draw a row for each label, with its median and its 50% and 95% intervals."""
    rows = np.arange(len(labels))
    ax.hlines(rows, quantiles[:, 0], quantiles[:, 4], color=BLUE, linewidth=1.3)
    ax.hlines(rows, quantiles[:, 1], quantiles[:, 3], color=BLUE, linewidth=4)
    ax.plot(
        quantiles[:, 2],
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


def posterior_against_prior(region: RegionContext, ax: Axes) -> None:
    """Draw each parameter's posterior in percentiles of its own prior, so that all can share one axis."""
    posterior = region.posterior
    names = region.scalar_parameters
    if not names:
        raise InputError("No scalar parameter has a prior, so there is nothing to draw.")
    ranks = [
        np.searchsorted(np.sort(posterior.prior[name]), np.quantile(posterior.values[name], _QUANTILES))
        / len(posterior.prior[name])
        for name in names
    ]
    renamed = {"R0": BASELINE} if BASELINE in region.parameters.index else {}
    style.prepare_axes(ax, "Percentile of the prior", "")
    ax.axvspan(0.25, 0.75, color=GREY, alpha=0.25, linewidth=0)
    _forest_plot(ax, [style.parameter_label(renamed.get(name, name), 22) for name in names], np.array(ranks))
    ax.set(xlim=(0, 1), xticks=[0, 0.25, 0.5, 0.75, 1], xticklabels=["0", "25", "50", "75", "100"])


def trace(region: RegionContext, ax: Axes, *, parameter: str = "R_phi") -> None:
    """Draw the chains of one scalar parameter."""
    posterior = region.posterior
    draws = {name: value for name, value in named_draws(posterior).items() if value.ndim == 1}
    if parameter not in draws:
        raise InputError(
            f"{parameter!r} is not a fitted scalar parameter. {choose_from(str(parameter), draws)}"
        )
    chains = posterior.by_chain(draws[parameter])
    thinned = np.arange(0, chains.shape[1], max(chains.shape[1] // 250, 1))
    style.prepare_axes(
        ax, "Draw", region.control.r_symbol if parameter == "R_phi" else style.safe_label(parameter, 30)
    )
    for k, chain in enumerate(chains):
        ax.plot(
            thinned,
            chain[thinned],
            color=(BLUE, ORANGE, GREEN, PURPLE, RED, SKY)[k % 6],
            linewidth=0.6,
            alpha=0.8,
        )
    ax.set_xlim(0, chains.shape[1])


def regions(context: ReportContext, ax: Axes) -> None:
    """Draw R(φ) in each region, from the highest median to the lowest, below that of any coupled system."""
    if not context.has_regions:
        raise InputError("This fit has no regions. Choose another figure.")
    draws = {name: region.analysis.column("R_phi") for name, region in context.regions.items()}
    quantiles = {name: np.nanquantile(values, _QUANTILES, method="nearest") for name, values in draws.items()}
    names = sorted(quantiles, key=lambda name: -quantiles[name][2])
    style.prepare_axes(ax, context.first_region.control.r_symbol, "")
    ax.axvline(1, color=INK, linewidth=0.9, linestyle="--")
    labels = [
        style.safe_label(name, 14) + " alone" if context.system else style.safe_label(name, 20)
        for name in names
    ]
    rows = [quantiles[name] for name in names]
    if context.system:
        labels.insert(0, "All, coupled")
        rows.insert(0, np.nanquantile(context.system.analysis.column("R_phi"), _QUANTILES, method="nearest"))
        ax.axhline(0.5, color=GREY, linewidth=0.9)
    _forest_plot(ax, labels, np.array(rows))
    style.legend(ax)
