"""Files that are written whole or not at all."""

import os
import secrets
from pathlib import Path

from epifit.errors import InputError


def write_whole(path: Path, content: bytes, *, durable: bool = False) -> None:
    """Replace `path` in one step. With `durable`, the content is on the disk before it takes the name."""
    draft = path.with_name(f".{secrets.token_hex(6)}.part")
    try:
        with draft.open("xb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save(path: str | os.PathLike[str], content: bytes) -> Path:
    """Write a user's result whole, making its folder. On failure, what was there stays."""
    target = Path(path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        write_whole(target, content, durable=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {target} ({error.strerror}). Free some space, or choose a path that you may write to."
        ) from None
    return target
