"""The figures of an allocation: the split of the stock, its coverage by age, and the benefit."""

from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from epifit.allocation.result import OPTIMISED, STRATEGIES, Allocation
from epifit.errors import InputError
from epifit.report.figures import style
from epifit.report.figures.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RULE

_COLOURS = dict(zip(STRATEGIES, (BLUE, GREY, ORANGE, GREEN, PURPLE), strict=True))
_MARKERS = dict(zip(STRATEGIES, "osD^v", strict=True))
_MOST_AGE_LABELS = 6


def split(allocation: Allocation, ax: Axes) -> None:
    """Draw the doses under each strategy, by region from the most optimised doses down, or else by age."""
    splits = allocation.splits
    by = "age" if "age" in splits and splits["region"].nunique() == 1 else "region"
    doses = splits.pivot_table("doses", by, "strategy", "sum", sort=False)
    if by == "region":
        doses = doses.sort_values(OPTIMISED, ascending=False, kind="stable")
    style.prepare_axes(ax, "Doses", "Age" * (by == "age"))
    ax.grid(False)
    ax.grid(axis="x", color=RULE, linewidth=0.7)
    rows, height = np.arange(len(doses)), 0.8 / len(doses.columns)
    for index, name in enumerate(doses.columns):
        at = rows - 0.4 + (index + 0.5) * height
        ax.barh(at, doses[name], height, color=_COLOURS[name], label=STRATEGIES[name].capitalize())
    ax.set_yticks(rows, [style.safe_label(name or "all", 20) for name in doses.index])
    ax.set_ylim(len(doses) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=4)
    style.legend(ax, 2)


def coverage(allocation: Allocation, ax: Axes) -> None:
    """Draw the optimised split's coverage of each age group in each region. One with no doses is blank."""
    splits = allocation.splits
    if "age" not in splits:
        raise InputError("The fit has no age groups. Choose the figure 'allocation'.")
    own = splits[splits["strategy"] == OPTIMISED]
    regions, ages = own["region"].unique(), own["age"].unique()
    cells = own["coverage"].to_numpy().reshape(len(regions), len(ages))
    style.prepare_axes(ax, "Age", "")
    ax.grid(False)
    limits = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, 100 * cells.max())
    colours = colormaps["Blues"](np.linspace(0.2, 0.95, len(limits) - 1))
    shading = {"cmap": ListedColormap(colours), "norm": BoundaryNorm(limits, len(colours))}
    ax.pcolormesh(np.ma.masked_equal(100 * cells, 0), edgecolors=RULE, linewidth=0.5, **shading)  # type: ignore[arg-type]
    labelled = np.arange(0, len(ages), -(-len(ages) // _MOST_AGE_LABELS))
    ax.set_xticks(labelled + 0.5, [style.safe_label(name, 10) for name in ages[labelled]])
    ax.set_yticks(np.arange(len(regions)) + 0.5, [style.safe_label(name or "all", 20) for name in regions])
    ax.set_ylim(len(regions), 0)
    key = zip(colours, pairwise(limits), strict=True)
    style.legend(ax, 2, [Patch(facecolor=own, label=f"{low:g} to {high:g}%") for own, (low, high) in key])


def benefit(allocation: Allocation, ax: Axes) -> None:
    """Draw the mean benefit against the stock, with that of each strategy at the stock that was given."""
    curve, chance = allocation.curve, allocation.objective == "interruption"
    label = "Rise in the chance of interruption" if chance else f"{allocation.objective.capitalize()} averted"
    style.prepare_axes(ax, "Doses in stock", label)
    ax.fill_between(curve["doses"], curve["q25"], curve["q75"], color=BLUE, alpha=0.18, linewidth=0)
    ax.plot(curve["doses"], curve["mean"], color=BLUE, linewidth=1.6, marker=".")
    for name, mean in zip(allocation.scores["strategy"], allocation.scores["mean"], strict=True):
        look = {"color": _COLOURS[name], "marker": _MARKERS[name], "markeredgecolor": INK, "linestyle": ""}
        ax.plot(allocation.table["doses"].sum(), mean, label=STRATEGIES[name].capitalize(), **look)  # type: ignore[arg-type]
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=min(0.0, curve["q25"].min(), allocation.scores["mean"].min()))
    ax.locator_params(axis="x", nbins=4)
    if chance:
        style.percent_ticks(ax.yaxis)
    style.legend(ax, 2)
