"""What it takes: the vaccination rates and the carrier control at which each draw changes."""

import numpy as np

from epifit.analysis.equations.parameter_batch import ParameterBatch, upper_bound
from epifit.analysis.numerics.matrices import Array, Mask, Rows
from epifit.analysis.solvers.roots import fold, root_between
from epifit.analysis.stability import reproduction
from epifit.analysis.stability.equilibria import applicable
from epifit.analysis.stability.regimes import eliminated
from epifit.models.values import DAYS

# Multiples of the critical rate at which elimination is tried. A fold beyond the last counts as none.
_LADDER = np.array([0, 1 + 1e-8, 4, 100, 1e6])
_PRECISION = 1e-7


def _doses(system: ParameterBatch) -> Mask:
    return system.layout.marks(system.model.vaccination_flows)


def turnover(system: ParameterBatch) -> Array:
    """The rate at which the vaccinated are lost, which vaccination must outpace: its natural scale.

    The scale of a bounded parameter is its bound.
    """
    part, states = reproduction.threshold_state(system.averaged().vaccinating(0.0))
    protected = (system.layout.stoichiometry[_doses(system)] > 0).any(axis=0)
    rate = part.linearise(states).turnover[:, protected].max(axis=1, initial=0)
    most = system.maximum_vaccination
    return np.where(np.isfinite(most), most, np.where(rate > 0, rate, 1 / DAYS["year"]))


def _endless(system: ParameterBatch) -> Array:
    # A seasonal orbit is found through matrix exponentials, and a disease-free state without a formula by
    # Newton's method. Both lose the slow rates beside a fast one.
    return np.minimum(turnover(system) * (1e18 if system.quick else 1e7), system.maximum_vaccination)


def limit(system: ParameterBatch) -> Array:
    """R as the vaccination rate grows without bound, or at its bound if it has one."""
    rate, most = _endless(system), system.maximum_vaccination
    far, further = (
        reproduction.reproduction_number(system.vaccinating(np.minimum(k * rate, most))) for k in (1, 2)
    )
    # R approaches its limit as 1 / rate.
    floor = np.where(np.isfinite(far), 2 * further - far, far)
    return np.where(floor < 1e-3 * far, 0.0, floor)


def critical_rate(system: ParameterBatch) -> Array:
    """The rate past which R is below 1. In a closed population any rate gets there, so it has none."""
    if not system.model.file.vaccination_rate:
        return np.full(system.size, np.nan)
    high = _endless(system)
    start, end = (reproduction.excess(system.vaccinating(rate)) for rate in (0.0, high))
    rate = np.select([end >= 0, start <= 0], [np.inf, 0.0], np.nan)
    rows = np.flatnonzero((start > 0) & (end < 0) & ~system.closed)
    scale = turnover(system)
    # In most models R is linear in coverage, and this guess is the answer.
    guess = np.minimum(scale * start * (1 - end) / (-end * (1 - start)), high)[rows]
    if len(rows) and not system.seasonal:
        exact = np.abs(reproduction.excess(system.take(rows).vaccinating(guess))) < 2e-15
        rate[rows[exact]], rows = guess[exact], rows[~exact]

    def excess(x: Array, at: Rows) -> Array:
        return reproduction.excess(system.take(at).vaccinating(np.minimum(scale[at] * np.expm1(x), high[at])))

    tolerance = 1e-11 if system.seasonal else 1e-15
    for top in (np.minimum(3.0, np.log1p(high / scale)), np.log1p(high / scale)):
        rate[rows] = scale[rows] * np.expm1(
            root_between(excess, np.zeros(len(rows)), top[rows], rows, tolerance)
        )
        rows = rows[np.isnan(rate[rows])]
    return rate


def _ladder(system: ParameterBatch, critical: Array) -> Array:
    ladder = _LADDER[:, None] * np.where((critical > 0) & np.isfinite(critical), critical, turnover(system))
    # A fold lies where vaccination outpaces infection, which may be far quicker than birth and death.
    part, states = reproduction.threshold_state(system.averaged().vaccinating(0.0))
    quickest = np.abs(reproduction.next_generation(part, states)[1].diagonal(axis1=1, axis2=2)).max(axis=1)
    ladder[-1] = np.fmax(ladder[-1], 1e4 * quickest)
    return np.minimum(ladder, system.maximum_vaccination)


def elimination_rate(system: ParameterBatch, critical: Array) -> Array:
    """The rate past which the regime is elimination."""
    ladder = _ladder(system, critical)
    # Down the ladder, for as long as elimination holds.
    rung = np.full(system.size, len(ladder))
    # In a closed population with no critical rate, every rate gives elimination in the end.
    any_rate = np.isnan(critical) & system.closed
    rung[any_rate] = 1
    rows = np.flatnonzero(~np.isinf(critical) & ~any_rate)
    for k in reversed(range(len(ladder))):
        rows = rows if k else rows[~(critical[rows] > 0)]
        rows = rows[eliminated(system.take(rows).vaccinating(ladder[k, rows]))]
        rung[rows] = k
    rate = np.select(
        [rung == len(ladder), rung == 0, (critical > 0) & (rung == 1)], [np.inf, 0, critical], np.nan
    )
    rows = np.flatnonzero(np.isnan(rate) & ~np.isnan(critical))
    if len(rows):
        high = ladder[rung[rows], rows]
        low = np.where(rung[rows] > 1, ladder[rung[rows] - 1, rows], 1e-13 * high)
        rate[rows] = _edge(system.take(rows), low, high)
    return rate


def uneven(system: ParameterBatch, critical: Array, least: Array) -> Mask:
    """The draws in which a rate below `least`, the rate of elimination, also gives elimination."""
    found = np.zeros(system.size, dtype=bool)
    for rates in _ladder(system, critical)[:-1]:
        rows = np.flatnonzero((rates < least) & ~found)
        found[rows] = eliminated(system.take(rows).vaccinating(rates[rows]))
    return found


def _fold(system: ParameterBatch, low: Array) -> Array:
    """A guess at the rate, above `low`, at which the last endemic states meet and vanish."""
    guess = np.full(system.size, np.nan)
    steady = system.vaccinating(low)
    if system.seasonal:
        steady = reproduction.worst_season(steady)
        guess = critical_rate(steady)
        steady = steady.vaccinating(np.fmax(low, guess * _LADDER[1]))
    for branch in system.reduction.branches if system.reduction else ():
        if branch.unknown and len(rows := applicable(steady, branch)):
            name = str(system.model.file.vaccination_rate)
            guess[rows] = np.fmax(guess[rows], fold(steady.take(rows), branch, name))
    return guess


def _edge(system: ParameterBatch, low: Array, high: Array) -> Array:
    """Narrow each bracket to the rate at which elimination begins."""
    guess = _fold(system, low)
    for trial in (guess * (1 + _PRECISION / 3), guess * (1 - _PRECISION / 3)):
        rows = np.flatnonzero((low < trial) & (trial < high))
        good = eliminated(system.take(rows).vaccinating(trial[rows]))
        high[rows[good]], low[rows[~good]] = trial[rows[good]], trial[rows[~good]]
    while len(rows := np.flatnonzero(high > low * (1 + (_PRECISION if system.quick else 1e-5)))):
        # With few draws a call costs the same for several rates each as for one.
        cuts = int(np.clip((1024 if system.quick else 128) // len(rows), 1, 63))
        points = np.geomspace(low[rows], high[rows], cuts + 2)
        part = system.take(np.tile(rows, cuts)).vaccinating(points[1:-1].ravel())
        count = np.logical_and.accumulate(eliminated(part).reshape(cuts, -1)[::-1]).sum(axis=0)
        low[rows], high[rows] = (points[cuts - count + k, np.arange(len(rows))] for k in (0, 1))
    return high


def programme(system: ParameterBatch, rate: Array) -> tuple[Array, Array]:
    """A rate as the long-run share of susceptibles protected, and as doses a year, without disease."""
    finite = np.isfinite(rate)
    layout, mean = system.layout, system.averaged()
    vaccinating = mean.vaccinating(np.where(finite, rate, 0.0))

    def susceptible(part: ParameterBatch) -> Array:
        states = reproduction.threshold_state(part)[1]
        return states[:, layout.susceptible].sum(axis=1) / states[:, layout.hosts].sum(axis=1)

    coverage = 1 - susceptible(vaccinating) / susceptible(mean.vaccinating(0.0))
    states = reproduction.disease_free(vaccinating)
    doses = DAYS["year"] * system.stack(vaccinating.flows(states))[:, _doses(vaccinating)].sum(axis=1)
    doses[~(states >= 0).all(axis=1)] = np.nan
    return np.where(finite, coverage, rate), np.where(finite, doses, rate)


def critical_control(system: ParameterBatch) -> Array:
    """The value of the carrier-control parameter past which carriers cannot invade.

    Vectors need not die out for the disease to, so for them it is the value past which R is below 1.
    """
    name = system.model.file.carrier_control
    vectors = system.layout.has_vectors or not system.layout.carriers
    excess = reproduction.excess if vectors else reproduction.carrier_growth
    free, most = excess(system.at(name, 0.0)), upper_bound(system, name)
    value = np.where(free <= 0, 0.0, np.nan)
    rows = np.flatnonzero(free > 0)
    unit = np.ones(system.size) if vectors else free

    def growth(x: Array, at: Rows) -> Array:
        return excess(system.take(at).at(name, unit[at] * x)) / free[at]

    for top in (2.0, 1e3, 1e12):
        high = np.minimum(top, most / unit)[rows]
        value[rows] = unit[rows] * root_between(growth, np.zeros(len(rows)), high, rows, 1e-14)
        rows = rows[np.isnan(value[rows])]
    # Only where the most control is seen to fail is none enough.
    if len(rows):
        value[rows[~(growth(np.minimum(1e6, most / unit)[rows], rows) < 0)]] = np.inf
    return value
