"""Running one study: into memory, or into a folder."""

import secrets
from pathlib import Path

from epifit.inference.journal import Journal
from epifit.inference.problem import Problem, pose
from epifit.inference.sampler import Progress, sample, sample_prior
from epifit.workflow.inputs import gather
from epifit.workflow.progress import progress_bar
from epifit.workflow.result import Fit
from epifit.workflow.study import Study


def new_seed() -> int:
    return secrets.randbelow(2**31)


def fit_problem(study: Study, problem: Problem, journal: Journal, progress: bool | Progress) -> Fit:
    """Sample a posed study, whose seed is set."""
    assert study.seed is not None
    with progress_bar(progress) as report:
        if study.prior_only:
            return Fit(study, sample_prior(problem, study.seed))
        return Fit(study, sample(problem, study.seed, journal=journal, progress=report))


def fit_study(study: Study, *, progress: bool | Progress = False) -> Fit:
    problem = pose(gather(study))
    if study.seed is None:
        study = study.model_copy(update={"seed": new_seed()})
    return fit_problem(study, problem, Journal(), progress)


def fit_into(study: Study, folder: Path, *, progress: bool | Progress = False) -> Fit:
    import json

    fit = fit_study(study, progress=progress)
    folder.mkdir(parents=True, exist_ok=True)
    fit.save(folder / "fit.nc")
    (folder / "summary.json").write_text(json.dumps(fit.summary, indent=1))
    return fit
