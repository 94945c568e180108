"""Calibrating a study: its trials as independent jobs, and the files that report them."""

import json
from pathlib import Path

import pandas as pd

from epifit.checks.calibration import Calibration
from epifit.checks.sbc import Experiment, failure
from epifit.inference.program import compiled_program
from epifit.report.figures.calibration import calibration_plots
from epifit.tables import csv_bytes
from epifit.workflow.batch.job import Files, Job, TaskContext
from epifit.workflow.batch.runner import run_jobs
from epifit.workflow.document import Document
from epifit.workflow.store.folder import lock_folder
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import Study

# The experiment under way. Its trials share prior draws, which are made a block at a time.
_current: dict[str, Experiment] = {}


def _trial_task(context: TaskContext) -> Files:
    seed, wrong = context.options["seed"], context.options["wrong_likelihood"]
    key = json.dumps([context.inputs.digest(), context.inputs.spec.document(files=False), seed, wrong])
    if (experiment := _current.get(key)) is None:
        _current.clear()
        _current[key] = experiment = Experiment.design(context.inputs, seed, wrong_likelihood=wrong)
    return {"trial.json": json.dumps(experiment.trial(context.options["run"])).encode()}


def calibrate(
    study: Study,
    runs: int,
    out: Path,
    *,
    wrong_likelihood: bool = False,
    scheduler: str | None = None,
    progress: bool = False,
) -> Document:
    """Run the trials that `out` lacks, write the results there, and return those of `calibration.json`."""
    inputs = load_inputs(study)
    # A fault in the study is one message now, not the same failure in every run.
    compiled_program(Experiment.design(inputs, 0, wrong_likelihood=wrong_likelihood).fitted).prior  # noqa: B018
    with lock_folder(out) as folder:
        options = {"seed": folder.seed(study.seed), "wrong_likelihood": wrong_likelihood}
        jobs = [Job(f"run {run}", _trial_task, study, inputs, options | {"run": run}) for run in range(runs)]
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
