"""Data from standard input or a named pipe, which a batch of fits has to read more than once."""

import io
import sys
from pathlib import Path

from epifit.surveillance.context import MAX_BYTES
from epifit.workflow.study.schema import Study


class BufferedPipe(io.BytesIO):
    """The contents of a pipe. It rewinds when it has been read to the end, ready for the next reader."""

    def read(self, size: int | None = -1) -> bytes:
        if not (chunk := super().read(size)):
            self.seek(0)
        return chunk


def buffer_pipes(study: Study) -> Study:
    """Return the study with a `BufferedPipe` in place of standard input and of each named pipe."""

    def buffer(_: str, file: object) -> object:
        if not isinstance(file, str):
            return file
        if file == "-":
            return BufferedPipe(sys.stdin.buffer.read(MAX_BYTES + 1))
        if Path(file).is_fifo():
            with open(file, "rb") as pipe:
                return BufferedPipe(pipe.read(MAX_BYTES + 1))
        return file

    return study.map_files(buffer)
