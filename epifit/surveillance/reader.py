"""Read a surveillance file into `Cases`, by running each stage of the reader in turn."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Literal

from epifit.errors import InputError, listed
from epifit.surveillance.cases import Cases
from epifit.surveillance.files.sources import Source
from epifit.surveillance.layout.table import load_table
from epifit.surveillance.options import checked_options
from epifit.surveillance.stages import (
    as_cases,
    new_context,
    parse_rows,
    regular_periods,
    resolve_rows,
    with_survey_day,
)
from epifit.surveillance.values.plausibility import check_series
from epifit.surveillance.values.running_totals import check_running_totals


def read_cases(
    source: Source | Cases,
    *,
    time: str | Sequence[str] | None = None,
    count: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    cumulative: bool = False,
    linelist: bool = False,
    period: Literal["day", "week", "month", "year"] | None = None,
    date_marks: Literal["start", "end"] | None = None,
    week_system: Literal["iso", "mmwr"] | None = None,
    blank: Literal["missing", "zero"] | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
    start: dt.date | str | float | None = None,
    end: dt.date | str | float | None = None,
    duplicates: Literal["sum", "last"] | None = None,
    negative: Literal["redistribute", "missing"] | None = None,
    year: int | None = None,
    skip_unreadable: bool = False,
) -> Cases:
    """Read case counts, giving each an explicit period.

    Parameters
    ----------
    source : path, "-", DataFrame, Series or Cases
        Delimited text, a workbook, JSON or Parquet, compressed or not; "-" is standard input.
    time : str or sequence of str, optional
        The time column; or start and end; or year and week; or year, month and perhaps day.
    count : str or sequence of str, optional
        The column of counts, or several to add up. In a line list, the number of cases that a row stands for.
    where : mapping, optional
        Keep the rows with these values in these columns, whatever their letter case.
    cumulative : bool
        The counts are running totals. The first is the baseline.
    linelist : bool
        Each row is one case.
    period : {"day", "week", "month", "year"}, optional
        What one count covers. Counts for shorter periods are added up.
    date_marks : {"start", "end"}, optional
        Whether a date is the first or the last day of its period.
    week_system : {"iso", "mmwr"}, optional
        Numbered weeks start on Monday (ISO) or Sunday (MMWR).
    blank : {"missing", "zero"}, optional
        What empty cells and absent rows mean; missing by default.
    day_first : bool, optional
        Whether 03/04/2020 is in April (True) or March (False).
    sheet : str or int, optional
        The sheet of a workbook, by name or by number from 1.
    start, end : date, str or number, optional
        Keep the periods that lie wholly between these days, both included. For an undated series,
        day or week numbers as in the file.
    duplicates : {"sum", "last"}, optional
        Add up rows for the same period, or keep the last in the file.
    negative : {"redistribute", "missing"}, optional
        Take a negative count from earlier periods in proportion, or treat its period as missing.
    year : int, optional
        The year of the earliest time, where weeks, months or dates are written without one.
    skip_unreadable : bool
        In a line list, leave out the rows whose dates cannot be read, with a warning that counts them.

    Returns
    -------
    Cases
        Its `notes` say what was assumed, and its `warnings` what looks wrong.

    Raises
    ------
    InputError
        If the source cannot be read, or can be read in more than one way.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"week": ["2020-W52", "2020-W53", "2021-W02"], "cases": [4, 9, 6]})
    >>> read_cases(table)
    <Cases 'cases': 4 periods from 2020-12-21 to 2021-01-17: 3 observed, 1 missing; total 19>
    """
    options = dict(locals())
    return _read(options.pop("source"), options, counts=True)


def read_values(source: Source | Cases, **options: object) -> Cases:
    """Read a series that is not case counts, such as doses or rainfall, with the options of `read_cases`.

    Values may be fractional or negative, and a percentage becomes a fraction of 1.

    Examples
    --------
    >>> import pandas as pd
    >>> read_values(pd.DataFrame({"year": [2019, 2020], "coverage": ["85%", "90%"]})).count.tolist()
    [0.85, 0.9]
    """
    return _read(source, options, counts=False)


def read_survey(
    source: Source | Cases, *, counts: bool = True, date: str | None = None, **options: object
) -> Cases:
    """Read the numbers positive in a survey or, if `counts` is False, the numbers tested.

    The options are those of `read_cases`. A survey may have one date or unevenly spaced dates. Each date then
    becomes a period of one day, and no missing periods are inserted between them. `date` is the day of a
    survey whose table has no times.

    Examples
    --------
    >>> import pandas as pd
    >>> read_survey(pd.DataFrame({"date": ["2021-03-02", "2021-05-19"], "positive": [12, 48]})).end.tolist()
    [1.0, 79.0]
    """
    return _read(source, options, counts=counts, survey=True, date=date)


def _read(
    source: Source | Cases,
    keywords: dict[str, object],
    *,
    counts: bool,
    survey: bool = False,
    date: str | None = None,
) -> Cases:
    """Return the series in `source`. `counts` and `survey` are described in `ReaderContext`."""
    options = checked_options(keywords)
    if isinstance(source, Cases):
        if unused := [*options.model_dump(exclude_defaults=True), *["date"] * (date is not None)]:
            raise InputError(
                f"These cases are already read, so {listed(unused)} cannot apply. Pass `cases.to_frame()`."
            )
        return source
    context = new_context(source, options, counts=counts, survey=survey)
    table = load_table(source, context)
    rows = parse_rows(*((table, context) if date is None else with_survey_day(table, date, context)))
    context = rows.context
    series = regular_periods(resolve_rows(rows.series, rows, context), context)
    check_series(series, rows.name, context)
    check_running_totals(series, rows.table, rows.unfiltered, rows.counts, context)
    return as_cases(series, rows.name, context)
