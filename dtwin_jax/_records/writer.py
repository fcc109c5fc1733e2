"""Writing columns as CSV that reads back to the same doubles."""

import csv
import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._atomic import write_atomically
from .._errors import InputError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_BLOCK = 65_536


def write_table(path: str | os.PathLike[str], columns: Mapping[str, Any]) -> None:
    """Write 1-D columns of equal length to a CSV file, atomically and at full precision."""
    arrays = [np.asarray(values, dtype=float) for values in columns.values()]
    if len({array.shape for array in arrays}) != 1 or arrays[0].ndim != 1:
        shapes = {name: array.shape for name, array in zip(columns, arrays, strict=True)}
        raise InputError(f"A table needs 1-D columns of one length, but the shapes are {shapes}.")
    header = io.StringIO()
    # The apostrophe stops a spreadsheet from running a heading as a formula.
    csv.writer(header, lineterminator="\n", quoting=_quoting(columns)).writerow(
        f"'{name}" if name.startswith(FORMULA_STARTS) else name for name in columns
    )
    blocks = [header.getvalue().encode()]
    for start in range(0, len(arrays[0]), _BLOCK):
        cells = (map(repr, array[start : start + _BLOCK].tolist()) for array in arrays)
        blocks.append(("\n".join(map(",".join, zip(*cells, strict=True))) + "\n").encode())
    write_atomically(path, b"".join(blocks))


def _quoting(columns: Mapping[str, Any]) -> Any:
    """Quote every heading if one holds what another locale takes for a separator."""
    risky = any(mark in name for name in columns for mark in ";\t|#")
    return csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
