"""Set the environment variables that other libraries read only once, when they are imported.

The variables are set as soon as epifit is imported, and worker processes inherit them.
"""

import atexit
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"


def prepare() -> None:
    """Set the environment variables, keeping any usable value that the user has set."""
    _compile_loops_whole()
    # Without even a temporary folder, the commands that need neither ArviZ nor PyTensor still work.
    with suppress(OSError):
        _replace_unusable_folders()


def _compile_loops_whole() -> None:
    """Have XLA compile each solver loop as one kernel, and not as a queue of tiny ones."""
    flags = os.environ.get("XLA_FLAGS", "")
    if LOOP_OPTION in flags:
        return
    option, key = f"{LOOP_OPTION}=1000000000", "--xla_backend_extra_options="
    os.environ["XLA_FLAGS"] = (
        flags.replace(key, f"{key}{option},") if key in flags else f"{flags} {key}{option}".strip()
    )


def _replace_unusable_folders() -> None:
    """Point ArviZ and PyTensor to a temporary folder if their usual folders are not writable.

    Neither library can be imported without a folder to write in.
    """
    if os.path.expanduser("~") == "~":
        os.environ["USERPROFILE" if sys.platform == "win32" else "HOME"] = _temporary_folder()
    if not _can_write(Path(platformdirs.user_cache_dir("arviz", "arviz"))):
        # Compiled code stays where it was, in case that folder can still be written.
        os.environ.setdefault("EPIFIT_CACHE", platformdirs.user_cache_dir("epifit"))
        os.environ["XDG_CACHE_HOME"] = _temporary_folder()
    local = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    usual = Path(local, "PyTensor") if local else Path.home() / ".pytensor"
    if not _can_write(usual) and "compiledir" not in _pytensor_settings():
        flags = os.environ.get("PYTENSOR_FLAGS"), f"base_compiledir='{_temporary_folder()}'"
        os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, flags))


def _pytensor_settings() -> str:
    """Return the text of the user's flags and configuration files for PyTensor."""
    text = os.environ.get("PYTENSOR_FLAGS", "")
    for file in os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep):
        with suppress(OSError):
            text += Path(os.path.expanduser(file)).read_text("utf-8", "replace")
    return text


def _can_write(folder: Path) -> bool:
    """Return whether files can be written in the folder, or it can be created. Nothing is left behind."""
    nearest = next((path for path in (folder, *folder.parents) if os.path.lexists(path)), folder)
    # Permissions do not show a full disk or a quota, so a byte is written.
    probe = nearest / f".epifit-{os.urandom(6).hex()}"
    try:
        probe.write_bytes(b"0")
    except OSError:
        return False
    finally:
        with suppress(OSError):
            probe.unlink()
    return True


@cache
def _temporary_folder() -> str:
    """Return the path of a private folder that is removed when this process exits."""
    folder = tempfile.mkdtemp(prefix="epifit-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
