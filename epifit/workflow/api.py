"""The Python functions `epifit.fit`, `epifit.build` and `epifit.run`."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, overload

from epifit.errors import InputError
from epifit.models.toml_files import Document
from epifit.problem.schema import ages_table
from epifit.workflow.study.schema import Study, checked_study, read_study

if TYPE_CHECKING:
    import pandas as pd
    import pymc as pm

    from epifit.inference.sampler import Progress
    from epifit.models import Model
    from epifit.workflow.fit import Fit
    from epifit.workflow.running import Saved

_SAMPLER_KEYS = ("draws", "tune", "chains", "target_accept")


def _study_from_arguments(model: object, cases: object, options: Document, caller: str) -> Study:
    """Return the validated study that a call describes. Errors name the function `caller`."""
    shortcuts = {key: options.pop(key) for key in _SAMPLER_KEYS if key in options}
    sampler = {**options.pop("sampler", {}), **shortcuts}
    options["ages"] = ages_table(options.get("ages"), options.pop("contacts", None))
    return checked_study({"model": model, "data": cases, "sampler": sampler, **options}, caller)


def fit(
    model: "str | os.PathLike[str] | Model | None",
    cases: object,
    *,
    population: object = None,
    seed: int | None = None,
    progress: "bool | Progress" = True,
    update: "Saved" = None,
    **options: object,
) -> "Fit":
    """Fit a model to case counts, and return the `Fit`.

    Parameters
    ----------
    model : str, path, Model or None
        A built-in model's name, a model file, or a `Model`. With a `disease`, None is its preset's model.
    cases : Cases, DataFrame, path or mapping
        The counts. With `regions`, give one table of all regions, or a mapping of their names to `Cases`.
    population : float or mapping
        The number of people at the start. With `regions`, give a mapping of their names to numbers.
        With `ages`, it is by default the sum of the groups.
    seed : int, optional
        The same seed gives the same draws. Without one, a seed is chosen and recorded.
    progress : bool or callable
        Whether to show a progress bar in a terminal or notebook. A callable is called instead, as
        ``progress(stage, done, total)``.
    update : Fit or path, optional
        An earlier fit of the same model, such as last week's. Its draws are reweighted by the new counts,
        which is much quicker than sampling. If that is not accurate, the model is fitted afresh.
        ``summary["diagnostics"]["update"]`` says which happened.
    **options
        The keys of a study file, such as `set`, `priors`, `observation`, `noise`, `trend`, `seasonal` and
        `doses`; and `draws`, `tune`, `chains` and `target_accept`. Rates are per day unless they carry a
        unit. With ``noise=True``, transmission fluctuates at random about its long-run level. With
        ``disease="cholera"``, or the path of a preset's file, that preset gives whatever you do not.
        For age groups, give `ages` and `contacts` as files or DataFrames, or `ages` as the study's table.

    Raises
    ------
    InputError
        If the inputs cannot be used. Nothing has been compiled by then.

    Examples
    --------
    >>> import epifit
    >>> known = {"R0": 2, "infectious_period": 4, "reporting_fraction": 0.5, "dispersion": 50}
    >>> cases = epifit.simulate("sir", known, population=1e4, days=84, period=7, counts=True, seed=1)
    >>> fit = epifit.fit("sir", cases, population=1e4, seed=1)
    >>> fit.analysis.probability("R0 > 1").value
    1.0
    """
    from epifit.workflow.running import fit_study

    study = _study_from_arguments(
        model, cases, {"population": population, "seed": seed, **options}, "epifit.fit"
    )
    return fit_study(study, progress=progress, update=update)


def build(
    model: "str | os.PathLike[str] | Model | None",
    cases: object,
    *,
    population: object = None,
    **options: object,
) -> "pm.Model":
    """Return the plain PyMC model that `fit` samples, so that you can extend it or sample it another way.

    The arguments are those of `fit`. Each parameter and quantity is a PyMC variable with the same name. The
    counts are `cases`, and their mean is `cases_expected`. With `noise`, the counts enter instead through
    the potential `marginal_likelihood`, which integrates over the hidden path.

    Examples
    --------
    >>> import epifit, pandas as pd
    >>> model = epifit.build("sir", pd.DataFrame({"week": [1, 2, 3], "cases": [3, 9, 20]}), population=1e4)
    >>> [variable.name for variable in model.observed_RVs]
    ['cases']
    """
    from epifit.inference.user_model import standalone_model
    from epifit.problem.build import build_problem
    from epifit.workflow.study.inputs import load_inputs

    study = _study_from_arguments(model, cases, {"population": population, **options}, "epifit.build")
    return standalone_model(build_problem(load_inputs(study)))


@overload
def run(
    workflow: str | os.PathLike[str],
    *,
    seed: int | None = None,
    progress: "bool | Progress" = True,
    update: "Saved" = None,
) -> "Fit": ...


@overload
def run(
    workflow: str | os.PathLike[str],
    *,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    each: str | None = None,
    scheduler: str | None = None,
    progress: "bool | Progress" = True,
    update: "Saved" = None,
) -> "Fit | pd.DataFrame": ...


def run(
    workflow: str | os.PathLike[str],
    *,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    each: str | None = None,
    scheduler: str | None = None,
    progress: "bool | Progress" = True,
    update: "Saved" = None,
) -> "Fit | pd.DataFrame":
    """Run a study file, or a bundled study by name, and return the result.

    Parameters
    ----------
    seed : int, optional
        A seed to use in place of the study's.
    out : path, optional
        A folder for `fit.nc`, `report.html`, `summary.json` and `workflow.toml`. If the run is
        interrupted, repeating the call resumes it.
    each : str, optional
        Fit each place in this column of the data separately. With "columns", each column is a place.
    scheduler : str, optional
        The address of a Dask scheduler on which to run those fits.
    update : Fit or path, optional
        An earlier fit to update, as in `fit`.

    Returns
    -------
    Fit or DataFrame
        The fit, or for a study that repeats over places or models, the table in `fits.csv`. Such a study
        needs `out`. Each row's `folder` is relative to `out`, and `epifit.load` opens it. A failed fit
        raises a warning, and its row gives the reason.

    Examples
    --------
    >>> import epifit
    >>> round(float(epifit.run("boarding_school").parameters.loc["R0", "mean"]), 1)
    3.2
    """
    from epifit.workflow.running import fit_into, fit_study

    study = read_study(workflow, each=each, seed=seed)
    if study.each and update is not None:
        raise InputError("Only a single fit can be updated, but this study has several. Remove `update`.")
    if study.each and out is not None:
        from epifit.workflow.batch.each import FAILED, fit_each

        table = fit_each(study, Path(out), scheduler=scheduler, progress=progress).table
        for row in table[table["status"] == FAILED].itertuples():
            warnings.warn(f"{row.name} was not fitted. {row.message}", stacklevel=2)
        return table
    if scheduler is not None and not study.each:
        raise InputError(
            "A scheduler runs a batch of fits, but this is a single fit. Give `each`, or remove `scheduler`."
        )
    if out is None:
        return fit_study(study, progress=progress, update=update)
    return fit_into(study, Path(out), progress=progress, update=update)
