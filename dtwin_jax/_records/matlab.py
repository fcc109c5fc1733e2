"""MAT files before version 7.3, parsed in a child process: a damaged one can crash SciPy."""

import contextlib
import math
import sys
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._child import in_child, refuse, send
from .._errors import InputError
from .arrays import from_variables
from .options import Options, check_size
from .table import Table
from .variables import Variable, flatten, with_texts


def read_matlab(path: Path, source: str, options: Options) -> Table:
    stream = in_child(convert, path, source)
    names, skipped, texts = (np.load(stream).tolist() for _ in range(3))
    found = {name: Variable(np.load(stream)) for name in names}
    found = with_texts(found, dict(zip(skipped, texts, strict=True)))
    return from_variables(found, source, options, skipped)


def convert() -> None:
    """In the child: write as NPY the names of numeric and other variables, texts, and numbers."""
    _, path, source = sys.argv
    with open(path, "rb") as file:
        try:
            found = flatten(_load(file, source), "", {})
        except InputError as error:
            refuse(error)
    numeric = {name: v.data for name, v in found.items() if v.data.dtype.kind in "biufc"}
    others = {name: v.data for name, v in found.items() if name not in numeric}
    texts = [str(v.flat[0]) if v.dtype.kind == "U" and v.size == 1 else "" for v in others.values()]
    send([[*numeric], [*others], texts, *numeric.values()])


def _load(file: BinaryIO, source: str) -> dict[str, Any]:
    """The variables, with None for each object, such as a date or a table."""
    from scipy.io import loadmat, matlab, whosmat

    # SciPy cannot list a file that holds an object, so each variable is listed by itself.
    modern = matlab.matfile_version(file)[0] == 1
    parts = [part for _, part in matlab.varmats_from_mat(file)] if modern else [file]
    content, values = {}, 0
    for part in parts:
        with contextlib.suppress(TypeError):
            values += sum(math.prod(shape) for _, shape, sort in whosmat(part) if sort != "sparse")
        check_size(source, values=values)
        part.seek(0)
        for name, value in loadmat(part).items():
            if isinstance(value, matlab.MatlabOpaque):
                own = value.flat[0][0]
                content[own.decode(errors="replace") if isinstance(own, bytes) else name] = None
            elif not name.startswith("__"):
                content[name] = value
    return content
