"""Bifurcation diagrams: the equilibria as one parameter varies, and the values at which they change."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from jaxtyping import Float

from epifit.analysis.array_types import Array, Rows, States
from epifit.analysis.draw_table import DrawTable
from epifit.analysis.equations.parameter_batch import ParameterBatch, upper_bound
from epifit.analysis.equations.stratified_batch import StratifiedBatch
from epifit.analysis.numerics.matrices import spread
from epifit.analysis.parameter_sets import read_set
from epifit.analysis.stability.equilibria import Equilibria, assess_stability, find_equilibria
from epifit.analysis.stability.regimes import REGIMES, classify
from epifit.analysis.summaries import vaccination
from epifit.analysis.summaries.text import named_states, state_columns
from epifit.errors import InputError, choose_from
from epifit.models.parameter_change import ParameterChange, affected_by, apply_changes

# For each equilibrium: whether it is endemic, whether it has carriers, and its unstable directions.
Signature = tuple[tuple[bool, bool, int], ...]
Varied = Callable[[Rows, Array], ParameterBatch]


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """A bifurcation diagram.

    Attributes
    ----------
    parameter : str
        The name of the parameter or quantity that varies.
    draw : int
        The draw whose other parameters are used.
    value : float
        That draw's own value of the parameter.
    branches : DataFrame
        A row for each equilibrium at each `value`. Rows with the same `branch` make one line.
    points : DataFrame
        The `kind` (fold, hopf or transcritical) and `value` of each bifurcation.
    regimes : DataFrame
        The proportion of draws in each regime when the parameter is set to each `value` in all of them.
    """

    parameter: str
    draw: int
    value: float
    branches: pd.DataFrame
    points: pd.DataFrame
    regimes: pd.DataFrame


@np.errstate(all="ignore")
def diagram(
    table: DrawTable, name: str | None, span: tuple[object, object] | None, draw: int | None
) -> Bifurcation:
    """Return the bifurcation diagram of one draw in the parameter `name`; see `Analysis.bifurcation`."""
    model = table.model
    choices = [*model.parameters, *(k for k, v in model.variables.items() if v.sets and k in table.values)]
    if name is None:
        name = model.file.vaccination_rate if table.vaccinates else (*model.transmission, *choices)[0]
    if name not in choices:
        raise InputError(f"{model.name} has no parameter {name!r}. {choose_from(str(name), choices)}")
    if draw is None:
        draw = _central_draw(table)
    elif not (isinstance(draw, int | np.integer) and 0 <= draw < table.size):
        raise InputError(f"There is no draw {draw!r}. Give a whole number from 0 to {table.size - 1}.")
    own = float(np.broadcast_to(table.values[name], table.size)[draw])
    low, high = _span(table, name, span, draw, own)
    varied = _varying(table, name)

    def at(values: Array) -> Equilibria:
        system = varied(np.full(len(values), draw), values).averaged()
        return assess_stability(system, *find_equilibria(system)[:2])

    grid = np.union1d(
        np.linspace(low, high, 301), np.geomspace(max(low, 1e-4 * high), high, 100) if low >= 0 else []
    )
    grid = grid[model.variables[name].allows(grid)]
    brackets = _changes(at, grid)
    # A fold turns too sharply for the even grid to draw.
    near = brackets[:, :1] + (high - low) * np.outer([-1, 1], np.geomspace(1e-6, 3e-3, 8)).ravel()
    values = np.union1d(np.r_[grid, near[(near > grid[0]) & (near < grid[-1])]], brackets)
    branches = _branches(table.system, values, at(values))
    points = _points(table.system, brackets, at(brackets.ravel()))
    return Bifurcation(name, int(draw), own, branches, points, _regimes(table, varied, grid))


def _central_draw(table: DrawTable) -> int:
    """Return the draw whose ranks are nearest the median, with more weight on thresholds than parameters."""
    thresholds = [name for name in ("R0", "R_phi", "carrier_growth") if name in table.columns]
    ranks = pd.DataFrame({name: table.column(name) for name in (*table.model.parameters, *thresholds)})
    distance = (ranks.rank(pct=True).fillna(0) - 0.5) ** 2
    return int((distance.sum(axis=1) + 4 * distance[thresholds].sum(axis=1)).to_numpy().argmin())


def _span(
    table: DrawTable, name: str, span: tuple[object, object] | None, draw: int, own: float
) -> tuple[float, float]:
    """Return the checked `span`, or by default a range that covers the draw's value and its thresholds."""
    model = table.model
    if span is not None:
        if np.asarray(span).shape != (2,):
            raise InputError(f"The span is {span!r}. Give the lowest and the highest value, as in (0, 0.5).")
        low, high = (float(read_set(model, {name: end})[name]) for end in span)
        if not low < high < math.inf:
            raise InputError(f"The span of {name} must be finite and increasing. Put the smaller end first.")
        return low, high
    candidates = [2 * own]
    if name == model.file.vaccination_rate and table.vaccinates:
        candidates = [1.2 * own, *(1.3 * table.column(k)[draw] for k in ("phi_critical", "phi_elimination"))]
        if not any(0 < mark < math.inf for mark in candidates[1:]):
            candidates.append(vaccination.default_rates(table, 2)[-1])
    elif name == model.file.carrier_control and "control_critical" in table.columns:
        candidates.append(1.3 * table.column("control_critical")[draw])
    elif name in (*model.transmission, "R0"):
        candidates.append(1.5 * own / table.column("R_phi")[draw])
    variable = model.variables[name]
    high = max((mark for mark in candidates if 0 < mark < math.inf), default=0.0)
    if not high:
        raise InputError(f"{name} is {own:g} in this draw, so no default range can be chosen. Give a span.")
    maximum = upper_bound(table.system, name)[draw] if name in model.parameters else variable.upper
    return max(variable.lower, 0.0), min(high, maximum)


def _varying(table: DrawTable, name: str) -> Varied:
    """Return a function that gives the selected draws with new values of the parameter or quantity `name`."""
    model = table.model
    affected = affected_by(model.variables, [name])
    changed = [parameter for parameter in model.parameters if parameter in affected]

    def varied(rows: Rows, values: Array) -> ParameterBatch:
        system = table.system.take(rows)
        if name in model.parameters:
            # A diagram in a parameter fixes every other one, including any that is `at_most` this one.
            return system.at(name, values)
        before = {k: v[rows] if np.ndim(v) else v for k, v in table.values.items()}
        after = apply_changes(model.variables, before, [ParameterChange("set", name, values)])
        for parameter in changed:
            system = system.at(parameter, after[parameter])
        return system

    return varied


def _signatures(found: Equilibria, size: int) -> list[Signature]:
    """Return the signature of each of `size` draws, which changes only at a bifurcation."""
    unstable = (found.eigenvalues.real > 0).sum(axis=1)
    candidates = list(
        zip(found.endemic.tolist(), found.with_carriers.tolist(), unstable.tolist(), strict=True)
    )
    ends = np.searchsorted(found.draw, np.arange(size + 1))
    return [tuple(candidates[ends[k] : ends[k + 1]]) for k in range(size)]


def _changes(at: Callable[[Array], Equilibria], grid: Array) -> Float[np.ndarray, "change 2"]:
    """Return narrow intervals of `grid` across which the equilibria change in number or stability."""
    points = grid[None, :]
    for _ in range(6):
        signatures = _signatures(at(points.ravel()), points.size)
        numbers = {signature: k for k, signature in enumerate(signatures)}
        codes = np.reshape([numbers[signature] for signature in signatures], points.shape)
        rows, cells = np.nonzero(codes[:, 1:] != codes[:, :-1])
        low, high = points[rows, cells], points[rows, cells + 1]
        if not 0 < len(low) < 100:
            break
        points = np.linspace(low, high, 17, axis=1)
    # Exactly on a threshold the equilibria look like neither side's; that is one change, not two.
    apart = np.r_[True, low[1:] - high[:-1] > 1e-7 * np.abs(high[:-1])][: len(low)]
    brackets = np.c_[low[apart], high[np.roll(apart, -1)]]
    # A zero at the end of the span switches flows off, which is no bifurcation.
    return brackets[(brackets[:, 0] > grid[0]) & (brackets[:, 1] < grid[-1])]


def _levels(system: ParameterBatch, states: States) -> dict[str, Array]:
    infected = states[:, system.layout.cases].sum(axis=1)
    return {"infected": infected, "prevalence": infected / states[:, system.layout.hosts].sum(axis=1)}


def _branches(system: ParameterBatch, values: Array, found: Equilibria) -> pd.DataFrame:
    """Return the table `Bifurcation.branches`, from the equilibria at each of `values`."""
    signatures = _signatures(found, len(values))
    segment = np.cumsum([0, *(a != b for a, b in pairwise(signatures))])
    rank = np.arange(len(found.draw)) - np.searchsorted(found.draw, found.draw)
    branch = np.unique(np.c_[segment[found.draw], rank], axis=0, return_inverse=True)[1].ravel()
    columns = {
        "value": values[found.draw],
        "branch": branch,
        "stable": found.stable,
        "endemic": found.endemic,
    }
    columns |= _levels(system, found.states)
    states = state_columns(named_states(system, found.states), columns)
    return pd.DataFrame(columns | states).sort_values(["branch", "value"], ignore_index=True)


def _points(system: ParameterBatch, brackets: Array, found: Equilibria) -> pd.DataFrame:
    """Return the table `Bifurcation.points`, from the equilibria at both ends of each bracket."""
    signatures = _signatures(found, brackets.size)
    # On the scale of each equilibrium's own eigenvalues, how near each is to the imaginary axis.
    nearness = np.abs(found.eigenvalues.real) / np.abs(found.eigenvalues).max(axis=1, keepdims=True)
    nearness[found.eigenvalues == 0] = np.inf
    levels = _levels(system, found.states)
    rows = []
    for k, bracket in enumerate(brackets):
        fewer, more = sorted((2 * k, 2 * k + 1), key=lambda side: len(signatures[side]))
        new = Counter(signatures[more]) - Counter(signatures[fewer])
        lost = Counter(signatures[fewer]) - Counter(signatures[more])
        changed = np.flatnonzero(found.draw == more)[[mark in new for mark in signatures[more]]]
        if not len(changed):
            continue
        # With strata, further eigenvalues cross 0 at a state that is already unstable, which is no threshold.
        if isinstance(system, StratifiedBatch) and lost and all(mark[-1] for mark in new + lost):
            continue
        row = changed[nearness[changed].min(axis=1).argmin()]
        crossing = found.eigenvalues[row, nearness[row].argmin()]
        # Otherwise an equilibrium came from infinity or the empty population, with no change of stability.
        if nearness[row].min() > 1e-3:
            continue
        if new.total() % 2 == 0 and not lost:
            kind = "fold"
        elif new.total() == lost.total() and abs(crossing.imag) > abs(crossing.real):
            kind = "hopf"
        elif lost:
            kind = "transcritical"
        else:
            continue
        rows.append((kind, bracket.mean(), *(level[row] for level in levels.values())))
    return pd.DataFrame(rows, columns=["kind", "value", *levels])


def _regimes(table: DrawTable, varied: Varied, grid: Array) -> pd.DataFrame:
    """Return the table `Bifurcation.regimes`, from an evenly spaced subset of the draws."""
    rows, values = (
        spread(table.size, 400 if table.system.is_cheap else 50),
        np.linspace(grid[0], grid[-1], 31),
    )
    regimes = classify(varied(np.tile(rows, len(values)), np.repeat(values, len(rows)))).regime
    proportions = {name: (regimes == name).reshape(len(values), -1).mean(axis=1) for name in REGIMES}
    return pd.DataFrame({"value": values} | proportions)
