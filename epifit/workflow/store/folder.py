"""A folder of results: one run at a time, and files that arrive together or not at all."""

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
from epifit.files import is_held_open, remedy, write_whole

STATE = ".epifit"


def new_seed() -> int:
    return secrets.randbelow(2**31)


@dataclass(frozen=True)
class Folder:
    """Held by this run alone; see `lock_folder`."""

    path: Path

    @property
    def state(self) -> Path:
        """Where a run keeps what lets it resume."""
        return self.path / STATE

    def seed(self, given: int | None) -> int:
        """`given`; or else a new seed, which stays the same until `forget_seed`, so that a run can resume."""
        if given is not None:
            return given
        with contextlib.suppress(OSError, ValueError):
            return int((self.state / "seed").read_bytes())
        seed = new_seed()
        with _writing(self.path):
            write_whole(self.state / "seed", str(seed).encode(), durable=True)
        return seed

    def forget_seed(self) -> None:
        (self.state / "seed").unlink(missing_ok=True)

    def write(self, files: Mapping[str, bytes]) -> None:
        """Put all of `files` in place, or leave the folder as it was. A name may begin with folders.

        They are first written in full under `state`. One rename then commits them; if the process is killed
        among the renames that follow, the next `lock_folder` completes those.
        """
        draft = self.state / "draft"
        with _writing(self.path):
            try:
                draft.mkdir()
                for name, content in files.items():
                    self.check(name)
                    (draft / name).parent.mkdir(parents=True, exist_ok=True)
                    write_whole(draft / name, content, durable=True)
                with _uninterrupted():
                    draft.rename(self.state / "ready")
                    self._complete()
            finally:
                shutil.rmtree(draft, ignore_errors=True)

    def check(self, *names: str) -> None:
        """Refuse now what would stop one of these files from taking its place later."""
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
                if is_held_open(error):
                    raise _unwritable(self.path, error) from None

    def _complete(self) -> None:
        ready = self.state / "ready"
        # The summary is last: whoever waits for it finds the rest in place.
        for file in sorted(ready.rglob("*"), key=lambda file: (file.name == "summary.json", file)):
            if file.is_file():
                target = self.path / file.relative_to(ready)
                target.parent.mkdir(parents=True, exist_ok=True)
                file.replace(target)
        shutil.rmtree(ready, ignore_errors=True)


@contextlib.contextmanager
def lock_folder(path: Path) -> Iterator[Folder]:
    """Make the folder, and hold it against other runs. The system frees the lock of a killed process."""
    folder = Folder(path)
    lock = filelock.FileLock(folder.state / "lock", blocking=False)
    with _writing(path):
        folder.state.mkdir(parents=True, exist_ok=True)
        folder.check("summary.json")
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another run is writing to {path}. Wait for it to end, or choose another --out."
            ) from None
    try:
        with _writing(path):
            shutil.rmtree(folder.state / "draft", ignore_errors=True)
            folder._complete()
            # Also finds a full disk before any work is done.
            write_whole(folder.state / ".gitignore", b"*\n")
        yield folder
    finally:
        lock.release()


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write to {path} ({error.strerror}). {remedy(error)} and run the same command again, "
        "or choose another --out."
    )


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _unwritable(path, error) from None


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C, and a polite kill, until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    before = {
        number: signal.signal(number, lambda number, _: caught.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for received in caught:
            signal.raise_signal(received)
