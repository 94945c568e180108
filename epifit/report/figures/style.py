"""The style that all figures share. The palette of Okabe and Ito (2008) suits colour-blind readers."""

import re
import textwrap
from collections.abc import Sequence
from typing import Literal

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, MultipleLocator, NullLocator

from epifit.problem.timeline import Clock

INK, MUTED, RULE = "#1c2430", "#566070", "#dfe3e8"
BLUE, SKY, GREEN, ORANGE, RED, PURPLE, GREY = (
    "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00", "#cc79a7", "#9aa1ab",
)  # fmt: skip
FONT_SIZE = 10
# The columns of a table that give a median with its 50% and 95% intervals, in the order of `fan_chart`.
FAN_QUANTILES = ("q025", "q25", "median", "q75", "q975")


def safe_label(text: str, max_length: int = 60) -> str:
    """Return a user's text as a one-line label that is valid in XML and is not read as mathematics."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]+", " ", text)
    return (text if len(text) <= max_length else text[: max_length - 1] + "…").replace("$", r"\$")


def parameter_label(name: str, max_length: int) -> str:
    """Return a `safe_label` that keeps the end of a long name, which may be all that tells its age band."""
    head = max_length // 2
    return safe_label(name if len(name) <= max_length else f"{name[:head]}…{name[head + 1 - max_length :]}")


def wrapped_label(text: str, width: int) -> str:
    """Return a `safe_label` that is wrapped to `width` characters, on at most two lines."""
    return "\n".join(safe_label(line) for line in textwrap.wrap(text, width, max_lines=2, placeholder="…"))


def format_tick(value: float, _position: float | None = None) -> str:
    """Return a short label for a tick, such as "1,500", "2.5m" or "1e−6"."""
    size = abs(value)
    if 1e6 <= size < 1e12:
        return f"{value / 1e6:,g}m"
    text = (
        f"{value:,.6g}"
        if size == 0 or 1e-4 <= size < 1e6
        else re.sub(r"\.?0*e\+?(-?)0*", r"e\1", f"{value:.2e}")
    )
    return text.replace("-", "−")


def prepare_axes(ax: Axes, x_label: str, y_label: str) -> None:
    """Label the axes, and give them the common grid, spines and ticks."""
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.spines["bottom"].set_color(MUTED)
    ax.tick_params(colors=MUTED, labelsize=FONT_SIZE, length=3)
    ax.tick_params(axis="y", length=0)
    ax.set_axisbelow(True)
    ax.grid(axis="y", color=RULE, linewidth=0.7)
    ax.set_xlabel(x_label, color=INK, fontsize=FONT_SIZE)
    ax.set_ylabel(y_label, color=INK, fontsize=FONT_SIZE)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axis.set_major_formatter(FuncFormatter(format_tick))


def probability_axis(ax: Axes, highest: float) -> None:
    """Make the y axis a percentage from 0. It ends below 100% if the `highest` value is far below that."""
    top = 1.0 if highest > 0.4 else max(1.2 * highest, 0.01)
    ax.set_ylim(-0.02 * top, 1.02 * top)
    percent_ticks(ax.yaxis)


def percent_ticks(axis: Axis) -> None:
    """Label the ticks of an axis of proportions as percentages."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{format_tick(round(100 * value, 10))}%"))


def log_axis(ax: Axes, which: Literal["x", "y"], low: float, high: float) -> None:
    """Give one axis a log scale from `low` to `high`, with ticks at round numbers."""
    ax.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    axis, decades = getattr(ax, f"{which}axis"), np.log10(high / low)
    steps = (1.0, 2.0, 5.0) if decades < 2.3 else (1.0, 3.0) if decades < 3.2 else (1.0,)
    axis.set_major_locator(LogLocator(subs=steps, numticks=8) if decades > 0.9 else MaxNLocator(5))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(format_tick))


def time_positions(clock: Clock, times: Float[np.ndarray, "*time"]) -> Float[np.ndarray, "*time"]:
    """Return the positions on the time axis of times given in days since the clock's origin."""
    return np.asarray(times, float) + (0.0 if clock.origin is None else mdates.date2num(clock.origin))


def day_end_positions(column: pd.Series) -> Float[np.ndarray, " time"]:
    """Return the positions on the time axis at which the dates or day numbers in `column` end."""
    days = column.to_numpy()
    return mdates.date2num(days) + 1.0 if days.dtype.kind == "M" else days.astype(float)


def time_axis(ax: Axes, clock: Clock) -> None:
    """Give the x axis ticks of dates, or of day numbers if the series is undated. Set its limits first."""
    if clock.origin is None:
        ax.set_xlabel("Day")
        ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True))
        return
    ax.xaxis_date()
    low, high = ax.get_xlim()
    if high - low < 125:
        # Matplotlib's day locator restarts each month, so the label of the 31st would overlap the 1st.
        step = next(days for days in (1, 2, 3, 4, 7, 14, 21, 28) if (high - low) / days <= 4.5)
        ax.xaxis.set_major_locator(MultipleLocator(step, offset=np.ceil(low) % step))
    else:
        ax.xaxis.set_major_locator(mdates.AutoDateLocator(minticks=3, maxticks=7))
    ax.xaxis.set_major_formatter(_DateLabels())


class _DateLabels(mdates.DateFormatter):
    """Date labels as coarse as the ticks allow, with the year under the first and wherever it changes."""

    def __init__(self) -> None:
        super().__init__("%Y-%m-%d")

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        days = mdates.num2date(values)
        if all(day.month == day.day == 1 for day in days):
            return [str(day.year) for day in days]
        monthly, start = all(day.day == 1 for day in days), self.axis.get_view_interval()[0]  # type: ignore[union-attr]
        labels, year = [], None
        for value, day in zip(values, days, strict=True):
            labels.append(f"{day:%b}" if monthly else f"{day.day} {day:%b}")
            if value >= start and day.year != year:
                labels[-1], year = f"{labels[-1]}\n{day.year}", day.year
        return labels


def fan_chart(
    ax: Axes,
    x: Float[np.ndarray, " point"],
    quantiles: Float[np.ndarray, "quantile point"],
    colour: str,
    label: str,
    band_label: str = "",
    *,
    width: float | None = None,
) -> None:
    """Draw a median with nested bands. `quantiles` has an odd number of rows, in increasing order."""
    if len(x) == 1:
        x, quantiles = x + np.array([-0.3, 0.3]), np.repeat(quantiles, 2, axis=1)
    for k in range(len(quantiles) // 2):
        band = {"color": colour, "alpha": 0.18 + 0.06 * k, "linewidth": 0, "label": "" if k else band_label}
        ax.fill_between(x, quantiles[k], quantiles[-1 - k], **band)  # type: ignore[arg-type]
    width = width or (1.6 if len(x) < 150 else 1.1 if len(x) < 400 else 0.7)
    ax.plot(x, quantiles[len(quantiles) // 2], color=colour, linewidth=width, label=label)


def residual_plot(ax: Axes, x: Float[np.ndarray, " point"], values: Float[np.ndarray, " point"]) -> None:
    """Draw standardised residuals over the range in which most of them should lie."""
    ax.axhspan(-1.645, 1.645, color=BLUE, alpha=0.1, linewidth=0, label="Expected range of 90% of points")
    ax.axhline(0, color=MUTED, linewidth=0.8)
    ax.plot(x, values, "o", color=INK, markersize=3.4 if len(x) < 150 else 2, markeredgewidth=0)
    extent = 1.1 * np.nanmax([2.5, *np.abs(values[np.isfinite(values)])])
    ax.set_ylim(-extent, extent)


def legend(ax: Axes, columns: int = 3, handles: Sequence[Artist] | None = None) -> None:
    """Add a legend above the axes, where it hides no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=columns,
        frameon=False,
        fontsize=FONT_SIZE,
        labelcolor=INK,
        borderaxespad=0,
        borderpad=0.1,
        handlelength=1.4,
        handletextpad=0.4,
        columnspacing=1.0,
        labelspacing=0.3,
        handles=handles,
    )


def watermark(ax: Axes, text: str) -> None:
    """Write `text` across the axes, so that it stays with the figure if that is pasted elsewhere."""
    if text:
        ax.text(
            0.5,
            0.5,
            text.replace(": ", "\n"),
            transform=ax.transAxes,
            ha="center",
            va="center",
            rotation=14,
            fontsize=15,
            fontweight="bold",
            color="#b3261e",
            alpha=0.55,
            zorder=20,
        )
