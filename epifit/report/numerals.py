"""Numbers as a reader should see them. No probability is ever rounded to certainty."""

import math
from collections.abc import Callable

import numpy as np

from epifit.analysis import Probability
from epifit.models.values import DAYS


def number(value: float, digits: int = 3) -> str:
    """To some significant digits, with separators, and with an exponent only where zeros would pile up."""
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
    """People or doses: whole, and no more exact than a model can be."""
    return f"{round(value):,}" if abs(value) < 1000 else number(value)


def threshold(value: float) -> str:
    """A reproduction number, with a further digit if that shows which side of 1 it is on."""
    if not 0.1 <= value < 10:
        return number(value, 2 if value < 1 else 3)
    return next((f"{value:.{k}f}" for k in (2, 3) if round(value, k) != 1), "1.00")


def percent(share: float, *, rounding: Callable[[float], float] = round) -> str:
    """Whole percents, and more digits near either end, so that only 0 and 1 come out as 0% and 100%."""
    gap = 100 * min(share, 1 - share)
    if not gap > 0:
        return "undefined" if math.isnan(share) else f"{100 * share:.0f}%"
    if gap < 1e-4:
        return "below 0.0001%" if share < 0.5 else "above 99.9999%"
    digits = 0 if gap >= 2 else max(1, -math.floor(math.log10(gap)))
    return f"{rounding(round(100 * share * 10**digits, 9)) / 10**digits:.{digits}f}%"


def requirement(share: float) -> str:
    """Rounded up, so that meeting the printed figure is enough."""
    return percent(share, rounding=math.ceil)


def chance(value: float, bound: float | None) -> str:
    """A probability, or its bound if the event was seen in no draw or in all."""
    if 0 < value < 1:
        return percent(value)
    if bound is None or not 0 < bound < 1:
        return "in every draw" if value else "in no draw"
    text = percent(bound, rounding=math.floor if value else math.ceil)
    return f"{'above' if value else 'below'} {text.split()[-1]}"


def odds(probability: Probability) -> str:
    return chance(probability.value, probability.bound)


def prior_odds(probability: Probability) -> str:
    return "" if probability.prior is None else chance(probability.prior, probability.prior_bound)


def error(probability: Probability) -> str:
    """The Monte Carlo error in percentage points; a bound already allows for it."""
    return "" if probability.bound is not None else f"±{number(100 * probability.mcse, 1)}"


def share_of(value: float, draws: int) -> str:
    """A bare share of `draws` draws, with the 95% bound at either end."""
    unseen = 1 - 0.05 ** (1 / draws)
    return chance(value, 1 - unseen if value else unseen)


def middle(draws: np.ndarray) -> tuple[float, float, float]:
    """The median and the 95% interval of the draws that are defined."""
    known = np.asarray(draws, float)
    known = known[~np.isnan(known)]
    if not len(known):
        return math.nan, math.nan, math.nan
    method = "linear" if np.isfinite(known).all() else "nearest"
    median, low, high = np.quantile(known, [0.5, 0.025, 0.975], method=method)  # type: ignore[call-overload]
    return float(median), float(low), float(high)


def spread(draws: np.ndarray, form: Callable[[float], str] = number, *, named: bool = False) -> str:
    """As in "3.20 (2.74 to 3.87)". With `named`, the interval says what it is."""
    median, low, high = (form(value) for value in middle(draws))
    return median if low == high else f"{median} ({'95% interval ' if named else ''}{low} to {high})"


def others(draws: np.ndarray) -> str:
    """As in "3.20 others (95% interval 2.74 to 3.87)"."""
    median, bracket, interval = spread(draws, threshold, named=True).partition(" (")
    return f"{median} others{bracket}{interval}"


def duration(days: float) -> str:
    if not math.isfinite(days):
        return number(days)
    return f"{number(days / DAYS['year'], 2)} years" if days >= 730 else f"{number(days, 2)} days"


def unit(text: str) -> str:
    """A declared unit as it reads after a number."""
    return {"day": "days", "1/day": "a day"}.get(text, text)


def listing(items: list[str], most: int = 6) -> str:
    """As in "a, b and c"."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def sentence(text: str) -> str:
    text = text.strip()
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?", "!")) else ".")
