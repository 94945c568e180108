"""Equilibria as one parameter varies, and the values at which they change."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from epifit.analysis.draw_table import DrawTable
from epifit.analysis.equations.parameter_batch import ParameterBatch, upper_bound
from epifit.analysis.numerics.matrices import Array, Rows, spread
from epifit.analysis.parameter_sets import read_set
from epifit.analysis.stability.equilibria import Equilibria, examine, locate
from epifit.analysis.stability.regimes import REGIMES, classify
from epifit.analysis.summaries import vaccination
from epifit.analysis.summaries.text import renamed
from epifit.errors import InputError, choose_from

# For each equilibrium: whether it is endemic, whether it has carriers, and its unstable directions.
Signature = tuple[tuple[bool, bool, int], ...]
Varied = Callable[[Rows, Array], ParameterBatch]


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """A bifurcation diagram.

    Attributes
    ----------
    parameter : str
        What varies.
    draw : int
        The draw whose other parameters are held.
    value : float
        That draw's own value of the parameter.
    branches : DataFrame
        A row for each equilibrium at each `value`. Rows with the same `branch` make one line.
    points : DataFrame
        The `kind` (fold, hopf or transcritical) and `value` of each bifurcation.
    regimes : DataFrame
        The share of draws in each regime, when all are given each `value`.
    """

    parameter: str
    draw: int
    value: float
    branches: pd.DataFrame
    points: pd.DataFrame
    regimes: pd.DataFrame


@np.errstate(all="ignore")
def diagram(table: DrawTable, name: str | None, span: Any, draw: int | None) -> Bifurcation:
    model = table.model
    choices = [*model.parameters, *(k for k, v in model.variables.items() if v.sets and k in table.values)]
    if name is None:
        name = model.file.vaccination_rate if table.vaccinates else (*model.transmission, *choices)[0]
    if name not in choices:
        raise InputError(f"{model.name} has no parameter {name!r}. {choose_from(str(name), choices)}")
    if draw is None:
        draw = _central(table)
    elif not (isinstance(draw, int | np.integer) and 0 <= draw < table.size):
        raise InputError(f"There is no draw {draw!r}. Give a whole number from 0 to {table.size - 1}.")
    own = float(np.broadcast_to(table.values[name], table.size)[draw])
    low, high = _span(table, name, span, draw, own)
    varied = _varying(table, name)

    def at(values: Array) -> Equilibria:
        system = varied(np.full(len(values), draw), values).averaged()
        return examine(system, *locate(system)[:2])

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


def _central(table: DrawTable) -> int:
    """The draw nearest the median of every parameter, and above all of the thresholds."""
    thresholds = [name for name in ("R0", "R_phi", "carrier_growth") if name in table.columns]
    ranks = pd.DataFrame({name: table.column(name) for name in (*table.model.parameters, *thresholds)})
    distance = (ranks.rank(pct=True).fillna(0) - 0.5) ** 2
    return int((distance.sum(axis=1) + 4 * distance[thresholds].sum(axis=1)).to_numpy().argmin())


def _span(table: DrawTable, name: str, span: Any, draw: int, own: float) -> tuple[float, float]:
    model = table.model
    if span is not None:
        if np.shape(span) != (2,):
            raise InputError(f"The span is {span!r}. Give the lowest and the highest value, as in (0, 0.5).")
        low, high = (float(read_set(model, {name: end})[name]) for end in span)
        if not low < high < math.inf:
            raise InputError(f"The span of {name} must be finite and rise. Put the smaller end first.")
        return low, high
    marks = [2 * own]
    if name == model.file.vaccination_rate and table.vaccinates:
        marks = [1.2 * own, *(1.3 * table.column(k)[draw] for k in ("phi_critical", "phi_elimination"))]
        if not any(0 < mark < math.inf for mark in marks[1:]):
            marks.append(vaccination.default_rates(table, 2)[-1])
    elif name == model.file.carrier_control and "control_critical" in table.columns:
        marks.append(1.3 * table.column("control_critical")[draw])
    elif name in (*model.transmission, "R0"):
        marks.append(1.5 * own / table.column("R_phi")[draw])
    variable = model.variables[name]
    high = max((mark for mark in marks if 0 < mark < math.inf), default=0.0)
    if not high:
        raise InputError(f"{name} is {own:g} in this draw, which suggests no scale. Give a span.")
    most = upper_bound(table.system, name)[draw] if name in model.parameters else variable.upper
    return max(variable.lower, 0.0), min(high, most)


def _varying(table: DrawTable, name: str) -> Varied:
    """Some draws with other values of `name`. A quantity moves the parameters that follow from it."""
    model = table.model

    def varied(rows: Rows, values: Array) -> ParameterBatch:
        system = table.system.take(rows)
        if name in model.parameters:
            return system.at(name, values)
        known = {k: v[rows] if np.ndim(v) else v for k, v in table.values.items()} | {name: values}
        for parameter in model.parameters:
            if (formula := model.variables[parameter].formula) and name in formula.names:
                system = system.at(parameter, formula(known))
        # The other quantities are held, so a parameter that is a share of a moved one moves with it.
        for parameter in model.parameters:
            ceiling = model.variables[parameter].at_most
            if ceiling and not np.array_equal(system[ceiling], np.broadcast_to(known[ceiling], len(rows))):
                system = system.at(parameter, system[parameter] * system[ceiling] / known[ceiling])
        return system

    return varied


def _signatures(found: Equilibria, size: int) -> list[Signature]:
    rising = (found.eigenvalues.real > 0).sum(axis=1)
    marks = list(zip(found.endemic.tolist(), found.infested.tolist(), rising.tolist(), strict=True))
    ends = np.searchsorted(found.draw, np.arange(size + 1))
    return [tuple(marks[ends[k] : ends[k + 1]]) for k in range(size)]


def _changes(at: Callable[[Array], Equilibria], grid: Array) -> Array:
    """Narrow brackets, a row each, across which the equilibria change in number or stability."""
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


def _levels(system: ParameterBatch, states: Array) -> dict[str, Array]:
    infected = states[:, system.layout.cases].sum(axis=1)
    return {"infected": infected, "prevalence": infected / states[:, system.layout.hosts].sum(axis=1)}


def _branches(system: ParameterBatch, values: Array, found: Equilibria) -> pd.DataFrame:
    signatures = _signatures(found, len(values))
    stretch = np.cumsum([0, *(a != b for a, b in pairwise(signatures))])
    rank = np.arange(len(found.draw)) - np.searchsorted(found.draw, found.draw)
    branch = np.unique(np.c_[stretch[found.draw], rank], axis=0, return_inverse=True)[1].ravel()
    columns = {
        "value": values[found.draw],
        "branch": branch,
        "stable": found.stable,
        "endemic": found.endemic,
    }
    columns |= _levels(system, found.states)
    states = renamed(dict(zip(system.model.states, found.states.T, strict=True)), columns)
    return pd.DataFrame(columns | states).sort_values(["branch", "value"], ignore_index=True)


def _points(system: ParameterBatch, brackets: Array, found: Equilibria) -> pd.DataFrame:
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
    rows, values = (
        spread(table.size, 400 if table.system.quick else 50),
        np.linspace(grid[0], grid[-1], 31),
    )
    regimes = classify(varied(np.tile(rows, len(values)), np.repeat(values, len(rows)))).regime
    shares = {name: (regimes == name).reshape(len(values), -1).mean(axis=1) for name in REGIMES}
    return pd.DataFrame({"value": values} | shares)
