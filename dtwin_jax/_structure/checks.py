"""What matrices must satisfy to be a structure's."""

import numpy as np
from scipy import sparse

from .._errors import InputError
from .reduction import factorised
from .structure import Sparse

ROUNDING = 1e-5  # of an entry, as in a file written with six digits
# A pivot this small against its diagonal entry is the rounding error of a zero.
_SINGULAR = 1e-12


def relative_size(matrix: Sparse, diagonal: np.ndarray) -> float:
    """The largest entry, in units of the diagonal entries of its row and column."""
    entries = sparse.coo_array(matrix)
    scale = np.sqrt(np.abs(diagonal[entries.row] * diagonal[entries.col]))
    return float(np.max(np.abs(entries.data) / np.maximum(scale, 1e-300), initial=0.0))


def is_symmetric(matrix: Sparse) -> bool:
    largest = abs(matrix).max(axis=1).toarray().ravel()
    return relative_size(matrix - matrix.T, largest) <= ROUNDING


def symmetric(matrix: Sparse, title: str) -> Sparse:
    if not is_symmetric(matrix):
        halved = not (
            sparse.triu(matrix, 1).count_nonzero() and sparse.tril(matrix, -1).count_nonzero()
        )
        raise InputError(
            f"{title} is not symmetric. "
            + (
                "It holds one triangle only: export both, or mark the file as symmetric."
                if halved
                else "Export it from an analysis without rotation, friction or follower loads."
            )
        )
    return sparse.csr_array((matrix + matrix.T) / 2)


def is_definite(matrix: Sparse) -> bool:
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        return False
    scale = sparse.diags_array(diagonal**-0.5)
    try:
        factor = factorised(scale @ matrix @ scale)
    except RuntimeError:  # a pivot is exactly zero
        return False
    return np.array_equal(factor.perm_r, factor.perm_c) and factor.U.diagonal().min() > _SINGULAR


def is_semidefinite(matrix: Sparse, diagonal: np.ndarray) -> bool:
    """Up to the rounding of a matrix with this diagonal."""
    rows = np.flatnonzero(abs(matrix).sum(axis=1))
    slack = sparse.diags_array(10 * ROUNDING * np.abs(diagonal[rows]))
    return not len(rows) or is_definite(matrix[rows][:, rows] + slack)
