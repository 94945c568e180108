import signal
from pathlib import Path

import pytest

from epifit import InputError
from epifit.files import sealed, unsealed
from epifit.workflow.folder import claim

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
    with claim(tmp_path), pytest.raises(InputError, match="Another run"), claim(tmp_path):
        pass
    with claim(tmp_path) as folder:
        assert folder.path == tmp_path


def test_a_chosen_seed_is_kept_until_it_is_forgotten(tmp_path):
    with claim(tmp_path) as folder:
        chosen = folder.seed(None)
    with claim(tmp_path) as folder:
        assert (folder.seed(0), folder.seed(None)) == (0, chosen)
        folder.forget_seed()
        assert folder.seed(None) != chosen


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_next_run_completes_a_set_that_was_cut_off(tmp_path, monkeypatch, contents, number):
    def die():
        raise SystemExit

    with claim(tmp_path) as folder:
        folder.write(OLD)
        while_moving(monkeypatch, tmp_path, number, die)
        with pytest.raises(SystemExit):
            folder.write(NEW)
    assert contents(tmp_path)["summary.json"] == OLD["summary.json"]
    with claim(tmp_path):
        assert contents(tmp_path) == NEW


def test_ctrl_c_waits_until_the_set_is_in_place(tmp_path, monkeypatch, contents):
    # A process that a shell started in the background ignores Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with claim(tmp_path) as folder:
            folder.write(OLD)
            while_moving(monkeypatch, tmp_path, 2, lambda: signal.raise_signal(signal.SIGINT))
            with pytest.raises(KeyboardInterrupt):
                folder.write(NEW)
    finally:
        signal.signal(signal.SIGINT, before)
    assert contents(tmp_path) == NEW


def test_a_seal_shows_every_flipped_bit_and_every_cut():
    whole = sealed(b"some draws")
    assert unsealed(whole) == b"some draws"
    for index in range(len(whole)):
        assert unsealed(whole[:index]) is None
        for bit in range(8):
            assert unsealed(whole[:index] + bytes([whole[index] ^ 1 << bit]) + whole[index + 1 :]) is None
