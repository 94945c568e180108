"""The probability of elimination under vaccination and carrier control, over all draws."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import interpolate, special

from epifit.analysis import control_thresholds
from epifit.analysis.array_types import Array, Mask, Rows
from epifit.analysis.draw_table import DrawTable
from epifit.analysis.equations.parameter_batch import ParameterBatch, upper_bound
from epifit.analysis.numerics.matrices import quantiles, spread
from epifit.analysis.probability import effective_size
from epifit.analysis.stability import reproduction
from epifit.analysis.stability.regimes import classify, eliminated
from epifit.errors import InputError
from epifit.rounding import number, percent, percent_rounded_up

_LEVELS = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}


@dataclass(frozen=True)
class LeastRate:
    """The minimum routine vaccination rate that gives a required probability of elimination.

    Attributes
    ----------
    probability : float
        The required probability of elimination.
    rate : float
        The rate per day; infinite if no rate is enough.
    interval : (float, float)
        A 95% interval for `rate`, for Monte Carlo error alone.
    coverage, doses_per_year : float
        The medians over draws at that rate, in the long run.
    ceiling : float
        The probability of elimination at an unlimited rate.
    reason : str
        What prevents elimination in the draws where no rate is enough; empty if there are none.
    """

    probability: float
    rate: float
    interval: tuple[float, float]
    coverage: float
    doses_per_year: float
    ceiling: float
    reason: str

    def __str__(self) -> str:
        aim = f"a probability of elimination of {100 * self.probability:g}%"
        if self.rate == 0:
            return f"No vaccination is needed for {aim}."
        if math.isinf(self.rate):
            maximum = (
                f"it is enough in {percent(self.ceiling)} of draws"
                if self.ceiling
                else "in no draw is it enough"
            )
            return f"No rate of vaccination gives {aim}: even without limit, {maximum}. {self.reason}"
        return (
            f"{self._describe(f'{self.rate:.3g}').capitalize()} gives {aim}. In the long run that is a "
            f"coverage of {percent_rounded_up(self.coverage)}, or {number(self.doses_per_year, 2)} doses "
            "a year."
        )

    def _describe(self, rate: str) -> str:
        return f"vaccinating {rate} of the susceptible a day"


class _BoundedLeastRate(LeastRate):
    """A `LeastRate` for a bounded parameter, such as the proportion vaccinated at birth."""

    def _describe(self, rate: str) -> str:
        return f"a vaccination parameter of {rate}"


def _require_vaccination(table: DrawTable) -> None:
    if not table.model.file.vaccination_rate:
        raise InputError(f"{table.model.name} has no vaccination. Use a model with a vaccination_rate.")
    if table.closed:
        raise InputError(
            "In a closed population any rate of vaccination reaches everyone in the end. Read "
            "herd_immunity_threshold, or give the model births and deaths."
        )


def _grid(given: ArrayLike, name: str, maximum: Array) -> Array:
    """Return the user's values sorted and without repeats, after checking them against 0 and `maximum`."""
    try:
        values = np.unique(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if not (len(values) and np.isfinite(values).all() and values[0] >= 0):
        raise InputError(f"{name} must be numbers per day, finite and at least 0. Correct them.")
    if values[-1] > maximum.min():
        raise InputError(f"{name} reach {values[-1]:g}, but can be at most {maximum.min():g}. Correct them.")
    return values


def default_rates(table: DrawTable, count: int) -> Array:
    """Return `count` vaccination rates per day, from 0 to more than nearly every draw needs.

    The rates are about evenly spaced in long-run coverage.
    """
    if math.isfinite(maximum := float(table.system.maximum_vaccination.min())):
        return np.linspace(0, maximum, count)
    scale = float(np.median(control_thresholds.vaccination_scale(_sample(table.system, 200))))
    needs = [table.column(name) for name in ("phi_critical", "phi_elimination")]
    tops = [1.5 * quantiles(rates[np.isfinite(rates)], [0.99])[0] for rates in needs]
    present = 1.2 * np.median(table.system[str(table.system.model.file.vaccination_rate)])
    unattainable = np.isinf(needs[0]).mean() > 0.5
    top = float(np.nanmax([*tops, present, 19 * scale if unattainable else scale]))
    return scale * np.expm1(np.linspace(0, np.log1p(top / scale), count))


def _sample(system: ParameterBatch, maximum: int) -> ParameterBatch:
    return system.take(spread(system.size, maximum))


def median_coverage_and_doses(table: DrawTable, rates: Array) -> tuple[Array, Array]:
    """Return the median coverage and the median doses a year at each rate."""
    rows = spread(table.size, 1000 if table.system.reduction else 50)
    part = replace(table.system, seasonal={}).take(np.tile(rows, len(rates)))
    coverage, doses = (
        np.array([quantiles(row, [0.5])[0] for row in values.reshape(len(rates), -1)])
        for values in control_thresholds.coverage_and_doses(part, np.repeat(rates, len(rows)))
    )
    return coverage, doses


def rates_for_coverage(table: DrawTable, coverages: Array) -> Array:
    """Return the vaccination rate at which the median draw has each coverage, or NaN if none has.

    A bounded parameter, such as the proportion vaccinated at birth, is itself taken to be the coverage.
    """
    if table.bounded_vaccination:
        return np.where(coverages <= table.system.maximum_vaccination.min(), coverages, np.nan)
    scale = np.median(control_thresholds.vaccination_scale(_sample(table.system, 200)))
    log_rates = np.log(scale) + np.linspace(-7, 7, 8)
    # In most models the odds of being vaccinated are proportional to the rate, and this is then exact.
    log_odds = special.logit(median_coverage_and_doses(table, np.exp(log_rates))[0])
    rising = np.logical_and.accumulate(np.isfinite(log_odds) & (np.diff(log_odds, prepend=-np.inf) > 1e-3))
    if rising.sum() < 2:
        return np.where(coverages == 0, 0.0, np.nan)
    inverse = interpolate.PchipInterpolator(log_odds[rising], log_rates[rising], extrapolate=False)
    return np.where(coverages == 0, 0.0, np.exp(inverse(special.logit(coverages))))


def eliminated_at(table: DrawTable, rate: float) -> Mask:
    """Return whether each draw's regime is elimination at this vaccination rate."""
    minimum = table.column("phi_elimination")
    succeeds = (minimum < rate) | (minimum == 0)
    # Where more vaccination can undo elimination, the regime must be found at this rate.
    non_monotone = np.concatenate([batch.non_monotone for batch in table.batches]) | np.isnan(minimum)
    if non_monotone.any():
        succeeds[non_monotone] = eliminated(table.system.take(non_monotone).vaccinating(rate))
    return succeeds


@np.errstate(all="ignore")
def vaccination_curve(table: DrawTable, rates: ArrayLike | None) -> pd.DataFrame:
    """Return quantiles of R_phi and the probability of elimination, with a row for each rate per day."""
    _require_vaccination(table)
    system = table.system
    rates = default_rates(table, 41) if rates is None else _grid(rates, "rates", system.maximum_vaccination)
    part = _sample(table.system, 200 if system.varies else 4000 if system.reduction else 500)
    critical = table.column("phi_critical")
    rows = []
    for rate, coverage, doses in zip(rates, *median_coverage_and_doses(table, rates), strict=True):
        numbers = reproduction.reproduction_number(part.vaccinating(rate))
        below = numbers < 1 if part.size == table.size else (critical < rate) | (critical == 0)
        found = table.proportion(eliminated_at(table, rate))
        levels = quantiles(numbers, list(_LEVELS.values()))
        rows.append((rate, coverage, doses, *levels, below.mean(), found.value, found.mcse))
    columns = ["rate", "coverage", "doses_per_year", *(f"R_phi_{name}" for name in _LEVELS)]
    return pd.DataFrame(rows, columns=[*columns, "p_R_phi_below_1", "p_elimination", "mcse"])


@np.errstate(all="ignore")
def least_rate(table: DrawTable, probability: float) -> LeastRate:
    """Return the minimum vaccination rate at which elimination has this probability."""
    _require_vaccination(table)
    if not (isinstance(probability, int | float) and 0 < probability < 1):
        raise InputError(f"The probability is {probability!r}. Give one between 0 and 1, such as 0.9.")
    # A draw with no answer counts against elimination.
    rates = np.nan_to_num(table.column("phi_elimination"), nan=np.inf, posinf=np.inf)
    # Exactly at its own rate a draw is on the threshold, not yet past it.
    rate = float(quantiles(rates, [probability])[0]) * (1 + 1e-7)
    rate = min(rate, float(table.system.maximum_vaccination.max())) if math.isfinite(rate) else rate
    error = 1.96 * table.proportion(rates <= rate if math.isfinite(rate) else np.isfinite(rates)).mcse
    low, high = quantiles(rates, [max(probability - error, 0), min(probability + error, 1)]).tolist()
    coverage, doses = (float(values[0]) for values in median_coverage_and_doses(table, np.array([rate])))
    ceiling, reason = float(np.isfinite(rates).mean()), _obstacles(table, np.isinf(rates))
    kind = _BoundedLeastRate if table.bounded_vaccination else LeastRate
    return kind(probability, rate, (low, max(high, rate)), coverage, doses, ceiling, reason)


def _obstacles(table: DrawTable, unattainable: Mask) -> str:
    """Return a sentence on why no vaccination rate gives elimination in the `unattainable` draws."""
    if not unattainable.any():
        return ""
    part = table.system.averaged().take(unattainable)
    classification = classify(
        part.vaccinating(
            np.minimum(1e6 * control_thresholds.vaccination_scale(part), part.maximum_vaccination)
        )
    )
    found = classification.equilibria
    weak = table.column("R_limit")[unattainable] >= 1
    causes = {
        "the vaccine is too weak to bring R below 1": weak,
        "carriers persist and infect people": found.count(found.endemic & found.with_carriers, part.size) > 0,
        "the population dies out": classification.regime == "host_extinction",
        "a state grows without limit": classification.regime == "unbounded",
        "an endemic state survives below R = 1": ~weak
        & (found.count(found.endemic & ~found.with_carriers, part.size) > 0),
    }
    causes["the regime is unresolved"] = ~np.any(list(causes.values()), axis=0)
    proportions = sorted(((rows.sum() / table.size, cause) for cause, rows in causes.items()), reverse=True)
    text = "; ".join(
        f"in {percent(proportion)} of draws {cause}" for proportion, cause in proportions if proportion
    )
    return f"I{text[1:]}."


@np.errstate(all="ignore")
def control_map(table: DrawTable, rates: ArrayLike | None, controls: ArrayLike | None) -> pd.DataFrame:
    """Return the probability of elimination, with a row for each vaccination rate and extra control."""
    name, system = table.model.file.carrier_control, table.system
    if not name or "control_critical" not in table.columns:
        raise InputError(f"{table.model.name} has no carrier control. Use a model with a carrier_control.")
    if rates is not None:
        _require_vaccination(table)
        rates = _grid(rates, "rates", system.maximum_vaccination)
    else:
        rates = default_rates(table, 13) if table.vaccinates else np.zeros(1)
    room = upper_bound(system, name) - system[name]
    if controls is None:
        controls = np.linspace(0, min(_maximum_control(table, name), room.min()), 13)
    controls = _grid(controls, "controls", room)

    def works(rows: Rows, rate: Rows, extra: Rows) -> Mask:
        part = system.take(rows)
        part = part.vaccinating(rates[rate]) if table.vaccinates else part
        return eliminated(part.raised(name, controls[extra]))

    def every_cell(rows: Rows) -> Mask:
        at, rate, extra = np.indices((len(rows), len(rates), len(controls))).reshape(3, -1)
        return works(rows[at], rate, extra).reshape(len(rows), len(rates), -1)

    def staircase(rows: Rows) -> Mask:
        """Return elimination as (draw, rate, control) by tracing its boundary, assuming it is monotone."""
        minimum = np.full((len(rows), len(rates)), len(controls))
        rate, extra = np.full(len(rows), len(rates) - 1), np.zeros(len(rows), dtype=np.intp)
        while len(at := np.flatnonzero((rate >= 0) & (extra < len(controls)))):
            good = works(rows[at], rate[at], extra[at])
            minimum[at[good], rate[at[good]]] = extra[at[good]]
            rate[at[good]] -= 1
            extra[at[~good]] += 1
        return np.arange(len(controls)) >= minimum[:, :, None]

    rows = spread(table.size, 4000 if system.is_cheap else 200)
    cells, trial = staircase(rows), spread(len(rows), 16 if system.is_cheap else 4)
    if not np.array_equal(cells[trial], every_cell(rows[trial])):
        cells = every_cell(spread(table.size, 200))
    proportion = cells.mean(axis=0).ravel()
    size = min(
        len(cells),
        effective_size(table.column("carrier_growth" if system.layout.carriers else "R_phi"), table.chains),
    )
    error = np.maximum(np.sqrt(proportion * (1 - proportion) / size), 1 / (size + 2)) * (table.size > 1)
    coverage = median_coverage_and_doses(table, rates)[0] if table.vaccinates else rates
    axes = {"rate": np.repeat(rates, len(controls)), "coverage": np.repeat(coverage, len(controls))}
    return pd.DataFrame(
        axes | {"control": np.tile(controls, len(rates)), "p_elimination": proportion, "mcse": error}
    )


def _maximum_control(table: DrawTable, name: str) -> float:
    """Return an extra control that is a little more than nearly every draw needs to reach its threshold."""
    lacking = table.column("control_critical") - table.system[name]
    lacking = lacking[np.isfinite(lacking) & (lacking > 0)]
    top = 1.2 * np.quantile(lacking, 0.98) if len(lacking) else np.median(table.system[name])
    return float(top or 1.0)
