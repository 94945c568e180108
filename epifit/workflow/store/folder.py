"""The output folder, which one run locks at a time and to which sets of files are written atomically."""

import contextlib
import errno
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import filelock

from epifit.errors import InputError
from epifit.files import is_open_elsewhere, remedy, write_atomically

STATE = ".epifit"


def new_seed() -> int:
    """Return a random seed for a study that gives none."""
    return secrets.randbelow(2**31)


@dataclass(frozen=True)
class Folder:
    """An output folder. Only an instance from `lock_folder` may be written to."""

    path: Path

    @property
    def state(self) -> Path:
        """The hidden subfolder that holds the lock, checkpoints and records of finished jobs."""
        return self.path / STATE

    def seed(self, given: int | None) -> int:
        """Return `given`, or else a random seed that is saved until `forget_seed` so a run can resume."""
        if given is not None:
            return given
        with contextlib.suppress(OSError, ValueError):
            return int((self.state / "seed").read_bytes())
        seed = new_seed()
        with _reporting_write_errors(self.path):
            write_atomically(self.state / "seed", str(seed).encode(), durable=True)
        return seed

    def forget_seed(self) -> None:
        """Delete the saved seed, so that the next run chooses a new one."""
        (self.state / "seed").unlink(missing_ok=True)

    def write(self, files: Mapping[str, bytes]) -> None:
        """Write all of `files`, or leave the folder unchanged. A name may include subfolders.

        The files are first written in full under `state`, and one rename then commits them. If the process is
        killed while they are being moved into place, the next `lock_folder` moves the rest.
        """
        draft = self.state / "draft"
        with _reporting_write_errors(self.path):
            try:
                draft.mkdir()
                for name, content in files.items():
                    self.check(name)
                    (draft / name).parent.mkdir(parents=True, exist_ok=True)
                    write_atomically(draft / name, content, durable=True)
                with _deferring_signals():
                    draft.rename(self.state / "ready")
                    self._finish_write()
            finally:
                shutil.rmtree(draft, ignore_errors=True)

    def check(self, *names: str) -> None:
        """Raise `InputError` now if a file with one of these names could not be written later."""
        for target in (self.path / name for name in names):
            parent = next(folder for folder in target.parents if os.path.lexists(folder))
            if os.path.isdir(target) or not os.path.isdir(parent):
                blocked = target if os.path.isdir(target) else parent
                raise InputError(f"{blocked} is in the way of the results. Move it, or choose another --out.")
            if not os.access(parent, os.W_OK | os.X_OK):
                raise _unwritable(parent, OSError(errno.EACCES, os.strerror(errno.EACCES)))
            try:
                # This changes nothing, but Windows refuses it for a file that another program has open.
                os.rename(target, target)
            except OSError as error:
                if is_open_elsewhere(error):
                    raise _unwritable(self.path, error) from None

    def _finish_write(self) -> None:
        """Move any committed files from `state` to their final paths."""
        ready = self.state / "ready"
        # The summary is moved last, so a program that waits for it finds the other files in place.
        for file in sorted(ready.rglob("*"), key=lambda file: (file.name == "summary.json", file)):
            if file.is_file():
                target = self.path / file.relative_to(ready)
                target.parent.mkdir(parents=True, exist_ok=True)
                file.replace(target)
        shutil.rmtree(ready, ignore_errors=True)


@contextlib.contextmanager
def lock_folder(path: Path) -> Iterator[Folder]:
    """Create the folder and yield it, locked against other runs. A killed process releases its lock."""
    folder = Folder(path)
    lock = filelock.FileLock(folder.state / "lock", blocking=False)
    with _reporting_write_errors(path):
        folder.state.mkdir(parents=True, exist_ok=True)
        folder.check("summary.json")
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another run is writing to {path}. Wait for it to end, or choose another --out."
            ) from None
    try:
        with _reporting_write_errors(path):
            shutil.rmtree(folder.state / "draft", ignore_errors=True)
            folder._finish_write()
            # Writing this also detects a full disk before any work is done.
            write_atomically(folder.state / ".gitignore", b"*\n")
        yield folder
    finally:
        lock.release()


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write to {path} ({error.strerror}). {remedy(error)} and run the same command again, "
        "or choose another --out."
    )


@contextlib.contextmanager
def _reporting_write_errors(path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into an `InputError` that names `path` and gives a remedy."""
    try:
        yield
    except OSError as error:
        raise _unwritable(path, error) from None


@contextlib.contextmanager
def _deferring_signals() -> Iterator[None]:
    """Defer SIGINT (Ctrl-C) and SIGTERM until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: caught.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in caught:
            signal.raise_signal(received)
