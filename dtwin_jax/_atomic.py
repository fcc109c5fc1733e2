"""Writing files so that a crash leaves the old file or the new one, never half of either."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from ._errors import InputError

_REMEDIES = {
    errno.ENOSPC: "Free some space, or name a file on another disk.",
    errno.EDQUOT: "Free some space, or name a file on another disk.",
}


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Replace the file at `path` with `content` (text is written as UTF-8)."""
    data = content.encode() if isinstance(content, str) else content
    with _scratch(path) as (scratch, target):
        if scratch is None:
            Path(path).write_bytes(data)
            return
        with scratch.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse now what `write_atomically` would refuse, as far as one byte can show it."""
    with _scratch(path) as (scratch, _):
        if scratch is not None:
            with scratch.open("xb") as file:
                file.write(b"0")


@contextlib.contextmanager
def _scratch(path: str | os.PathLike[str]) -> Iterator[tuple[Path | None, Path]]:
    """A name to write to, and the file to replace. A pipe or a device can only be written to."""
    given, target = Path(path), Path(os.path.realpath(path))
    scratch = target.parent / f".{target.name[:40]}.{secrets.token_hex(4)}.tmp"
    try:
        if given.is_dir():
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
        # Renaming over a file needs no right to it, and root has every right.
        if given.exists() and not (os.access(given, os.W_OK) and given.stat().st_mode & 0o222):
            raise InputError(f"Cannot write {given}: it is read-only. Name another file.")
        yield (None if given.exists() and not given.is_file() else scratch), target
    except OSError as error:
        remedy = "Name a file in a folder that exists and that you may write to."
        raise InputError(
            f"Cannot write {given}: {error.strerror}. {_REMEDIES.get(error.errno or 0, remedy)}"
        ) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
