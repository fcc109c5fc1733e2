"""Writing columns of numbers as a CSV file that reads back to the same doubles."""

import csv
import io
import os
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._atomic import write_atomically
from .._errors import InputError

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
FORMULA_STARTS = ("=", "+", "-", "@")
_BLOCK = 65536


def write_table(path: str | os.PathLike[str], columns: Mapping[str, ArrayLike]) -> None:
    """Write one header line and one line per sample, atomically and at full precision."""
    arrays = [np.asarray(column, dtype=np.float64) for column in columns.values()]
    shapes = {array.shape for array in arrays}
    if len(shapes) != 1 or arrays[0].ndim != 1:
        found = {name: array.shape for name, array in zip(columns, arrays, strict=True)}
        raise InputError(f"A table needs 1-D columns of one length, not the shapes {found}.")
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(
        f"'{name}" if name.lstrip().startswith(FORMULA_STARTS) else name for name in columns
    )
    blocks = [header.getvalue().encode()]
    for start in range(0, len(arrays[0]), _BLOCK):
        cells = (map(repr, array[start : start + _BLOCK].tolist()) for array in arrays)
        blocks.append(("\n".join(map(",".join, zip(*cells, strict=True))) + "\n").encode())
    write_atomically(path, b"".join(blocks))
