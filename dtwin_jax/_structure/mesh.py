"""Finite elements on a line, by scikit-fem: Hermite cubics for bending, and else quadratics."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import skfem
from jaxtyping import Float
from scipy import sparse

from .field import Field
from .structure import Sparse

_SLIVER = 0.1  # of an element; a shorter one would spoil the matrices' condition

Profile = Callable[[np.ndarray], np.ndarray]


class Mesh:
    """Of about `count` elements, with nodes at supports, point terms and the ends of regions.

    Inside, lengths are in elements and count from the middle, which keeps the cubics accurate.
    """

    def __init__(self, field: Field, count: int) -> None:
        low, high = field.line.ends
        self._origin, self._unit = (low + high) / 2, (high - low) / count
        self.borders = np.linspace(low, high, field.regions + 1)
        marks = [*dict.fromkeys([low, high, *(support.position for support in field.supports)])]
        for place in [
            *self.borders,
            *(s.position for s in field.summands if s.position is not None),
        ]:
            if np.abs(np.subtract(marks, place)).min() > _SLIVER * self._unit:
                marks.append(place)
        pieces = [
            np.linspace(a, b, max(round(b - a), 1), endpoint=False)
            for a, b in itertools.pairwise(self._inner(np.sort(marks)))
        ]
        self._nodes = np.concatenate([*pieces, [self._inner(high)]])
        self._mesh = skfem.MeshLine(self._nodes)
        self._element = skfem.ElementLineHermite() if field.bending else skfem.ElementLineP2()
        self._basis: Any = skfem.Basis(self._mesh, self._element, intorder=8)
        self.size = int(self._basis.N)

    def _inner(self, position: Any) -> Any:
        return (position - self._origin) / self._unit

    def _derivative(self, function: Any, slope: int) -> np.ndarray:
        if slope == 0:
            return np.asarray(function)
        return (function.grad[0] if slope == 1 else function.hess[0, 0]) / self._unit**slope

    def _weights(self, profile: Profile) -> np.ndarray:
        places = self._origin + self._unit * np.asarray(self._basis.global_coordinates())[0]
        return self._unit * profile(places) * np.ones_like(places)

    def matrix(self, profile: Profile, slope: int) -> Sparse:
        def form(trial: Any, test: Any, given: Any) -> np.ndarray:
            return given.weight * self._derivative(trial, slope) * self._derivative(test, slope)

        whole = skfem.BilinearForm(form).assemble(self._basis, weight=self._weights(profile))
        return sparse.csr_array(whole)

    def vector(self, profile: Profile) -> Float[np.ndarray, " row"]:
        form = skfem.LinearForm(lambda test, given: given.weight * test)
        return form.assemble(self._basis, weight=self._weights(profile))

    def row(self, position: float, slope: int) -> Float[np.ndarray, " row"]:
        """What reads a derivative of the field at a point."""
        nodes, place = self._nodes, self._inner(position)
        cell = int(np.clip(np.searchsorted(nodes, place) - 1, 0, len(nodes) - 2))
        share = (place - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
        quadrature = np.array([[share]]), np.ones(1)
        local: Any = skfem.Basis(
            self._mesh, self._element, elements=np.array([cell]), quadrature=quadrature
        )
        row = np.zeros(self.size)
        row[local.element_dofs[:, 0]] = [self._derivative(f, slope).item() for (f,) in local.basis]
        return row

    def held(self, position: float, slope: int) -> tuple[int, float]:
        """The row that a support holds, and its value per unit of the field or of its slope."""
        node = np.argmin(np.abs(self._nodes - self._inner(position)))
        return int(self._basis.nodal_dofs[slope, node]), self._unit**slope
