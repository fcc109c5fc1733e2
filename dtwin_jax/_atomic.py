"""Writing files so that a crash leaves the old file or the new one, never half of either."""

import os
import secrets
import shutil
from pathlib import Path

from ._errors import InputError


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Replace the file at `path` with `content` (text is written as UTF-8)."""
    target = Path(os.path.realpath(path))
    data = content.encode() if isinstance(content, str) else content
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        if Path(path).exists() and not Path(path).is_file():
            # A pipe or a device cannot be replaced, only written to.
            Path(path).write_bytes(data)
            return
        with scratch.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(
            f"Cannot write {os.fspath(path)}: {error.strerror}. "
            "Name a file in a folder that exists and that you may write to."
        ) from error
    finally:
        if scratch.is_file():
            scratch.unlink()
