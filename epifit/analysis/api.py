"""The entry points of the analysis, which check and complete the parameter values."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from epifit.analysis import seasons
from epifit.analysis.array_types import Array, States
from epifit.analysis.equations.noise_process import NoiseProcess
from epifit.analysis.equations.stratified_batch import batch_of
from epifit.analysis.noise import DEFAULT, noise_process, noise_variables, with_noise
from epifit.analysis.parameter_sets import Draws, read_draws, read_set, variables_of
from epifit.analysis.result import Analysis
from epifit.analysis.stability import reproduction
from epifit.analysis.stability.variation_factor import with_variation_factor
from epifit.errors import InputError
from epifit.models import Model, Structure, load_structure
from epifit.models.values import Fixed, Range
from epifit.models.variables import check_values, derivation, evaluate


def analyze(
    model: str | os.PathLike[str] | Model | Structure,
    parameters: object,
    *,
    fixed: Mapping[str, object] | None = None,
    prior: object = None,
) -> Analysis:
    """Return the thresholds, equilibria and regime of one parameter set, or of many draws.

    Parameters
    ----------
    model : str, path or Model
        A built-in name, a model file or a `Model`.
    parameters : mapping, DataFrame or ArviZ posterior
        Values by name, of parameters or of quantities such as R0. Rates are per day; in a mapping a value
        may carry a unit, as in ``"5 days"``. A DataFrame has a row for each draw, and may have a column
        ``chain``. A posterior is an InferenceData, or an xarray DataTree or Dataset. A `seasonal_amplitude`
        in a mapping, a DataFrame or `fixed` gives transmission a yearly season, as in a fit. `noise_sd` and
        `noise_memory` give it noise, and the posterior of a fit with noise brings its own.
    fixed : mapping, optional
        Values for every draw. They replace columns that would set the same parameter.
    prior : DataFrame or xarray Dataset, optional
        Draws from the prior, for each statement's prior probability. By default a posterior's prior group.

    Returns
    -------
    Analysis
        The results for each draw and their summaries, which are calculated when first read.

    Examples
    --------
    >>> analysis = analyze("sir", {"R0": 2, "infectious_period": "5 days", "population": 1000})
    >>> analysis.draws[["R0", "herd_immunity_threshold", "final_size"]].round(3).iloc[0].tolist()
    [2.0, 0.5, 0.797]
    """
    structure = load_structure(model)
    draws = read_draws(structure, parameters)
    constants = read_set(structure, fixed or {}, draws.noise)
    prior_analysis = None
    if prior is not None:
        prior_draws = replace(read_draws(structure, prior), noise=draws.noise, segment=draws.segment)
        prior_analysis = _analyse_draws(structure, prior_draws, constants, None)
    elif draws.prior is not None:
        try:
            prior_analysis = _analyse_draws(structure, draws.prior, constants, None)
        except InputError as error:
            draws = replace(draws, notes=(*draws.notes, f"The prior group was left out. {error}"))
    return _analyse_draws(structure, draws, constants, prior_analysis)


def analyse_values(
    structure: Structure,
    values: Mapping[str, ArrayLike],
    *,
    chains: int = 1,
    prior: Analysis | None = None,
    seasonal: Mapping[str, ArrayLike] | None = None,
    cycle: float = 0.0,
    noise: Sequence[NoiseProcess] = (),
    state: States | None = None,
    notes: Sequence[str] = (),
) -> Analysis:
    """Return the analysis of values that are already complete and checked, such as a fit's.

    `values` has every parameter, `population` and every initial state, each a number or a flat array of
    draws, chain after chain. Statements may read any further names in it. `seasonal` has the values of some
    parameters at equal steps over `cycle` days, shaped (draw, step); their mean replaces the entry in
    `values`. The processes of `noise` multiply those values. `state` is each draw's present state, shaped
    (draw, state). This function is internal.
    """
    known = {name: np.asarray(value, dtype=float) for name, value in values.items()}
    cycles = {name: np.atleast_2d(np.asarray(value, dtype=float)) for name, value in (seasonal or {}).items()}
    (size,) = np.broadcast_shapes(
        (1,), *(v.shape for v in known.values()), *((len(v),) for v in cycles.values())
    )
    known = {name: value.reshape(()) if value.size == 1 else value for name, value in known.items()}
    cycles = {name: np.broadcast_to(value, (size, value.shape[1])) for name, value in cycles.items()}
    known |= {name: value.mean(axis=1) for name, value in cycles.items()}
    needed = {name: known[name] for name in (*structure.parameters, *structure.initials, "population")}
    system = batch_of(structure, needed, size, cycles, cycle).in_proportions()
    if state is not None:
        state = np.broadcast_to(np.maximum(state, 0.0), (size, len(structure.states)))
    system, on_noise = with_noise(system, noise)
    system = with_variation_factor(system)
    return Analysis(
        system, known, chains=chains, prior=prior, state=state, notes=notes, noise=noise, on_noise=on_noise
    )


@np.errstate(all="ignore")
def _analyse_draws(
    model: Structure, draws: Draws, fixed: dict[str, Array], prior: Analysis | None
) -> Analysis:
    """Return the analysis of a user's draws, after filling in defaults and checking the bounds."""
    variables = model.variables
    variation = {name: value for name, value in (draws.values | fixed).items() if name not in variables}
    check_values(variables_of(model, draws.noise), variation)
    typed = draws.size == 1 or bool(fixed.keys() & {v.name for v in noise_variables(DEFAULT)})
    columns, fixed = ({k: v for k, v in part.items() if k in variables} for part in (draws.values, fixed))
    given, notes = _override(model, columns, fixed)
    # A posterior holds both a quantity and the parameter that it sets.
    redundant = {name: given.pop(name) for name in list(given) if variables[name].sets in given}
    check_values(variables, given)
    # With age groups, users give the totals, from which the groups' starting states follow.
    whole = model.unstratified
    remainder = f"initial_{whole.with_role('susceptible')[0]}"
    if fixed and not draws.at_start and "population" in given and remainder not in fixed:
        # A posterior's initial susceptibles are the rest of the population, which a fixed value may change.
        given.pop(remainder, None)
    starts = [name for name in whole.initials_of(whole.hosts) if name in given]
    if "population" not in given and remainder in given:
        given["population"] = np.asarray(sum(given[name] for name in starts))
    has_population = "population" in given
    values, assumed = (
        _complete(model, given) if has_population else _complete_without_population(model, given, notes)
    )
    check_values(variables, values)
    _check_population(model, values)
    for name in variables.keys() - values.keys():
        try:
            values[name] = evaluate(variables, given, [name])[0][name]
        except InputError:
            continue
    for name, value in redundant.items():
        if name in values and not np.allclose(value, values[name], rtol=1e-4, atol=0):
            if draws.size == 1:
                derivation(variables, {name, str(variables[name].sets)})
            notes.append(f"The given {name} disagrees with {variables[name].sets}, which was used.")
    if assumed:
        notes.append(f"Defaults used: {', '.join(f'{name} = {text}' for name, text in assumed.items())}.")
    values["population"] = np.broadcast_to(values["population"], draws.size)
    has_initial_cases = any(name in given for name in model.initials_of(model.infected))
    state = np.stack([np.broadcast_to(values[name], draws.size) for name in model.initials], axis=1)
    amplitude = variation.get(seasons.AMPLITUDE.name, 0.0)
    seasonal = seasons.seasonal_values(model, values, amplitude) if np.any(amplitude) else {}
    if seasonal:
        notes.append(f"A yearly season scales {', '.join(seasonal)} around the given values.")
    noise = _noise(model, draws, variation, values, notes, strict=typed)
    return analyse_values(
        model,
        draws.others | variation | values,
        noise=noise,
        seasonal=seasonal,
        cycle=seasons.YEAR,
        chains=draws.chains,
        prior=prior,
        state=state if has_initial_cases and draws.at_start else None,
        notes=(*draws.notes, *notes),
    )


def _noise(
    model: Structure,
    draws: Draws,
    given: Mapping[str, Array],
    values: Mapping[str, Array],
    notes: list[str],
    *,
    strict: bool,
) -> list[NoiseProcess]:
    """Return the processes recorded with a fit's `draws`, or else the `given` noise in transmission.

    Draws from elsewhere may use one of its two names for something else. Unless `strict`, that gets a note.
    """
    found, recorded = [], draws.noise
    for name, targets in (recorded or {DEFAULT: model.transmission}).items():
        sd, memory = (variable.name for variable in noise_variables(name))
        missing = [key for key in (sd, memory) if key not in given]
        if not missing and not targets:
            raise InputError(
                f"Noise scales transmission, but {model.name} has no parameter that multiplies its infection "
                'flows. Name one in the model file, as in transmission = ["beta"].'
            )
        if not missing:
            found.append(noise_process(model, values, targets, given[sd], given[memory], draws.segment))
        elif recorded or (len(missing) == 1 and np.any(given.get(sd, 1))):
            cause = f"Noise needs both {sd} and {memory}, but there is no {' or '.join(missing)}."
            if recorded:
                raise InputError(f"{cause} Give the fit's whole idata, which has its constants, or fix it.")
            if strict:
                raise InputError(f'{cause} Give both, as in {sd}=0.4 and {memory}="30 days".')
            notes.append(f"{cause} The analysis is without noise.")
    return found


def _override(
    model: Structure, columns: Mapping[str, Array], fixed: Mapping[str, Array]
) -> tuple[dict[str, Array], list[str]]:
    """Return the columns with `fixed` in place of those that set the same parameters, and a note on that."""
    variables = model.variables
    setters = {name for name in fixed if variables[name].sets}

    def replaced(name: str) -> bool:
        variable = variables[name]
        follows = variable.kind != "quantity" and variable.formula and variable.formula.names & setters
        return bool(name in fixed or variable.sets in fixed or follows)

    dropped = [name for name in columns if replaced(name)]
    notes = [f"The fixed values replace the given {', '.join(dropped)}."] if dropped else []
    return {name: value for name, value in columns.items() if name not in dropped} | dict(fixed), notes


def _complete(model: Structure, given: Mapping[str, Array]) -> tuple[dict[str, Array], dict[str, str]]:
    """Return every parameter and initial state, and the text of each default that the parameters used."""
    variables = model.variables
    values, assumed = evaluate(variables, given, [*model.parameters, "population"])
    # The initial state is only where the searches begin, so its unknown parts are filled in without an error.
    start = {}
    for name, source in derivation(variables, given, model.initials).items():
        if isinstance(source, Range):
            start[name] = (source.low + source.high) / 2
        elif name not in given and not (isinstance(source, Fixed) or callable(source)):
            start[name] = 0.0
    return {**given, **values, **evaluate(variables, {**given, **start}, model.initials)[0]}, assumed


def _complete_without_population(
    model: Structure, given: Mapping[str, Array], notes: list[str]
) -> tuple[dict[str, Array], dict[str, str]]:
    """Return the result of `_complete` when no population is given.

    That is possible if the parameters determine the population, or if R depends only on proportions.
    """
    missing = InputError(
        "No value for population, which these values need. Give it, as with --set population=1e6."
    )
    (one, _), (other, _) = (_complete(model, {**given, "population": np.asarray(n)}) for n in (1.0, 1000.0))
    if not all(np.array_equal(one[name], other[name], equal_nan=True) for name in model.parameters):
        raise missing
    check_values(model.variables, {name: one[name] for name in model.parameters})
    systems = [analyse_values(model, values).system for values in (one, other)]
    people: list[Array] = [reproduction.disease_free(s)[:, s.layout.hosts].sum(axis=1) for s in systems]
    free = np.isfinite(people[0]) & ~np.isclose(people[0], people[1], rtol=1e-6)
    if free.any():
        numbers = [reproduction.reproduction_number(system.take(free)) for system in systems]
        counts = any(np.any(given.get(name, 0) >= 1) for name in model.initials_of(model.hosts))
        if counts or not np.allclose(numbers[0], numbers[1], equal_nan=True):
            raise missing
        notes.append("No population was given, so numbers of people are proportions of 1.")
    usable = np.isfinite(people[0]) & (people[0] > 0)
    return _complete(model, {**given, "population": np.where(usable, people[0], 1.0)})


def _check_population(model: Structure, values: Mapping[str, Array]) -> None:
    """Raise an InputError if the initial numbers of people do not add up to the population."""
    total = sum(values[f"initial_{name}"] for name in model.hosts)
    total, population = np.broadcast_arrays(np.atleast_1d(total), values["population"])
    for row in np.flatnonzero(~np.isclose(total, population, rtol=1e-5))[:1]:
        where = f"Row {row + 1}: the" if len(total) > 1 else "The"
        raise InputError(
            f"{where} initial states add up to {total[row]:g} people, but population is "
            f"{population[row]:g}. Correct one, or leave population out."
        )
