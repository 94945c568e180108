"""What all figures share. The colours are those of Okabe and Ito (2008), safe for colour-blind readers."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.dates as mdates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, MultipleLocator, NullLocator

from epifit.problem.timeline import Clock

INK, MUTED, RULE = "#1c2430", "#566070", "#dfe3e8"
BLUE, SKY, GREEN, ORANGE, RED, PURPLE, GREY = (
    "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00", "#cc79a7", "#9aa1ab",
)  # fmt: skip
REGIME_COLOURS = {
    "elimination": BLUE,
    "bistable": ORANGE,
    "endemic": RED,
    "host_extinction": INK,
    "unbounded": PURPLE,
    "unresolved": GREY,
}
SIZE = 10


def plain(text: str, most: int = 60) -> str:
    """A user's text as a label: never mathematics, on one line, and with nothing that XML forbids."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]+", " ", text)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def folded(text: str, width: int) -> str:
    """The same on at most two lines."""
    return "\n".join(plain(line) for line in textwrap.wrap(text, width, max_lines=2, placeholder="…"))


def tick(value: float, _: Any = None) -> str:
    size = abs(value)
    if 1e6 <= size < 1e12:
        return f"{value / 1e6:,g}m"
    text = (
        f"{value:,.6g}"
        if size == 0 or 1e-4 <= size < 1e6
        else re.sub(r"\.?0*e\+?(-?)0*", r"e\1", f"{value:.2e}")
    )
    return text.replace("-", "−")


def frame(ax: Axes, x: str, y: str) -> None:
    """Quiet axes with their labels."""
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.spines["bottom"].set_color(MUTED)
    ax.tick_params(colors=MUTED, labelsize=SIZE, length=3)
    ax.tick_params(axis="y", length=0)
    ax.set_axisbelow(True)
    ax.grid(axis="y", color=RULE, linewidth=0.7)
    ax.set_xlabel(x, color=INK, fontsize=SIZE)
    ax.set_ylabel(y, color=INK, fontsize=SIZE)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axis.set_major_formatter(FuncFormatter(tick))


def percents(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{tick(round(100 * value, 10))}%"))


def logarithmic(ax: Axes, which: str, low: float, high: float) -> None:
    ax.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    axis, decades = getattr(ax, f"{which}axis"), np.log10(high / low)
    steps = (1.0, 2.0, 5.0) if decades < 2.3 else (1.0, 3.0) if decades < 3.2 else (1.0,)
    axis.set_major_locator(LogLocator(subs=steps, numticks=8) if decades > 0.9 else MaxNLocator(5))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(tick))


def along(clock: Clock, times: np.ndarray) -> np.ndarray:
    """Times since the origin as positions on an axis of dates, or of days."""
    return np.asarray(times, float) + (0.0 if clock.origin is None else mdates.date2num(clock.origin))


def day_ends(days: Any) -> np.ndarray:
    """The positions at which the days of a table's column end."""
    days = np.asarray(days)
    return mdates.date2num(days) + 1.0 if days.dtype.kind == "M" else days.astype(float)


def time_axis(ax: Axes, clock: Clock) -> None:
    if clock.origin is None:
        ax.set_xlabel("Day")
        ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True))
        return
    ax.xaxis_date()
    low, high = ax.get_xlim()
    if high - low < 125:
        # Matplotlib's own days start afresh each month, which puts the 31st on top of the 1st.
        step = next(days for days in (1, 2, 3, 4, 7, 14, 21, 28) if (high - low) / days <= 4.5)
        ax.xaxis.set_major_locator(MultipleLocator(step, offset=np.ceil(low) % step))
    else:
        ax.xaxis.set_major_locator(mdates.AutoDateLocator(minticks=3, maxticks=7))
    ax.xaxis.set_major_formatter(_Dates())


class _Dates(mdates.DateFormatter):
    """Labels as coarse as the ticks allow, with the year under the first and wherever it changes."""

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


def fan(ax: Axes, x: Any, levels: Sequence[Any], colour: str, label: str) -> None:
    """Nested bands about a median; `levels` rise, and are odd in number."""
    if len(x) == 1:
        x, levels = np.asarray(x) + np.array([-0.3, 0.3]), [np.repeat(level, 2) for level in levels]
    for k in range(len(levels) // 2):
        ax.fill_between(x, levels[k], levels[-1 - k], color=colour, alpha=0.18 + 0.06 * k, linewidth=0)
    ax.plot(x, levels[len(levels) // 2], color=colour, linewidth=1.6, label=label)


def legend(ax: Axes, columns: int = 3, **options: Any) -> None:
    """Above the axes, where it hides nothing."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=columns,
        frameon=False,
        fontsize=SIZE,
        labelcolor=INK,
        borderaxespad=0,
        borderpad=0.1,
        handlelength=1.4,
        handletextpad=0.4,
        columnspacing=1.0,
        labelspacing=0.3,
        **options,
    )


def stamp(ax: Axes, text: str) -> None:
    """On the figure itself, so that it stays there when the figure is pasted elsewhere."""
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
