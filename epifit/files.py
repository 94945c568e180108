"""Write files atomically, and protect their content with a checksum."""

import errno
import hashlib
import os
import secrets
from pathlib import Path

from epifit.errors import InputError

_CHECKSUM_MARKER = b"\nepifit sha256 "


def write_atomically(path: Path, content: bytes, *, durable: bool = False) -> None:
    """Replace `path` atomically. If `durable`, the content is flushed to the disk before the rename."""
    temporary = path.with_name(f".{secrets.token_hex(6)}.part")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def save(path: str | os.PathLike[str], content: bytes) -> Path:
    """Write a user's result atomically, creating its folder, and return its path.

    On failure, an `InputError` is raised and any existing file is unchanged. A saved fit is never replaced by
    a file of another kind.
    """
    target = Path(path)
    if _ends_with_checksum(target) and not has_checksum(content):
        raise InputError(f"{target} is a saved fit, which this would replace. Choose another path.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(target, content, durable=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {target} ({error.strerror}). {remedy(error)}, or choose another path."
        ) from None
    return target


def remedy(error: OSError) -> str:
    """Return what a user can do about a failure to write, as the start of a sentence."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "Free some space"
    if is_open_elsewhere(error):
        return f"Close {error.filename2 or error.filename} in any program that has it open"
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        return "Check that you may write there"
    return "Check the path and its disk"


def is_open_elsewhere(error: OSError) -> bool:
    """Return whether the error is the one that Windows gives while another program has the file open."""
    code = getattr(error, "winerror", None)
    # Replacing an open file is "access denied" (5); renaming one is a sharing or lock violation (32, 33).
    return code in (32, 33) or (code == 5 and os.path.isfile(error.filename2 or ""))


def with_checksum(content: bytes) -> bytes:
    """Return `content` followed by its SHA-256 checksum. HDF5 and ZIP readers ignore such trailing bytes."""
    return b"".join([content, _CHECKSUM_MARKER, hashlib.sha256(content).hexdigest().encode()])


def without_checksum(content: bytes) -> bytes | None:
    """Return `content` without its checksum, or None if the checksum is absent or does not match."""
    body = content[: -len(_CHECKSUM_MARKER) - 64]
    return body if with_checksum(body) == content else None


def has_checksum(content: bytes) -> bool:
    """Return whether `content` ends with a checksum, without verifying that it matches."""
    return content.endswith(_CHECKSUM_MARKER, 0, -64)


def _ends_with_checksum(path: Path) -> bool:
    if not os.path.isfile(path):
        return False
    try:
        with path.open("rb") as file:
            file.seek(-len(_CHECKSUM_MARKER) - 64, os.SEEK_END)
            return has_checksum(file.read())
    except OSError:
        return False


def read_verified(path: Path) -> bytes | None:
    """Return a file's content without its checksum, or None if the file is absent or damaged."""
    try:
        return without_checksum(path.read_bytes())
    except OSError:
        return None
