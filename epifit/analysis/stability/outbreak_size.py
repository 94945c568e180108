"""The final size of an outbreak in a closed population with strata."""

import numpy as np
from scipy.integrate import RK45

from epifit.analysis.array_types import Array, Mask, PerDraw, Rows, States
from epifit.analysis.equations.stratified_batch import StratifiedBatch
from epifit.analysis.solvers.rosenbrock import integrate, with_trace_amounts
from epifit.analysis.stability.limit_cycles import mean_between

_TOLERANCE = 1e-6
_EXPLICIT_STEPS = 800
# An outbreak is over when those still infected are this proportion of those who ever were.
_OVER = 1e-9


def outbreak_size(system: StratifiedBatch) -> PerDraw:
    """Return the proportion of the people who are ever infected, including the initial cases.

    An outbreak is seldom stiff, so explicit steps, which need no Jacobian, finish nearly every draw.
    """
    layout, start = system.layout, system.start.copy()
    unseeded = ~start[:, layout.infected].any(axis=1)
    start[unseeded] = with_trace_amounts(system, start, layout.carriers)[unseeded]
    ends, over = _explicit(system, np.c_[start, start[:, layout.cases].sum(axis=1)])
    if not over.all():
        ends[~over, -1] = _implicit(system.take(~over), ends[~over, :-1], ends[~over, -1])
    return ends[:, -1] / system["population"]


def _change(system: StratifiedBatch, states: States) -> Array:
    """Return the derivative of each state, followed by the infections a day."""
    parts = system.arrays.parts(states)
    table = system.arrays.table(parts, system.arrays.rates(parts))
    infections = sum(table[:, flow.columns].sum(axis=1) for flow in system.strata.flows if flow.infection)
    change = (table @ system.region_layout.stoichiometry).reshape(states.shape)
    return np.c_[change, np.reshape(infections, (system.size, -1)).sum(axis=1)]


def _explicit(system: StratifiedBatch, states: Array) -> tuple[Array, Mask]:
    """Return the states and the infections so far, and which outbreaks are over, by Dormand-Prince steps.

    SciPy's own integrator would give every draw the same steps.
    """
    layout, rows, over = system.layout, np.arange(system.size), np.zeros(system.size, dtype=bool)
    step = 0.1 / np.maximum(system.exit_rates(states[:, :-1]).max(axis=1), 1e-3)
    slopes, part = np.zeros((len(RK45.E), *states.shape)), system
    units = np.c_[system.sizes, system["population"]] / system["population"][:, None]
    slopes[0] = _change(system, states[:, :-1])
    for _ in range(_EXPLICIT_STEPS):
        x, h = states[rows], step[rows, None]
        for k, weights in enumerate([*RK45.A[1:], RK45.B], 1):
            moved = x + h * np.tensordot(weights[:k], slopes[:k], 1)
            slopes[k] = _change(part, moved[:, :-1])
        # The people in any state need only be right beside the number who have been infected.
        scale = np.abs(moved) + np.abs(moved[:, -1:]) * units[rows] / 100
        error = np.abs(h * np.tensordot(RK45.E, slopes, 1) / scale).max(axis=1) / _TOLERANCE
        good = error <= 1
        states[rows[good]], slopes[0, good] = moved[good], slopes[-1, good]
        step[rows] *= np.clip(0.85 * np.nan_to_num(error, nan=1e9) ** -0.2, 0.1, 5)
        # Infections still to come by way of a reservoir show in the incidence.
        left = np.abs(moved[:, layout.cases].sum(axis=1)) + np.abs(slopes[-1, :, -1]) * h[:, 0]
        over[rows] = good & (left < _OVER * moved[:, -1])
        if over[rows].any():
            slopes, rows = slopes[:, ~over[rows]], rows[~over[rows]]
            if not len(rows):
                break
            part = system.take(rows)
    return states, over


def _implicit(system: StratifiedBatch, states: States, infected: PerDraw) -> PerDraw:
    """Return how many are ever infected, from `states` at which `infected` have been; NaN on failure."""
    states = with_trace_amounts(system, states, system.layout.carriers, 1e-30)
    last, elapsed = _change(system, states)[:, -1], np.zeros(system.size)

    def over(rows: Rows, now: States, days: PerDraw) -> Mask:
        incidence = _change(system.take(rows), now)[:, -1]
        infected[rows] += mean_between(last[rows], incidence) * (days - elapsed[rows])
        last[rows], elapsed[rows] = incidence, days
        # An infection that nobody recovers from never ends, but stops spreading.
        return np.asarray((now[:, system.layout.cases].sum(axis=1) < _OVER * infected[rows]) | (days > 1e9))

    finished = integrate(system, states, over, tolerance=_TOLERANCE, steps=2000)[1]
    return np.where(finished, infected, np.nan)
