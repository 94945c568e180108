"""What a section of the page is made of. All text is plain; the templates escape it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from epifit.errors import InputError
from epifit.report.context import RegionContext
from epifit.report.figures.svg import Picture, picture
from epifit.report.tables import Table

if TYPE_CHECKING:
    from epifit.models.symbolic.formulas import Formula


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    caption: str
    picture: Picture


@dataclass(frozen=True)
class Aside:
    text: str


@dataclass(frozen=True)
class Points:
    """A list, whose items may have a label in bold."""

    title: str
    items: Sequence[tuple[str, str]]
    small: bool = False


@dataclass(frozen=True)
class Formulas:
    title: str
    formulas: "Sequence[Formula]"
    note: str = ""


@dataclass(frozen=True)
class Code:
    title: str
    text: str


@dataclass(frozen=True)
class Section:
    """Within another section, one is closed until the reader opens it, or prints the page."""

    title: str
    blocks: "Sequence[Block]"


Block = str | Aside | Chart | Table | Points | Formulas | Code | Section


def chart(place: RegionContext, name: str, title: str, caption: str, **options: Any) -> Block:
    """A figure; or, if this fit cannot give it, the reason in its place."""
    try:
        return Chart(name, title, caption, picture(place.findings, name, place.name or None, **options))
    except InputError as error:
        return f"“{title}” is not drawn. {error}"


def notes(title: str, texts: Sequence[str]) -> list[Block]:
    return [Points(title, [("", text) for text in texts], small=True)] if texts else []
