"""The results of finished jobs, saved so that a rerun skips those jobs."""

import hashlib
import io
import json
import zipfile
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from epifit.files import read_verified, save, with_checksum
from epifit.workflow.batch.job import Files, Job

_MANIFEST = ".manifest.json"


@dataclass(frozen=True)
class JobStore:
    """A folder with one checksummed ZIP archive for each finished job.

    An archive holds the job's key and its files. If the caller has already written some of those files to an
    `output` folder for the user, the archive holds only their hashes, so that large fits are stored once.
    """

    folder: Path

    def save(self, job: Job, files: Files, output: Path | None = None, written: Collection[str] = ()) -> None:
        """Record that `job` produced `files`, of which those named in `written` are already in `output`."""
        manifest = {"key": job.key, "hashes": {name: _sha256(files[name]) for name in written}}
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            archive.writestr(_MANIFEST, json.dumps(manifest))
            for name, content in files.items():
                if name not in written:
                    archive.writestr(name, content)
        save(self._path(job, output), with_checksum(buffer.getvalue()))

    def load(self, job: Job, output: Path | None = None) -> Files | None:
        """Return all the files of `job`, or None if it has not finished or any file has been changed."""
        if (content := read_verified(self._path(job, output))) is None:
            return None
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
        manifest = json.loads(files.pop(_MANIFEST, "{}"))
        if manifest.get("key") != job.key:
            return None
        for name, expected in manifest["hashes"].items():
            assert output is not None
            try:
                files[name] = (output / name).read_bytes()
            except OSError:
                return None
            if _sha256(files[name]) != expected:
                return None
        return files

    def _path(self, job: Job, output: Path | None) -> Path:
        # An output folder holds one job's files at a time, so a new job there replaces the old job's archive.
        return self.folder / f"{job.key if output is None else output.name}.zip"


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
