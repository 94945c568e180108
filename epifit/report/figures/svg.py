"""Rendering figures as SVG for the HTML report, each at the size at which it is displayed."""

import base64
import io
import math
import re
import threading
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from epifit.report.context import ReportContext
from epifit.report.figures import style
from epifit.report.figures.registry import plot

# Widths in inches. They keep 10 pt type at about 13 px on a phone or half a page, and on a whole page.
NARROW, WIDE = 4.1, 8.8
_PANEL_HEIGHT = 1.1
_SETTINGS = {
    "svg.fonttype": "none",
    "svg.hashsalt": "epifit",
    "font.family": "DejaVu Sans",
    "timezone": "UTC",
}
_FONTS = b"system-ui, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif"
_LETTER_WIDTH, _LINE_HEIGHT = 0.64 * style.FONT_SIZE / 72, 1.3 * style.FONT_SIZE / 72
# A hundredth of a point cannot be seen, and further digits would be a quarter of a long series' figure.
_COORDINATES, _EXTRA_DIGITS = re.compile(rb'<path d="[^"]*"|<use [^>]*'), re.compile(rb"(\.\d\d)\d+")
# Matplotlib's settings are global, and several reports may be made at once.
_SETTINGS_LOCK = threading.Lock()


@dataclass(frozen=True)
class SvgImages:
    """The data URLs of a figure's narrow version and of its wide version, which is empty if there is none."""

    narrow: str
    wide: str


def render_svg(
    context: ReportContext,
    name: str,
    region: str | None,
    options: Mapping[str, object],
    *,
    wide: bool,
    height: float,
    panels: int = 0,
) -> SvgImages:
    """Return the named figure as SVG, with a wide version if `wide`. The axes are `height` inches high.

    A grid of this many `panels` is drawn twice, with more columns when wide, and sets its own height.
    """

    def grid(width: float, columns: int) -> str:
        figure = Figure()
        ax = plot(context, name, region=region, ax=figure.add_axes((0, 0, 1, 1)), columns=columns, **options)
        return _data_url(figure, ax, width, _PANEL_HEIGHT * (0.16 + math.ceil(panels / columns)))

    with (
        _SETTINGS_LOCK,
        matplotlib.style.context("default"),
        matplotlib.rc_context(_SETTINGS),  # type: ignore[arg-type]
        warnings.catch_warnings(),
    ):
        # The SVG keeps text as text, so the reader's browser supplies glyphs that Matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if panels:
            return SvgImages(grid(NARROW, 2), grid(WIDE, 3 if panels in (5, 6, 9) else 4))
        figure = Figure()
        ax = plot(context, name, region=region, ax=figure.add_axes((0, 0, 1, 1)), **options)
        narrow = _data_url(figure, ax, NARROW, height)
        if wide and (legend := ax.get_legend()) and len(legend.get_texts()) <= 6 and name != "scenarios":
            style.legend(ax, 6)
        return SvgImages(narrow, _data_url(figure, ax, WIDE, 1.15 * height) if wide else "")


def _margins(ax: Axes) -> tuple[float, float, float, float]:
    """Return the left, bottom, right and top margins in inches.

    They are estimated from the lengths of the labels, because a layout engine would double the drawing time.
    """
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
    left = 0.14 + _LETTER_WIDTH * max(map(len, shown), default=0) + (0.24 if ax.get_ylabel() else 0)
    top = 0.1
    if legend := ax.get_legend():
        top += 0.03 + 1.05 * _LINE_HEIGHT * -(-len(legend.get_texts()) // legend._ncols)  # type: ignore[attr-defined]
    return left, 0.52 if ax.get_xlabel() else 0.44, 0.26, top


def _data_url(figure: Figure, ax: Axes, width: float, height: float) -> str:
    """Return the figure as a data URL, `width` inches wide and with axes `height` inches high."""
    left, bottom, right, top = _margins(ax)
    total_height = height + bottom + top
    figure.set_size_inches(width, total_height)
    ax.set_position((left / width, bottom / total_height, 1 - (left + right) / width, height / total_height))
    # Placing the labels explicitly saves Matplotlib from measuring every tick label again.
    ax.yaxis.set_label_coords(0.18 / width, (bottom + height / 2) / total_height, figure.transFigure)
    ax.xaxis.set_label_coords((left + width - right) / 2 / width, 0.23 / total_height, figure.transFigure)
    ax.set_title("", y=1)
    if legend := ax.get_legend():
        legend.set_bbox_to_anchor(
            (min(left, 0.3) / width, (bottom + height + 0.09) / total_height), figure.transFigure
        )
    file = io.BytesIO()
    FigureCanvasSVG(figure).print_svg(file, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg = file.getvalue()
    svg = (
        svg[svg.index(b"<svg") :]
        .replace(b"px 'DejaVu Sans'", b"px " + _FONTS)
        .replace(b"font-family: 'DejaVu Sans'", b"font-family: " + _FONTS)
    )
    svg = _COORDINATES.sub(lambda found: _EXTRA_DIGITS.sub(rb"\1", found[0]), svg)
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
