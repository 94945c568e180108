"""Formatting estimates, probabilities and units for the reader."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from epifit.analysis import Probability
from epifit.models.values import DAYS
from epifit.rounding import number, percent, probability_or_bound, reproduction_number
from epifit.rounding import percent_rounded_up as percent_rounded_up
from epifit.rounding import probability as probability
from epifit.rounding import proportion_of_draws as proportion_of_draws

Formatter: TypeAlias = Callable[[float], str]
# A duration of this many days or more is given in years.
YEARS_FROM = 730


def count(value: float) -> str:
    """Return a number of people or doses as a whole number, with at most three significant digits."""
    return f"{round(value):,}" if abs(value) < 1000 else number(value)


def attainable(proportion: float) -> str:
    """Return a required proportion as a percentage, or "unattainable" if it is infinite."""
    return "unattainable" if math.isinf(proportion) else percent(proportion)


def prior_probability(result: Probability) -> str:
    """Return the prior probability, or an empty string if there is none."""
    return "" if result.prior is None else probability_or_bound(result.prior, result.prior_bound)


def monte_carlo_error(result: Probability) -> str:
    """Return the Monte Carlo error in percentage points, or an empty string if a bound allows for it."""
    return "" if result.bound is not None else f"±{number(100 * result.mcse, 1)}"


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
