"""The modes of a reduced structure whose parts have changed, and their derivatives by the parts."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize

from ..._structure import Reduced

# Eigenvalues closer than this share are one to any record, and their shapes may turn freely.
_COINCIDENT = 1e-3


@dataclass(frozen=True)
class Modes:
    """`vectors` are all eigenvectors, of unit strain energy; `followed` are the modes in use."""

    reduced: Reduced
    growth: Float[np.ndarray, " part"]
    inverses: Float[np.ndarray, " vector"]  # of the eigenvalues
    vectors: Float[np.ndarray, "vector vector"]
    followed: np.ndarray
    shapes: Float[np.ndarray, "vector mode"]  # of unit mass

    @classmethod
    def of(
        cls,
        reduced: Reduced,
        growth: Float[np.ndarray, " part"],
        like: Float[np.ndarray, "vector mode"],
    ) -> "Modes":
        """Those that resemble `like`, with its signs. Raises `LinAlgError` if it is unstable."""
        mass = reduced.mass + reduced.part_mass.total(growth)
        stiffness = reduced.stiffness + reduced.part_stiffness.total(growth)
        inverses, vectors = linalg.eigh(mass, stiffness, check_finite=False)
        overlap = like.T @ mass @ vectors / np.sqrt(np.abs(inverses) + 1e-14 * abs(inverses[-1]))
        rows, followed = optimize.linear_sum_assignment(overlap**2, maximize=True)
        if inverses[followed].min() <= 0:
            raise np.linalg.LinAlgError("a mode has no mass")
        signs = np.where(overlap[rows, followed] < 0, -1, 1)
        shapes = vectors[:, followed] * signs / np.sqrt(inverses[followed])
        return cls(reduced, growth, inverses, vectors, followed, shapes)

    @property
    def squares(self) -> Float[np.ndarray, " mode"]:
        return 1 / self.inverses[self.followed]

    @property
    def forces(self) -> Float[np.ndarray, "vector input"]:
        return self.reduced.forces + np.tensordot(self.growth, self.reduced.part_forces, 1)

    def slopes(
        self, rows: Float[np.ndarray, "row vector"]
    ) -> tuple[Float[np.ndarray, "part mode"], Float[np.ndarray, "part row mode"]]:
        """Of the eigenvalues' logarithms, and of `rows @ shapes`."""
        stiffness, mass = self.reduced.part_stiffness, self.reduced.part_mass
        loads = np.zeros((len(self.growth), *self.shapes.shape))
        inertia = mass.matrices @ self.shapes
        loads[stiffness.owners] = stiffness.matrices @ self.shapes
        loads[mass.owners] -= inertia * self.squares
        gaps = np.outer(self.inverses, self.squares) - 1
        mixing = (self.vectors.T @ loads) * gaps / (gaps**2 + _COINCIDENT**2)
        moved = (rows @ self.vectors) @ mixing
        heavier = np.sum(inertia * self.shapes, axis=1)
        moved[mass.owners] -= (rows @ self.shapes) * heavier[:, None] / 2
        return np.sum(loads * self.shapes, axis=1) / self.squares, moved
