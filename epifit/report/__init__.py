"""A fit in words, in figures and as one HTML page."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epifit.report.context import ReportContext
    from epifit.report.figures import plot
    from epifit.report.index import render_index
    from epifit.report.notebook import as_html
    from epifit.report.page import render
    from epifit.report.text import as_text

__all__ = ["ReportContext", "as_html", "as_text", "plot", "render", "render_index"]

# Imported on first use, so that printing a fit does not wait for Matplotlib.
_HOMES = {
    "ReportContext": "context",
    "as_html": "notebook",
    "as_text": "text",
    "plot": "figures",
    "render": "page",
    "render_index": "index",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(name)
