"""Parsing of values and priors, such as ``"5 days"``, ``"2 to 10"`` and ``"Normal(2, 1)"``."""

import ast
import math
import numbers
import re
from dataclasses import dataclass

import numpy as np

from epifit.errors import InputError
from epifit.models.expressions import MAX_LENGTH, parse_expression

DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}

_UNIT = re.compile(rf"(?:(?P<per>/|\bper) ?|(?<![a-z_]))(?P<unit>{'|'.join(DAYS)})s?$|(?P<percent>%)$", re.I)
_RANGE = re.compile(r" to |\.\.| [-–] |–|(?<=\d)-(?=\d)", re.I)


@dataclass(frozen=True)
class Fixed:
    """A known value. A duration is in days, and a rate is per day."""

    text: str
    value: float


@dataclass(frozen=True)
class Range:
    """A prior with 5% of its mass below `low` and 5% above `high`."""

    text: str
    low: float
    high: float


@dataclass(frozen=True)
class Distribution:
    """A prior given as a PyMC distribution. Multiplying its draws by `scale` converts them to days."""

    text: str
    name: str
    args: tuple[float, ...]
    keywords: tuple[tuple[str, float], ...]
    scale: float = 1.0


Prior = Range | Distribution
Setting = Fixed | Range | Distribution


def time_power(unit: str) -> int:
    """Return the power of time in a unit: 1 for a duration, -1 for a rate, and otherwise 0."""
    day = re.search(r"\bday(s? ?(\^|\*\*)? ?-1|s?⁻¹)?", unit, re.I)
    if not day:
        return 0
    return -1 if day[1] or re.search(r"/|\bper\b", unit[: day.start()], re.I) else 1


def parse_setting(given: object, *, name: str, unit: str = "") -> Setting:
    """Return `given` as a value or a prior for the variable `name`, whose declared unit is `unit`."""
    if isinstance(given, Setting):
        return given
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        return Fixed(f"{float(given):.12g}", float(given))
    if isinstance(given, list | tuple) and len(given) == 2:
        given = f"{given[0]} to {given[1]}"
    unreadable = InputError(
        f"{name}: cannot read {repr(given)[:80]}. Give a number with a decimal point (0.2, '5 days', "
        "'0.2 / year'), a 90% range ('2 to 10 days') or a distribution ('Normal(2, 1)')."
    )
    if not isinstance(given, str) or len(given) > MAX_LENGTH:
        raise unreadable
    text = " ".join(given.split())
    body, scale = _split_unit(text, name, unit)
    if re.match(r"(pm\.)?[A-Za-z]\w* ?\(", body) and not re.match(r"(log|exp|sqrt) ?\(", body):
        return _distribution(text, body.removeprefix("pm."), scale or 1.0, unreadable)
    ends = _RANGE.split(body)
    if len(ends) == 1:
        return Fixed(text, _number(body, unreadable) * (scale or 1.0))
    if len(ends) > 2:
        raise unreadable
    first, first_scale = _split_unit(ends[0].strip(), name, unit)
    low = _number(first, unreadable) * (first_scale or scale or 1.0)
    high = _number(ends[1], unreadable) * (scale or first_scale or 1.0)
    if not low < high < math.inf:
        raise InputError(
            f"{name}: the range {text!r} must be finite and increasing. Put the smaller end first."
        )
    return Range(text, low, high)


def parse_days(given: object, *, name: str) -> float:
    """Return a known length of time, such as ``14`` or ``"2 weeks"``, in days."""
    setting = parse_setting(given, name=name, unit="day")
    if not isinstance(setting, Fixed) or not 0 <= setting.value < math.inf:
        raise InputError(f"{name} is {given!r}. Give a length of time, such as '14 days'.")
    return setting.value


def _split_unit(text: str, name: str, unit: str) -> tuple[str, float | None]:
    """Return the text without its unit, and the factor that converts it to days (None without a unit)."""
    match = _UNIT.search(text)
    if not match:
        return text, None
    given = 0 if match["percent"] else -1 if match["per"] else 1
    if given != time_power(unit):
        wanted = {
            -1: "is a rate. Write it like '0.2 / day' or '3 / year'",
            0: "has no time unit. Give a plain number",
            1: "is a length of time. Write it like '5 days'",
        }[time_power(unit)]
        raise InputError(f"{name}: the unit of {text!r} is wrong, because {name} {wanted}.")
    scale = 0.01 if match["percent"] else DAYS[match["unit"].lower()] ** given
    return text[: match.start()].strip(), scale


def _number(text: str, unreadable: InputError) -> float:
    try:
        return float(text)
    except ValueError:
        pass
    try:
        with np.errstate(all="ignore"):
            return float(parse_expression(text, where="", known=())({}))
    except InputError:
        raise unreadable from None


def _distribution(text: str, body: str, scale: float, unreadable: InputError) -> Distribution:
    try:
        call = ast.parse(body, mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise unreadable
        args = tuple(_number(ast.unparse(arg), unreadable) for arg in call.args)
        keywords = tuple((str(k.arg), _number(ast.unparse(k.value), unreadable)) for k in call.keywords)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise unreadable from None
    return Distribution(text, call.func.id, args, keywords, scale)
