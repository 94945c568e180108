"""`workflow.toml`: the study file that repeats a run from anywhere."""

import hashlib
import io
import os
import re
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epifit.errors import InputError
from epifit.models import load_structure
from epifit.models.toml_files import parse_document, read_document, validate
from epifit.workflow.study.schema import BUNDLED, Study, checked_study, study_text, with_files

if TYPE_CHECKING:
    from epifit.problem.problem import Inputs
    from epifit.surveillance import Cases

WORKFLOW = "workflow.toml"


class Input(io.BytesIO):
    """Standard input or a pipe, kept so that it can be read for one place after another."""

    def read(self, size: int | None = -1) -> bytes:
        if not (chunk := super().read(size)):
            self.seek(0)
        return chunk


def _lasting(file: Any) -> bool:
    """Whether a path will lead to the same file later. Bundled files move with the installation."""
    if not isinstance(file, str) or file == "-" or not os.path.isfile(file) or not file.isprintable():
        return False
    homes = [BUNDLED / "data", BUNDLED / "workflows", Path("/dev/fd"), Path("/proc")]
    path = Path(os.path.abspath(file))
    return path != Path("/dev/stdin") and not any(map(path.is_relative_to, homes))


def settle(study: Study, inputs: "Inputs | None", folder: Path) -> tuple[Study, dict[str, bytes]]:
    """The study with only lasting files, and the copies that this takes, by their names within `folder`.

    Without `inputs`, every source must be a file or an `Input`.
    """
    copies: dict[str, bytes] = {}

    def copy(name: str, content: bytes) -> str:
        # Named by its content, a copy replaces nothing that an earlier study or a user still needs.
        stem, suffix = os.path.splitext(name)
        name = f"inputs/{stem}-{hashlib.sha256(content).hexdigest()[:8]}{suffix}"
        copies[name] = content
        return os.fspath(folder / name)

    def keep(file: Any, key: str) -> Any:
        if isinstance(file, Mapping):
            return {region: keep(own, key) for region, own in file.items()}
        if _lasting(file) or (isinstance(file, str) and file in written):
            return file
        if key == "model":
            return copy("model.toml", load_structure(file).text.encode())
        if isinstance(file, Input):
            return copy(f"{key}.txt", file.getvalue())
        return copy(Path(file).name if file.isprintable() else key, Path(file).read_bytes())

    document = study.document()
    if inputs is not None:
        for key, source, _ in study.sources():
            if not _on_disk(source.file):
                # Only what was read: a line list's other columns stay out of the results.
                files = {name: copy(f"{key}.csv", _csv(cases)) for name, cases in inputs.series[key].items()}
                table = _table_of(document, key)
                table.clear()
                table |= {"file": files.get("", files)} | ({"shared": True} if source.shared else {})
        people = document["population"]
        if not (isinstance(people, Mapping) and _lasting(people.get("file"))):
            document["population"] = inputs.populations.get("") or dict(inputs.populations)
            document.get("regions", {}).pop("population_names", None)
    written = [os.fspath(folder / name) for name in copies]
    return validate(Study, with_files(document, keep), "the study"), copies


def _on_disk(file: Any) -> bool:
    if isinstance(file, Mapping):
        return all(map(_on_disk, file.values()))
    return isinstance(file, str) and file != "-" and os.path.isfile(file)


def _table_of(document: dict[str, Any], key: str) -> dict[str, Any]:
    """The table of the series that `Specification.sources` calls `key`."""
    match key.split("."):
        case ["streams", name, "data"]:
            return document["streams"][name]["data"]
        case [name, "trials"]:
            return (document["observation"] if name == "cases" else document["streams"][name])["trials"]
        case [kind, number]:
            return document[kind][int(number) - 1]["data"]
    return document[key]


def _csv(cases: "Cases") -> bytes:
    def number(value: float) -> str:
        # A reader may take 1.234 for 1,234, but not 1.2340.
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if re.search(r"\.\d{3}$", text) else text

    frame = cases.to_frame().map(lambda cell: number(cell) if isinstance(cell, float) else cell, "ignore")
    return frame.to_csv(index=False, lineterminator="\n").encode()


def workflow_file(study: Study, folder: Path) -> dict[str, bytes]:
    """The file that repeats a settled study from `folder`, by its name there.

    A study file that a user wrote or edited is never replaced: ours takes the next free name, or is left
    out if theirs says the same.
    """
    body = _text(study, folder)
    names = (f"workflow-{number}.toml" if number > 1 else WORKFLOW for number in count(1))
    for name in names:
        if not os.path.lexists(folder / name) or _is_ours(folder / name):
            break
        if _says(folder / name, body):
            return {}
    return {name: _signed(body.encode())}


def _text(study: Study, folder: Path) -> str:
    def relative(file: Any, key: str) -> Any:
        if isinstance(file, Mapping):
            return {region: relative(own, key) for region, own in file.items()}
        # A linked folder changes where ".." leads; a link such as latest.csv is to stay a link.
        path = Path(os.path.realpath(Path(file).parent), Path(file).name)
        try:
            found = Path(os.path.relpath(path, os.path.realpath(folder))).as_posix()
        except ValueError:
            # On another drive.
            return path.as_posix()
        return found if found.startswith(("../", "inputs/")) else f"./{found}"

    return study_text(with_files(study.document(), relative))


def _signed(body: bytes) -> bytes:
    mark = hashlib.sha256(body).hexdigest()[:12]
    return f"# Written by epifit ({mark}). Once you edit this file, epifit leaves it alone.\n".encode() + body


def _is_ours(path: Path) -> bool:
    try:
        content = path.read_bytes().replace(b"\r\n", b"\n")
    except OSError:
        return False
    return content == _signed(content.partition(b"\n")[2])


def _says(path: Path, body: str) -> bool:
    try:
        theirs = _text(checked_study(read_document(path), str(path), path.parent), path.parent)
    except (InputError, TypeError):
        return False
    return parse_document(theirs, str(path)) == parse_document(body, WORKFLOW)
