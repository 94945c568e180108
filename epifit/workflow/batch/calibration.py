"""Run simulation-based calibration of a study as independent jobs, and write its results."""

import json
from pathlib import Path

import pandas as pd

from epifit.checks.calibration import Calibration
from epifit.checks.sbc import Experiment, failure
from epifit.inference.program import CompiledProgram
from epifit.models.toml_files import Document
from epifit.report.figures.calibration import calibration_plots
from epifit.tables import csv_bytes
from epifit.workflow.batch.job import Files, Job, TaskContext
from epifit.workflow.batch.runner import run_jobs
from epifit.workflow.store.folder import lock_folder
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import Study

# The latest experiment is cached, because its trials share prior draws that are made a block at a time.
_cached_experiment: dict[str, Experiment] = {}


def _trial_task(context: TaskContext) -> Files:
    """Simulate and fit one data set, and return the result as `trial.json`."""
    seed, wrong = context.options["seed"], context.options["wrong_likelihood"]
    key = json.dumps([context.inputs.digest(), context.inputs.spec.document(files=False), seed, wrong])
    if (experiment := _cached_experiment.get(key)) is None:
        _cached_experiment.clear()
        _cached_experiment[key] = experiment = Experiment.design(context.inputs, seed, wrong_likelihood=wrong)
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
    """Run the trials not yet in `out`, write the results there, and return `calibration.json` parsed."""
    inputs = load_inputs(study)
    # Drawing from the prior now reports a faulty study once, and not as the same failure in every run.
    CompiledProgram(Experiment.design(inputs, 0, wrong_likelihood=wrong_likelihood).fitted)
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
