"""The ways in from Python: `fit`, `build` and `run`."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epifit.errors import InputError
from epifit.workflow.study.schema import Study, checked_study, read_study

if TYPE_CHECKING:
    import pymc as pm

    from epifit.inference.mcmc.sampler import Progress
    from epifit.models import Model
    from epifit.workflow.fit import Fit

_SAMPLER_KEYS = ("draws", "tune", "chains", "target_accept")


def _study(model: Any, cases: Any, options: dict[str, Any], caller: str) -> Study:
    shortcuts = {key: options.pop(key) for key in _SAMPLER_KEYS if key in options}
    sampler = {**options.pop("sampler", {}), **shortcuts}
    return checked_study({"model": model, "data": cases, "sampler": sampler, **options}, caller)


def fit(
    model: "str | os.PathLike[str] | Model",
    cases: Any,
    *,
    population: Any,
    seed: int | None = None,
    progress: "bool | Progress" = True,
    **options: Any,
) -> "Fit":
    """Fit a model to case counts.

    Parameters
    ----------
    model : str, path or Model
        A built-in model's name, a model file, or a `Model`.
    cases : Cases, DataFrame, path or mapping
        The counts. With `regions`, a table of all of them, or a mapping of their names to `Cases`.
    population : float or mapping
        People at the start; with `regions`, by name.
    seed : int, optional
        The same seed gives the same draws. Without one, a seed is chosen and recorded.
    progress : bool
        Show a progress bar, if there is a terminal or notebook to show it in.
    **options
        The keys of a study file, such as `set`, `priors`, `observation`, `trend`, `seasonal` and `doses`;
        and `draws`, `tune`, `chains` and `target_accept`. Rates are per day unless they carry a unit.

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

    study = _study(model, cases, {"population": population, "seed": seed, **options}, "epifit.fit")
    return fit_study(study, progress=progress)


def build(
    model: "str | os.PathLike[str] | Model", cases: Any, *, population: Any, **options: Any
) -> "pm.Model":
    """The plain PyMC model that `fit` samples, to extend or to sample in another way.

    It takes the arguments of `fit`. Each parameter and quantity is a variable of its own name; the counts are
    `cases`, and their mean is `cases_expected`.

    Examples
    --------
    >>> import epifit, pandas as pd
    >>> model = epifit.build("sir", pd.DataFrame({"week": [1, 2, 3], "cases": [3, 9, 20]}), population=1e4)
    >>> [variable.name for variable in model.observed_RVs]
    ['cases']
    """
    from epifit.inference.pymc.model import standalone_model
    from epifit.problem.problem import build_problem
    from epifit.workflow.study.inputs import load_inputs

    return standalone_model(
        build_problem(
            load_inputs(_study(model, cases, {"population": population, **options}, "epifit.build"))
        )
    )


def run(
    workflow: str | os.PathLike[str],
    *,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    each: str | None = None,
    scheduler: str | None = None,
    progress: "bool | Progress" = True,
) -> Any:
    """Run a study file, or a bundled one by name.

    Parameters
    ----------
    seed : int, optional
        Replaces the study's own.
    out : path, optional
        A folder for `fit.nc`, `report.html`, `summary.json` and `workflow.toml`. A run into a folder that is
        cut off resumes when it is repeated.
    each : str, optional
        Fit each place named in this column of the data on its own; with "columns", each column of counts.
    scheduler : str, optional
        The address of a Dask scheduler for those fits.

    Returns
    -------
    Fit or DataFrame
        A study that repeats over places or models needs `out`, and gives the table of `fits.csv`. Each row's
        `folder`, within `out`, is for `epifit.load`. A fit that failed gets a warning, and its row says why.

    Examples
    --------
    >>> import epifit
    >>> round(float(epifit.run("boarding_school").parameters.loc["R0", "mean"]), 1)
    3.2
    """
    from epifit.workflow.running import fit_into, fit_study

    study = read_study(workflow, each=each, seed=seed)
    if study.each and out is not None:
        from epifit.workflow.batch.each import FAILED, fit_each

        table = fit_each(study, Path(out), scheduler=scheduler, progress=progress)
        for row in table[table["status"] == FAILED].itertuples():
            warnings.warn(f"{row.name} was not fitted. {row.message}", stacklevel=2)
        return table
    if scheduler is not None and not study.each:
        raise InputError("A scheduler spreads many fits, and this is one. Give `each`, or drop `scheduler`.")
    if out is None:
        return fit_study(study, progress=progress)
    return fit_into(study, Path(out), progress=progress)
