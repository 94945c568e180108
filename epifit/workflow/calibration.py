"""Calibrating a study: its trials as independent jobs, and the files that report them."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from epifit.checks.calibration import Calibration
from epifit.checks.trials import Experiment, failure
from epifit.inference.kernel import kernel_of
from epifit.report.calibration import calibration_plots
from epifit.tables import csv_bytes
from epifit.workflow.folder import claim
from epifit.workflow.inputs import gather
from epifit.workflow.jobs import Job, Work, run_jobs
from epifit.workflow.study import Study

# The experiment under way. Its trials share prior draws, which are made a block at a time.
_current: dict[str, Experiment] = {}


def _trial(work: Work) -> dict[str, bytes]:
    seed, wrong = work.options["seed"], work.options["wrong_likelihood"]
    key = json.dumps([work.inputs.digest(), work.inputs.spec.document(files=False), seed, wrong])
    if (experiment := _current.get(key)) is None:
        _current.clear()
        _current[key] = experiment = Experiment.design(work.inputs, seed, wrong_likelihood=wrong)
    return {"trial.json": json.dumps(experiment.trial(work.options["run"])).encode()}


def calibrate(
    study: Study,
    runs: int,
    out: Path,
    *,
    wrong_likelihood: bool = False,
    scheduler: str | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Run the trials that `out` lacks, write the results there, and return those of `calibration.json`."""
    inputs = gather(study)
    # A fault in the study is one message now, not the same failure in every run.
    kernel_of(Experiment.design(inputs, 0, wrong_likelihood=wrong_likelihood).fitted).prior  # noqa: B018
    with claim(out) as folder:
        options = {"seed": folder.seed(study.seed), "wrong_likelihood": wrong_likelihood}
        jobs = [Job(f"run {run}", _trial, study, inputs, options | {"run": run}) for run in range(runs)]
        outcomes = run_jobs(jobs, folder.state / "calibration", scheduler=scheduler, progress=progress)
        trials = [
            failure(run, outcome.error) if outcome.error else json.loads(outcome.files["trial.json"])
            for run, outcome in enumerate(outcomes)
        ]
        calibration = Calibration(trials)
        summary = {"format": 1, "model": inputs.structure.name, **options, **calibration.summary()}
        folder.write(
            {
                "calibration.json": json.dumps(summary, indent=1, allow_nan=False).encode(),
                "runs.csv": csv_bytes(pd.json_normalize(trials).convert_dtypes()),
                **calibration_plots(calibration),
            }
        )
    return summary
