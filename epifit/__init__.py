"""Fit epidemic ODE models to surveillance data, and say how likely elimination is."""

import sys
import warnings
from importlib import import_module
from typing import TYPE_CHECKING

from epifit import environment

if TYPE_CHECKING:
    from epifit.analysis import Analysis
    from epifit.dynamics.api import solve
    from epifit.errors import InputError
    from epifit.models import Model
    from epifit.report import plot
    from epifit.surveillance import Cases, read_cases
    from epifit.workflow.analysis import analyze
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
    "solve",
]

# Imported on first use, so that commands which need neither JAX nor PyMC answer at once.
_MODULES = {
    "Analysis": "analysis",
    "analyze": "workflow.analysis",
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
    "solve": "dynamics.api",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'epifit' has no attribute {name!r}")
    if name == "solve" and "epifit.dynamics" not in sys.modules:
        _import_dynamics()
    return getattr(import_module(f"epifit.{_MODULES[name]}"), name)


def _import_dynamics() -> None:
    """Import `epifit.dynamics`, which turns on JAX's float64, but keep float32 if a trace is using it.

    `solve` is often first looked up inside `jax.jit`, and a function that began to be traced in float32
    cannot be run once float64 is on.
    """
    import jax
    from jax.extend.core import get_opaque_trace_state

    with jax.core.eval_context():
        outside_any_trace = get_opaque_trace_state()
    tracing_in_float32 = get_opaque_trace_state() != outside_any_trace and not jax.config.read(
        "jax_enable_x64"
    )
    import_module("epifit.dynamics")
    if tracing_in_float32:
        jax.config.update("jax_enable_x64", False)
        warnings.warn(
            "epifit.solve was first used inside a JAX transformation, which is too late to turn on float64. "
            "It computes in float64, but its inputs and results are rounded to float32. To avoid that, put "
            '`from epifit import solve` or `jax.config.update("jax_enable_x64", True)` with your imports.',
            RuntimeWarning,
            stacklevel=3,
        )


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
