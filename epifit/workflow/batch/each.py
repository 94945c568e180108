"""Repeat a study over places or models, writing a folder for each fit and a table and index of them all."""

import json
import shutil
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from epifit.errors import InputError
from epifit.models.toml_files import Document
from epifit.problem.build import build_problem
from epifit.problem.problem import Inputs
from epifit.projection.model_average import ModelAverage, ModelResult
from epifit.report.answer.wording import condition_note
from epifit.rounding import probability_or_bound, reproduction_number
from epifit.tables import csv_bytes
from epifit.workflow.batch.average import AVERAGE, average_by_place, average_file, model_result
from epifit.workflow.batch.expand import BatchItem, batch_items, batch_populations, single_study
from epifit.workflow.batch.job import Files, Job, TaskContext
from epifit.workflow.batch.job_store import JobStore
from epifit.workflow.batch.runner import as_finished
from epifit.workflow.progress import progress_bar
from epifit.workflow.running import (
    RESULTS,
    TABLE,
    Notify,
    check_folder,
    fit_problem,
    notify_if_renamed,
    result_files,
)
from epifit.workflow.store.folder import lock_folder
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.later_reports import with_later_reports
from epifit.workflow.study.pipes import buffer_pipes
from epifit.workflow.study.schema import Study
from epifit.workflow.study.validate import build_checked_problem
from epifit.workflow.study.write import make_portable, workflow_file

if TYPE_CHECKING:
    from epifit.inference.sampler import Progress
    from epifit.workflow.fit import Fit

INDEX = "index.html"
FAILED, NOT_CONVERGED = "failed", "not converged"
_STATEMENTS = ("R_phi_below_1", "elimination", "bistable")
# Each numerical column of the table, with the three keys that lead to its value in `summary.json`.
_ESTIMATES = {
    f"{name}{suffix}": ("parameters", name, statistic)
    for name in ("R0", "R_phi")
    for suffix, statistic in (("", "median"), ("_q025", "q025"), ("_q975", "q975"))
} | {
    f"p_{name}{suffix}": ("probabilities", name, suffix[1:] or "value")
    for name in _STATEMENTS
    for suffix in ("", "_mcse", "_prior", "_bound")
}
_COLUMNS = ["name", "place", "model", "status", *_ESTIMATES, "closed", "message", "folder", "condition"]
# The files in which a job returns its row of the table, and what an average of models needs from it.
_ROW, _FOR_AVERAGE = "row.json", "for_average.json"


@dataclass(frozen=True, eq=False)
class Batch:
    """The `table` of `fits.csv`, and each place's average if the study fitted several models."""

    table: pd.DataFrame
    averages: Sequence[ModelAverage]


def fit_task(context: TaskContext) -> Files:
    """Fit one item of a batch, and return its result files and its row of the table."""
    began = time.perf_counter()
    fit = fit_problem(context.study, build_problem(context.inputs), context.checkpoint, context.progress)
    files = result_files(fit, began) | {_ROW: json.dumps(_row(fit)).encode()}
    if context.options.get("averaged") and fit.converged:
        files[_FOR_AVERAGE] = json.dumps(model_result(fit._report_context).document()).encode()
    return files


def _row(fit: "Fit") -> Document:
    """Return the columns of `fits.csv` that come from a fit's results."""
    summary = fit.summary
    status = "prior only" if summary["prior_only"] else "converged" if fit.converged else NOT_CONVERGED
    return {
        "status": status,
        **{
            column: summary[section][name].get(statistic)
            for column, (section, name, statistic) in _ESTIMATES.items()
        },
        "closed": all(part.analysis.closed for part in fit._posterior.parts.values()),
        "condition": fit._report_context.first_region.condition,
        "message": ", ".join(dict.fromkeys(warning["code"] for warning in summary["warnings"])),
    }


def fit_each(
    study: Study,
    out: Path,
    *,
    scheduler: str | None = None,
    progress: "bool | Progress" = False,
    notify: Notify = lambda _: None,
) -> Batch:
    """Run the fits that are not yet in `out`, and return the results of all of them.

    A failed fit does not stop the others, and its row gives the reason.
    """
    from epifit.report import render_index

    check_folder(study, out, (INDEX, TABLE, AVERAGE), "fit.nc")
    study = buffer_pipes(study)
    items = batch_items(study)
    populations = batch_populations(study, items)
    rows: dict[BatchItem, Document] = {}
    inputs: dict[BatchItem, Inputs] = {}
    for_average: dict[BatchItem, ModelResult] = {}
    averaged = not study.prior_only and len({item.model for item in items}) > 1

    def record(item: BatchItem, files: Files) -> None:
        rows[item] = json.loads(files[_ROW])
        if _FOR_AVERAGE in files:
            for_average[item] = ModelResult.from_document(json.loads(files[_FOR_AVERAGE]))

    for item in items:
        try:
            single = single_study(study, item, populations)
            inputs[item] = with_later_reports(
                single, build_checked_problem(single, load_inputs(single)).inputs
            )
        except InputError as error:
            rows[item] = _failed_row(str(error))
    _refuse_if_all_failed(items, rows)
    for item, row in rows.items():
        notify(f"{item.name} cannot be fitted. {row['message']}")

    with lock_folder(out) as folder, progress_bar(progress) as report:
        # A chosen seed stays with the folder, or else a rerun could reuse none of the fits.
        study = study.model_copy(update={"seed": folder.seed(study.seed)})
        portable, copies = make_portable(study, None, out)
        folder.check(*(f"{item.folder}/{name}" for item in inputs for name in RESULTS))
        jobs = {
            item: Job(
                item.name, fit_task, single_study(study, item, populations), own, {"averaged": averaged}
            )
            for item, own in inputs.items()
        }
        store = JobStore(folder.state / "fits")

        def write(item: BatchItem, results: Files) -> None:
            workflow = workflow_file(single_study(portable, item, populations), out / item.folder)
            own = {f"{item.folder}/{name}": content for name, content in {**results, **workflow}.items()}
            needed = {name: content for name, content in copies.items() if not (out / name).is_file()}
            folder.write(needed | own)

        for item, job in jobs.items():
            if (files := store.load(job, out / item.folder)) is not None:
                record(item, files)
                # The data are the same, but their path may have changed since.
                write(item, {})
        pending = [item for item in items if item not in rows]
        if done := len(jobs) - len(pending):
            notify(f"{done} of the {len(items)} fits {'is' if done == 1 else 'are'} already in {out}.")
        sampling = folder.state / "sampling"
        with closing(as_finished([jobs[item] for item in pending], sampling, scheduler, report)) as finished:
            for index, outcome in finished:
                item = pending[index]
                if outcome.error:
                    rows[item] = _failed_row(outcome.error)
                    notify(f"{item.name} failed. {outcome.error}")
                    continue
                record(item, outcome.files)
                write(item, {name: outcome.files[name] for name in RESULTS})
                store.save(jobs[item], outcome.files, out / item.folder, written=RESULTS)
        _refuse_if_all_failed(items, rows)
        statuses = {item: row["status"] for item, row in rows.items()}
        averages = average_by_place(items, for_average, statuses) if averaged else []
        table = _table(items, rows, averages)
        links = (table["folder"] + "/report.html").where(table["status"] != FAILED, "")
        title = study.title or f"Fits of {', '.join(table['model'].unique())}"
        page = render_index(title, table.assign(link=links), averages)
        workflow = workflow_file(portable, out)
        overview = {TABLE: csv_bytes(table), INDEX: page.encode()}
        # An earlier run's average must not stay beside fits that it does not describe.
        if averages or (out / AVERAGE).exists():
            overview[AVERAGE] = average_file(averages)
        folder.write(copies | workflow | overview)
        notify_if_renamed(workflow, out, notify)
        if FAILED not in set(table["status"]):
            shutil.rmtree(sampling, ignore_errors=True)
    return Batch(table, averages)


def _failed_row(message: str) -> Document:
    return {"status": FAILED, "message": message, "condition": ""}


def _refuse_if_all_failed(items: list[BatchItem], rows: Mapping[BatchItem, Document]) -> None:
    """Raise `InputError` if every fit failed, so that a faulty study does not replace earlier results."""
    if all(item in rows and rows[item]["status"] == FAILED for item in items):
        raise InputError(f"None of the fits succeeded. For {items[0].name}: {rows[items[0]]['message']}")


def _table(
    items: list[BatchItem], rows: Mapping[BatchItem, Document], averages: Sequence[ModelAverage]
) -> pd.DataFrame:
    """Return the table of `fits.csv`, with one row for each item."""

    def labels(item: BatchItem) -> Document:
        folder = "" if rows[item]["status"] == FAILED else item.folder
        return {"name": item.name, "place": item.place, "model": item.model_name, "folder": folder}

    table = pd.DataFrame([labels(item) | rows[item] for item in items], columns=_COLUMNS)
    weights = {
        (average.place, result.model): weight
        for average in averages
        for result, weight in zip(average.results, average.weights, strict=True)
    }
    if averages:
        table["weight"] = [weights.get((item.place, item.model_name), float("nan")) for item in items]
    return table.astype(dict.fromkeys(_ESTIMATES, float))


def format_table(table: pd.DataFrame) -> list[str]:
    """Return the main columns of the table as aligned lines for a terminal."""

    def probability(row: Document, name: str) -> str:
        return probability_or_bound(row[f"p_{name}"], row[f"p_{name}_bound"])

    def cells(row: Document) -> list[str]:
        if row["status"] == FAILED:
            return [row["name"], FAILED, "", "", "", ""]
        median, low, high = (reproduction_number(row[f"R_phi{end}"]) for end in ("", "_q025", "_q975"))
        elimination = "closed population" if row["closed"] else probability(row, "elimination")
        return [
            row["name"],
            row["status"],
            f"{median} ({low} to {high})",
            probability(row, "R_phi_below_1"),
            elimination,
            row["message"],
        ]

    lines = [["Fit", "Status", "R_phi (95%)", "P(R_phi < 1)", "P(elimination)", "Warnings"]]
    lines += map(cells, table.to_dict("records"))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    return [*aligned, *condition_note(table["condition"])]
