"""The vaccination rate and the carrier control that each draw needs for R below 1 and for elimination."""

import numpy as np
from jaxtyping import Float

from epifit.analysis.array_types import Array, Mask, PerDraw, Rows
from epifit.analysis.equations.parameter_batch import ParameterBatch, upper_bound
from epifit.analysis.equations.stratified_batch import StratifiedBatch
from epifit.analysis.solvers.roots import fold, root_between
from epifit.analysis.stability import reproduction
from epifit.analysis.stability.equilibria import applicable_rows
from epifit.analysis.stability.regimes import eliminated
from epifit.models.values import DAYS
from epifit.models.variables import EFFICACY

# Multiples of the critical rate at which elimination is tested. If the last fails, no rate counts as enough.
_RATE_MULTIPLES = np.array([0, 1 + 1e-8, 4, 100, 1e6])
_PRECISION = 1e-7


def _vaccination_flows(system: ParameterBatch) -> Mask:
    return system.layout.flow_mask(system.model.vaccination_flows)


def vaccination_scale(system: ParameterBatch) -> PerDraw:
    """Return a natural scale for the vaccination parameter, per day.

    For a rate, this is the rate at which vaccinated people die or lose protection. For a bounded parameter,
    it is the upper bound.
    """
    part, states = reproduction.threshold_state(system.averaged().vaccinating(0.0))
    protected = (system.layout.stoichiometry[_vaccination_flows(system)] > 0).any(axis=0)
    turnover = (
        part.exit_rates(states) if isinstance(part, StratifiedBatch) else part.linearise(states).turnover
    )
    rate = turnover[:, protected].max(axis=1, initial=0)
    maximum = system.maximum_vaccination
    return np.where(np.isfinite(maximum), maximum, np.where(rate > 0, rate, 1 / DAYS["year"]))


def _unlimited_rate(system: ParameterBatch) -> PerDraw:
    """Return a vaccination rate per day that is high enough to stand for an unlimited one."""
    # A seasonal orbit is found through matrix exponentials, and a disease-free state without a formula by
    # Newton's method. Both lose the slow rates to rounding if one rate is far larger.
    return np.minimum(
        vaccination_scale(system) * (1e18 if system.is_cheap else 1e7), system.maximum_vaccination
    )


def limiting_reproduction_number(system: ParameterBatch) -> PerDraw:
    """Return the limit of R as the vaccination rate grows, or R at the parameter's upper bound."""
    rate, maximum = _unlimited_rate(system), system.maximum_vaccination
    far, further = (
        reproduction.reproduction_number(system.vaccinating(np.minimum(k * rate, maximum))) for k in (1, 2)
    )
    # R approaches its limit as 1 / rate.
    floor = np.where(np.isfinite(far), 2 * further - far, far)
    return np.where(floor < 1e-3 * far, 0.0, floor)


def critical_rate(system: ParameterBatch) -> PerDraw:
    """Return the vaccination rate per day above which R is below 1.

    The rate is 0 if R is below 1 already, and infinite if no rate is enough. It is NaN in a model without
    vaccination, and in a closed population, where any positive rate is enough in the end.
    """
    if not system.model.file.vaccination_rate:
        return np.full(system.size, np.nan)
    high = _unlimited_rate(system)
    start, end = (reproduction.excess(system.vaccinating(rate)) for rate in (0.0, high))
    rate = np.select([end >= 0, start <= 0], [np.inf, 0.0], np.nan)
    rows = np.flatnonzero((start > 0) & (end < 0) & ~system.closed)
    scale = vaccination_scale(system)
    # In most models R is linear in coverage, and this guess is the answer.
    guess = np.minimum(scale * start * (1 - end) / (-end * (1 - start)), high)[rows]
    if len(rows) and not system.seasonal:
        exact = np.abs(reproduction.excess(system.take(rows).vaccinating(guess))) < 2e-15
        rate[rows[exact]], rows = guess[exact], rows[~exact]

    def excess(x: Array, at: Rows) -> Array:
        return reproduction.excess(system.take(at).vaccinating(np.minimum(scale[at] * np.expm1(x), high[at])))

    tolerance = 1e-11 if system.varies or isinstance(system, StratifiedBatch) else 1e-15
    for top in (np.minimum(3.0, np.log1p(high / scale)), np.log1p(high / scale)):
        rate[rows] = scale[rows] * np.expm1(
            root_between(excess, np.zeros(len(rows)), top[rows], rows, tolerance)
        )
        rows = rows[np.isnan(rate[rows])]
    return rate


def _trial_rates(system: ParameterBatch, critical: PerDraw) -> Float[np.ndarray, "trial draw"]:
    """Return the increasing vaccination rates per day at which elimination is tested."""
    trials = _RATE_MULTIPLES[:, None] * np.where(
        (critical > 0) & np.isfinite(critical), critical, vaccination_scale(system)
    )
    # A fold lies where vaccination outpaces infection, which may be far quicker than birth and death.
    part, states = reproduction.threshold_state(system.averaged().vaccinating(0.0))
    fastest = np.abs(reproduction.next_generation(part, states)[1].diagonal(axis1=1, axis2=2)).max(axis=1)
    trials[-1] = np.fmax(trials[-1], 1e4 * fastest)
    return np.minimum(trials, system.maximum_vaccination)


def elimination_rate(system: ParameterBatch, critical: PerDraw) -> PerDraw:
    """Return the vaccination rate per day above which the regime is elimination; infinite if none is."""
    trials = _trial_rates(system, critical)
    # Test the rates from the highest down, until one fails to give elimination.
    first_success = np.full(system.size, len(trials))
    # In a closed population with no critical rate, every rate gives elimination in the end.
    any_rate = np.isnan(critical) & system.closed
    first_success[any_rate] = 1
    rows = np.flatnonzero(~np.isinf(critical) & ~any_rate)
    for k in reversed(range(len(trials))):
        rows = rows if k else rows[~(critical[rows] > 0)]
        rows = rows[eliminated(system.take(rows).vaccinating(trials[k, rows]))]
        first_success[rows] = k
    rate = np.select(
        [first_success == len(trials), first_success == 0, (critical > 0) & (first_success == 1)],
        [np.inf, 0, critical],
        np.nan,
    )
    rows = np.flatnonzero(np.isnan(rate) & ~np.isnan(critical))
    if len(rows):
        high = trials[first_success[rows], rows]
        low = np.where(first_success[rows] > 1, trials[first_success[rows] - 1, rows], 1e-13 * high)
        rate[rows] = _narrow_bracket(system.take(rows), low, high)
    return rate


def non_monotone(system: ParameterBatch, critical: PerDraw, minimum: PerDraw) -> Mask:
    """Return which draws also have elimination at some rate below `minimum`, their elimination rate."""
    found = np.zeros(system.size, dtype=bool)
    for rates in _trial_rates(system, critical)[:-1]:
        rows = np.flatnonzero((rates < minimum) & ~found)
        found[rows] = eliminated(system.take(rows).vaccinating(rates[rows]))
    return found


def _fold_estimate(system: ParameterBatch, low: PerDraw) -> PerDraw:
    """Return an estimate of the rate, above `low`, at which the last two endemic states merge and vanish."""
    guess = np.full(system.size, np.nan)
    steady = system.vaccinating(low)
    if system.varies:
        steady = reproduction.worst_season(steady)
        guess = critical_rate(steady)
        steady = steady.vaccinating(np.fmax(low, guess * _RATE_MULTIPLES[1]))
    for branch in system.reduction.branches if system.reduction else ():
        if branch.unknown and len(rows := applicable_rows(steady, branch)):
            name = str(system.model.file.vaccination_rate)
            guess[rows] = np.fmax(guess[rows], fold(steady.take(rows), branch, name))
    return guess


def _narrow_bracket(system: ParameterBatch, low: PerDraw, high: PerDraw) -> PerDraw:
    """Return the rate between `low` and `high` at which elimination begins. Both arrays are overwritten."""
    guess = _fold_estimate(system, low)
    for trial in (guess * (1 + _PRECISION / 3), guess * (1 - _PRECISION / 3)):
        rows = np.flatnonzero((low < trial) & (trial < high))
        succeeds = eliminated(system.take(rows).vaccinating(trial[rows]))
        high[rows[succeeds]], low[rows[~succeeds]] = trial[rows[succeeds]], trial[rows[~succeeds]]
    while len(rows := np.flatnonzero(high > low * (1 + (_PRECISION if system.is_cheap else 1e-5)))):
        # With few draws a call costs the same for several rates each as for one.
        cuts = int(np.clip((1024 if system.is_cheap else system.affordable(128)) // len(rows), 1, 63))
        points = np.geomspace(low[rows], high[rows], cuts + 2)
        part = system.take(np.tile(rows, cuts)).vaccinating(points[1:-1].ravel())
        count = np.logical_and.accumulate(eliminated(part).reshape(cuts, -1)[::-1]).sum(axis=0)
        low[rows], high[rows] = (points[cuts - count + k, np.arange(len(rows))] for k in (0, 1))
    return high


def coverage_and_doses(system: ParameterBatch, rate: PerDraw) -> tuple[PerDraw, PerDraw]:
    """Return the long-run coverage and the doses a year at a vaccination rate, without the disease.

    Coverage is the proportion by which vaccination reduces the susceptible part of the population.
    """
    finite = np.isfinite(rate)
    layout, mean = system.layout, system.averaged()
    vaccinating = system.vaccinating(np.where(finite, rate, 0.0)).averaged()

    def susceptible(part: ParameterBatch) -> Array:
        states = reproduction.threshold_state(part)[1]
        return states[:, layout.susceptible].sum(axis=1) / states[:, layout.hosts].sum(axis=1)

    coverage = 1 - susceptible(vaccinating) / susceptible(mean.vaccinating(0.0))
    states = reproduction.disease_free(vaccinating)
    # A flow may move only those in whom the vaccine takes, but the others have had a dose too.
    given = vaccinating.with_value(EFFICACY, 1.0) if EFFICACY in system.model.parameters else vaccinating
    doses = DAYS["year"] * system.stack(given.flows(states))[:, _vaccination_flows(given)].sum(axis=1)
    doses[~(states >= 0).all(axis=1)] = np.nan
    return np.where(finite, coverage, rate), np.where(finite, doses, rate)


def critical_control(system: ParameterBatch) -> PerDraw:
    """Return the value of the carrier-control parameter above which carriers cannot invade.

    The disease can die out while vectors survive, so for a model with vectors this is the value above which R
    is below 1. It is infinite if no value is enough.
    """
    name = system.model.file.carrier_control
    vectors = system.layout.has_vectors or not system.layout.carriers
    excess = reproduction.excess if vectors else reproduction.carrier_growth
    free, maximum = excess(system.at(name, 0.0)), upper_bound(system, name)
    value = np.where(free <= 0, 0.0, np.nan)
    rows = np.flatnonzero(free > 0)
    unit = np.ones(system.size) if vectors else free

    def growth(x: Array, at: Rows) -> Array:
        return excess(system.take(at).at(name, unit[at] * x)) / free[at]

    for top in (2.0, 1e3, 1e12):
        high = np.minimum(top, maximum / unit)[rows]
        value[rows] = unit[rows] * root_between(growth, np.zeros(len(rows)), high, rows, 1e-14)
        rows = rows[np.isnan(value[rows])]
    # A failed root search is not proof: the value is infinite only if the maximum control also fails.
    if len(rows):
        value[rows[~(growth(np.minimum(1e6, maximum / unit)[rows], rows) < 0)]] = np.inf
    return value
