"""Presenting a fit: as text for the terminal, as figures, and as an HTML report."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from epifit.report.context import ReportContext
    from epifit.report.figures.registry import plot
    from epifit.report.index import render_index
    from epifit.report.notebook import as_html
    from epifit.report.page import render
    from epifit.report.text import as_text

__all__ = ["ReportContext", "as_html", "as_text", "plot", "render", "render_index"]

# Each name is imported on first use, so that printing a fit does not wait for Matplotlib.
_MODULES = {
    "ReportContext": "context",
    "as_html": "notebook",
    "as_text": "text",
    "plot": "figures.registry",
    "render": "page",
    "render_index": "index",
}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(name)
