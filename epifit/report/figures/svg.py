"""Figures as SVG for the page, each drawn at the size at which it is read."""

import base64
import io
import threading
import warnings
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from epifit.report.context import ReportContext
from epifit.report.figures import plot, style

# In inches, so that 10 pt type stays about 13 px on a phone, in half of a desktop's column, and in all of it.
NARROW, WIDE = 4.1, 8.8
_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "epifit",
    "font.family": "DejaVu Sans",
    "timezone": "UTC",
}
_FONTS = b"system-ui, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif"
_LETTER, _LINE = 0.64 * style.SIZE / 72, 1.3 * style.SIZE / 72
# Matplotlib's settings are global, and several reports may be made at once.
_SETTINGS_LOCK = threading.Lock()


@dataclass(frozen=True)
class Picture:
    """Data addresses of the narrow form, and of the wide one if there is one."""

    narrow: str
    wide: str


def picture(
    findings: ReportContext,
    name: str,
    region: str | None,
    *,
    wide: bool = False,
    height: float = 2.2,
    **options: Any,
) -> Picture:
    """`height` is that of the axes, in inches."""
    with (
        _SETTINGS_LOCK,
        matplotlib.style.context("default"),
        matplotlib.rc_context(_SETTINGS),
        warnings.catch_warnings(),
    ):
        # Text stays text, and the reader's browser has fonts that Matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure()
        ax = plot(findings, name, region=region, ax=figure.add_axes((0, 0, 1, 1)), **options)
        narrow = _encoded(figure, ax, NARROW, height)
        if wide and (legend := ax.get_legend()) and len(legend.get_texts()) <= 6 and name != "scenarios":
            style.legend(ax, 6)
        return Picture(narrow, _encoded(figure, ax, WIDE, 1.15 * height) if wide else "")


def _margins(ax: Axes) -> tuple[float, float, float, float]:
    """Left, bottom, right and top, from the labels' lengths: a layout engine would double the time."""
    if not ax.axison:
        return 0.02, 0.02, 0.02, 0.02
    low, high = sorted(ax.get_ylim())
    ticks = ax.yaxis.get_majorticklocs()
    labels = ax.yaxis.get_major_formatter().format_ticks(list(ticks))
    shown = [
        line
        for at, label in zip(ticks, labels, strict=True)
        if low <= at <= high
        for line in label.split("\n")
    ]
    left = 0.14 + _LETTER * max(map(len, shown), default=0) + (0.24 if ax.get_ylabel() else 0)
    top = 0.1
    if legend := ax.get_legend():
        top += 0.03 + 1.05 * _LINE * -(-len(legend.get_texts()) // legend._ncols)  # type: ignore[attr-defined]
    return left, 0.52 if ax.get_xlabel() else 0.44, 0.26, top


def _encoded(figure: Figure, ax: Axes, width: float, height: float) -> str:
    left, bottom, right, top = _margins(ax)
    whole = height + bottom + top
    figure.set_size_inches(width, whole)
    ax.set_position((left / width, bottom / whole, 1 - (left + right) / width, height / whole))
    # Placed by hand, which spares Matplotlib measuring every tick label again.
    ax.yaxis.set_label_coords(0.18 / width, (bottom + height / 2) / whole, figure.transFigure)
    ax.xaxis.set_label_coords((left + width - right) / 2 / width, 0.23 / whole, figure.transFigure)
    ax.set_title("", y=1)
    if legend := ax.get_legend():
        legend.set_bbox_to_anchor(
            (min(left, 0.3) / width, (bottom + height + 0.09) / whole), figure.transFigure
        )
    file = io.BytesIO()
    FigureCanvasSVG(figure).print_svg(file, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg = file.getvalue()
    svg = (
        svg[svg.index(b"<svg") :]
        .replace(b"px 'DejaVu Sans'", b"px " + _FONTS)
        .replace(b"font-family: 'DejaVu Sans'", b"font-family: " + _FONTS)
    )
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
