"""The chances of four events that people will see or care about, and their form in `summary.json`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields

import pandas as pd

from epifit.analysis.probability import Probability, as_printed
from epifit.models.toml_files import Document
from epifit.projection import results
from epifit.projection.periods import in_words

EVENTS = ("free_now", "interruption", "resurgence", "year_free")


@dataclass(frozen=True)
class Event:
    """The chance of one event.

    Attributes
    ----------
    probability : Probability or None
        None if the event is not given.
    definition : str
        When it happens, as a clause: "the next 26 weeks include 8 in a row with no reported case".
    reason : str
        If the event is not given, a sentence that says why.
    """

    probability: Probability | None
    definition: str = ""
    reason: str = ""


@dataclass(frozen=True)
class WaitingTime:
    """How long there must be no report, to be sure with this `confidence` that infection is gone.

    Attributes
    ----------
    periods : int or None
        The number of reporting periods, each of which is one `unit`, such as "week". It is 0 if that is
        already so, and None if no number up to `longest` is enough.
    from_now : bool
        Whether they are counted from the end of the data. Otherwise cases are expected to go on for a time,
        and they are counted from whenever the last one is reported.
    probability : Probability or None
        That infection is gone after `periods`, or else the highest that any number gives. It is None if the
        waiting time is not given.
    longest : int
        The most periods without a report that the simulations can judge.
    reason : str
        If there is no number, sentences that say why.
    """

    periods: int | None
    probability: Probability | None
    confidence: float
    unit: str = ""
    from_now: bool = True
    longest: int = 0
    reason: str = ""

    def __str__(self) -> str:
        sure = f"{100 * self.confidence:g}% sure that infection is gone"
        if self.probability is None:
            return self.reason
        if self.periods is None:
            longest = in_words(self.longest, self.unit)
            return f"No time without a report, up to {longest}, makes it {sure}. {self.reason}".strip()
        if not self.periods:
            return f"It is already {sure}."
        if self.from_now:
            return f"It takes {in_words(self.periods, f'more {self.unit}')} without a report to be {sure}."
        return f"Once reports stop, it takes {in_words(self.periods, self.unit)} without one to be {sure}."


@dataclass(frozen=True, eq=False, repr=False)
class Events(results.Projection):
    """What will be seen, simulated with whole people, imports, carriers and reporting noise.

    Attributes
    ----------
    free_now, interruption, resurgence, year_free : Event
        With regions, they are of all the regions taken as one place.
    waiting_time : WaitingTime
        As text, it is a sentence.
    regions : mapping of str to Events
        Each region's own. It is empty for a fit without regions.
    """

    free_now: Event
    interruption: Event
    resurgence: Event
    year_free: Event
    waiting_time: WaitingTime
    regions: Mapping[str, "Events"] = field(default_factory=dict)

    @property
    def by_name(self) -> dict[str, Event]:
        """The four events."""
        return {name: getattr(self, name) for name in EVENTS}

    @property
    def given(self) -> bool:
        """Whether any event has a probability. None has in a fit without noise."""
        return any(event.probability is not None for event in self.by_name.values())

    def _shown(self) -> Mapping[str, pd.DataFrame | str]:
        if not self.given:
            return {"Events": self.free_now.reason}
        shown: dict[str, pd.DataFrame | str] = {}
        for region, own in {"": self, **self.regions}.items():
            where = f" in {region}" if region else " in all regions together" * bool(self.regions)
            for name, event in own.by_name.items():
                chance = as_printed(event.probability) if event.probability else ""
                shown[name + where] = event.reason or f"The chance that {event.definition} is {chance}."
            shown[f"waiting_time{where}"] = str(own.waiting_time)
        return shown

    def document(self) -> Document:
        """Return the keys that these events add to `summary.json`, or to one of its regions."""
        return {
            "events": {name: _document(event) for name, event in self.by_name.items()},
            "waiting_time": _document(self.waiting_time),
            "event_simulation": {
                "draws": self.draws,
                "failed": self.failed,
                "warning": self.stamp,
                "notes": list(self.notes),
            },
        }

    @classmethod
    def from_document(cls, summary: Document) -> "Events":
        """Return the events in the contents of `summary.json`."""
        about = summary["event_simulation"]
        return cls(
            tuple(about["notes"]),
            about["warning"],
            about["draws"],
            about["failed"],
            **{name: Event(**_fields(Event, summary["events"][name])) for name in EVENTS},
            waiting_time=WaitingTime(**_fields(WaitingTime, summary["waiting_time"])),
            regions={name: cls.from_document(own) for name, own in summary.get("regions", {}).items()},
        )


def _document(result: Event | WaitingTime) -> Document:
    """Return the fields, with the probability as `value`, `mcse` and any `bound`."""
    others = dict(vars(result))
    chance = others.pop("probability")
    if chance is None:
        return {"value": None, "mcse": None} | others
    bound = {} if chance.bound is None else {"bound": chance.bound}
    return {"value": chance.value, "mcse": chance.mcse} | bound | others


def _fields(kind: type[Event | WaitingTime], saved: Document) -> Document:
    """Return the fields that `_document` saved."""
    chance = None
    if saved["value"] is not None:
        chance = Probability(saved["value"], saved["mcse"], bound=saved.get("bound"))
    return {one.name: saved[one.name] for one in fields(kind) if one.name in saved} | {"probability": chance}
