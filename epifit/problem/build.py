"""From a study's inputs to a `Problem`, with the checks that need no solve."""

import statistics
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from epifit.dynamics.vector_field import COUPLING, IMPORTS
from epifit.errors import InputError
from epifit.models import Structure
from epifit.models.declarations import factors
from epifit.models.expressions import Expression, parse_expression
from epifit.models.values import Fixed, Prior, Setting
from epifit.models.variables import Variable, check_names, derivation
from epifit.problem.age_checks import check_ages
from epifit.problem.age_streams import as_total, read_bands, with_gaps_of
from epifit.problem.at_risk import AT_RISK, at_risk_note, limit_to_those_at_risk, typical_proportion
from epifit.problem.coupling import coupling_variable
from epifit.problem.dose_checks import check_takes_doses
from epifit.problem.late_reports import allow_for_late_reports
from epifit.problem.pooling import pooled_by_default, sharing_of
from epifit.problem.preset_defaults import preset_defaults, preset_notes
from epifit.problem.problem import (
    INITIAL_PREVALENCE,
    InitialPrevalencePrior,
    Inputs,
    PerRegion,
    Problem,
    VariableSource,
    spread_name,
)
from epifit.problem.schema import RegionsConfig, Specification
from epifit.problem.starting_protection import starting_protection
from epifit.problem.streams import Stream, read_stream
from epifit.problem.time_variation import EffectReader
from epifit.problem.timeline import Clock, Panel

# With noise an infection can die out, and only an import brings it back. The median is three a month.
IMPORTS_WITH_NOISE = "0.01 to 1"


def build_problem(inputs: Inputs) -> Problem:
    """Return the problem that the inputs describe, or raise if they disagree. Nothing is compiled."""
    structure, spec = inputs.structure, inputs.spec
    regions = tuple(inputs.populations) if spec.regions else ()
    clock = Clock(next(iter(inputs.series["data"].values())).origin)
    panels = {key: Panel.align(series, clock, key) for key, series in inputs.series.items()}
    if "cases" in spec.streams:
        raise InputError("The main stream is called 'cases'. Give the one under `streams` another name.")
    streams, notes = _streams(inputs, panels, regions, clock)
    start, end = _span(spec, streams, clock)
    populations = np.array(list(inputs.populations.values()), float)

    given = _given(spec)
    given["population"] = populations
    variables = _variables(structure, streams, populations, bool(spec.noise))
    if inputs.coupling is not None:
        variables[COUPLING] = coupling_variable(inputs)
    elif COUPLING in given and COUPLING not in variables:
        raise InputError(f"{COUPLING} is given, but no regions are coupled. Add `coupling` under [regions].")
    entries = inputs.preset.variables(structure.name) if inputs.preset else {}
    at_risk = AT_RISK not in variables and (AT_RISK in given or AT_RISK in entries)
    if at_risk:
        limit_to_those_at_risk(variables, given)
        notes.append(at_risk_note(spec.doses is not None))
    scales = {stream.shape.scale for stream in streams}
    reader = EffectReader(structure, clock, start, end, scales, variables, given, notes)
    effects, noise = reader.read(spec, panels), reader.read_noise(spec)
    defaults = _preset_defaults(inputs, variables, given, clock)
    variables |= defaults
    sharing_table = spec.regions or RegionsConfig()
    pooled = [*sharing_table.pooled, *pooled_by_default(variables, given, sharing_table)] if regions else []
    for name in pooled:
        check_names(variables, [name], "For `pooled`, the fit")
        spread = Variable(
            spread_name(name),
            "variation",
            f"spread of {name} between regions, on its log or logit scale",
            noise=1,
        )
        variables[spread.name] = replace(spread, default=spread.read("HalfNormal(0.3)"))
    check_names(variables, given, f"This fit of {structure.name}")
    if inputs.preset:
        unusable = _unusable_from_preset(inputs, clock) - given.keys()
        notes += preset_notes(inputs.preset, structure.name, variables.keys() - unusable, variables)

    settings = {name: _setting(variables[name], value) for name, value in given.items()}
    for name in spec.values.keys() | spec.priors.keys():
        if isinstance(settings[name], Fixed) != (name in spec.values):
            kind, home = (
                ("a prior", "priors (--prior)") if name in spec.values else ("a value", "set (--set)")
            )
            raise InputError(f"{name} = {given[name]!r} is {kind}. Put it under {home}.")
    if spec.equilibrium_start:
        _fix_start_of_search(variables, settings)
    sources: dict[str, VariableSource] = {
        name: settings.get(name, source) for name, source in derivation(variables, settings).items()
    }
    for name in _superseded(variables, sources):
        if name in given:
            raise InputError(
                f"{name} has no effect, as it is used only to calculate a starting state that you "
                "have also set. "
                "Remove one of them."
            )
        del variables[name], sources[name]
    if INITIAL_PREVALENCE in sources and sources[INITIAL_PREVALENCE] is None:
        modelled = populations * (typical_proportion(sources[AT_RISK]) if at_risk else 1.0)
        sources[INITIAL_PREVALENCE] = _initial_prevalence_prior(streams[0], modelled)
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
        noise=noise,
        from_preset={
            name: entries[name].source for name in defaults if sources.get(name) is defaults[name].default
        },
    )
    _check_varied(problem)
    notes += check_ages(problem)
    if spec.doses and not inputs.repeated_doses:
        check_takes_doses(structure, problem.constants)
    problem = replace(
        problem,
        notes=(*notes, *starting_protection(problem)),
        warnings=tuple(_check_totals(problem, populations)),
    )
    return replace(problem, sharing=sharing_of(problem, sharing_table, pooled)) if regions else problem


def _unusable_from_preset(inputs: Inputs, clock: Clock) -> set[str]:
    """Return the variables that a fit may have, but for which a preset's numbers would not hold in it."""
    # Imports come with noise, and the timing of a season is known only in a series with dates.
    names = set() if inputs.spec.noise else {"imports"}
    return names if clock.origin else names | {"seasonal_cos", "seasonal_sin"}


def _preset_defaults(
    inputs: Inputs, variables: Mapping[str, Variable], given: Mapping[str, object], clock: Clock
) -> dict[str, Variable]:
    """Return the variables whose defaults the study's preset replaces."""
    if inputs.preset is None:
        return {}
    unusable, entries = _unusable_from_preset(inputs, clock), inputs.preset.variables(inputs.structure.name)
    usable = {name: entry for name, entry in entries.items() if name not in unusable}
    # The regions of a joint fit have one prior for each variable.
    population = statistics.geometric_mean(inputs.populations.values())
    return preset_defaults(inputs.preset, usable, variables, given, population)


def _streams(
    inputs: Inputs, panels: Mapping[str, Panel], regions: tuple[str, ...], clock: Clock
) -> tuple[tuple[Stream, ...], list[str]]:
    """Return the streams as they are fitted, and notes on their late reports."""
    streams: list[Stream] = []
    notes: list[str] = []
    for name, key, table in inputs.spec.observations():
        stream = read_stream(name, table, panels[key], panels.get(f"{name}.trials"), inputs.structure, clock)
        # Noise can follow a false zero with a fall in transmission, which a smooth curve cannot.
        kept, own = allow_for_late_reports(stream, regions, clock, suggest=bool(inputs.spec.noise))
        bands = read_bands(name, key, table, panels, inputs.structure, clock)
        streams += [kept] if not bands else [] if streams else [as_total(kept, bands)]
        streams += [with_gaps_of(band, stream, kept) for band in bands]
        notes += own
    return tuple(streams), notes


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
    structure = problem.structure.unstratified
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


def _given(spec: Specification) -> dict[str, object]:
    for name in sorted(spec.values.keys() & spec.priors.keys()):
        raise InputError(f"{name} has both a value and a prior. Remove one of them.")
    given = spec.values | spec.priors
    if "population" in given:
        raise InputError(
            "The population is not set with the parameters. Use --population, or the key population."
        )
    return given


def _variables(
    structure: Structure, streams: tuple[Stream, ...], populations: np.ndarray, noise: bool
) -> dict[str, Variable]:
    variables = dict(structure.variables)
    variables["imports"] = replace(IMPORTS, default=IMPORTS.read(IMPORTS_WITH_NOISE if noise else 0))
    for name in structure.initials_of(structure.hosts):
        variables[name] = replace(variables[name], upper=float(populations.max()))
    for initial in (n for n in structure.initials_of(structure.states) if variables[n].formula is None):
        proportion = parse_expression(f"{initial} / population", where=INITIAL_PREVALENCE)
        meaning = f"{initial} as a proportion of the population"
        variables[INITIAL_PREVALENCE] = Variable(
            INITIAL_PREVALENCE, "quantity", meaning, upper=1.0, formula=proportion, sets=initial
        )
        variables[initial] = replace(
            variables[initial], formula=parse_expression(f"{INITIAL_PREVALENCE} * population", where=initial)
        )
    families = {stream.family: stream for stream in streams}
    for variable in (variable for stream in families.values() for variable in stream.variables()):
        if variable.name in variables:
            raise InputError(f"The model and a stream both have a {variable.name!r}. Rename one of them.")
        variables[variable.name] = variable
    return variables


def _setting(variable: Variable, value: object) -> Setting | PerRegion:
    if not isinstance(value, np.ndarray):
        return variable.read(value)
    settings = [variable.read(float(item)) for item in value.ravel()]
    return settings[0] if len(set(settings)) == 1 else PerRegion(value)


def _fix_start_of_search(variables: Mapping[str, Variable], settings: dict[str, Setting | PerRegion]) -> None:
    """Fix the starting state, which is then only the point from which the equilibrium is searched for."""
    for name, variable in variables.items():
        if name.startswith("initial_") and name not in settings and variable.sets not in settings:
            if name == INITIAL_PREVALENCE:
                settings[name] = variable.read(1e-3)
            elif isinstance(variable.default, Prior):
                settings[name] = variable.read(0.5 * min(variable.upper, 1.0))
        elif name.startswith("initial_") and isinstance(settings.get(name), Prior):
            raise InputError(f"With equilibrium_start the data cannot inform {name}. Remove its prior.")


def _superseded(variables: Mapping[str, Variable], sources: Mapping[str, VariableSource]) -> list[str]:
    """Return the quantities that only serve to give starting states which the user has set instead."""
    read = {name for source in sources.values() if isinstance(source, Expression) for name in source.names}
    meant = {
        name for v in variables.values() if v.kind == "initial" and v.formula for name in v.formula.names
    }
    return [
        name
        for name in sorted(meant - read - {"population"})
        if variables[name].kind == "quantity" and not (variables[name].sets or variables[name].formula)
    ]


def _initial_prevalence_prior(stream: Stream, populations: np.ndarray) -> InitialPrevalencePrior:
    """Return a prior about a guess from the first counts, which may be out by a factor of 27 either way."""
    data, guesses = stream.data, []
    for counts, population in zip(data.values, populations, strict=True):
        first = np.flatnonzero(np.isfinite(counts))[:2]
        count = counts[first].sum() + 1
        # About five days' incidence is infectious at a time, and about a quarter of it is reported.
        days = (data.end - data.start)[first].sum() / 5 if stream.flows else len(first)
        guesses.append(np.clip(4 * count / max(days, 0.2) / population, 1e-12, 0.05))
    return InitialPrevalencePrior(np.log(guesses) - np.log1p(-np.array(guesses)))


def _check_varied(problem: Problem) -> None:
    """Refuse a factor that does nothing: one on a value of 0, or on the odds of a proportion of 1."""
    effects, known = problem.effects, problem.constants
    replaced = {name for effect in effects if effect.shape.change.kind == "set" for name in effect.targets}
    replaced |= {problem.variables[name].sets or name for name in replaced}
    scaling = [effect for effect in effects if effect.shape.change.kind == "scale"]
    for name, targets in [(e.name, e.targets) for e in scaling] + [
        (n.name, n.targets) for n in problem.noise
    ]:
        stuck = [
            f"{target}, which is {known[target]:g}"
            for target in targets
            if target not in replaced and known.get(target) in (0, problem.variables[target].upper)
        ]
        if len(stuck) == len(targets):
            raise InputError(
                f"{name} multiplies {' and '.join(stuck)}, so it does nothing. "
                "Give that another value or a prior; or use a step with a `value`."
            )
