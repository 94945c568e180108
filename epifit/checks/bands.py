"""The streams of data that come by age, grouped by their observation table, and their names in a sentence."""

from collections.abc import Iterable

from epifit.checks.fit_warnings import short_list
from epifit.errors import listed
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream


def bands_by_family(problem: Problem) -> dict[str, list[Stream]]:
    """Return the streams of each observation table that comes by age, with the youngest band first."""
    found: dict[str, list[Stream]] = {}
    for stream in (stream for stream in problem.streams if stream.band):
        found.setdefault(stream.family, []).append(stream)
    return found


def is_single_survey(stream: Stream) -> bool:
    """Return whether the stream is a band of a survey by age that was made once, or the total of one."""
    return bool(stream.band or not stream.fitted) and stream.trials is not None and len(stream.data.end) == 1


def is_survey_alone(problem: Problem) -> bool:
    """Return whether the only data are surveys by age that were each made once, with no time series."""
    return all(map(is_single_survey, problem.streams))


def series_names(series: Iterable[tuple[str, str]]) -> str:
    """Return (stream, region) pairs as a short English list, in which a stream's bands are named together.

    They are not named if their total is among the series.

    Examples
    --------
    >>> series_names([("deaths", "North"), ("cases[0-4]", "North"), ("cases[5-9]", "North")])
    'deaths in North and cases in North at ages 0-4 and 5-9'
    """
    bands: dict[str, list[str]] = {}
    for stream, region in series:
        family, _, band = stream.partition("[")
        bands.setdefault(f"{family} in {region}" if region else family, []).append(band[:-1])
    return short_list(f"{name} at ages {listed(own, 3)}" if all(own) else name for name, own in bands.items())
