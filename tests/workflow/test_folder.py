import errno
import os
import signal
from functools import partial
from pathlib import Path

import pytest

from epifit import InputError
from epifit.files import save, with_checksum, without_checksum
from epifit.workflow.store.folder import lock_folder

OLD = {"a": b"old a", "deep/b": b"old b", "summary.json": b"old summary"}
NEW = {name: content.replace(b"old", b"new") for name, content in OLD.items()}


def while_moving(monkeypatch, out, number, action):
    """Do `action` just before the file of this number takes its place."""
    moved, replace = [], Path.replace

    def hooked(self, target):
        if ".epifit" not in target.relative_to(out).parts:
            moved.append(target)
            if len(moved) == number:
                action()
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", hooked)


def test_a_folder_takes_one_run_at_a_time(tmp_path):
    with lock_folder(tmp_path), pytest.raises(InputError, match="Another run"), lock_folder(tmp_path):
        pass
    with lock_folder(tmp_path) as folder:
        assert folder.path == tmp_path


def test_a_chosen_seed_is_kept_until_it_is_forgotten(tmp_path):
    with lock_folder(tmp_path) as folder:
        chosen = folder.seed(None)
    with lock_folder(tmp_path) as folder:
        assert (folder.seed(0), folder.seed(None)) == (0, chosen)
        folder.forget_seed()
        assert folder.seed(None) != chosen


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_next_run_completes_a_set_that_was_interrupted(tmp_path, monkeypatch, contents, number):
    def die():
        raise SystemExit

    with lock_folder(tmp_path) as folder:
        folder.write(OLD)
        while_moving(monkeypatch, tmp_path, number, die)
        with pytest.raises(SystemExit):
            folder.write(NEW)
    assert contents(tmp_path)["summary.json"] == OLD["summary.json"]
    with lock_folder(tmp_path):
        assert contents(tmp_path) == NEW


def test_ctrl_c_waits_until_the_set_is_in_place(tmp_path, monkeypatch, contents):
    # A process that a shell started in the background ignores Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with lock_folder(tmp_path) as folder:
            folder.write(OLD)
            while_moving(monkeypatch, tmp_path, 2, lambda: signal.raise_signal(signal.SIGINT))
            with pytest.raises(KeyboardInterrupt):
                folder.write(NEW)
    finally:
        signal.signal(signal.SIGINT, before)
    assert contents(tmp_path) == NEW


def hold_open(monkeypatch, held, *functions):
    """Have these functions of `os` fail for the file `held`, as on Windows while a program has it open."""

    def refusing(real, source, target):
        if held not in (Path(source), Path(target)):
            return real(source, target)
        error = PermissionError(errno.EACCES, "Access is denied", str(source), None, str(target))
        error.winerror = 32 if Path(source) == held else 5
        raise error

    for name in functions:
        monkeypatch.setattr(os, name, partial(refusing, getattr(os, name)))


@pytest.mark.parametrize("refused", [("rename", "replace"), ("replace",)], ids=["early", "while moving"])
def test_a_result_that_is_open_on_windows_is_named(tmp_path, monkeypatch, contents, refused):
    with lock_folder(tmp_path) as folder:
        folder.write(OLD)
        with monkeypatch.context() as patch, pytest.raises(InputError) as caught:
            hold_open(patch, tmp_path / "deep" / "b", *refused)
            folder.write(NEW)
    assert f"Close {tmp_path / 'deep' / 'b'} in any program" in str(caught.value)
    assert "space" not in str(caught.value)
    with lock_folder(tmp_path):
        assert contents(tmp_path) == (OLD if "rename" in refused else NEW)


def test_saving_over_a_file_that_is_open_on_windows_names_it(tmp_path, monkeypatch, contents):
    path = save(tmp_path / "forecast.csv", b"old")
    hold_open(monkeypatch, path, "replace")
    with pytest.raises(InputError, match=r"Close .*forecast\.csv in any program"):
        save(path, b"new")
    assert contents(tmp_path) == {"forecast.csv": b"old"}


@pytest.mark.parametrize(
    ("number", "advice"),
    [(errno.ENOSPC, "Free some space"), (errno.EROFS, "may write there"), (errno.EIO, "Check the path")],
)
def test_the_remedy_for_a_failed_write_suits_its_cause(tmp_path, monkeypatch, number, advice):
    def fail(_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match=advice) as caught:
        save(tmp_path / "report.html", b"page")
    assert ("some space" in str(caught.value)) == (number == errno.ENOSPC)


def test_the_checksum_detects_every_flipped_bit_and_truncation():
    whole = with_checksum(b"some draws")
    assert without_checksum(whole) == b"some draws"
    for index in range(len(whole)):
        assert without_checksum(whole[:index]) is None
        for bit in range(8):
            assert (
                without_checksum(whole[:index] + bytes([whole[index] ^ 1 << bit]) + whole[index + 1 :])
                is None
            )
