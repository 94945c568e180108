"""The rounding of every figure that a fit prints. No probability is ever rounded to 0% or 100%."""

import math
from collections.abc import Callable
from typing import Protocol


class Estimated(Protocol):
    """A proportion of draws, with a 95% bound if it is 0 or 1."""

    @property
    def value(self) -> float: ...

    @property
    def bound(self) -> float | None: ...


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


def reproduction_number(value: float) -> str:
    """Return a reproduction number, with an extra decimal if that shows which side of 1 it is on."""
    if not 0.1 <= value < 10:
        return number(value, 2 if value < 1 else 3)
    return next((f"{value:.{decimals}f}" for decimals in (2, 3) if round(value, decimals) != 1), "1.00")


def percent(proportion: float, *, rounding: Callable[[float], float] = round, decimals: int = 0) -> str:
    """Return a percentage with these `decimals`, or more near either end: only 0 and 1 give 0% and 100%."""
    gap = 100 * min(proportion, 1 - proportion)
    if not gap > 0:
        return "undefined" if math.isnan(proportion) else f"{100 * proportion:.0f}%"
    if gap < 1e-4:
        return "below 0.0001%" if proportion < 0.5 else "above 99.9999%"
    digits = decimals if gap >= 2 else max(1, -math.floor(math.log10(gap)))
    return f"{rounding(round(100 * proportion * 10**digits, 9)) / 10**digits:.{digits}f}%"


def probability_or_bound(value: float, bound: float | None) -> str:
    """Return a probability as a percentage, or its `bound` if the event occurred in no draw or in all."""
    if 0 < value < 1:
        return percent(value)
    if bound is None or not 0 < bound < 1:
        return "in every draw" if value else "in no draw"
    text = percent(bound, rounding=math.floor if value else math.ceil)
    return f"{'above' if value else 'below'} {text.split()[-1]}"


def probability(result: Estimated) -> str:
    """Return a probability that was estimated from draws, such as "12%" or "below 0.1%"."""
    return probability_or_bound(result.value, result.bound)


def bound_if_never(draws: float) -> float:
    """Return the 95% upper bound on the probability of what happened in none of these independent draws."""
    return float(1 - 0.05 ** (1 / draws))


def proportion_of_draws(value: float, draws: int) -> str:
    """Return a proportion of `draws` independent draws as a probability, with a 95% bound at 0 or 1."""
    bound = bound_if_never(draws)
    return probability_or_bound(value, 1 - bound if value else bound)


def percent_rounded_up(proportion: float) -> str:
    """Return a required proportion as a percentage, rounded up so that the printed figure is enough.

    Above 95% it has a decimal, because a whole point can then decide between failure and success.
    """
    return percent(proportion, rounding=math.ceil, decimals=int(proportion > 0.95))
