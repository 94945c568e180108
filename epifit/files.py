"""Files that are written whole or not at all."""

import hashlib
import os
import secrets
from pathlib import Path

from epifit.errors import InputError

_SEAL = b"\nepifit sha256 "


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
            f"Cannot write {target} ({error.strerror}). "
            "Free some space, or choose a path that you may write to."
        ) from None
    return target


def sealed(content: bytes) -> bytes:
    """`content` and then its checksum. Readers of HDF5 and of ZIP pass over what follows their data."""
    return content + _SEAL + hashlib.sha256(content).hexdigest().encode()


def unsealed(content: bytes) -> bytes | None:
    """What was `sealed`; None if any of it has been changed or lost."""
    body = content[: -len(_SEAL) - 64]
    return body if sealed(body) == content else None


def has_seal(content: bytes) -> bool:
    return content[:-64].endswith(_SEAL)


def read_sealed(path: Path) -> bytes | None:
    """None for a file that is absent or damaged."""
    try:
        return unsealed(path.read_bytes())
    except OSError:
        return None
