"""Fit epidemic ODE models to surveillance data, and say how likely elimination is."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from epifit import environment

if TYPE_CHECKING:
    from epifit.analysis import Analysis, analyze
    from epifit.errors import InputError
    from epifit.models import Model
    from epifit.report import plot
    from epifit.surveillance import Cases, read_cases
    from epifit.workflow.api import build, fit, run
    from epifit.workflow.batch.backtest import backtest
    from epifit.workflow.fit import Fit, load
    from epifit.workflow.simulation import simulate

environment.prepare()

__version__ = "0.2.0"
__all__ = [
    "Analysis",
    "Cases",
    "Fit",
    "InputError",
    "Model",
    "analyze",
    "backtest",
    "build",
    "fit",
    "load",
    "plot",
    "read_cases",
    "run",
    "simulate",
]

# Imported on first use, so that commands which need neither JAX nor PyMC answer at once.
_HOMES = {
    "Analysis": "analysis",
    "analyze": "analysis",
    "InputError": "errors",
    "Model": "models",
    "Cases": "surveillance",
    "read_cases": "surveillance",
    "plot": "report",
    "backtest": "workflow.batch.backtest",
    "build": "workflow.api",
    "fit": "workflow.api",
    "run": "workflow.api",
    "Fit": "workflow.fit",
    "load": "workflow.fit",
    "simulate": "workflow.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epifit' has no attribute {name!r}")
    return getattr(import_module(f"epifit.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
