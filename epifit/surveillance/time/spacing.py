"""Infer the periods that single dates stand for, from the spacing of the dates."""

from dataclasses import replace

import numpy as np

from epifit.surveillance import calendars
from epifit.surveillance.array_types import Floats, Mask
from epifit.surveillance.calendars import MONTHS_IN, USUAL_DAYS, WEEKDAYS, day_name, month_of, month_start
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.messages import needs_dates
from epifit.surveillance.time.time_columns import Times

_ASK_FOR_PERIOD = (
    "Give --period day if a count is one day's, --period week if one week's, or --period month if one "
    "month's. If these are the dates of a survey, no option is needed: give the file to a study as a stream "
    'with `trials` and likelihood = "binomial".'
)


def dates_are_ends(header_words: frozenset[str], context: ReaderContext) -> bool | None:
    """Return whether dates end their periods, or None if neither the options nor the header say."""
    if context.options.date_marks:
        return context.options.date_marks == "end"
    ends, starts = bool(header_words & (v.END - {"to", "last"})), bool(header_words & (v.START - {"first"}))
    return ends if ends != starts else None


def as_periods(times: Times, header_words: frozenset[str], context: ReaderContext) -> Times:
    """Return `times` with each day replaced by the period that it stands for."""
    days, period = np.unique(times.start), context.options.period
    gaps = np.diff(days)
    ends = dates_are_ends(header_words, context)
    # Dates much closer than the period asked for keep their own spacing, and are added up later.
    if period and len(gaps) and np.quantile(gaps, 0.25) < 0.6 * USUAL_DAYS[period]:
        period = None
    if period is None and not (gaps % 7).any() and header_words & v.WEEK and len(days) > 0:
        period = "week"
    months = MONTHS_IN.get(period) if period else calendars.months_apart(days) if times.dated else None
    if months:
        if not times.dated:
            raise context.error(needs_dates(period))
        return _month_periods(times, months, ends, context)
    if times.dated and period in (None, "week") and not ends and _restarts_yearly(days):
        context.notes.append("Weeks restart on 1 January, so the last of each year is longer.")
        new_year = calendars.containing(times.start, "year", None)[1]
        return replace(times, end=np.where(new_year - times.start <= 9, new_year, times.start + 7))
    step = USUAL_DAYS[period] if period else _step(days, times.dated, context)
    start = times.start
    if step == 1:
        if period and len(gaps) > 1 and not (gaps % 7).any():
            context.warnings.append(
                "The dates are whole weeks apart, yet --period day reads each count as one day's."
            )
        context.notes.append("Each count covers one day.")
        return replace(times, end=start + 1)
    if (gaps % step).any():
        usual = np.bincount((days % step).astype(int)).argmax()
        start = start - ((start - usual + 3) % step - 3)
        context.warnings.append(
            "Moved dates that are not on the usual weekday to the nearest such day, by up to 3 days."
        )
    on = f" (a {WEEKDAYS[int(calendars.weekday(start[0]))]})" if times.dated and step % 7 == 0 else ""
    alternative = ""
    if ends is None:
        ends = bool(on) and _ends_its_week(int(calendars.weekday(start[0])), header_words, context)
        alternative = (
            f"; if it is the {'first, give --date-marks start' if ends else 'last, give --date-marks end'}"
        )
    context.notes.append(
        f"Each count covers {step:g} days, of which its {'date' if times.dated else 'day number'}{on} "
        f"is the {'last' if ends else 'first'}{alternative}."
    )
    start = start - (step - 1 if ends else 0)
    return replace(times, start=start, end=start + step)


def _ends_its_week(weekday: int, header_words: frozenset[str], context: ReaderContext) -> bool:
    """Return whether weekly dates on this weekday end their weeks, where nothing in the file says so."""
    name = WEEKDAYS[weekday]
    system = context.options.week_system or (
        "mmwr" if header_words & v.MMWR else "iso" if "iso" in header_words else None
    )
    # ISO weeks run from Monday to Sunday, and MMWR weeks from Sunday to Saturday.
    if name not in ("Monday", "Saturday") and not (name == "Sunday" and system):
        context.warnings.append(
            f"Nothing says whether the {name}s start or end their weeks. They were read as starts; if they "
            "are ends, every period is 6 days late. Give --date-marks start or --date-marks end."
        )
    return name == "Saturday" or (name == "Sunday" and system == "iso")


def _restarts_yearly(days: Floats) -> bool:
    """Return whether these are the first days of weeks 1 to 52, counted from each 1 January."""
    offset = days - calendars.containing(days, "year", None)[0]
    gaps = np.diff(days)
    return bool((gaps % 7).any() and gaps.min() == 7 and not (offset % 7).any() and offset.max() < 364)


def _step(days: Floats, dated: bool, context: ReaderContext) -> float:
    """Return the length of a period, in days, from the gaps between distinct, sorted `days`."""
    gaps = np.diff(days)
    if not len(gaps):
        raise context.error(
            f"there is only one time, so the length of its period is unknown. {_ASK_FOR_PERIOD}"
        )
    step = gaps.min()
    # A weekly bulletin comes a day or two late after a holiday.
    if step >= 4 and np.median(gaps) == 7 and np.bincount(calendars.weekday(days)).max() >= 0.8 * len(days):
        step, gaps = 7.0, 7 * np.round(gaps / 7)
    if step > 7 and not (gaps % 7).any() and (gaps % step).any():
        step = 7.0
    sparse = np.median(gaps) > 3 * step if step in (1, 7) else np.mean(gaps == step) < 0.5
    # Where absent rows are zeros, most days may well be absent; reports a week apart are still not daily.
    if context.options.blank == "zero" and step in (1, 7):
        sparse = step == 1 and np.mean(gaps % 7 == 0) > 0.5
    if sparse or (gaps % step).any():
        usual = np.median(gaps)
        irregular = int(np.argmax(gaps != usual))
        raise context.error(
            f"the times are unevenly spaced ({day_name(days[irregular], dated)} is followed by "
            f"{day_name(days[irregular + 1], dated)}, where the median gap is {usual:g} days), "
            "so it is unclear what a count covers. If the counts are running totals, give --cumulative. "
            f"If each covers the time since the last, add start and end columns. {_ASK_FOR_PERIOD}"
        )
    if step == 1 and (weekly := _first_run(gaps == 7, 3)) is not None:
        raise context.error(
            f"reports are daily in part, but weekly from {day_name(days[weekly], dated)}. "
            f"{_remedy_for_mixed_spacing(days, weekly, dated)} Or add start and end columns, "
            "or give --period day if every count is one day's."
        )
    if context.options.blank != "zero" and (slow := _first_run(gaps > step, 4)) is not None:
        context.warnings.append(
            f"Reports are further apart from {day_name(days[slow], dated)}. Each is still read as covering "
            f"{step:g} day{'s' * int(step > 1)}; if they cover more, add start and end columns."
        )
    if step == 1 and dated and len(days) >= 10 and len(set(calendars.weekday(days))) < 7:
        context.warnings.append(
            "Some days of the week never have a row. If the next report includes their cases, "
            "add start and end columns."
        )
    if step not in (1, 7):
        context.warnings.append(
            f"The times are {step:g} days apart, so each count is read as a total for {step:g} days. "
            "If it is one day's, give --period day; if one week's, --period week."
        )
    return float(step)


def _remedy_for_mixed_spacing(days: Floats, weekly: int, dated: bool) -> str:
    """Return a sentence with the options that keep either the daily reports or the weekly ones.

    The weekly reports start at `days[weekly]`.
    """

    def bound(flag: str, i: int, shift: int) -> str:
        return f"{flag} {day_name(days[i] + shift, dated).removeprefix('day ')}"

    gaps = np.diff(days)
    last = weekly + int(np.argmax(np.append(gaps[weekly:] % 7 > 0, True)))
    # A report that comes a day after another, or before one, is taken as daily.
    first = weekly + int(weekly > 0 and gaps[weekly - 1] == 1)
    last -= int(last < len(gaps) and gaps[last] == 1)
    daily = bound("--to", first - 1, 0) if (gaps[:first] == 1).any() else bound("--from", last + 1, 0)
    bounds = [bound("--from", first - 1, 1)] if first else []
    bounds += [bound("--to", last + 1, -1)] if last < len(gaps) else []
    return f"Keep the daily part with {daily}, or the weekly part with {' '.join(bounds)}."


def _first_run(flags: Mask, length: int) -> int | None:
    """Return the position at which `length` consecutive flags are first true, or None."""
    runs = np.flatnonzero(np.convolve(flags.astype(int), np.ones(length, dtype=int)) == length)
    return int(runs[0]) - length + 1 if len(runs) else None


def _month_periods(times: Times, length: int, ends: bool | None, context: ReaderContext) -> Times:
    """Return the period of `length` months that each date starts, ends or lies in."""
    days = times.start
    unit = next(name for name, months in MONTHS_IN.items() if months == length)
    months = month_of(days)
    offset = days - month_start(months)
    firsts, lasts = (offset == 0).all(), (month_start(months + 1) - days <= 2).all()
    if firsts and not ends:
        start, end, how = month_start(months), month_start(months + length), "that starts on"
    elif lasts and ends is not False:
        start, end, how = month_start(months + 1 - length), month_start(months + 1), "that ends on"
    elif ends is not None and np.ptp(offset) == 0 and offset[0] < 28:
        first = months - length * ends
        start, end = (month_start(month) + offset + ends for month in (first, first + length))
        how = "that ends on" if ends else "that starts on"
    else:
        start, end = calendars.containing(days, unit, None)
        how = "that contains"
    context.notes.append(f"Each count covers the {unit} {how} its date.")
    return replace(times, start=start, end=end)
