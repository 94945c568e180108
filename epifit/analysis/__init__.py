"""Reproduction numbers, equilibria and regimes of parameter sets, and their probabilities over draws."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epifit.analysis.api import analyse_values, analyze
    from epifit.analysis.probability import Probability
    from epifit.analysis.result import Analysis
    from epifit.analysis.stability.regimes import REGIMES

__all__ = ["REGIMES", "Analysis", "Probability", "analyse_values", "analyze"]

# Imported on first use, so that importing one module of this package does not load all the others.
_MODULES = dict(zip(__all__, ("stability.regimes", "result", "probability", "api", "api"), strict=True))


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
