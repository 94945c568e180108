"""The templates, with every value escaped unless it is MathML of our own making."""

import base64
import re
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from epifit.tables import csv_bytes


def _unbroken(text: str) -> Markup:
    """Escaped, with no line break inside a date or a flag."""
    pieces = re.split(r"(\d{4}-\d\d-\d\d|--[a-z][a-z-]{1,20})", text)
    return Markup().join(
        Markup("<span class=word>{}</span>").format(p) if k % 2 else p for k, p in enumerate(pieces)
    )


def _csv_address(frame: pd.DataFrame) -> str:
    return "data:text/csv;base64," + base64.b64encode(csv_bytes(frame)).decode()


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "kind": lambda block: type(block).__name__,
        "csv": _csv_address,
        "prose": _unbroken,
        "file_name": lambda title: re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")[:60] or "table",
    }
    return environment


def fill(template: str, **values: Any) -> str:
    text = _environment().get_template(template).render(values)
    # A file name that was not UTF-8 leaves surrogates, which no file can hold.
    return re.sub(r"[\x00\ud800-\udfff]", "\ufffd", text)
