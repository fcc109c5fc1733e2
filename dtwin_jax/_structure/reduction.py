"""A structure's lowest modes, and a small basis in which its parts can change."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse
from scipy.sparse import linalg as sparse_linalg

from .structure import Sparse, Structure

MOST_IN_BAND = 24  # modes; few models are true beyond them, and a fit's cost grows as their square
_MOST_MODES = 2 * MOST_IN_BAND
_DENSE_UP_TO = 300  # rows; below it LAPACK is faster than Lanczos
_MOST_ENTRIES = 2e7  # of all parts' reduced matrices together: 160 MB
_MOST_VECTORS = 256  # beyond it the parts' slopes take longer than the rest of a step
# Static responses are kept down to this share of the largest's amplitude. The error of a
# frequency is its square.
_NEGLIGIBLE = 3e-3


@dataclass(frozen=True)
class Shares:
    """The reduced matrices of those parts that have one."""

    owners: Int[np.ndarray, " share"]
    matrices: Float[np.ndarray, "share vector vector"]

    def total(self, growth: Float[np.ndarray, " part"]) -> Float[np.ndarray, "vector vector"]:
        return np.tensordot(growth[self.owners], self.matrices, 1)


@dataclass(frozen=True)
class Reduced:
    """A structure in the coordinates of `basis`, whose first vectors are its lowest modes."""

    basis: Float[np.ndarray, "row vector"]
    mass: Float[np.ndarray, "vector vector"]
    stiffness: Float[np.ndarray, "vector vector"]
    forces: Float[np.ndarray, "vector input"]
    part_mass: Shares
    part_stiffness: Shares
    part_forces: Float[np.ndarray, "part vector input"]


def factorised(matrix: Sparse) -> Any:
    """LU with the diagonal as pivots, which are then all positive if the matrix is definite."""
    return sparse_linalg.splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )


@functools.lru_cache(maxsize=4)
def lowest_modes(
    structure: Structure,
) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "row mode"]]:
    """Eigenvalues and shapes of unit mass. Rows may be massless, so 1/eigenvalue is solved for."""
    mass, stiffness = structure.mass, structure.stiffness
    count = min(_MOST_MODES, int(np.count_nonzero(mass.diagonal())))
    if structure.size <= _DENSE_UP_TO:
        inverses, shapes = linalg.eigh(mass.toarray(), stiffness.toarray())
    else:
        solver = sparse_linalg.LinearOperator(stiffness.shape, factorised(stiffness).solve)
        start = np.random.default_rng(0).normal(size=structure.size)
        inverses, shapes = sparse_linalg.eigsh(mass, count, stiffness, Minv=solver, v0=start)
    kept = np.argsort(-inverses)[:count]
    kept = kept[inverses[kept] > 1e-14 * inverses.max()]
    shapes = shapes[:, kept] / np.sqrt(inverses[kept])
    # A fixed sign, so that a stored twin's modal coordinates mean the same on any computer.
    weights = np.random.default_rng(0).normal(size=structure.size)
    return 1 / inverses[kept], shapes * np.where(weights @ shapes < 0, -1, 1)


@functools.lru_cache(maxsize=2)
def reduced(structure: Structure, count: int) -> Reduced:
    """By the lowest modes, and the static responses to inputs and to parts in `count` modes.

    Modes alone cannot bend at a weak spot, and would blame its neighbours too.
    """
    squares, shapes = lowest_modes(structure)
    basis = shapes / np.sqrt(squares)
    if basis.shape[1] < structure.size:
        factor = factorised(structure.stiffness)
        affordable = min(int((_MOST_ENTRIES / len(structure.parts)) ** 0.5), _MOST_VECTORS)
        forces = _of_unit_energy(factor, structure.forces)
        for loads in (
            forces,
            _part_loads(structure, basis[:, :count], squares[:count], affordable),
        ):
            if loads.size:
                statics = _static_responses(structure, factor, basis, loads)
                basis = np.hstack([basis, statics[:, : max(affordable - basis.shape[1], 0)]])
    parts, nothing = structure.parts, np.zeros_like(structure.forces)
    return Reduced(
        basis,
        _projected(structure.mass, basis),
        _projected(structure.stiffness, basis),
        basis.T @ structure.forces,
        _shares([part.mass for part in parts], basis),
        _shares([part.stiffness for part in parts], basis),
        np.array([basis.T @ (nothing if p.forces is None else p.forces) for p in parts]),
    )


def with_residual_modes(
    structure: Structure, count: int, loads: Float[np.ndarray, "row load"]
) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "row mode"]]:
    """The lowest modes, and after them as many as make the static response to `loads` exact."""
    squares, shapes = (each[..., :count] for each in lowest_modes(structure))
    if not loads.size:
        return squares, shapes
    factor = factorised(structure.stiffness)
    loads = _of_unit_energy(factor, loads)
    statics = _static_responses(structure, factor, shapes / np.sqrt(squares), loads)
    inverses, directions = np.linalg.eigh(statics.T @ (structure.mass @ statics))
    kept = np.flatnonzero(inverses > 1e-14 / squares[0])[::-1]
    residual = statics @ directions[:, kept] / np.sqrt(inverses[kept])
    residual *= np.where(np.sum(loads.T @ residual, axis=0) < 0, -1, 1)
    return np.concatenate([squares, 1 / inverses[kept]]), np.hstack([shapes, residual])


def _of_unit_energy(factor: Any, loads: np.ndarray) -> Float[np.ndarray, "row load"]:
    return loads / np.sqrt(np.maximum(np.sum(loads * factor.solve(loads), axis=0), 1e-300))


def _part_loads(
    structure: Structure, modes: Float[np.ndarray, "row mode"], squares: np.ndarray, most: int
) -> Float[np.ndarray, "row load"]:
    """Random sums of what a change of each part does to each mode.

    Twice as many as are wanted span the leading directions, with far fewer solves than all.
    """
    rng, width = np.random.default_rng(0), min(2 * most, len(squares) * len(structure.parts))
    loads = np.zeros((structure.size, width))
    for part in structure.parts:
        mixing = rng.normal(size=(len(squares), width))
        for matrix, weights in ((part.stiffness, 1.0), (part.mass, -squares)):
            if matrix is not None:
                rows = _rows_of(matrix)
                loads[rows] += (matrix[rows] @ modes * weights) @ mixing
    return loads


def _static_responses(
    structure: Structure, factor: Any, basis: Float[np.ndarray, "row vector"], loads: np.ndarray
) -> Float[np.ndarray, "row new"]:
    """Their directions outside `basis`, of unit strain energy, and the weightiest first."""
    pushes = structure.stiffness @ basis
    loads = loads - pushes @ (basis.T @ loads)
    responses = factor.solve(loads)
    responses -= basis @ (pushes.T @ responses)
    energies, directions = linalg.eigh(responses.T @ loads)
    # The loads have energies of about 1, so the second bound drops what is only rounding.
    kept = np.flatnonzero(energies > max(_NEGLIGIBLE**2 * energies[-1], 1e-9))[::-1]
    return responses @ (directions[:, kept] / np.sqrt(energies[kept]))


def _rows_of(matrix: Sparse) -> Int[np.ndarray, " touched"]:
    return np.flatnonzero(np.diff(matrix.indptr))


def _projected(matrix: Sparse, basis: np.ndarray) -> Float[np.ndarray, "vector vector"]:
    rows = _rows_of(matrix)
    product = basis[rows].T @ (matrix[rows] @ basis)
    return (product + product.T) / 2


def _shares(matrices: Sequence[Sparse | None], basis: np.ndarray) -> Shares:
    owners = np.flatnonzero([matrix is not None for matrix in matrices])
    stack = np.empty((len(owners), basis.shape[1], basis.shape[1]))
    for place, owner in enumerate(owners.tolist()):
        stack[place] = _projected(matrices[owner], basis)
    return Shares(owners, stack)
