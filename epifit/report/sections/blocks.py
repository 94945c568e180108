"""The blocks from which a section is built. Their text is plain, and the templates escape it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from epifit.errors import InputError
from epifit.report.context import RegionContext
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
class Section:
    """A titled sequence of blocks. Inside another section, it is collapsed until it is opened or printed."""

    title: str
    blocks: "Sequence[Block]"


# A string is a paragraph.
Block = str | Footnote | Chart | Table | BulletList | Formulas | Code | Section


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


def notes(title: str, texts: Sequence[str]) -> list[Block]:
    """Return a titled list in small type, or no block if `texts` is empty."""
    return [BulletList(title, [("", text) for text in texts], small=True)] if texts else []
