"""Figures of who meets whom: the contacts between age groups, and the coupling of regions."""

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.patches import Patch

from epifit.errors import InputError
from epifit.report.context import ReportContext
from epifit.report.figures import style
from epifit.report.figures.style import GREY, INK

_SHADES = 6
# The most labels that fit along the height and along the width of a figure on a phone.
_MAX_ROW_LABELS, _MAX_COLUMN_LABELS = 16, 5


def _heat_map(ax: Axes, matrix: Float[np.ndarray, "row column"], scale: float = 1.0, unit: str = "") -> None:
    """Shade the cells in steps of about threefold, and give a key. A cell that is NaN is left blank."""
    rounded = np.outer(10.0 ** np.arange(-30, 30), [1, 3]).ravel()
    limits = rounded[rounded <= max(scale * np.nanmax(matrix), rounded[_SHADES])][1 - _SHADES :]
    colours = colormaps["Blues"](np.linspace(0.08, 0.95, _SHADES))
    edges = [np.arange(size + 1) - 0.5 for size in matrix.shape[::-1]]
    norm = BoundaryNorm([0, *limits, 10 * limits[-1]], _SHADES)
    ax.pcolormesh(*edges, scale * matrix, cmap=ListedColormap(colours), norm=norm, edgecolors="face", lw=0.3)
    ax.grid(False)
    ticks = [style.format_tick(limit) + unit for limit in limits]
    labels = [f"under {ticks[0]}", *(f"from {tick}" for tick in ticks)]
    handles = [
        Patch(facecolor=colour, edgecolor=GREY, linewidth=0.4, label=label)
        for colour, label in zip(colours, labels, strict=True)
    ]
    style.legend(ax, 3 if len(ticks[0]) <= 5 else 2, handles)


def _label_cells(ax: Axes, rows: list[str], columns: list[str], most_columns: int) -> None:
    for axis, labels, most in ((ax.yaxis, rows, _MAX_ROW_LABELS), (ax.xaxis, columns, most_columns)):
        step = -(-len(labels) // most)
        axis.set_ticks(range(0, len(labels), step), labels[::step], color=INK)


def contacts(context: ReportContext, ax: Axes) -> None:
    """Draw the daily contacts of one person of each age group with the people of each group."""
    if not (ages := context.posterior.problem.structure.ages):
        raise InputError("This fit has no age groups. Choose another figure.")
    style.prepare_axes(ax, "Age of the people met", "Age of the person")
    _heat_map(ax, np.array(ages.groups.contacts))
    names = [style.safe_label(name, 10) for name in ages.groups.names]
    _label_cells(ax, names, names, _MAX_COLUMN_LABELS + 1)


def coupling(context: ReportContext, ax: Axes) -> None:
    """Draw the proportion of each region's force of infection that is felt in each other region."""
    problem = context.posterior.problem
    if not context.system:
        raise InputError("This fit has no coupled regions. Choose another figure.")
    matrix = np.median(context.system.strengths(), axis=0)[:, None] * problem.inputs.coupling
    np.fill_diagonal(matrix, np.nan)
    style.prepare_axes(ax, "Region that infects, by its number", "")
    _heat_map(ax, matrix, 100, "%")
    rows = [f"{number} {style.safe_label(name, 12)}" for number, name in enumerate(problem.regions, 1)]
    _label_cells(ax, rows, [str(number + 1) for number in range(len(rows))], 2 * _MAX_COLUMN_LABELS)
    ax.invert_yaxis()
