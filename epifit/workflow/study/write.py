"""Write `workflow.toml`, the study file that repeats a run from any working directory."""

import csv
import hashlib
import io
import os
import re
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, cast

from epifit.errors import InputError
from epifit.models import load_structure
from epifit.models.toml_files import parse_document, read_document
from epifit.problem.schema import DataFile, band_keys
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.options import ReaderOptions
from epifit.workflow.study.pipes import BufferedPipe
from epifit.workflow.study.populations import spelling_of
from epifit.workflow.study.schema import BUNDLED, ModelSource, Study, checked_study, study_text

if TYPE_CHECKING:
    import pandas as pd

    from epifit.problem.problem import Inputs

WORKFLOW = "workflow.toml"


def _is_permanent(file: object) -> bool:
    """Return whether `file` is a path that will stay valid. Pipes and bundled files do not qualify."""
    if not isinstance(file, str) or file == "-" or not os.path.isfile(file) or not file.isprintable():
        return False
    transient = [BUNDLED / "data", BUNDLED / "workflows", Path("/dev/fd"), Path("/proc")]
    path = Path(os.path.abspath(file))
    return path != Path("/dev/stdin") and not any(map(path.is_relative_to, transient))


def make_portable(study: Study, inputs: "Inputs | None", folder: Path) -> tuple[Study, dict[str, bytes]]:
    """Return a study that names only permanent files, and the copies to write for it within `folder`.

    Data from memory, pipes or the installation are replaced by copies under `inputs/`, which are returned by
    their relative paths. Without `inputs`, every series must be a path or a `BufferedPipe`.
    """
    copies: dict[str, bytes] = {}

    def copy(name: str, content: bytes) -> str:
        # The hash in its name stops a copy from replacing a file that an earlier study still needs.
        stem, suffix = os.path.splitext(name)
        name = f"inputs/{stem}-{hashlib.sha256(content).hexdigest()[:8]}{suffix}"
        copies[name] = content
        return os.fspath(folder / name)

    def copy_parsed_series(key: str, source: DataFile) -> DataFile:
        if inputs is None or _on_disk(source.file):
            return source
        # Only the periods and counts are copied, so a line list's other columns stay out of the results.
        files = {
            region: copy(f"{key}.csv", _csv(_series_frame(inputs, key, region)))
            for region in inputs.series[key]
        }
        return DataFile(file=files.get("", files), shared=source.shared, age=source.age and "age")

    def copy_file(key: str, file: object) -> object:
        if isinstance(file, Mapping):
            return {region: copy_file(key, own) for region, own in file.items()}
        if _is_permanent(file) or (isinstance(file, str) and file in already_copied):
            return file
        if key == "model":
            return copy("model.toml", load_structure(cast(ModelSource, file)).unstratified.text.encode())
        if isinstance(file, BufferedPipe):
            return copy(f"{key}.txt", file.getvalue())
        if not isinstance(file, str):
            return copy(f"{key}.csv", _frame_csv(file))
        return copy(Path(file).name if file.isprintable() else key, Path(file).read_bytes())

    study = study.map_series(copy_parsed_series)
    population_file = study.population.get("file") if isinstance(study.population, Mapping) else None
    if inputs is not None and study.population is not None and not _is_permanent(population_file):
        # The file of a coupling may need the spellings still.
        spellings = study.regions.population_names if study.regions and study.regions.coupling else {}
        regions = study.regions and study.regions.model_copy(update={"population_names": spellings})
        population = inputs.populations.get("") or {
            spelling_of(name, spellings): size for name, size in inputs.populations.items()
        }
        study = study.model_copy(update={"population": population, "regions": regions})
    already_copied = [os.fspath(folder / name) for name in copies]
    return study.map_files(copy_file), copies


def _on_disk(file: object) -> bool:
    """Return whether `file`, or each region's file in a mapping, is the path of a regular file."""
    if isinstance(file, Mapping):
        return all(map(_on_disk, file.values()))
    return isinstance(file, str) and file != "-" and os.path.isfile(file)


def _series_frame(inputs: "Inputs", key: str, region: str) -> "pd.DataFrame":
    """Return one region's series as a table, with a column `age` if it is by age."""
    from epifit.surveillance.cases import frame_by_age

    bands = {band: inputs.series[own][region] for own, band in band_keys(inputs.series, key).items()}
    return frame_by_age(bands) if bands else inputs.series[key][region].to_frame()


def _csv(series: "pd.DataFrame") -> bytes:
    """Return a series as CSV from which the reader gets exactly the same numbers."""

    def number(value: float) -> str:
        # A reader may take 1.234 for 1,234, but not 1.2340.
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if re.search(r"\.\d{3}$", text) else text

    frame = series.map(lambda cell: number(cell) if isinstance(cell, float) else cell, "ignore")
    return frame.to_csv(index=False, lineterminator="\n").encode()


def _frame_csv(frame: object) -> bytes:
    """Return a DataFrame as CSV in which the reader finds the same cells."""
    from epifit.surveillance.files.sources import Source, load_grid

    grid = load_grid(cast(Source, frame), ReaderContext("the table", ReaderOptions()))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([grid.header or (), *grid.rows])
    return text.getvalue().encode()


def workflow_file(study: Study, folder: Path) -> dict[str, bytes]:
    """Return the name and contents of the file that repeats a portable study from `folder`.

    A study file that a user wrote or edited is never replaced. The new file takes the next free name, and the
    result is empty if the user's file describes the same study.
    """
    body = _relative_text(study, folder)
    names = (f"workflow-{number}.toml" if number > 1 else WORKFLOW for number in count(1))
    for name in names:
        if not os.path.lexists(folder / name) or _is_unedited(folder / name):
            break
        if _is_equivalent(folder / name, body):
            return {}
    return {name: _with_header(body.encode())}


def _relative_text(study: Study, folder: Path) -> str:
    """Return the study as TOML, with its paths relative to `folder`."""

    def relative(key: str, file: object) -> object:
        if isinstance(file, Mapping):
            return {region: relative(key, own) for region, own in file.items()}
        if not isinstance(file, str):
            raise InputError(f"The file for {key} is {file!r}. Give its path.")
        # Linked folders are resolved, as they change where ".." leads. A linked file stays a link.
        path = Path(os.path.realpath(Path(file).parent), Path(file).name)
        try:
            found = Path(os.path.relpath(path, os.path.realpath(folder))).as_posix()
        except ValueError:
            # A file on another Windows drive has no relative path.
            return path.as_posix()
        return found if found.startswith(("../", "inputs/")) else f"./{found}"

    return study_text(study.map_files(relative).document())


def _with_header(body: bytes) -> bytes:
    """Return `body` below a comment with its checksum, by which a later edit can be detected."""
    checksum = hashlib.sha256(body).hexdigest()[:12]
    return (
        f"# Written by epifit ({checksum}). Once you edit this file, epifit leaves it alone.\n".encode()
        + body
    )


def _is_unedited(path: Path) -> bool:
    """Return whether epifit wrote the file and nobody has changed it since."""
    try:
        content = path.read_bytes().replace(b"\r\n", b"\n")
    except OSError:
        return False
    return content == _with_header(content.partition(b"\n")[2])


def _is_equivalent(path: Path, body: str) -> bool:
    """Return whether the file at `path` describes the same study as the TOML text `body`."""
    try:
        existing = _relative_text(checked_study(read_document(path), str(path), path.parent), path.parent)
    except InputError:
        return False
    return parse_document(existing, str(path)) == parse_document(body, WORKFLOW)
