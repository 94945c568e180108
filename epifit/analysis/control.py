"""What it takes: the vaccination rates and the carrier control at which each draw changes."""

import numpy as np

from epifit.analysis import reproduction
from epifit.analysis.matrices import Array, Mask, Rows
from epifit.analysis.regimes import eliminated
from epifit.analysis.roots import root_between
from epifit.analysis.system import System
from epifit.models.settings import DAYS

# Multiples of the critical rate at which elimination is tried. A fold beyond the last counts as none.
_LADDER = np.array([0, 1 + 1e-8, 4, 100, 1e6])
_PRECISION = 1e-8


def _doses(system: System) -> list[int]:
    name = system.model.file.vaccination_rate
    return [k for k, flow in enumerate(system.model.flows) if name in flow.rate.names]


def turnover(system: System) -> Array:
    """The rate at which the vaccinated are lost, which vaccination must outpace: its natural scale."""
    part, states = reproduction.threshold_state(system.averaged().vaccinating(0.0))
    protected = (system.layout.stoichiometry[_doses(system)] > 0).any(axis=0)
    rate = part.linearise(states).turnover[:, protected].max(axis=1, initial=0)
    return np.where(rate > 0, rate, 1 / DAYS["year"])


def _endless(system: System) -> Array:
    # A seasonal orbit is found through matrix exponentials, which lose the slow rates beside a fast one.
    return turnover(system) * (1e7 if system.seasonal else 1e18)


def limit(system: System) -> Array:
    """R as the vaccination rate grows without bound."""
    rate = _endless(system)
    far, further = (reproduction.reproduction_number(system.vaccinating(k * rate)) for k in (1, 2))
    # R approaches its limit as 1 / rate.
    floor = np.where(np.isfinite(far), 2 * further - far, far)
    return np.where(floor < 1e-3 * far, 0.0, floor)


def critical_rate(system: System) -> Array:
    """The rate past which R is below 1. In a closed population any rate gets there, so it has none."""
    if not system.model.file.vaccination_rate:
        return np.full(system.size, np.nan)
    high = _endless(system)
    start, end = (reproduction.excess(system.vaccinating(rate)) for rate in (0.0, high))
    rate = np.select([end >= 0, start <= 0], [np.inf, 0.0], np.nan)
    rows = np.flatnonzero((start > 0) & (end < 0) & ~system.closed)
    scale = turnover(system)

    def excess(x: Array, at: Rows) -> Array:
        return reproduction.excess(system.take(at).vaccinating(scale[at] * np.expm1(x)))

    tolerance = 1e-11 if system.seasonal else 1e-15
    for top in (np.full(system.size, 3.0), np.log1p(high / scale)):
        rate[rows] = scale[rows] * np.expm1(root_between(excess, 0.0 * rows, top[rows], rows, tolerance))
        rows = rows[np.isnan(rate[rows])]
    return rate


def elimination_rate(system: System, critical: Array) -> tuple[Array, Mask]:
    """The rate past which the regime is elimination, and the draws in which a lower rate also gives it."""
    crossing = (critical > 0) & np.isfinite(critical)
    ladder = _LADDER[:, None] * np.where(crossing, critical, turnover(system))
    works = np.array([eliminated(system.vaccinating(rates)) for rates in ladder])
    holds = np.logical_and.accumulate(works[::-1])[::-1]
    rung = holds.argmax(axis=0)
    rate = np.select([~holds[-1], rung == 0, crossing & (rung == 1)], [np.inf, 0.0, critical], np.nan)
    undefined = np.isnan(critical) & (system.closed | holds[-1]) & (rung > 0)
    rows = np.flatnonzero(np.isnan(rate) & ~undefined)
    high = np.log(ladder[rung[rows], rows])
    low = np.where(rung[rows] > 1, np.log(ladder[rung[rows] - 1, rows]), high - 30)
    while len(rows):
        # With few draws a call costs the same for several rates each as for one.
        cuts = int(np.clip((1024 if system.reduction else 128) // len(rows), 1, 31))
        points = np.linspace(low, high, cuts + 2)
        trial = system.take(np.tile(rows, cuts)).vaccinating(np.exp(points[1:-1]).ravel())
        good = np.logical_and.accumulate(eliminated(trial).reshape(cuts, -1)[::-1]).sum(axis=0)
        low, high = (points[cuts - good + k, np.arange(len(rows))] for k in (0, 1))
        rate[rows] = np.exp(high)
        wide = high - low > _PRECISION
        rows, low, high = rows[wide], low[wide], high[wide]
    return rate, (works & ~holds).any(axis=0)


def programme(system: System, rate: Array) -> tuple[Array, Array]:
    """A rate as the long-run share of susceptibles protected, and as doses a year, without disease."""
    finite = np.isfinite(rate)
    layout, mean = system.layout, system.averaged()
    vaccinating = mean.vaccinating(np.where(finite, rate, 0.0))

    def susceptible(part: System) -> Array:
        states = reproduction.threshold_state(part)[1]
        return states[:, layout.susceptible].sum(axis=1) / states[:, layout.hosts].sum(axis=1)

    coverage = 1 - susceptible(vaccinating) / susceptible(mean.vaccinating(0.0))
    states = reproduction.disease_free(vaccinating)
    doses = DAYS["year"] * system.stack(vaccinating.flows(states))[:, _doses(system)].sum(axis=1)
    doses[~(states >= 0).all(axis=1)] = np.nan
    return np.where(finite, coverage, rate), np.where(finite, doses, rate)


def critical_control(system: System) -> Array:
    """The value of the carrier-control parameter past which carriers cannot invade."""
    name = system.model.file.carrier_control
    free = reproduction.carrier_growth(system.at(name, 0.0))
    value = np.where(free <= 0, 0.0, np.nan)
    rows = np.flatnonzero(free > 0)

    def growth(x: Array, at: Rows) -> Array:
        return reproduction.carrier_growth(system.take(at).at(name, free[at] * x)) / free[at]

    for top in (2.0, 1e12):
        value[rows] = free[rows] * root_between(growth, 0.0 * rows, np.full(len(rows), top), rows, 1e-14)
        rows = rows[np.isnan(value[rows])]
    value[rows] = np.inf
    return value
