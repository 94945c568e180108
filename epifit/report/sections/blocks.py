"""The blocks from which a section is built. Their text is plain, and the templates escape it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epifit.errors import InputError
from epifit.report import formatting as fmt
from epifit.report.context import RegionContext
from epifit.report.control_results import FLAT
from epifit.report.figures.svg import SvgImages, render_svg
from epifit.report.tables import Table

if TYPE_CHECKING:
    from epifit.models.symbolic.formulas import Formula


@dataclass(frozen=True)
class Chart:
    """A figure with its title and caption. `name` is its key in `FIGURES`."""

    name: str
    title: str
    caption: str
    images: SvgImages


@dataclass(frozen=True)
class Footnote:
    """A paragraph in small type."""

    text: str


@dataclass(frozen=True)
class BulletList:
    """A list of (label, text) items. A label is set in bold, and may be empty."""

    title: str
    items: Sequence[tuple[str, str]]
    small: bool = False


@dataclass(frozen=True)
class Formulas:
    """Formulas that are typeset as MathML."""

    title: str
    formulas: "Sequence[Formula]"
    note: str = ""


@dataclass(frozen=True)
class Code:
    """Text that is shown verbatim, in a fixed-width font."""

    title: str
    text: str


@dataclass(frozen=True)
class Slider:
    """A slider with the text of each of its `positions`. It is not shown if it has only one."""

    name: str
    label: str
    positions: Sequence[str]
    start: int


@dataclass(frozen=True, eq=False)
class SliderPanel:
    """The sliders of one region, and the `table` that stands in for them on paper and without scripts.

    `cells` has a text for each of the `results` at every combination of positions. The last slider's position
    varies fastest.
    """

    region: str
    sliders: Sequence[Slider]
    results: Sequence[str]
    cells: Sequence[Sequence[str]]
    table: Table

    @property
    def values(self) -> dict[str, object]:
        """Return what the page's script reads."""
        sliders = [{"name": slider.name, "positions": slider.positions} for slider in self.sliders]
        return {"sliders": sliders, "cells": self.cells}


@dataclass(frozen=True, eq=False)
class Sliders:
    """A panel of sliders for each region, and their unrounded values."""

    panels: Sequence[SliderPanel]
    data: pd.DataFrame | None


@dataclass(frozen=True)
class Section:
    """A titled sequence of blocks. Inside another section, it is collapsed until it is opened or printed.

    `region` says whether it is about one region of a joint fit.
    """

    title: str
    blocks: "Sequence[Block]"
    region: bool = False


# A string is a paragraph.
Block = str | Footnote | Chart | Table | BulletList | Formulas | Code | Sliders | Section


def chart(
    region: RegionContext,
    name: str,
    title: str,
    caption: str,
    *,
    wide: bool = False,
    height: float = 2.2,
    panels: int = 0,
    **options: object,
) -> Block:
    """Return the named figure, or a paragraph that says why it cannot be drawn for this fit.

    A `wide` figure takes the whole width of the page. `height` is that of the axes in inches, unless the
    figure is a grid of `panels`. `options` are the figure's own.
    """
    try:
        images = render_svg(
            region.report, name, region.name or None, options, wide=wide, height=height, panels=panels
        )
    except InputError as error:
        return f"“{title}” is not drawn. {error}"
    return Chart(name, title, caption, images)


def flat_level(probabilities: ArrayLike, draws: int) -> str:
    """Return how to state `probabilities` that hardly vary, such as "3% to 4%", or "" if they do vary."""
    low, high = float(np.min(probabilities)), float(np.max(probabilities))
    if high - low >= FLAT:
        return ""
    if low == 0 < high:
        return f"at most {fmt.percent(high)}"
    if low < high == 1:
        return f"at least {fmt.percent(low)}"
    return " to ".join(dict.fromkeys(fmt.proportion_of_draws(end, draws) for end in (low, high)))


def notes(title: str, texts: Sequence[str]) -> list[Block]:
    """Return a titled list in small type, or no block if `texts` is empty."""
    return [BulletList(title, [("", text) for text in texts], small=True)] if texts else []
