"""A study repeated over places or models: a folder for each fit, and a table and a page that sum them up."""

import hashlib
import json
import shutil
import time
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from epifit.analysis import Probability
from epifit.errors import InputError
from epifit.files import read_sealed, sealed
from epifit.problem.problem import Inputs, build_problem
from epifit.tables import csv_bytes
from epifit.workflow.batch.expand import BatchItem, members_of, populations_of, rereadable, study_of
from epifit.workflow.batch.runner import Job, TaskContext, as_finished
from epifit.workflow.progress import progress_bar
from epifit.workflow.running import (
    RESULTS,
    TABLE,
    Say,
    check_folder,
    fit_problem,
    result_files,
    say_if_renamed,
)
from epifit.workflow.store.folder import STATE, Folder, claim
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import Study
from epifit.workflow.study.validate import pose_checked
from epifit.workflow.study.write import settle, workflow_file

if TYPE_CHECKING:
    from epifit.inference.mcmc.sampler import Progress
    from epifit.workflow.fit import Fit

INDEX = "index.html"
FAILED, NOT_CONVERGED = "failed", "not converged"
_STATEMENTS = ("R_phi_below_1", "elimination", "bistable")
_ESTIMATES = {
    f"{name}{suffix}": ("parameters", name, figure)
    for name in ("R0", "R_phi")
    for suffix, figure in (("", "median"), ("_q025", "q025"), ("_q975", "q975"))
} | {
    f"p_{name}{suffix}": ("probabilities", name, suffix[1:] or "value")
    for name in _STATEMENTS
    for suffix in ("", "_mcse", "_prior", "_bound")
}
_COLUMNS = ["name", "place", "model", "status", *_ESTIMATES, "closed", "message", "folder"]
Row = dict[str, Any]


def fit_member(work: TaskContext) -> dict[str, bytes]:
    began = time.perf_counter()
    fit = fit_problem(work.study, build_problem(work.inputs), work.checkpoint, work.progress)
    return result_files(fit, began) | {"row": json.dumps(_row(fit)).encode()}


def _row(fit: "Fit") -> Row:
    summary = fit.summary
    status = "prior only" if summary["prior_only"] else "converged" if fit.converged else NOT_CONVERGED
    return {
        "status": status,
        **{column: summary[part][name].get(figure) for column, (part, name, figure) in _ESTIMATES.items()},
        "closed": all(part.analysis.closed for part in fit._posterior.parts.values()),
        "message": ", ".join(dict.fromkeys(warning["code"] for warning in summary["warnings"])),
    }


def fit_each(
    study: Study,
    out: Path,
    *,
    scheduler: str | None = None,
    progress: "bool | Progress" = False,
    say: Say = lambda _: None,
) -> pd.DataFrame:
    """Make the fits that `out` lacks, and return the table of all. A failed fit's row says why."""
    from epifit.report import render_index

    check_folder(study, out, (INDEX, TABLE), "fit.nc")
    study = rereadable(study)
    members = members_of(study)
    populations = populations_of(study, members)
    rows: dict[BatchItem, Row] = {}
    inputs: dict[BatchItem, Inputs] = {}
    for member in members:
        try:
            single = study_of(study, member, populations)
            inputs[member] = pose_checked(single, load_inputs(single)).inputs
        except InputError as error:
            rows[member] = _failure(str(error))
    _refuse_if_all_failed(members, rows)
    for member, row in rows.items():
        say(f"{member.name} cannot be fitted. {row['message']}")

    with claim(out) as folder, progress_bar(progress) as report:
        # The seed is never forgotten here, or a rerun would find none of its fits.
        study = study.model_copy(update={"seed": folder.seed(study.seed)})
        settled, copies = settle(study, None, out)
        folder.check(*(f"{member.folder}/{name}" for member in inputs for name in RESULTS))
        jobs = {m: Job(m.name, fit_member, study_of(study, m, populations), inputs[m]) for m in inputs}
        rows |= {member: found for member, job in jobs.items() if (found := _kept_row(folder, member, job))}
        missing = [member for member in members if member not in rows]
        if kept := len(jobs) - len(missing):
            say(f"{kept} of the {len(members)} fits {'is' if kept == 1 else 'are'} already in {out}.")

        def write(member: BatchItem, files: Mapping[str, bytes]) -> None:
            workflow = workflow_file(study_of(settled, member, populations), out / member.folder)
            own = {f"{member.folder}/{name}": content for name, content in {**files, **workflow}.items()}
            needed = {name: content for name, content in copies.items() if not (out / name).is_file()}
            folder.write(needed | own | ({_receipt(member): receipts.pop(member)} if files else {}))

        receipts: dict[BatchItem, bytes] = {}
        for member in jobs.keys() - set(missing):
            # The same data may since have moved.
            write(member, {})
        sampling = folder.state / "sampling"
        with closing(as_finished([jobs[m] for m in missing], sampling, scheduler, report)) as finished:
            for index, outcome in finished:
                member = missing[index]
                if outcome.error:
                    rows[member] = _failure(outcome.error)
                    say(f"{member.name} failed. {outcome.error}")
                    continue
                rows[member] = json.loads(outcome.files["row"])
                files = {name: outcome.files[name] for name in RESULTS}
                receipt = {"key": jobs[member].key, "digests": _digests(files), "row": rows[member]}
                receipts[member] = sealed(json.dumps(receipt).encode())
                write(member, files)
        _refuse_if_all_failed(members, rows)
        table = _table(members, rows)
        links = (table["folder"] + "/report.html").where(table["status"] != FAILED, "")
        title = study.title or f"Fits of {', '.join(table['model'].unique())}"
        page = render_index(title, table.assign(link=links))
        workflow = workflow_file(settled, out)
        folder.write(copies | workflow | {TABLE: csv_bytes(table), INDEX: page.encode()})
        say_if_renamed(workflow, out, say)
        if FAILED not in set(table["status"]):
            shutil.rmtree(sampling, ignore_errors=True)
    return table


def _failure(message: str) -> Row:
    return {"status": FAILED, "message": message}


def _refuse_if_all_failed(members: list[BatchItem], rows: Mapping[BatchItem, Row]) -> None:
    """The fault is then the study's, and what the folder held is worth more than a table of failures."""
    if all(member in rows and rows[member]["status"] == FAILED for member in members):
        raise InputError(
            f"None of the fits can be made. For {members[0].name}: {rows[members[0]]['message']}"
        )


def _receipt(member: BatchItem) -> str:
    return f"{STATE}/{member.folder}"


def _digests(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}


def _kept_row(folder: Folder, member: BatchItem, job: Job) -> Row | None:
    """The member's row, if its files are this job's and are still as they were written."""
    receipt = json.loads(read_sealed(folder.path / _receipt(member)) or "{}")
    if receipt.get("key") != job.key:
        return None
    try:
        files = {name: (folder.path / member.folder / name).read_bytes() for name in RESULTS}
    except OSError:
        return None
    return receipt["row"] if _digests(files) == receipt["digests"] else None


def _table(members: list[BatchItem], rows: Mapping[BatchItem, Row]) -> pd.DataFrame:
    def labels(member: BatchItem) -> Row:
        folder = "" if rows[member]["status"] == FAILED else member.folder
        return {"name": member.name, "place": member.place, "model": member.model_name, "folder": folder}

    table = pd.DataFrame([labels(member) | rows[member] for member in members], columns=_COLUMNS)
    return table.astype(dict.fromkeys(_ESTIMATES, float))


def overview(table: pd.DataFrame) -> list[str]:
    """The table as lines for a terminal."""

    def chance(row: Row, name: str) -> str:
        bound = row[f"p_{name}_bound"]
        return Probability(row[f"p_{name}"], 0.0, bound=None if pd.isna(bound) else bound).text

    def cells(row: Row) -> list[str]:
        if row["status"] == FAILED:
            return [row["name"], FAILED, "", "", "", ""]
        estimate = f"{row['R_phi']:.2f} ({row['R_phi_q025']:.2f} to {row['R_phi_q975']:.2f})"
        elimination = "closed population" if row["closed"] else chance(row, "elimination")
        return [
            row["name"],
            row["status"],
            estimate,
            chance(row, "R_phi_below_1"),
            elimination,
            row["message"],
        ]

    lines = [["Fit", "Status", "R_phi (95%)", "P(R_phi < 1)", "P(elimination)", "Warnings"]]
    lines += map(cells, table.to_dict("records"))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
