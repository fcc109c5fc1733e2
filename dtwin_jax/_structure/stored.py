"""A matrix as text, in which it travels with a model's tables into twins and histories."""

import base64
import io
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from .._errors import InputError
from .structure import Sparse

MOST_ROWS = 100_000
_MOST_BYTES = 2**30


def as_matrix(values: Any, title: str) -> Sparse:
    """From a dense or a sparse array of real numbers. A vector becomes a column."""
    try:
        array: Any = values if sparse.issparse(values) else np.asarray(values)
        if array.dtype.kind not in "biuf" or array.ndim > 2:
            raise TypeError
        array = array if array.ndim == 2 else array.reshape(-1, 1)
        check_rows(max(array.shape), title)
        if hasattr(array, "check_format"):
            array.check_format(full_check=True)
        matrix = sparse.csr_array(array, dtype=float, copy=True)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{title} must be a matrix of real numbers, dense or sparse.") from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{title} holds NaN or infinity. Every entry must be a finite number.")
    return matrix


def check_rows(count: int, title: str) -> None:
    if count > MOST_ROWS:
        raise InputError(
            f"{title} has {count:,} rows; the limit is {MOST_ROWS:,}. Use a coarser mesh, or "
            "condense the model in its solver."
        )


def packed(matrix: Sparse) -> dict[str, str]:
    entries, buffer = sparse.coo_array(matrix), io.BytesIO()
    for array in (entries.shape, entries.row, entries.col):
        np.save(buffer, np.asarray(array, np.int32))
    np.save(buffer, entries.data)
    return {"entries": base64.b64encode(zlib.compress(buffer.getvalue(), 1)).decode()}


def is_packed(value: Any) -> bool:
    return isinstance(value, Mapping) and set(value) == {"entries"}


def next_matrix(stream: io.BytesIO) -> sparse.coo_array:
    """From four NPY arrays: its shape, and the rows, columns and values of its entries."""
    shape, rows, columns, values = (np.load(stream, allow_pickle=False) for _ in range(4))
    return sparse.coo_array((values, (rows, columns)), shape=tuple(shape.tolist()))


def unpacked(value: Any, title: str) -> Sparse:
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(value["entries"]), _MOST_BYTES)
        matrix = next_matrix(io.BytesIO(data))
    except (TypeError, ValueError, LookupError, EOFError, zlib.error):
        raise InputError(f'{title} must be the name of a file, in quotes, as "K.mtx".') from None
    return as_matrix(matrix, title)
