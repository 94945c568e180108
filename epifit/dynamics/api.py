"""`epifit.solve`: a model's trajectory as a differentiable JAX function of its parameters."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from numbers import Integral, Real
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from epifit.dynamics.autodiff import with_forward_mode, with_reverse_mode
from epifit.dynamics.known_values import KnownValues
from epifit.dynamics.solver import Solver
from epifit.dynamics.vector_field import Change, VectorField, all_infections
from epifit.errors import InputError, choose_from
from epifit.models import Model, Structure, builtin_names, load_structure
from epifit.models.expressions import parse_expression
from epifit.models.values import Fixed
from epifit.models.variables import Variable

_Inputs: TypeAlias = tuple[dict[str, Float[Array, ""]], Float[Array, " time"]]
_Outputs: TypeAlias = tuple[Float[Array, "time state"], Float[Array, " time"]]

_METHODS = ("explicit", "implicit")
# A factor on every rate. No name in a model can begin with an underscore.
_TIME_SCALE = "_time_scale"
# In days. The solver takes a step much shorter than this as a sign of failure.
_MIN_WIDTH = 1e-6


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `epifit.solve`. It is a JAX pytree, so `jax.vmap` adds a leading axis to every array.

    Attributes
    ----------
    states : dict of str to Array
        The value of each state at each time, by the state's name, with shape (time,).
    incidence : Array
        The number of people infected since the previous time, imports included, with shape (time,). The first
        is the number since time 0.
    solved : Array
        A Boolean scalar. If it is false, all of `states` and `incidence` are NaN.
    """

    states: dict[str, Float[Array, " time"]]
    incidence: Float[Array, " time"]
    solved: Bool[Array, ""]


def solve(
    model: str | os.PathLike[str] | Model,
    parameters: Mapping[str, ArrayLike | str],
    times: ArrayLike | Sequence[float],
    *,
    population: ArrayLike | str | None = None,
    method: Literal["explicit", "implicit"] = "explicit",
    rtol: float = 1e-8,
    atol: float = 1e-11,
    max_steps: int | None = None,
    forward_mode: bool = False,
) -> Solution:
    """Return a model's states and incidence as JAX arrays.

    It works under `jax.jit`, `jax.grad`, `jax.hessian` and `jax.vmap`, with respect to `parameters`, `times`
    and `population`. The other arguments must not be traced.

    It always computes in float64, and `from epifit import solve` turns on JAX's float64. If that setting is
    off, the inputs and results are rounded to float32, as for any JAX function.

    Parameters
    ----------
    model : str, path or Model
        A built-in model's name, a model file, or a `Model`.
    parameters : mapping
        Scalar values of parameters, of quantities such as R0, of initial states such as `initial_I`, and of
        `imports`. Rates are per day, unless they are text with a unit, such as "0.2 / year". Defaults are as
        in `simulate`: one person is infected at time 0, and a rate whose default is a prior needs a value.
    times : array_like
        The days at which to return the solution, with shape (time,), from 0 upwards and in order. The initial
        states apply at time 0, whether or not it is among them.
    population : float, optional
        The number of people at time 0. It may be in `parameters` instead, or be left out when `parameters`
        has the initial states.
    method : {"explicit", "implicit"}
        Tsitouras's Runge-Kutta method of order 5, or Kvaerno's for stiff models.
    rtol, atol : float
        The relative and absolute error allowed in each step. `atol` is in the states' units.
    max_steps : int, optional
        The solve fails after this many steps, rejected ones included. The default is 5,000 plus two for
        each time.
    forward_mode : bool
        Support `jax.jvp` and `jax.jacfwd`, in place of `jax.grad`, `jax.jacrev` and `jax.hessian`.

    Returns
    -------
    Solution
        `states` is a dictionary of arrays by name. `incidence` is the number of people infected since the
        previous time, or since time 0. Every array has shape (time,). If the solver fails or a traced value
        is invalid, the scalar `solved` is false, and the arrays and their derivatives are NaN.

    Raises
    ------
    InputError
        If a name is unknown, a value is missing, or a value that is not traced is invalid.

    Examples
    --------
    >>> def attack_rate(R0):
    ...     solution = solve("sir", {"R0": R0, "infectious_period": "4 days"}, [300.0], population=1e6)
    ...     return solution.incidence[0] / 1e6
    >>> [round(float(x), 3) for x in jax.value_and_grad(attack_rate)(2.0)]
    [0.797, 0.273]
    """
    structure = (
        _builtin(model) if isinstance(model, str) and model in builtin_names() else load_structure(model)
    )
    if not hasattr(parameters, "items"):
        raise InputError('Give the parameters by name, as in {"R0": 2, "infectious_period": "5 days"}.')
    given = dict(parameters.items())
    if population is not None:
        if "population" in given:
            raise InputError("The population is both in the parameters and a keyword. Remove one of them.")
        given["population"] = population
    names = tuple(sorted(given, key=str))
    known = _known_values(structure, names)
    values = {name: _read_value(known.variables[name], value) for name, value in given.items()}
    known.check({name: value for name, value in values.items() if isinstance(value, np.float64)})
    days = _read_times(times)
    solver = _read_solver(method, rtol, atol, 5000 + 2 * len(days) if max_steps is None else max_steps)
    return _compiled(structure, names, solver, bool(forward_mode))(values, days)


_builtin = cache(load_structure)
_known_values = lru_cache(maxsize=64)(KnownValues)


def _read_value(variable: Variable, value: object) -> np.float64 | Tracer:
    """Return a traced scalar unchanged, and any other value checked and converted to days."""
    name = variable.name
    if type(value).__module__.startswith("pytensor"):
        raise InputError(
            f"{name} is a PyTensor variable. In a PyMC model, call epifit.solve inside a function that is "
            "decorated with pytensor.wrap_jax."
        )
    if isinstance(value, list | tuple) or getattr(value, "shape", None):
        raise InputError(f"{name} must be a single number. To solve for many values, use jax.vmap.")
    if isinstance(value, Tracer):
        _check_real(name, value)
        return value
    setting = variable.read(value.item() if isinstance(value, Array | np.ndarray | np.generic) else value)
    if not isinstance(setting, Fixed):
        raise InputError(f"{name} = {value!r} is a prior, but solve needs a value. Give a number.")
    return np.float64(setting.value)


def _check_real(name: str, value: np.ndarray | Array) -> None:
    if not (jnp.issubdtype(value.dtype, jnp.floating) or value.dtype.kind in "iu"):
        raise InputError(
            f"{name} has the type {value.dtype}. Give real numbers, with days as the unit of time."
        )


def _read_times(times: ArrayLike | Sequence[float]) -> Float[np.ndarray, " time"] | Float[Array, " time"]:
    """Return the times as a vector. Their values are checked here unless they are traced."""
    traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(times))
    try:
        days = jnp.asarray(times) if traced else np.asarray(times)
    except (TypeError, ValueError):
        raise InputError(
            "times is not an array of numbers. Give a list of days, as in [7, 14, 21]."
        ) from None
    _check_real("times", days)
    if days.ndim != 1 or not days.size:
        raise InputError(f"times has the shape {days.shape}. Give a list of days, as in [7, 14, 21].")
    if traced:
        return days
    days = np.asarray(days, np.float64)
    for index in np.flatnonzero(~np.isfinite(days) | (days < np.append(0.0, days[:-1])))[:1]:
        raise InputError(f"times[{index}] is {days[index]:g}. Give finite days, from 0 upwards and in order.")
    return days


def _read_solver(method: Literal["explicit", "implicit"], rtol: float, atol: float, max_steps: int) -> Solver:
    if method not in _METHODS:
        raise InputError(f"There is no method {method!r}. {choose_from(str(method), _METHODS)}")
    for name, value, kind, low, high in (
        ("rtol", rtol, Real, 1e-14, 1e-2),
        ("atol", atol, Real, 1e-300, 1),
        ("max_steps", max_steps, Integral, 1, 10_000_000),
    ):
        if isinstance(value, bool) or not isinstance(value, kind) or not low <= value <= high:
            number = "whole number" if kind is Integral else "number"
            raise InputError(
                f"{name} is {value!r}. Give a {number} from {low:,} to {high:,} that is not traced."
            )
    return Solver(method, float(rtol), float(atol), int(max_steps))


@lru_cache(maxsize=64)
def _compiled(
    structure: Structure, names: tuple[str, ...], solver: Solver, forward_mode: bool
) -> Callable[..., Solution]:
    """Return the jitted function of the given values and the times, which later calls reuse."""
    known = _known_values(structure, names)
    field = _scaled_field(structure, known.variables)

    def trajectory(inputs: _Inputs) -> tuple[_Outputs, Bool[Array, ""]]:
        given, times = jax.tree.map(lambda x: x.astype(np.float64), inputs)
        values, intervals = known.derive(given, jnp), jnp.diff(times, prepend=0.0)
        valid = known.valid(values) & jnp.all(jnp.isfinite(intervals) & (intervals >= 0))
        # The solver needs positive widths and does not differentiate them. So each interval is integrated
        # over a constant width, with all rates scaled by interval / width, which is 1 unless it is tiny.
        widths = lax.stop_gradient(jnp.where(valid & (intervals > _MIN_WIDTH), intervals, 1.0))
        scale = jnp.where(valid, intervals / widths, 0.0)[:, None]
        initial = jnp.asarray([values[name] for name in structure.initials], float)
        path = field.solve({**values, _TIME_SCALE: 1.0}, initial, [scale, scale], widths, solver)
        # A state that is negative by more than the tolerance explains could go on to grow in that direction.
        solved = valid & path.solved & (path.states.min() > -1e-9 - 1e3 * solver.atol)
        # `jnp.maximum` would halve the derivative of a state that is exactly 0.
        states, incidence = (jnp.where(x < 0, 0.0, x) for x in (path.states, path.totals[:, 0]))
        # The caller's precision is float32 if JAX's float64 is turned off outside this function.
        return (states.astype(inputs[1].dtype), incidence.astype(inputs[1].dtype)), solved

    differentiable = (with_forward_mode if forward_mode else with_reverse_mode)(trajectory)

    @jax.jit
    def epifit_solve(given: dict[str, Array], times: Array) -> Solution:
        (states, incidence), solved = differentiable(jax.tree.map(lambda x: x.astype(float), (given, times)))
        return Solution(dict(zip(structure.states, states.T, strict=True)), incidence, solved)

    return epifit_solve


def _scaled_field(structure: Structure, variables: Mapping[str, Variable]) -> VectorField:
    """Return a field that counts infections. Its two inputs scale the model's flows and the imports."""
    product = parse_expression(f"{_TIME_SCALE} * _rate", where="solve")
    flows = tuple(replace(flow, rate=product.substitute({"_rate": flow.rate})) for flow in structure.flows)
    return VectorField(
        replace(structure, flows=flows),
        {**variables, _TIME_SCALE: Variable(_TIME_SCALE, "parameter")},
        changes=(Change("scale", (_TIME_SCALE,)), Change("scale", ("imports",))),
        accumulators=(all_infections(structure),),
    )
