"""The public `epifit.analyze`, which reads any age groups and then hands over to the analysis."""

import os
from collections.abc import Mapping
from typing import cast

from epifit import analysis
from epifit.analysis import Analysis
from epifit.analysis.parameter_sets import read_draws
from epifit.models import Model, load_structure
from epifit.models.toml_files import validate
from epifit.problem.schema import AgesConfig, ages_table


def analyze(
    model: str | os.PathLike[str] | Model,
    parameters: object,
    *,
    fixed: Mapping[str, object] | None = None,
    prior: object = None,
    ages: object = None,
    contacts: object = None,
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
    ages, contacts : path or DataFrame, optional
        The people by age and the contact matrix, which split the model into age groups. `ages` may instead
        be a mapping with the keys of a study's `[ages]` table. By default the population is their sum.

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
    table = ages_table(ages, contacts)
    if table is None:
        return analysis.analyze(model, parameters, fixed=fixed, prior=prior)
    from epifit.workflow.study.ages import load_ages, population_variables

    groups = load_ages(validate(AgesConfig, table, "ages"))
    structure = groups.split(load_structure(model))
    given = {*read_draws(structure, parameters).values, *(fixed or {})}
    has_population = bool(given & population_variables(structure))
    if not has_population and groups.population is not None:
        fixed = {**(fixed or {}), "population": groups.population}
    found = analysis.analyze(cast(Model, structure), parameters, fixed=fixed, prior=prior)
    found.assumptions += groups.notes_for(own_population=has_population)
    return found
