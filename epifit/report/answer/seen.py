"""The third part of the answer: the chances of what will be seen, and what did follow if that is known."""

from collections.abc import Mapping

import numpy as np

from epifit.projection.events import Event
from epifit.report import formatting as fmt
from epifit.report.answer.wording import SEEN, Part, verbal_probability
from epifit.report.context import RegionContext, ReportContext
from epifit.report.data_description import period_name
from epifit.report.later_reports import describe_later, later_outcomes

EVENT_LABELS = {
    "free_now": "Free now",
    "interruption": "Interruption",
    "resurgence": "Resurgence",
    "year_free": "Long freedom",
}
_NOTABLE_FREEDOM = 0.1
_NOT_ELIMINATION = "Such a spell is not elimination."


def seen(context: ReportContext, region: RegionContext | None) -> Part:
    """Return the part for one `region`, or for all the regions of a joint fit together if it is None."""
    events = region.events if region else context.events
    headline, lines = event_sentences(
        events.by_name, joint=context.has_regions and not (region and region.name)
    )
    if region and region is not context.system:
        lines += _against_the_data(region)
    if events.given:
        lines.append(str(events.waiting_time))
    if events.failed:
        lines.append(
            f"This leaves out {events.failed:,} of {events.draws:,} draws, which could not be simulated."
        )
    if (
        region
        and region is not context.system
        and (later := [*describe_later(region, region.problem.streams[0]), *later_outcomes(region)])
    ):
        lines.append(" ".join(later))
    return Part(SEEN, headline, tuple(dict.fromkeys(lines)))


def _against_the_data(region: RegionContext) -> list[str]:
    """Return a caution if long freedom is simulated often, though as long a series shows no sign of it."""
    chance, stream = region.events.year_free.probability, region.problem.streams[0]
    days, counts = stream.data.end[-1] - stream.data.start[0], stream.data.values
    if (
        chance is None
        or chance.value < _NOTABLE_FREEDOM
        or days < region.report.events_config.year_free.days[0]
    ):
        return []
    if not stream.flows or not (counts[np.isfinite(counts)] > 0).all():
        return []
    return [
        f"The model may overstate the chance of long freedom, because cases were reported in every "
        f"{period_name(stream)} of the {fmt.duration(days)} of data."
    ]


def event_sentences(events: Mapping[str, Event], *, joint: bool) -> tuple[str, list[str]]:
    """Return a headline for the events, and a line with the probability of each or the reason for none."""
    given = {name: event.probability for name, event in events.items() if event.probability is not None}
    if not given:
        reasons = dict.fromkeys(event.reason for event in events.values())
        return " ".join(["The chances of an interruption or a resurgence are not given.", *reasons]), []
    subjects = {"interruption": "a spell with no reported case", "resurgence": "a resurgence"}
    if not subjects.keys() & given.keys():
        subjects = {"free_now": "freedom from infection now", "year_free": "long freedom from infection"}
    terms = {name: verbal_probability(given[name].value) for name in subjects if name in given}
    claims = ", and ".join(f"{subjects[name]} is {term}" for name, term in terms.items())
    headline = fmt.sentence("in all regions together, " * joint + claims)
    if not terms.get("interruption", "unlikely").endswith("unlikely"):
        headline += f" {_NOT_ELIMINATION}"
    lines = [
        f"{EVENT_LABELS[name]}: "
        + (
            f"the chance that {event.definition} is {fmt.probability(given[name])}."
            if name in given
            else event.reason
        )
        for name, event in events.items()
    ]
    return headline, lines
