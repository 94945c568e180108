"""The rank and reliability plots of a calibration."""

import io
from collections.abc import Callable, Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epifit.checks.calibration import Calibration, Ranks, Reliability

_INK, _FAULT, _BAND = "#0072B2", "#D55E00", "#DDDDDD"


def _ranks(ax: Axes, test: Ranks, colour: str) -> None:
    shares, excess, low, high = test.curve()
    ax.fill_between(shares, low, high, color=_BAND, linewidth=0)
    ax.axhline(0, color="grey", linewidth=0.6)
    ax.plot(shares, excess, color=colour)
    ax.set_xlim(0, 1)


def _reliability(ax: Axes, test: Reliability, colour: str) -> None:
    ax.plot([0, 1], [0, 1], color="grey", linewidth=0.6)
    for row in test.bins():
        at = row["stated"], row["true"]
        ax.vlines(row["stated"], row["low"], row["high"], color=_BAND, linewidth=7, zorder=1)
        ax.plot(*at, "o", color=colour)
        ax.annotate(str(row["runs"]), at, xytext=(0, 6), textcoords="offset points", ha="center", fontsize=8)
    ax.set(xlim=(-0.08, 1.08), ylim=(-0.06, 1.12))


def _panels(
    tests: Mapping[str, Any],
    draw: Callable[..., None],
    threshold: float,
    heading: str,
    labels: tuple[str, str],
) -> bytes:
    columns = min(len(tests), 4)
    rows = -(-len(tests) // columns)
    figure = Figure(figsize=(max(2.8 * columns, 8), 2.7 * rows + 1), layout="constrained")
    for index, (name, test) in enumerate(tests.items(), 1):
        ax, fails = figure.add_subplot(rows, columns, index), test.p < threshold
        draw(ax, test, _FAULT if fails else _INK)
        ax.set_title(f"{name}\np = {test.p:.2g}{', fails' * fails}", fontsize=10, parse_math=False)
        ax.spines[["top", "right"]].set_visible(False)
    figure.suptitle(heading, fontsize=11)
    figure.supxlabel(labels[0], fontsize=10)
    figure.supylabel(labels[1], fontsize=10)
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return buffer.getvalue()


def calibration_plots(calibration: Calibration) -> dict[str, bytes]:
    """`ranks.png` and `reliability.png`; neither if no run gave a posterior."""
    if not calibration.ranks:
        return {}
    return {
        "ranks.png": _panels(
            calibration.ranks,
            _ranks,
            calibration.threshold,
            "Is the truth ranked uniformly? If so, 19 curves in 20 stay wholly inside the grey band.",
            ("rank of the truth among the posterior draws", "excess share of runs below that rank"),
        ),
        "reliability.png": _panels(
            calibration.statements,
            _reliability,
            calibration.threshold,
            "Do the probabilities come true? If so, 19 points in 20 lie on a grey bar. Numbers count runs.",
            ("probability that the fit gave", "share of runs in which it was true"),
        ),
    }
