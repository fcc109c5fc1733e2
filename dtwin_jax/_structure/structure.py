"""A linear structure as sparse matrices, with the parts of it that may change."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

Sparse = Any  # a SciPy sparse array


@dataclass(frozen=True, eq=False)
class Part:
    """What is added to the matrices when the parameter `name` grows by `unit`.

    `unit` is the nominal value, except for a term that the nominal model lacks.
    """

    name: str
    nominal: float
    unit: float
    stiffness: Sparse | None = None
    mass: Sparse | None = None
    forces: Float[np.ndarray, "row input"] | None = None
    family: str = ""  # the parameter of a field that it is one region of
    span: tuple[float, float] | None = None  # of that region

    @property
    def is_stiffness(self) -> bool:
        """Whether it is a share of the nominal stiffness, which temperature acts on."""
        return self.mass is None and self.nominal != 0


@dataclass(frozen=True, eq=False)
class Structure:
    """`mass x'' + damping x' + stiffness x = forces u`, or of first order `mass x' + ...`."""

    mass: Sparse
    stiffness: Sparse
    damping: Sparse | float  # a number is the damping ratio of every mode
    forces: Float[np.ndarray, "row input"]
    parts: tuple[Part, ...]
    order: int = 2
    points: Mapping[str, Sparse] = field(default_factory=dict)  # each a row that reads x

    @property
    def size(self) -> int:
        return self.mass.shape[0]

    def damping_ratios(
        self, squares: Float[np.ndarray, " mode"], shapes: Float[np.ndarray, "row mode"]
    ) -> Float[np.ndarray, " mode"]:
        if isinstance(self.damping, float):
            return np.full(len(squares), self.damping)
        return np.sum(shapes * (self.damping @ shapes), axis=0) / (2 * np.sqrt(squares))
