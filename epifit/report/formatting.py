"""Formatting numbers for the reader. No probability is ever rounded to 0% or 100%."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from epifit.analysis import Probability
from epifit.models.values import DAYS

Formatter: TypeAlias = Callable[[float], str]
# A duration of this many days or more is given in years.
YEARS_FROM = 730


def number(value: float, digits: int = 3) -> str:
    """Return `value` to `digits` significant digits, with an exponent only if it is very small or large."""
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "infinite" if value > 0 else "-infinite"
    rounded = float(f"{value:.{digits}g}")
    if rounded == 0:
        return "0"
    if not 1e-4 <= abs(rounded) < 1e10:
        mantissa, exponent = f"{rounded:.{digits - 1}e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    return f"{rounded:,.{max(digits - 1 - math.floor(math.log10(abs(rounded))), 0)}f}"


def count(value: float) -> str:
    """Return a number of people or doses as a whole number, with at most three significant digits."""
    return f"{round(value):,}" if abs(value) < 1000 else number(value)


def reproduction_number(value: float) -> str:
    """Return a reproduction number, with an extra decimal if that shows which side of 1 it is on."""
    if not 0.1 <= value < 10:
        return number(value, 2 if value < 1 else 3)
    return next((f"{value:.{decimals}f}" for decimals in (2, 3) if round(value, decimals) != 1), "1.00")


def percent(proportion: float, *, rounding: Callable[[float], float] = round) -> str:
    """Return a whole percentage, with decimals near either end so that only 0 and 1 give 0% and 100%."""
    gap = 100 * min(proportion, 1 - proportion)
    if not gap > 0:
        return "undefined" if math.isnan(proportion) else f"{100 * proportion:.0f}%"
    if gap < 1e-4:
        return "below 0.0001%" if proportion < 0.5 else "above 99.9999%"
    digits = 0 if gap >= 2 else max(1, -math.floor(math.log10(gap)))
    return f"{rounding(round(100 * proportion * 10**digits, 9)) / 10**digits:.{digits}f}%"


def attainable(proportion: float) -> str:
    """Return a required proportion as a percentage, or "unattainable" if it is infinite."""
    return "unattainable" if math.isinf(proportion) else percent(proportion)


def percent_rounded_up(proportion: float) -> str:
    """Return a required proportion as a percentage, rounded up so that the printed figure is enough."""
    return percent(proportion, rounding=math.ceil)


def probability_or_bound(value: float, bound: float | None) -> str:
    """Return a probability as a percentage, or its `bound` if the event occurred in no draw or in all."""
    if 0 < value < 1:
        return percent(value)
    if bound is None or not 0 < bound < 1:
        return "in every draw" if value else "in no draw"
    text = percent(bound, rounding=math.floor if value else math.ceil)
    return f"{'above' if value else 'below'} {text.split()[-1]}"


def probability(result: Probability) -> str:
    """Return the posterior probability, such as "12%" or "below 0.1%"."""
    return probability_or_bound(result.value, result.bound)


def prior_probability(result: Probability) -> str:
    """Return the prior probability, or an empty string if there is none."""
    return "" if result.prior is None else probability_or_bound(result.prior, result.prior_bound)


def monte_carlo_error(result: Probability) -> str:
    """Return the Monte Carlo error in percentage points, or an empty string if a bound allows for it."""
    return "" if result.bound is not None else f"±{number(100 * result.mcse, 1)}"


def proportion_of_draws(value: float, draws: int) -> str:
    """Return a proportion of `draws` independent draws as a probability, with a 95% bound at 0 or 1."""
    bound = 1 - 0.05 ** (1 / draws)
    return probability_or_bound(value, 1 - bound if value else bound)


def median_and_interval(draws: Float[np.ndarray, " draw"]) -> tuple[float, float, float]:
    """Return the median and the limits of the central 95% interval of the draws that are not NaN."""
    defined = np.asarray(draws, float)
    defined = defined[~np.isnan(defined)]
    if not len(defined):
        return math.nan, math.nan, math.nan
    # Interpolation next to an infinite draw would give NaN.
    method = "linear" if np.isfinite(defined).all() else "nearest"
    median, low, high = np.quantile(defined, [0.5, 0.025, 0.975], method=method)  # type: ignore[call-overload]
    return float(median), float(low), float(high)


def estimate(draws: Float[np.ndarray, " draw"], formatter: Formatter = number, *, named: bool = False) -> str:
    """Return the median and 95% interval, such as "3.20 (2.74 to 3.87)". `named` adds "95% interval"."""
    median, low, high = (formatter(value) for value in median_and_interval(draws))
    return median if low == high else f"{median} ({'95% interval ' if named else ''}{low} to {high})"


def secondary_cases(draws: Float[np.ndarray, " draw"]) -> str:
    """Return draws of a reproduction number in the form "3.20 others (95% interval 2.74 to 3.87)"."""
    median, bracket, interval = estimate(draws, reproduction_number, named=True).partition(" (")
    return f"{median} others{bracket}{interval}"


def duration(days: float) -> str:
    """Return a duration with its unit, in days or in years."""
    if not math.isfinite(days):
        return number(days)
    return f"{number(days / DAYS['year'], 2)} years" if days >= YEARS_FROM else f"{number(days, 2)} days"


def unit(declared: str) -> str:
    """Return a model's declared unit as it is written after a number."""
    return {"day": "days", "year": "years", "1/day": "per day"}.get(declared, declared)


def quantity(value: float, declared_unit: str) -> str:
    """Return a value to two significant digits, followed by its unit if it has one."""
    return f"{number(value, 2)} {unit(declared_unit)}".rstrip()


def described(name: str, description: str) -> str:
    """Return a variable's name, followed by its description in brackets if it has one."""
    return f"{name} ({description})" if description else name


def sentence(text: str) -> str:
    """Return `text` with a capital letter and a full stop."""
    text = text.strip()
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?", "!")) else ".")
