"""Run one study, and either return the fit in memory or also write its results to a folder."""

import hashlib
import json
import os
import shutil
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from epifit.errors import InputError
from epifit.files import write_atomically
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.workflow.store.folder import Folder, lock_folder, new_seed
from epifit.workflow.study.pipes import buffer_pipes
from epifit.workflow.study.schema import STRATA_FILES, Study, named_files
from epifit.workflow.study.write import WORKFLOW, make_portable, workflow_file

if TYPE_CHECKING:
    from epifit.inference.sampler import Progress
    from epifit.posterior.posterior import Posterior
    from epifit.problem.problem import Problem
    from epifit.workflow.fit import Fit

    Saved: TypeAlias = Fit | str | os.PathLike[str] | None

RESULTS = ("fit.nc", "report.html", "summary.json")
TABLE = "fits.csv"
# These take over a second to import, which they can do while the sampler runs.
_REPORT_LIBRARIES = ("matplotlib.figure", "matplotlib.backends.backend_svg", "sympy", "jinja2", "dask.array")
# A callback that is given one sentence whenever a run does something that its user may not expect.
Notify = Callable[[str], None]


def _load_problem(study: Study) -> "Problem":
    """Read the study's inputs, and return the checked problem."""
    from epifit.workflow.study.inputs import load_inputs

    # A series that is cut by `to` is read a second time, for its later reports.
    study = buffer_pipes(study, only={key for key, source, _ in study.sources() if source.end is not None})
    inputs = load_inputs(study)

    # Imported after the data are read, so that bad data are refused without waiting for JAX.
    from epifit.workflow.study.later_reports import with_later_reports
    from epifit.workflow.study.validate import build_checked_problem

    return build_checked_problem(study, with_later_reports(study, inputs))


def fit_problem(
    study: Study,
    problem: "Problem",
    checkpoint: Checkpoint,
    progress: "bool | Progress",
    saved: "Posterior | None" = None,
) -> "Fit":
    """Sample the posterior of `problem`, or its prior if the study asks. The study must have a seed."""
    from epifit.posterior.sampling import sample, sample_prior
    from epifit.workflow.fit import Fit
    from epifit.workflow.progress import progress_bar

    assert study.seed is not None
    with progress_bar(progress) as report:
        if study.prior_only:
            return Fit(study, sample_prior(problem, study.seed))
        return Fit(study, sample(problem, study.seed, checkpoint=checkpoint, progress=report, saved=saved))


def _saved_posterior(study: Study, update: "Saved") -> "Posterior | None":
    """Return the posterior of the fit to `update`, if there is one."""
    if update is None:
        return None
    if study.prior_only:
        raise InputError("A prior-only run fits no counts, so it cannot update a fit. Remove one of the two.")
    from epifit.workflow.fit import Fit, load

    if not isinstance(update, Fit | str | os.PathLike):
        raise InputError(f"`update` is a {type(update).__name__}. Give a Fit, or the path of a saved one.")
    return (update if isinstance(update, Fit) else load(update))._posterior


def fit_study(study: Study, *, progress: "bool | Progress" = False, update: "Saved" = None) -> "Fit":
    """Return the fit of a study, without writing any file. A seed is chosen if the study has none."""
    began = time.perf_counter()
    problem = _load_problem(study)
    if study.seed is None:
        study = study.model_copy(update={"seed": new_seed()})
    fit = fit_problem(study, problem, Checkpoint(), progress, _saved_posterior(study, update))
    fit._posterior.timing["total_s"] = time.perf_counter() - began
    return fit


def result_files(fit: "Fit", began: float) -> dict[str, bytes]:
    """Return the contents of each file in `RESULTS`. `began` is `time.perf_counter()` at the run's start."""
    from epifit.inference.compile.memory import release_freed_memory
    from epifit.report import render

    release_freed_memory()
    context = fit._report_context
    release_freed_memory()
    report = render(context).encode()
    fit.summary["timing"]["total_s"] = fit._posterior.timing["total_s"] = time.perf_counter() - began
    summary = json.dumps(fit.summary, indent=1, allow_nan=False) + "\n"
    release_freed_memory()
    return dict(zip(RESULTS, (fit._encoded(), report, summary.encode()), strict=True))


def check_folder(study: Study, out: Path, names: Collection[str], conflicting: str) -> None:
    """Raise `InputError` unless the files `names` can be written to `out` without replacing an input.

    `conflicting` names a file whose presence shows that the folder belongs to the other kind of run: a batch
    of fits, or a single fit.
    """
    Folder(out).check(*names, WORKFLOW)
    if os.path.exists(out / conflicting):
        contents = "many fits" if conflicting == TABLE else "a single fit"
        raise InputError(f"{out} holds the results of {contents}. Choose another --out.")
    for file in named_files(study):
        if any(os.path.exists(out / name) and file.samefile(out / name) for name in names):
            raise InputError(
                f"The results would replace {file}, which the study reads. Choose another --out."
            )


def notify_if_renamed(workflow: Collection[str], out: Path, notify: Notify) -> None:
    """Tell the user if the study file that repeats this run had to be written under another name."""
    for name in set(workflow) - {WORKFLOW}:
        notify(
            f"{out / WORKFLOW} was written or edited by you, so it is unchanged. "
            f"{out / name} repeats this run."
        )


def fit_into(
    study: Study,
    out: Path,
    *,
    progress: "bool | Progress" = False,
    notify: Notify = lambda _: None,
    update: "Saved" = None,
) -> "Fit":
    """Fit a study, write the results to `out`, and return the fit. An interrupted run is resumed."""
    began = time.perf_counter()
    check_folder(study, out, RESULTS, TABLE)
    # A pipe cannot be read a second time, for the copy that `workflow.toml` names.
    study = buffer_pipes(study, only=STRATA_FILES)
    problem, saved = _load_problem(study), _saved_posterior(study, update)

    from epifit.checks.sampling import update_sentence
    from epifit.inference.compile.ahead import meanwhile
    from epifit.workflow.progress import progress_bar

    with lock_folder(out) as folder:
        study = study.model_copy(update={"seed": folder.seed(study.seed)})
        portable, copies = make_portable(study, problem.inputs, out)
        folder.check(*copies)
        sampling = folder.state / "sampling"
        checkpoint = Checkpoint(sampling / _checkpoint_key(study, problem, saved))
        if checkpoint.has_saved_steps:
            notify(f"Resuming the interrupted run in {out}.")
        with progress_bar(progress) as report:
            with meanwhile(*(partial(import_module, name) for name in _REPORT_LIBRARIES)):
                fit = fit_problem(study, problem, checkpoint, report, saved)
            if saved:
                notify(update_sentence(fit._posterior.record["update"]))
            report("Checking the fit and writing the report", 0, None)
            try:
                files = result_files(fit, began)
            except InputError as error:
                raise InputError(f"{error} {_save_without_report(fit, sampling)}") from None
            except Exception as error:
                error.add_note(_save_without_report(fit, sampling))
                raise
        workflow = workflow_file(portable, out)
        folder.write(copies | workflow | files)
        notify_if_renamed(workflow, out, notify)
        shutil.rmtree(sampling, ignore_errors=True)
        folder.forget_seed()
    return fit


def _checkpoint_key(study: Study, problem: "Problem", saved: "Posterior | None") -> str:
    """Return a hash of all that the draws depend on, which excludes the analysis and forecast options."""
    from epifit.inference.compile.cache import code_digest

    parts = [problem.inputs.digest(), study.sampler.model_dump(), study.seed, code_digest()]
    parts += [
        hashlib.sha256(draws.tobytes()).hexdigest() for draws in (saved.values if saved else {}).values()
    ]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


def _save_without_report(fit: "Fit", sampling: Path) -> str:
    """Try to save a fit whose report failed, and return sentences that say what was saved."""
    kept = "The draws are saved, so the same command will not sample again."
    # The error that stopped the report may recur here, and the first error is the one to report.
    with suppress(Exception):
        sampling.mkdir(exist_ok=True)
        write_atomically(sampling / "fit.nc", fit._encoded(), durable=True)
        return f"{kept} The fit itself is in {sampling / 'fit.nc'}."
    return kept
