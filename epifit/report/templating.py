"""Rendering the HTML templates. Every value is escaped, except epifit's own MathML and script."""

import base64
import hashlib
import re
from functools import cache
from pathlib import Path

import jinja2
import pandas as pd
from markupsafe import Markup

from epifit.tables import csv_bytes

_TEMPLATES = Path(__file__).with_name("templates")


def _without_breaks(text: str) -> Markup:
    """Return `text` escaped, with markup that prevents a line break inside a date or a flag."""
    pieces = re.split(r"(\d{4}-\d\d-\d\d|--[a-z][a-z-]{1,20})", text)
    return Markup().join(
        Markup("<span class=word>{}</span>").format(p) if k % 2 else p for k, p in enumerate(pieces)
    )


def _csv_data_url(frame: pd.DataFrame) -> str:
    return "data:text/csv;base64," + base64.b64encode(csv_bytes(frame)).decode()


def _digest(script: str) -> str:
    """Return the hash by which the page's security policy allows this script and no other."""
    return "sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


@cache
def slider_script() -> Markup:
    """Return the report's only script. It is the same in every report, and so holds no text of a user's."""
    return Markup((_TEMPLATES / "sliders.js").read_text(encoding="utf-8"))


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "kind": lambda block: type(block).__name__,
        "csv": _csv_data_url,
        "digest": _digest,
        "prose": _without_breaks,
        "file_name": lambda title: re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")[:60] or "table",
    }
    return environment


def render_template(template: str, **values: object) -> str:
    """Return the named file of `templates/`, rendered with `values`."""
    text = _environment().get_template(template).render(values)
    # A file name that was not UTF-8 leaves surrogate characters, which cannot be encoded.
    return re.sub(r"[\x00\ud800-\udfff]", "\ufffd", text)
