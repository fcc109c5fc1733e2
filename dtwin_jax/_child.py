"""Run a parser in a child process, where a damaged file that crashes it does no harm."""

import io
import os
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ._errors import InputError

_REFUSED = 2


def in_child(parser: Callable[[], None], *arguments: str | Path) -> io.BytesIO:
    """What `parser` sends, as NPY arrays in a row. It finds the arguments in `sys.argv`."""
    code = f"from {parser.__module__} import {parser.__name__}; {parser.__name__}()"
    child = subprocess.run(
        [sys.executable, "-P", "-c", code, *arguments],
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
    )
    if child.returncode:
        complaint = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        failure = InputError if child.returncode == _REFUSED else ValueError
        raise failure(complaint or "its parser crashed")
    return io.BytesIO(child.stdout)


def send(arrays: Iterable[Any]) -> None:
    for array in arrays:
        # NumPy cannot write straight to a pipe.
        np.save(buffer := io.BytesIO(), array, allow_pickle=False)
        sys.stdout.buffer.write(buffer.getbuffer())


def refuse(error: InputError) -> NoReturn:
    """End the child so that its parent raises this error."""
    print(error, file=sys.stderr)
    sys.exit(_REFUSED)
