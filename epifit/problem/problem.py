"""A model, its data and a specification, checked against each other and ready to solve."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epifit.dynamics.vector_field import IMPORTS
from epifit.errors import InputError, choose_from
from epifit.models import Structure
from epifit.models.declarations import factors
from epifit.models.expressions import Expression, parse_expression
from epifit.models.values import Fixed, Prior, Setting
from epifit.models.variables import Source, Variable, check_names, derivation
from epifit.problem.dose_checks import check_takes_doses
from epifit.problem.effects import Effect, Trend
from epifit.problem.pooling import Sharing, pooled_by_default, sharing_of
from epifit.problem.schema import RegionsConfig, Specification
from epifit.problem.starting_protection import starting_protection
from epifit.problem.streams import Stream, read_stream
from epifit.problem.time_variation import Variation
from epifit.problem.timeline import Clock, Panel
from epifit.surveillance import Cases

Dims = tuple[str, ...]
INITIAL_PREVALENCE = "initial_prevalence"
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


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


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that a fit is made from. Series and populations are by region; a lone region is named "".

    `repeated_doses` marks a saved fit that was made when a person could get a first dose more than once. It
    is still solved in that way, since that is what its draws were fitted to.
    """

    structure: Structure
    spec: Specification
    series: Mapping[str, Mapping[str, Cases]]
    populations: Mapping[str, float]
    repeated_doses: bool = False

    def digest(self, *, counts: bool = True) -> str:
        """A hash of all that the posterior depends on; without `counts`, of all but the counts' values."""
        tables = self.spec.document(exclude={"seed", "analysis", "sampler", "population"}, files=False)
        digest = hashlib.sha256(
            json.dumps([self.structure.text, tables, list(self.populations.items())]).encode()
        )
        digest.update(b"repeated doses" * self.repeated_doses)
        for key, _, holds_counts in self.spec.sources():
            for region, cases in self.series[key].items():
                values = np.isnan(cases.count) if holds_counts and not counts else cases.count
                digest.update(json.dumps([key, region, str(cases.origin), len(cases)]).encode())
                digest.update(
                    np.nan_to_num([cases.start, cases.end, values, cases.below], nan=-1e300).tobytes()
                )
        return digest.hexdigest()


@dataclass(frozen=True, eq=False)
class Problem:
    """`sources` says where each variable comes from, in an order in which they can be worked out."""

    inputs: Inputs
    regions: tuple[str, ...]
    clock: Clock
    start: float
    end: float
    streams: tuple[Stream, ...]
    effects: tuple[Effect, ...]
    variables: Mapping[str, Variable]
    sources: Mapping[str, Source | PerRegion | InitialPrevalencePrior | None]
    given: frozenset[str]
    sharing: Mapping[str, Sharing]
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @property
    def structure(self) -> Structure:
        return self.inputs.structure

    @property
    def spec(self) -> Specification:
        return self.inputs.spec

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

    def _remarks(self, kind: str) -> list[str]:
        """What the reader said of each series. A remark that holds for every region is given once."""
        found = []
        for key, by_region in self.inputs.series.items():
            label = "" if key == "data" else f"{key.removeprefix('streams.').removesuffix('.data')}: "
            for region, cases in by_region.items():
                for remark in getattr(cases, kind):
                    general = all(remark in getattr(other, kind) for other in by_region.values())
                    found.append(label + ("" if general else f"{region}: ") + remark)
        return list(dict.fromkeys(found))

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What was assumed in reading the files and in joining them."""
        return (*self._remarks("notes"), *self.notes)

    @property
    def doubts(self) -> tuple[str, ...]:
        """What looks wrong with the data, though they could be used."""
        return (*self._remarks("warnings"), *self.warnings)

    @property
    def coordinates(self) -> dict[str, Any]:
        """The labels of every dimension that a variable may have."""
        coords: dict[str, Any] = {"region": list(self.regions)} if self.regions else {}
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
        known: dict[str, Any] = {}
        for name, source in self.sources.items():
            if isinstance(source, Fixed):
                known[name] = np.float64(source.value)
            elif isinstance(source, Expression) and source.names <= known.keys():
                with np.errstate(all="ignore"):
                    known[name] = np.float64(source(known))
        return known

    @property
    def known_by_region(self) -> dict[str, np.ndarray]:
        """The variables that are given for each region, such as the population. Draws do not hold them."""
        return {name: source.values for name, source in self.sources.items() if isinstance(source, PerRegion)}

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
        """One region of a joint fit as a problem of its own, on the same time axis."""
        if name not in self.regions:
            raise InputError(f"There is no region {name!r}. {choose_from(name, self.regions)}")
        index = self.regions.index(name)

        def own(source: Any) -> Any:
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
            inputs=replace(self.inputs, series=series, populations={"": self.inputs.populations[name]}),
            regions=(),
            streams=tuple(stream.region(index) for stream in self.streams),
            effects=tuple(effect.region(index) for effect in self.effects),
            sources={key: own(source) for key, source in self.sources.items()},
            sharing={},
        )


def build_problem(inputs: Inputs) -> Problem:
    """Check the inputs and join them. Nothing is compiled."""
    structure, spec = inputs.structure, inputs.spec
    regions = tuple(inputs.populations) if spec.regions else ()
    clock = Clock(next(iter(inputs.series["data"].values())).origin)
    panels = {key: Panel.align(series, clock, key) for key, series in inputs.series.items()}
    if "cases" in spec.streams:
        raise InputError("The main stream is called 'cases'. Give the one under `streams` another name.")
    streams = tuple(
        read_stream(name, table, panels[key], panels.get(f"{name}.trials"), structure, clock)
        for name, key, table in spec.observations()
    )
    start, end = _span(spec, streams, clock)
    populations = np.array(list(inputs.populations.values()), float)
    notes: list[str] = []

    given = _given(spec)
    given["population"] = populations
    variables = _variables(structure, streams, populations)
    effects = Variation(structure, clock, start, end, variables, given, notes).read(spec, panels)
    sharing_table = spec.regions or RegionsConfig()
    pooled = [*sharing_table.pooled, *pooled_by_default(variables, given, sharing_table)] if regions else []
    for name in pooled:
        check_names(variables, [name], "For `pooled`, the fit")
        spread = Variable(
            f"{name}_spread", "variation", f"spread of {name} between regions, on its log or logit scale"
        )
        variables[spread.name] = replace(spread, default=spread.read("HalfNormal(0.3)"))
    check_names(variables, given, f"This fit of {structure.name}")

    settings = {name: _setting(variables[name], value) for name, value in given.items()}
    for name in spec.values.keys() | spec.priors.keys():
        if isinstance(settings[name], Fixed) != (name in spec.values):
            kind, home = (
                ("a prior", "priors (--prior)") if name in spec.values else ("a value", "set (--set)")
            )
            raise InputError(f"{name} = {given[name]!r} is {kind}. Put it under {home}.")
    if spec.equilibrium_start:
        _seed_equilibrium(variables, settings)
    sources: dict[str, Any] = {
        name: settings.get(name, source) for name, source in derivation(variables, settings).items()
    }
    for name in _superseded(variables, sources):
        if name in given:
            raise InputError(f"{name} has no effect, as the starting state that it gives is set. Drop one.")
        del variables[name], sources[name]
    if INITIAL_PREVALENCE in sources and sources[INITIAL_PREVALENCE] is None:
        sources[INITIAL_PREVALENCE] = _seed_prior(streams[0], populations)
    # A parameter that the user gave no longer follows its quantity, in time either.
    variables = {name: replace(v, formula=None) if name in given else v for name, v in variables.items()}
    problem = Problem(
        inputs,
        regions,
        clock,
        start,
        end,
        streams,
        effects,
        variables,
        sources,
        frozenset(given),
        {},
        tuple(notes),
    )
    _check_varied(problem)
    if spec.doses and not inputs.repeated_doses:
        check_takes_doses(structure, problem.constants)
    problem = replace(
        problem,
        notes=(*notes, *starting_protection(problem)),
        warnings=tuple(_check_totals(problem, populations)),
    )
    return replace(problem, sharing=sharing_of(problem, sharing_table, pooled)) if regions else problem


def _span(spec: Specification, streams: tuple[Stream, ...], clock: Clock) -> tuple[float, float]:
    first = min(float(stream.data.start[0]) for stream in streams)
    start = first if spec.start is None else clock.time(spec.start, "start")
    if start > first:
        raise InputError(
            f"start is {spec.start}, after the data begin on {clock.label(first)}. "
            "To leave out early data, use `from` in the data's table."
        )
    return start, max(float(stream.data.end[-1]) for stream in streams)


def _check_totals(problem: Problem, populations: np.ndarray) -> Iterator[str]:
    """Refuse more cases than people. Where people can be infected again, a large total is only suspect."""
    structure = problem.structure
    returns = any(
        flow.source and flow.target in structure.with_role("susceptible")
        for flow in structure.flows
        if not any(problem.constants.get(name) == 0 for name in factors(flow.rate))
    )
    for stream in (stream for stream in problem.streams if stream.counts_people):
        data = stream.data
        for region, counts, people in zip(
            problem.regions or [""], np.nan_to_num(data.values), populations, strict=True
        ):
            where = f"{stream.name} in {region}" if region else stream.name
            fault = f"more than the population of {people:,.0f}. Check the population, and that the counts"
            if counts.max() > people:
                day = problem.clock.label(data.start[counts.argmax()])
                raise InputError(
                    f"There are {counts.max():,.0f} {where} on {day}, {fault} are not running totals."
                )
            running = np.append(0, np.cumsum(counts))
            yearly = np.max(running[np.searchsorted(data.end, data.start + 366, side="right")] - running[:-1])
            if stream.flows and yearly > people:
                message = (
                    f"There are {yearly:,.0f} {where} within a year, {fault} are new cases; "
                    "for the number ill at a time, use --observe prevalence."
                )
                if not returns:
                    raise InputError(message)
                yield message


def _given(spec: Specification) -> dict[str, Any]:
    for name in sorted(spec.values.keys() & spec.priors.keys()):
        raise InputError(f"{name} has both a value and a prior. Drop one.")
    given = spec.values | spec.priors
    if "population" in given:
        raise InputError(
            "The population is not set with the parameters. Use --population, or the key population."
        )
    return given


def _variables(
    structure: Structure, streams: tuple[Stream, ...], populations: np.ndarray
) -> dict[str, Variable]:
    variables = dict(structure.variables)
    variables["imports"] = replace(IMPORTS, default=IMPORTS.read(0))
    for name in structure.hosts:
        variables[f"initial_{name}"] = replace(variables[f"initial_{name}"], upper=float(populations.max()))
    for seed in (name for name in structure.initials if variables[name].formula is None):
        share = parse_expression(f"{seed} / population", where=INITIAL_PREVALENCE)
        meaning = f"{seed} as a share of the population"
        variables[INITIAL_PREVALENCE] = Variable(
            INITIAL_PREVALENCE, "quantity", meaning, upper=1.0, formula=share, sets=seed
        )
        variables[seed] = replace(
            variables[seed], formula=parse_expression(f"{INITIAL_PREVALENCE} * population", where=seed)
        )
    for variable in (variable for stream in streams for variable in stream.variables()):
        if variable.name in variables:
            raise InputError(f"The model and a stream both have a {variable.name!r}. Rename one.")
        variables[variable.name] = variable
    return variables


def _setting(variable: Variable, value: Any) -> Setting | PerRegion:
    if not isinstance(value, np.ndarray):
        return variable.read(value)
    settings = [variable.read(float(item)) for item in value.ravel()]
    return settings[0] if len(set(settings)) == 1 else PerRegion(value)


def _seed_equilibrium(variables: Mapping[str, Variable], settings: dict[str, Any]) -> None:
    """The starting state is then only where the search for the equilibrium sets out from."""
    for name, variable in variables.items():
        if name.startswith("initial_") and name not in settings and variable.sets not in settings:
            if name == INITIAL_PREVALENCE:
                settings[name] = variable.read(1e-3)
            elif isinstance(variable.default, Prior):
                settings[name] = variable.read(0.5 * min(variable.upper, 1.0))
        elif name.startswith("initial_") and isinstance(settings.get(name), Prior):
            raise InputError(f"With equilibrium_start the data cannot inform {name}. Drop its prior.")


def _superseded(variables: Mapping[str, Variable], sources: Mapping[str, Any]) -> list[str]:
    """Quantities that only serve to give starting states which the user has set instead."""
    read = {name for source in sources.values() if isinstance(source, Expression) for name in source.names}
    meant = {
        name for v in variables.values() if v.kind == "initial" and v.formula for name in v.formula.names
    }
    return [
        name
        for name in sorted(meant - read - {"population"})
        if variables[name].kind == "quantity" and not (variables[name].sets or variables[name].formula)
    ]


def _seed_prior(stream: Stream, populations: np.ndarray) -> InitialPrevalencePrior:
    """A rough guess, which the prior lets be wrong by a factor of 27 either way."""
    data, guesses = stream.data, []
    for counts, population in zip(data.values, populations, strict=True):
        first = np.flatnonzero(np.isfinite(counts))[:2]
        count = counts[first].sum() + 1
        # About five days' incidence is infectious at a time, and about a quarter of it is reported.
        days = (data.end - data.start)[first].sum() / 5 if stream.flows else len(first)
        guesses.append(np.clip(4 * count / max(days, 0.2) / population, 1e-12, 0.05))
    return InitialPrevalencePrior(np.log(guesses) - np.log1p(-np.array(guesses)))


def _check_varied(problem: Problem) -> None:
    """A factor cannot move 0, nor a share of 1, whose odds it multiplies."""
    effects, known = problem.effects, problem.constants
    replaced = {name for effect in effects if effect.kind == "set" for name in effect.targets}
    replaced |= {problem.variables[name].sets or name for name in replaced}
    for effect in effects:
        stuck = [
            f"{name}, which is {known[name]:g}"
            for name in effect.targets
            if name not in replaced and known.get(name) in (0, problem.variables[name].upper)
        ]
        if effect.kind == "scale" and len(stuck) == len(effect.targets):
            raise InputError(
                f"{effect.name} multiplies {' and '.join(stuck)}, so it does nothing. "
                "Give that another value or a prior; or use a step with a `value`."
            )
