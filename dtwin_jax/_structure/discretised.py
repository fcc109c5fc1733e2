"""A field as a structure: its matrices, its parts, and a mesh on which its modes have converged."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from .._errors import InputError
from .._terms import evaluate, symbol
from .checks import is_definite, is_semidefinite
from .field import Field, Summand
from .mesh import Mesh
from .reduction import MOST_IN_BAND, lowest_modes
from .structure import Part, Point, Points, Sparse, Structure

_MESHES = (80, 160, 320, 640)  # elements
# Halving the elements divides the error by 16, so a change of 0.3% leaves 0.01% in a frequency.
_CONVERGED = 3e-3
_RIGID = 1e6  # a support that an input moves is a spring, this many times as stiff as its element


def structure_of_field(field: Field, inputs: Sequence[str]) -> Structure:
    previous = None
    for count in _MESHES:
        assembly = _Assembly(field, inputs, Mesh(field, max(count, count * field.regions // 40)))
        structure = assembly.whole()
        squares, shapes = lowest_modes(structure)
        if previous is not None and np.allclose(squares[:MOST_IN_BAND], previous, _CONVERGED, 0):
            parts = (*assembly.parts(), *assembly.new_terms(squares[0], shapes[:, 0]))
            return dataclasses.replace(structure, parts=parts)
        previous = squares[:MOST_IN_BAND]
    raise InputError(
        f"The modes of {field.line.field} do not converge on {_MESHES[-1]} elements. Smooth its "
        "coefficients, leave out a bending stiffness that is negligible, or use [structure]."
    )


class _Assembly:
    """Matrices on one mesh, without the rows that supports hold."""

    def __init__(self, field: Field, inputs: Sequence[str], mesh: Mesh) -> None:
        self.field, self.line, self.inputs, self.mesh = field, field.line, list(inputs), mesh
        fixed = [mesh.held(s.position, s.slope)[0] for s in field.supports if not s.inputs]
        self.free = np.setdiff1d(np.arange(mesh.size), fixed)

    def whole(self) -> Structure:
        matrices, forces = self.summed(self.field.summands)
        stiffness, mass = matrices[0], matrices[self.field.order]
        for support in (each for each in self.field.supports if each.inputs):
            row, unit = self.mesh.held(support.position, support.slope)
            row = int(np.searchsorted(self.free, row))
            spring = _RIGID * stiffness[row, row]
            stiffness = stiffness + sparse.csr_array(([spring], ([row], [row])), stiffness.shape)
            forces[row] += [spring * unit * support.inputs.get(name, 0.0) for name in self.inputs]
        name = self.line.field
        if not all(np.isfinite(each.data).all() for each in matrices):
            raise InputError(f"A coefficient in the equation of {name} is not finite everywhere.")
        if not (is_definite(stiffness) and is_semidefinite(mass, mass.diagonal())):
            raise InputError(
                f"The field {name} has no stable state of rest. Check the signs in its equation "
                "and its boundary conditions, and hold it somewhere, if only by a soft spring."
            )
        for name, column in zip(self.inputs, forces.T, strict=True):
            if not column.any():
                raise InputError(
                    f"The input {name} acts nowhere. Add it to the equation, as "
                    f"{name}*delta({self.line.axis} - 3.3), or to a boundary condition."
                )
        damping = matrices[1] if self.field.order == 2 else 0.0
        points = Points(self.line.pattern, self.point)
        return Structure(mass, stiffness, damping, forces, (), self.field.order, points)

    def point(self, match: re.Match[str]) -> Point:
        (slope, rate), position = self.line.orders(match[1]), self.line.position(match[2], match[0])
        if slope > 1 + self.field.bending or rate > self.field.order:
            raise InputError(
                f"{match[0]} cannot be read. A sensor may take up to {1 + self.field.bending} "
                f"derivatives by place, and {self.field.order} by time."
            )
        row = self.mesh.row(position, slope)[self.free]
        return Point(f"{self.line.name(slope)}({position:.10g})", row, rate)

    def summed(
        self, summands: Sequence[Summand], span: tuple[float, float] = (-np.inf, np.inf)
    ) -> tuple[list[Sparse], np.ndarray]:
        """The matrices of the field and of its two rates, and the forces, within a span."""
        size = self.mesh.size
        matrices = [sparse.csr_array((size, size)) for _ in range(3)]
        forces = np.zeros((size, len(self.inputs)))
        for coefficient, slope, acts, position in summands:

            def profile(places: Any, coefficient: Any = coefficient) -> np.ndarray:
                values = evaluate(coefficient, {**self.line.parameters, self.line.axis: places})
                return values * (span[0] <= places) * (places < span[1])

            if position is None and isinstance(acts, int):
                matrices[acts] += self.mesh.matrix(profile, slope)
            elif position is None:
                forces[:, self.inputs.index(str(acts))] -= self.mesh.vector(profile)
            elif weight := float(profile(position)):
                row = self.mesh.row(position, slope)
                if isinstance(acts, int):
                    matrices[acts] += (
                        weight * sparse.csr_array(row[:, None]) @ sparse.csr_array([row])
                    )
                else:
                    forces[:, self.inputs.index(acts)] -= weight * row
        return [each[self.free][:, self.free] for each in matrices], forces[self.free]

    def parts(self) -> Iterator[Part]:
        borders = self.mesh.borders.tolist()
        for name, value, summands in _shares(self.field):
            if self.field.regions == 1 or all(each.position is not None for each in summands):
                yield self.part(name, value, summands)
                continue
            spans = itertools.pairwise([-np.inf, *borders[1:-1], np.inf])
            for number, span in enumerate(spans, 1):
                part = self.part(f"{name}[{number}]", value, summands, span)
                yield dataclasses.replace(
                    part, family=name, span=(borders[number - 1], borders[number])
                )

    def part(self, name: str, value: float, summands: Sequence[Summand], *span: Any) -> Part:
        matrices, forces = self.summed(summands, *span)
        stiffness, mass = (
            matrices[k] if matrices[k].count_nonzero() else None for k in (0, self.field.order)
        )
        return Part(name, value, value, stiffness, mass, forces if forces.any() else None)

    def new_terms(self, square: float, shape: np.ndarray) -> Iterator[Part]:
        """What the equation lacks, each in the unit that doubles the first eigenvalue."""
        line, field = self.line, self.field
        present = {(s.slope, s.position) for s in field.summands if s.acts == 0}
        present |= {(support.slope, support.position) for support in field.supports}
        names = ["foundation", "spring"] if field.order == 2 else ["leakage", "transfer"]
        offers: list[tuple[str, int, float | None]] = [(names[0], 0, None)]
        offers += [("tension", 1, None)] * field.bending
        for end in line.ends:
            offers.append((f"{names[1]} at {end:g}", 0, end))
            offers += [(f"rotational spring at {end:g}", 1, end)] * field.bending
        for name, slope, position in offers:
            if (slope, position) not in present and name not in line.parameters:
                matrix = self.summed([Summand(sympy.S.One, slope, 0, position)])[0][0]
                if (effect := shape @ matrix @ shape / square) > 0:
                    sign = "-" * (field.sign * (-1) ** slope > 0)
                    term = sign + line.name(2 * slope) if position is None else ""
                    yield Part(name, 0.0, 1 / effect, matrix / effect, term=term)


def _shares(field: Field) -> Iterator[tuple[str, float, list[Summand]]]:
    """The parameters that the equation is linear in, each with its value and its summands.

    Of two that only occur as a product, the first stands for both. A stiffness or a mass that no
    such parameter scales is named after its term.
    """
    line, seen, covered = field.line, [], set()
    acting = [s for s in field.summands if s.acts in (0, field.order) or isinstance(s.acts, str)]
    for name, value in line.parameters.items():
        parameter = symbol(name)
        slopes = {
            s: sympy.diff(s.coefficient, parameter) for s in acting if s.coefficient.has(parameter)
        }
        pattern = {each: sympy.expand_mul(parameter * slope) for each, slope in slopes.items()}
        moves = any(isinstance(each.acts, int) for each in slopes)
        if (
            value
            and moves
            and pattern not in seen
            and not any(s.has(parameter) for s in slopes.values())
        ):
            seen.append(pattern)
            covered |= set(slopes)
            yield name, value, [each._replace(coefficient=own) for each, own in pattern.items()]
    for each in acting:
        if each not in covered and isinstance(each.acts, int):
            if each.position is None:
                name = line.name(2 * each.slope, each.acts)
            else:
                name = f"{line.name(each.slope, each.acts)}({each.position:g})"
            yield f"factor on {name}", 1.0, [each]
