"""Figures of equilibria and thresholds: the bifurcation diagram, eigenvalues and elasticities."""

from typing import Literal

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator

from epifit.errors import InputError
from epifit.report.control_results import ControlResults
from epifit.report.figures import style
from epifit.report.figures.style import BLUE, INK, MUTED, ORANGE, RED

_BIFURCATION_MARKERS = {
    "transcritical": ("s", "Threshold"),
    "fold": ("o", "Fold"),
    "hopf": ("D", "Hopf point"),
}


def bifurcation(
    control: ControlResults,
    ax: Axes,
    *,
    parameter: str | None = None,
    span: tuple[object, object] | None = None,
) -> None:
    """Draw the equilibria of one central draw as `parameter` varies over `span`, marking the bifurcations."""
    is_default = parameter is None and span is None
    diagram = control.bifurcation if is_default else control.thinned.bifurcation(parameter, span=span)
    variable, branches = control.analysis.model.variables[diagram.parameter], diagram.branches
    yearly = variable.unit == "1/day" and branches["value"].max() < 0.05
    scale = 365.25 if yearly else 1.0
    unit = (
        "per year" if yearly else "per day" if variable.unit == "1/day" else style.safe_label(variable.unit)
    )
    style.prepare_axes(ax, diagram.parameter + (f" ({unit})" if unit else ""), "Infected at equilibrium")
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
        marker, label = _BIFURCATION_MARKERS[str(kind)]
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
    ax.axvline(scale * diagram.value, color=ORANGE, linewidth=1.4, label="Current", zorder=1)
    # Carriers can sustain a prevalence a thousand times below the epidemic one, which must not look like 0.
    levels = branches.loc[branches["endemic"] & branches["stable"], "infected"]
    maximum = branches["infected"].max() or 1.0
    if (
        len(levels)
        and 0 < (floor := levels.iloc[-1]) < 0.02 * maximum
        and branches.loc[levels.index[-1], "value"] == branches["value"].max()
    ):
        linear_below = 10.0 ** np.floor(np.log10(floor))
        ax.set_yscale("symlog", linthresh=linear_below, linscale=0.7)
        decades = np.arange(np.log10(linear_below), np.log10(maximum) + 0.3)
        ax.yaxis.set_major_locator(FixedLocator([0, *10.0 ** decades[:: 1 + len(decades) // 7]]))
        ax.yaxis.set_minor_locator(FixedLocator([]))
        ax.yaxis.set_major_formatter(style.format_tick)
        ax.set_ylim(-0.25 * linear_below, 2 * maximum)
    else:
        ax.set_ylim(-0.04 * maximum, 1.06 * maximum)
    style.legend(ax, 4 if len(ax.get_legend_handles_labels()[1]) < 4 else 2)


def _format_power_of_ten(value: float, _: object) -> str:
    exponent = round(np.log10(abs(value))) if value else 0
    return style.format_tick(value) if exponent >= -2 else f"{'−' * int(value < 0)}1e−{-exponent}"


def _signed_log_axis(ax: Axes, which: Literal["x", "y"], values: Float[np.ndarray, " value"]) -> None:
    """Give one axis a symmetric log scale that shows `values` of either sign and many orders of magnitude."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        ax.set(**{f"{which}lim": (-1, 1), f"{which}ticks": [0]})
        return
    high = np.ceil(np.log10(sizes.max()))
    low = max(np.floor(np.log10(np.quantile(sizes, 0.05))), high - 8)
    step = int(np.ceil((high - low + 1) / (2 if which == "x" else 3)))
    getattr(ax, f"set_{which}scale")("symlog", linthresh=10**low, linscale=max(1, 0.7 * step))
    ticks = 10.0 ** np.arange(high, low - 0.5, -step)
    axis = getattr(ax, f"{which}axis")
    axis.set_major_locator(FixedLocator([*-ticks, 0, *ticks]))
    axis.set_minor_locator(FixedLocator([]))
    axis.set_major_formatter(_format_power_of_ten)
    ax.set(**{f"{which}lim": (-2 * 10**high, 2 * 10**high)})


def eigenvalues(control: ControlResults, ax: Axes) -> None:
    """Draw the eigenvalues at every equilibrium of about 150 draws, or fewer if there are many states."""
    equilibria, states = control.thinned.equilibria, len(control.analysis.model.states)
    draws = 150 if states <= 16 else max(1200 // states, 4)
    equilibria = equilibria[equilibria["draw"] % max(control.thinned.size // draws, 1) == 0]
    values = equilibria.filter(regex=r"^eigenvalue_\d+$").to_numpy(complex)
    finite = np.isfinite(values)
    if not finite.any():
        raise InputError("No equilibrium was found in any draw, so there are no eigenvalues.")
    style.prepare_axes(ax, "Real part (per day)", "Imaginary part (per day)")
    endemic = equilibria["endemic"].to_numpy()[:, None]
    for rows, colour, marker, label in (
        (~endemic, BLUE, "o", "Disease-free"),
        (endemic, RED, "x", "Endemic"),
    ):
        if len(selected := values[finite & rows]):
            ax.plot(
                selected.real,
                selected.imag,
                marker,
                color=colour,
                markersize=4,
                alpha=0.5,
                markeredgewidth=0.8 * (marker == "x"),
                label=label,
            )
    ax.axvline(0, color=INK, linewidth=0.9, linestyle="--")
    _signed_log_axis(ax, "x", values[finite].real)
    _signed_log_axis(ax, "y", values[finite].imag)
    style.legend(ax)


def elasticities(control: ControlResults, ax: Axes) -> None:
    """Draw the ten largest elasticities of R(φ) to the parameters."""
    table = control.elasticities
    if table.empty:
        raise InputError(f"No parameter affects {control.r_symbol}, so there is nothing to draw.")
    rows = np.arange(len(table))
    style.prepare_axes(ax, f"% change in {control.r_symbol} for a 1% increase", "")
    ax.axvline(0, color=MUTED, linewidth=0.9)
    ax.barh(rows, table["median"], 0.55, color=np.where(table["median"] > 0, RED, BLUE), alpha=0.75)
    ax.hlines(rows, table["q025"], table["q975"], color=INK, linewidth=1.2)
    ax.set_yticks(rows, [style.parameter_label(name, 18) for name in table["parameter"]], color=INK)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.grid(False, axis="y")
