"""MAT files before version 7.3, parsed in a child process: a damaged one can crash SciPy."""

import io
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from .._errors import InputError
from .arrays import Variable, flatten, from_variables
from .options import Options, check_size
from .table import Table

_REFUSED = 2


def read_matlab(path: Path, source: str, options: Options) -> Table:
    child = subprocess.run(
        [sys.executable, "-P", "-c", f"from {__name__} import convert; convert()", path, source],
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
    )
    if child.returncode:
        complaint = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        failure = InputError if child.returncode == _REFUSED else ValueError
        raise failure(complaint or "its parser crashed")
    stream = io.BytesIO(child.stdout)
    names, skipped = np.load(stream).tolist(), np.load(stream).tolist()
    found = {name: Variable(np.load(stream)) for name in names}
    return from_variables(found, source, options, skipped)


def convert() -> None:
    """In the child: write the names of numeric and other variables, then the numbers, as NPY."""
    from scipy.io import loadmat, whosmat

    _, path, source = sys.argv
    with open(path, "rb") as file:
        try:
            check_size(source, values=sum(math.prod(shape) for _, shape, _ in whosmat(file)))
        except InputError as error:
            print(error, file=sys.stderr)
            sys.exit(_REFUSED)
        content = {name: v for name, v in loadmat(file).items() if not name.startswith("__")}
    found = flatten(content, "", {})
    numeric = {name: v.data for name, v in found.items() if v.data.dtype.kind in "biufc"}
    for array in ([*numeric], [name for name in found if name not in numeric], *numeric.values()):
        # NumPy cannot write straight to a pipe.
        np.save(buffer := io.BytesIO(), array, allow_pickle=False)
        sys.stdout.buffer.write(buffer.getbuffer())
