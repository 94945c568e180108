"""A model, its data and a specification, checked against each other and ready to solve."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from epifit.diseases import Preset
from epifit.errors import InputError, choose_from
from epifit.models import Structure
from epifit.models.expressions import Expression
from epifit.models.values import Fixed, Prior
from epifit.models.variables import Source, Variable
from epifit.problem.effects import Effect, Trend
from epifit.problem.noise import LONGEST_SEGMENT, Noise, NoisePath
from epifit.problem.schema import Specification, band_keys
from epifit.problem.streams import Stream
from epifit.problem.timeline import Clock, segment_edges
from epifit.surveillance import Cases

Dims = tuple[str, ...]
# Whether the regions of a joint fit have one value of a variable, partially pooled values, or their own.
Sharing = Literal["shared", "pooled", "separate"]
INITIAL_PREVALENCE = "initial_prevalence"
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def spread_name(name: str) -> str:
    """Return the name of the variable that is a pooled variable's spread between regions."""
    return f"{name}_spread"


@dataclass(frozen=True, eq=False)
class PerRegion:
    """Known values, one for each region."""

    values: np.ndarray


@dataclass(frozen=True, eq=False)
class InitialPrevalencePrior:
    """The default prior of `initial_prevalence`: logit-normal about what each region's first counts imply."""

    logit: np.ndarray
    sd: float = 2.0

    @property
    def text(self) -> str:
        low, high = 1 / (1 + np.exp(-np.mean(self.logit) + np.array([1.645, -1.645]) * self.sd))
        return f"{low:.2g} to {high:.2g}, from the first counts"


# Where a variable's value comes from. It is None if the variable has neither a default nor a given value.
VariableSource = Source | PerRegion | InitialPrevalencePrior | None


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that a fit is made from. Series and populations are by region; a lone region is named "".

    `repeated_doses` marks a saved fit that was made when a person could get a first dose more than once. It
    is still solved in that way, since that is what its draws were fitted to.

    `spec` already has the tables of the disease's `preset`, whose values and priors act as defaults.

    Row r and column s of `coupling` is how much one person of region r meets people of region s, in the order
    of `populations`. Its diagonal is 0, and the population-weighted mean of its row sums is 1. `notes` say
    what was assumed in reading the files of coupling and of age groups.
    """

    structure: Structure
    spec: Specification
    series: Mapping[str, Mapping[str, Cases]]
    populations: Mapping[str, float]
    # The counts that follow a series' `to`, by key and region. Only the report reads them.
    later: Mapping[str, Mapping[str, Cases]] = field(default_factory=dict, kw_only=True)
    repeated_doses: bool = False
    preset: Preset | None = None
    coupling: np.ndarray | None = field(default=None, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def digest(self) -> str:
        """Return a hash of all that the posterior depends on."""
        tables = self.spec.document(exclude={"seed", "analysis", "sampler", "population"}, files=False)
        # The matrix stands for the table, which names a file.
        tables.get("regions", {}).pop("coupling", None)
        digest = hashlib.sha256(
            json.dumps([self.structure.text, tables, list(self.populations.items())]).encode()
        )
        digest.update(b"repeated doses" * self.repeated_doses)
        digest.update(self.preset.text.encode() if self.preset else b"")
        digest.update(b"" if self.coupling is None else np.asarray(self.coupling, float).tobytes())
        digest.update(json.dumps(self.notes).encode() if self.notes else b"")
        for key in (own for one, _, _ in self.spec.sources() for own in (one, *band_keys(self.series, one))):
            for region, cases in self.series[key].items():
                digest.update(json.dumps([key, region, str(cases.origin), len(cases)]).encode())
                digest.update(
                    np.nan_to_num([cases.start, cases.end, cases.count, cases.below], nan=-1e300).tobytes()
                )
        return digest.hexdigest()


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its data, its time-varying effects and its priors. `build_problem` makes one.

    `start` and `end` are days on the `clock`. `sources` says where each variable comes from, in an order in
    which they can be calculated, and `given` names those that the user set. `from_preset` has the
    published or other source of each value and prior that was taken from the disease's preset.
    """

    inputs: Inputs
    regions: tuple[str, ...]
    clock: Clock
    start: float
    end: float
    streams: tuple[Stream, ...]
    effects: tuple[Effect, ...]
    variables: Mapping[str, Variable]
    sources: Mapping[str, VariableSource]
    given: frozenset[str]
    sharing: Mapping[str, Sharing]
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    noise: tuple[Noise, ...] = ()
    from_preset: Mapping[str, str] = field(default_factory=dict)

    @property
    def preset(self) -> Preset | None:
        """The preset of the study's disease, or None if it names no disease."""
        return self.inputs.preset

    @property
    def structure(self) -> Structure:
        return self.inputs.structure

    @property
    def spec(self) -> Specification:
        return self.inputs.spec

    @property
    def coupled(self) -> bool:
        """Whether the regions infect each other. One `region` of such a fit is that region alone."""
        return self.inputs.coupling is not None

    @cached_property
    def edges(self) -> np.ndarray:
        """The times between which the solver's inputs are smooth, and at which states are kept."""
        return self.edges_until(self.end)

    def edges_until(self, end: float, *breaks: np.ndarray) -> np.ndarray:
        """Return the segments' edges from the start to `end`, with these further `breaks` among them."""
        own = [stream.data.edges for stream in self.streams]
        own += [effect.breaks_between(self.start, end) for effect in self.effects]
        longest = min((effect.longest_segment for effect in self.effects), default=np.inf)
        # Over four times the length a cubic errs by up to 0.2% of a season's amplitude, which noise hides.
        longest = min(4 * longest, LONGEST_SEGMENT) if self.noise else longest
        return segment_edges(self.start, end, [*breaks, *own], longest)

    def given_noise(self, edges: np.ndarray) -> "Problem":
        """Return the deterministic problem in which each noise follows a known path between `edges`.

        Its values must have the log multipliers under the name `Noise.path`.
        """
        paths = (NoisePath(noise.name, noise.targets, edges) for noise in self.noise)
        return replace(self, effects=(*self.effects, *paths), noise=()) if self.noise else self

    @property
    def trends(self) -> list[Trend]:
        return [effect for effect in self.effects if isinstance(effect, Trend)]

    @property
    def priors(self) -> dict[str, Prior | InitialPrevalencePrior]:
        """The variables that are fitted, with their priors."""
        return {
            name: source
            for name, source in self.sources.items()
            if isinstance(source, Prior | InitialPrevalencePrior)
        }

    def _reader_messages(self, kind: str) -> list[str]:
        """Return the reader's notes or warnings on each series. One that every region has is given once."""
        found = []
        for key, by_region in self.inputs.series.items():
            # The age bands of a series come from one file.
            key = key.partition("[")[0]
            label = "" if key == "data" else f"{key.removeprefix('streams.').removesuffix('.data')}: "
            for region, cases in by_region.items():
                for message in getattr(cases, kind):
                    general = all(message in getattr(other, kind) for other in by_region.values())
                    found.append(label + ("" if general else f"{region}: ") + message)
        return list(dict.fromkeys(found))

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What was assumed in reading the files and in joining them."""
        return (*self._reader_messages("notes"), *self.inputs.notes, *self.notes)

    @property
    def data_warnings(self) -> tuple[str, ...]:
        """What looks wrong with the data, though they could be used."""
        return (*self._reader_messages("warnings"), *self.warnings)

    @property
    def coordinates(self) -> dict[str, list[str] | np.ndarray]:
        """The labels of every dimension that a variable may have."""
        coords: dict[str, list[str] | np.ndarray] = {"region": list(self.regions)} if self.regions else {}
        for trend in self.trends:
            coords |= {
                f"{trend.name}_knot": np.arange(trend.size),
                f"{trend.name}_mode": np.arange(trend.size),
            }
        if any(stream.table.day_of_week for stream in self.streams):
            coords |= {"weekday": list(WEEKDAYS), "weekday_contrast": np.arange(6)}
        return coords

    @cached_property
    def constants(self) -> dict[str, float]:
        """The variables that are known, and the same in every region."""
        known: dict[str, float] = {}
        for name, source in self.sources.items():
            if isinstance(source, Fixed):
                known[name] = np.float64(source.value)
            elif isinstance(source, Expression) and source.names <= known.keys():
                with np.errstate(all="ignore"):
                    known[name] = np.float64(source(known))
        return known

    @cached_property
    def known(self) -> dict[str, np.ndarray]:
        """The `constants`, and the variables that are given for each region, such as the population.

        Draws do not hold these.
        """
        by_region = {name: one.values for name, one in self.sources.items() if isinstance(one, PerRegion)}
        return {name: np.asarray(value) for name, value in self.constants.items()} | by_region

    @cached_property
    def regional(self) -> frozenset[str]:
        """The names whose values differ between regions."""
        if not self.regions:
            return frozenset()
        names = {name for name, sharing in self.sharing.items() if sharing != "shared"}
        for name, source in self.sources.items():
            if isinstance(source, PerRegion) or (isinstance(source, Expression) and source.names & names):
                names.add(name)
        return frozenset(names)

    def region(self, name: str) -> "Problem":
        """Return one region of a joint fit as a problem of its own, on the same time axis."""
        if name not in self.regions:
            raise InputError(f"There is no region {name!r}. {choose_from(name, self.regions)}")
        index = self.regions.index(name)

        def own(source: VariableSource) -> VariableSource:
            if isinstance(source, PerRegion):
                return Fixed(f"{source.values[index]:.12g}", float(source.values[index]))
            return (
                InitialPrevalencePrior(source.logit[index : index + 1])
                if isinstance(source, InitialPrevalencePrior)
                else source
            )

        series = {key: {"": by.get(name) or by[""]} for key, by in self.inputs.series.items()}
        return replace(
            self,
            inputs=replace(
                self.inputs, series=series, populations={"": self.inputs.populations[name]}, coupling=None
            ),
            regions=(),
            streams=tuple(stream.region(index) for stream in self.streams),
            effects=tuple(effect.region(index) for effect in self.effects),
            sources={key: own(source) for key, source in self.sources.items()},
            sharing={},
        )
