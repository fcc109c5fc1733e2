"""Where results go. No failure of one destination keeps a result from the others."""

import contextlib
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TextIO

from .._atomic import check_writable
from .._errors import InputError

Save = tuple[Path | None, Callable[[Path], None]]


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse, before any work is done, a file that cannot be written or would replace an input."""
    taken = [os.path.realpath(path) for path in inputs]
    for path in filter(None, outputs):
        if os.path.realpath(path) in taken:
            raise InputError(
                f"Writing {path} would replace a file that is in use here. Name another."
            )
        check_writable(path)
        taken.append(os.path.realpath(path))


def emit(result: Any, as_json: bool, saves: Sequence[Save] = ()) -> None:
    """Write each file that is asked for, print the result, and only then complain of failures."""
    text = json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else str(result)
    deliver(text, saves)


def deliver(text: str, saves: Sequence[Save] = ()) -> None:
    failures = [_saved(path, save) for path, save in saves if path is not None]
    error = _write(sys.stdout, text)
    # Whoever closes the pipe, as head does, has read all that they want.
    if error is not None and not isinstance(error, BrokenPipeError):
        tell(text)
        failures.append(f"Cannot print the result ({error.strerror}), so it stands above.")
    if any(failures):
        raise InputError(" ".join(filter(None, failures)))


def tell(text: str) -> None:
    """A line on standard error, if that still takes any."""
    _write(sys.stderr, text)


def discard(stream: TextIO) -> None:
    """Give up a stream that has failed. Python flushes it at exit, which must not fail again."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _saved(path: Path, save: Callable[[Path], None]) -> str:
    """Nothing if the file is written; else why not, and where it is kept instead."""
    try:
        save(path)
    except InputError as error:
        with contextlib.suppress(OSError, InputError):
            spare = Path(tempfile.mkdtemp(prefix="dtwin-")) / path.name
            try:
                save(spare)
            except InputError:
                spare.parent.rmdir()
                raise
            return f"{error} It is saved as {spare} instead."
        return str(error)
    return ""


def _write(stream: TextIO | None, text: str) -> OSError | None:
    if stream is None:
        return None
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        discard(stream)
        return error
    return None
