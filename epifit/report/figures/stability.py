"""Figures of equilibria: the bifurcation diagram, the eigenvalues, and what moves the threshold."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator

from epifit.errors import InputError
from epifit.report.control_results import Prospects
from epifit.report.figures import style
from epifit.report.figures.style import BLUE, INK, MUTED, ORANGE, RED

_POINTS = {"transcritical": ("s", "Threshold"), "fold": ("o", "Fold"), "hopf": ("D", "Hopf point")}


def bifurcation(
    prospects: Prospects, ax: Axes, *, parameter: str | None = None, span: tuple[object, object] | None = None
) -> None:
    usual = parameter is None and span is None
    diagram = prospects.bifurcation if usual else prospects.thin.bifurcation(parameter, span=span)
    variable, branches = prospects.analysis.model.variables[diagram.parameter], diagram.branches
    yearly = variable.unit == "1/day" and branches["value"].max() < 0.05
    scale = 365.25 if yearly else 1.0
    unit = "per year" if yearly else "per day" if variable.unit == "1/day" else style.plain(variable.unit)
    style.frame(ax, diagram.parameter + (f" ({unit})" if unit else ""), "Infected at equilibrium")
    labels = {True: "Stable", False: "Unstable"}
    for _, branch in branches.groupby("branch"):
        stable = bool(branch["stable"].iloc[0])
        colour, line = (BLUE, "-") if stable else (RED, (0, (3, 2)))
        ax.plot(
            scale * branch["value"],
            branch["infected"],
            color=colour,
            linestyle=line,
            linewidth=1.9,
            label=labels.pop(stable, None),
        )
    for kind, points in diagram.points.groupby("kind"):
        marker, label = _POINTS[str(kind)]
        ax.plot(
            scale * points["value"],
            points["infected"],
            marker,
            color=INK,
            markerfacecolor="white",
            markersize=5.5,
            label=label,
            zorder=5,
        )
    ax.axvline(scale * diagram.value, color=ORANGE, linewidth=1.4, label="Now", zorder=1)
    # A level that carriers sustain can be a thousandth of the epidemic one, and must not look like none.
    levels = branches.loc[branches["endemic"] & branches["stable"], "infected"]
    top = branches["infected"].max() or 1.0
    if (
        len(levels)
        and 0 < (floor := levels.iloc[-1]) < 0.02 * top
        and branches.loc[levels.index[-1], "value"] == branches["value"].max()
    ):
        least = 10.0 ** np.floor(np.log10(floor))
        ax.set_yscale("symlog", linthresh=least, linscale=0.7)
        decades = np.arange(np.log10(least), np.log10(top) + 0.3)
        ax.yaxis.set_major_locator(FixedLocator([0, *10.0 ** decades[:: 1 + len(decades) // 7]]))
        ax.yaxis.set_minor_locator(FixedLocator([]))
        ax.yaxis.set_major_formatter(style.tick)
        ax.set_ylim(-0.25 * least, 2 * top)
    else:
        ax.set_ylim(-0.04 * top, 1.06 * top)
    style.legend(ax, 4 if len(ax.get_legend_handles_labels()[1]) < 4 else 2)


def _power(value: float, _: object) -> str:
    exponent = round(np.log10(abs(value))) if value else 0
    return style.tick(value) if exponent >= -2 else f"{'−' * int(value < 0)}1e−{-exponent}"


def _signed_log(ax: Axes, which: str, values: np.ndarray) -> None:
    """Rates from per day to per lifetime, of either sign, on one axis."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        ax.set(**{f"{which}lim": (-1, 1), f"{which}ticks": [0]})
        return
    high = np.ceil(np.log10(sizes.max()))
    low = max(np.floor(np.log10(np.quantile(sizes, 0.05))), high - 8)
    step = int(np.ceil((high - low + 1) / (2 if which == "x" else 3)))
    getattr(ax, f"set_{which}scale")("symlog", linthresh=10**low, linscale=max(1, 0.7 * step))
    marks = 10.0 ** np.arange(high, low - 0.5, -step)
    axis = getattr(ax, f"{which}axis")
    axis.set_major_locator(FixedLocator([*-marks, 0, *marks]))
    axis.set_minor_locator(FixedLocator([]))
    axis.set_major_formatter(_power)
    ax.set(**{f"{which}lim": (-2 * 10**high, 2 * 10**high)})


def eigenvalues(prospects: Prospects, ax: Axes) -> None:
    found = prospects.thin.equilibria
    found = found[found["draw"] % max(prospects.thin.size // 150, 1) == 0]
    values = found.filter(regex=r"^eigenvalue_\d+$").to_numpy(complex)
    known = np.isfinite(values)
    if not known.any():
        raise InputError("No equilibrium was found in any draw, so there are no eigenvalues.")
    style.frame(ax, "Real part: growth per day", "Imaginary part (per day)")
    endemic = found["endemic"].to_numpy()[:, None]
    for rows, colour, marker, label in (
        (~endemic, BLUE, "o", "Disease-free"),
        (endemic, RED, "x", "Endemic"),
    ):
        if len(own := values[known & rows]):
            ax.plot(
                own.real,
                own.imag,
                marker,
                color=colour,
                markersize=4,
                alpha=0.5,
                markeredgewidth=0.8 * (marker == "x"),
                label=label,
            )
    ax.axvline(0, color=INK, linewidth=0.9, linestyle="--")
    _signed_log(ax, "x", values[known].real)
    _signed_log(ax, "y", values[known].imag)
    style.legend(ax)


def elasticities(prospects: Prospects, ax: Axes) -> None:
    table = prospects.thin.elasticities().query("answer == 'R_phi'")
    table = table[table[["q025", "q975"]].abs().max(axis=1) > 0.005]
    if table.empty:
        raise InputError(f"No parameter moves {prospects.symbol}, so there is nothing to draw.")
    table = table.loc[table["median"].abs().sort_values(ascending=False).index[:10]]
    rows = np.arange(len(table))
    style.frame(ax, f"% change in {prospects.symbol} for a rise of 1%", "")
    ax.axvline(0, color=MUTED, linewidth=0.9)
    ax.barh(rows, table["median"], 0.55, color=np.where(table["median"] > 0, RED, BLUE), alpha=0.75)
    ax.hlines(rows, table["q025"], table["q975"], color=INK, linewidth=1.2)
    ax.set_yticks(rows, [style.plain(name, 18) for name in table["parameter"]], color=INK)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.grid(False, axis="y")
