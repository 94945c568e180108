"""What vaccination and carrier control would achieve, over all draws."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epifit.analysis import control_thresholds
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Array, Mask, Rows, quantiles, spread
from epifit.analysis.probability import effective_size
from epifit.analysis.stability import reproduction
from epifit.analysis.stability.regimes import classify, eliminated
from epifit.errors import InputError

if TYPE_CHECKING:
    from epifit.analysis.result import Analysis

_LEVELS = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}


@dataclass(frozen=True)
class LeastRate:
    """The least routine vaccination that makes elimination as probable as asked.

    Attributes
    ----------
    probability : float
        What was asked for.
    rate : float
        Per day; infinite if no rate is enough.
    interval : (float, float)
        A 95% interval for `rate`, for Monte Carlo error alone.
    coverage, doses_per_year : float
        The medians over draws at that rate, in the long run.
    ceiling : float
        The probability of elimination at an unlimited rate.
    reason : str
        What stands in the way in the draws where no rate is enough; empty if there are none.
    """

    probability: float
    rate: float
    interval: tuple[float, float]
    coverage: float
    doses_per_year: float
    ceiling: float
    reason: str

    def __str__(self) -> str:
        aim = f"a probability of elimination of {self.probability:g}"
        if self.rate == 0:
            return f"No vaccination is needed for {aim}."
        if math.isinf(self.rate):
            most = (
                f"it is enough in {100 * self.ceiling:.3g}% of draws"
                if self.ceiling
                else "in no draw is it enough"
            )
            return f"No rate of vaccination gives {aim}: even without limit, {most}. {self.reason}"
        return (
            f"{self._programme(f'{self.rate:.3g}').capitalize()} gives {aim}. In the long run that is a "
            f"coverage of {self.coverage:.1%}, or {self.doses_per_year:,.0f} doses a year."
        )

    def _programme(self, rate: str) -> str:
        return f"vaccinating {rate} of the susceptible a day"


class _LeastValue(LeastRate):
    """The same for a bounded parameter, such as the proportion vaccinated at birth."""

    def _programme(self, rate: str) -> str:
        return f"a vaccination parameter of {rate}"


def _require_vaccination(analysis: "Analysis") -> None:
    if not analysis.model.file.vaccination_rate:
        raise InputError(f"{analysis.model.name} has no vaccination. Use a model with a vaccination_rate.")
    if analysis.closed:
        raise InputError(
            "In a closed population any rate of vaccination reaches everyone in the end. Read "
            "herd_immunity_threshold, or give the model births and deaths."
        )


def _grid(given: Any, name: str, most: Array) -> Array:
    try:
        values = np.unique(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if not (len(values) and np.isfinite(values).all() and values[0] >= 0):
        raise InputError(f"{name} must be numbers per day, finite and at least 0. Correct them.")
    if values[-1] > most.min():
        raise InputError(f"{name} reach {values[-1]:g}, but can be at most {most.min():g}. Correct them.")
    return values


def default_rates(analysis: "Analysis", count: int) -> Array:
    """From no vaccination to past what nearly every draw needs, in about even steps of coverage."""
    if math.isfinite(most := float(control_thresholds.most_vaccination(analysis.system).min())):
        return np.linspace(0, most, count)
    scale = float(np.median(control_thresholds.turnover(_sample(analysis, 200))))
    needs = [analysis.column(name) for name in ("phi_critical", "phi_elimination")]
    tops = [1.5 * quantiles(rates[np.isfinite(rates)], [0.99])[0] for rates in needs]
    present = 1.2 * np.median(analysis.system[str(analysis.model.file.vaccination_rate)])
    hopeless = np.isinf(needs[0]).mean() > 0.5
    top = float(np.nanmax([*tops, present, 19 * scale if hopeless else scale]))
    return scale * np.expm1(np.linspace(0, np.log1p(top / scale), count))


def _sample(analysis: "Analysis", most: int) -> ParameterBatch:
    return analysis.system.take(spread(analysis.size, most))


def _programmes(analysis: "Analysis", rates: Array) -> tuple[Array, Array]:
    """The median coverage and doses a year at each rate."""
    rows = spread(analysis.size, 1000 if analysis.system.reduction else 50)
    part = analysis.system.averaged().take(np.tile(rows, len(rates)))
    coverage, doses = (
        np.array([quantiles(row, [0.5])[0] for row in values.reshape(len(rates), -1)])
        for values in control_thresholds.programme(part, np.repeat(rates, len(rows)))
    )
    return coverage, doses


def _eliminated_at(analysis: "Analysis", rate: float) -> Mask:
    least = analysis.column("phi_elimination")
    holds = (least < rate) | (least == 0)
    # Where more vaccination can undo elimination, one threshold does not tell.
    uneven = np.concatenate([batch.uneven for batch in analysis.batches]) | np.isnan(least)
    if uneven.any():
        holds[uneven] = eliminated(analysis.system.take(uneven).vaccinating(rate))
    return holds


@np.errstate(all="ignore")
def vaccination_curve(analysis: "Analysis", rates: Any) -> pd.DataFrame:
    _require_vaccination(analysis)
    system = analysis.system
    rates = (
        default_rates(analysis, 41)
        if rates is None
        else _grid(rates, "rates", control_thresholds.most_vaccination(system))
    )
    part = _sample(analysis, 200 if system.seasonal else 4000 if system.reduction else 500)
    critical = analysis.column("phi_critical")
    rows = []
    for rate, coverage, doses in zip(rates, *_programmes(analysis, rates), strict=True):
        numbers = reproduction.reproduction_number(part.vaccinating(rate))
        below = numbers < 1 if part.size == analysis.size else (critical < rate) | (critical == 0)
        found = analysis.share(_eliminated_at(analysis, rate))
        levels = quantiles(numbers, list(_LEVELS.values()))
        rows.append((rate, coverage, doses, *levels, below.mean(), found.value, found.mcse))
    columns = ["rate", "coverage", "doses_per_year", *(f"R_phi_{name}" for name in _LEVELS)]
    return pd.DataFrame(rows, columns=[*columns, "p_R_phi_below_1", "p_elimination", "mcse"])


@np.errstate(all="ignore")
def least_rate(analysis: "Analysis", probability: float) -> LeastRate:
    _require_vaccination(analysis)
    if not (isinstance(probability, int | float) and 0 < probability < 1):
        raise InputError(f"The probability is {probability!r}. Give one between 0 and 1, such as 0.9.")
    # A draw with no answer counts against elimination.
    rates = np.nan_to_num(analysis.column("phi_elimination"), nan=np.inf, posinf=np.inf)
    # Exactly at its own rate a draw is on the threshold, not yet past it.
    rate = float(quantiles(rates, [probability])[0]) * (1 + 1e-7)
    rate = (
        min(rate, float(control_thresholds.most_vaccination(analysis.system).max()))
        if math.isfinite(rate)
        else rate
    )
    error = 1.96 * analysis.share(rates <= rate if math.isfinite(rate) else np.isfinite(rates)).mcse
    low, high = quantiles(rates, [max(probability - error, 0), min(probability + error, 1)]).tolist()
    coverage, doses = (float(values[0]) for values in _programmes(analysis, np.array([rate])))
    ceiling, reason = float(np.isfinite(rates).mean()), _obstacles(analysis, np.isinf(rates))
    kind = _LeastValue if analysis.bounded_vaccination else LeastRate
    return kind(probability, rate, (low, max(high, rate)), coverage, doses, ceiling, reason)


def _obstacles(analysis: "Analysis", hopeless: Mask) -> str:
    if not hopeless.any():
        return ""
    part = analysis.system.averaged().take(hopeless)
    verdict = classify(
        part.vaccinating(
            np.minimum(1e6 * control_thresholds.turnover(part), control_thresholds.most_vaccination(part))
        )
    )
    found = verdict.equilibria
    weak = analysis.column("R_limit")[hopeless] >= 1
    causes = {
        "the vaccine is too weak to bring R below 1": weak,
        "carriers persist and infect people": found.count(found.endemic & found.infested, part.size) > 0,
        "the population dies out": verdict.regime == "host_extinction",
        "a state grows without limit": verdict.regime == "unbounded",
        "an endemic state survives below R = 1": ~weak
        & (found.count(found.endemic & ~found.infested, part.size) > 0),
    }
    causes["the regime is unresolved"] = ~np.any(list(causes.values()), axis=0)
    shares = sorted(((rows.sum() / analysis.size, cause) for cause, rows in causes.items()), reverse=True)
    text = "; ".join(f"in {100 * share:.3g}% of draws {cause}" for share, cause in shares if share)
    return f"I{text[1:]}."


@np.errstate(all="ignore")
def control_map(analysis: "Analysis", rates: Any, controls: Any) -> pd.DataFrame:
    name, system = analysis.model.file.carrier_control, analysis.system
    if not name or "control_critical" not in analysis.columns:
        raise InputError(f"{analysis.model.name} has no carrier control. Use a model with a carrier_control.")
    if rates is not None:
        _require_vaccination(analysis)
        rates = _grid(rates, "rates", control_thresholds.most_vaccination(system))
    else:
        rates = default_rates(analysis, 13) if analysis.vaccinates else np.zeros(1)
    room = control_thresholds.upper_bound(system, name) - system[name]
    if controls is None:
        controls = np.linspace(0, min(_most_control(analysis, name), room.min()), 13)
    controls = _grid(controls, "controls", room)

    def works(rows: Rows, rate: Rows, extra: Rows) -> Mask:
        part = system.take(rows)
        part = part.vaccinating(rates[rate]) if analysis.vaccinates else part
        return eliminated(part.at(name, part[name] + controls[extra]))

    def every_cell(rows: Rows) -> Mask:
        at, rate, extra = np.indices((len(rows), len(rates), len(controls))).reshape(3, -1)
        return works(rows[at], rate, extra).reshape(len(rows), len(rates), -1)

    def staircase(rows: Rows) -> Mask:
        """If more of either never harms, a walk along the edge of elimination decides every cell."""
        least = np.full((len(rows), len(rates)), len(controls))
        rate, extra = np.full(len(rows), len(rates) - 1), np.zeros(len(rows), dtype=np.intp)
        while len(at := np.flatnonzero((rate >= 0) & (extra < len(controls)))):
            good = works(rows[at], rate[at], extra[at])
            least[at[good], rate[at[good]]] = extra[at[good]]
            rate[at[good]] -= 1
            extra[at[~good]] += 1
        return np.arange(len(controls)) >= least[:, :, None]

    rows = spread(analysis.size, 4000 if system.quick else 200)
    cells, trial = staircase(rows), spread(len(rows), 16 if system.quick else 4)
    if not np.array_equal(cells[trial], every_cell(rows[trial])):
        cells = every_cell(spread(analysis.size, 200))
    share = cells.mean(axis=0).ravel()
    size = min(
        len(cells),
        effective_size(
            analysis.column("carrier_growth" if system.layout.carriers else "R_phi"), analysis.chains
        ),
    )
    error = np.maximum(np.sqrt(share * (1 - share) / size), 1 / (size + 2)) * (analysis.size > 1)
    coverage = _programmes(analysis, rates)[0] if analysis.vaccinates else rates
    axes = {"rate": np.repeat(rates, len(controls)), "coverage": np.repeat(coverage, len(controls))}
    return pd.DataFrame(
        axes | {"control": np.tile(controls, len(rates)), "p_elimination": share, "mcse": error}
    )


def _most_control(analysis: "Analysis", name: str) -> float:
    lacking = analysis.column("control_critical") - analysis.system[name]
    lacking = lacking[np.isfinite(lacking) & (lacking > 0)]
    top = 1.2 * np.quantile(lacking, 0.98) if len(lacking) else np.median(analysis.system[name])
    return float(top or 1.0)
