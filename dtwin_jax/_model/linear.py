"""Linear equations as a structure, whose parts are their named stiffnesses and masses."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy
from scipy import sparse
from scipy.sparse import csgraph

from .._errors import InputError
from .._structure import Part, Structure
from .._structure.checks import is_definite, is_symmetric
from .._terms import evaluate, symbol
from .physics import Physics

_OTHERWISE = "Use --method filter."


def structure_of_equations(physics: Physics) -> Structure:
    """Raises `InputError` if they are not those of a linear, reciprocal and stable system."""
    layout, values = physics.layout, physics.parameters
    if len(orders := set(layout.orders.values())) > 1 or (order := orders.pop()) > 2:
        raise InputError(
            "The spectral method needs equations that are all of first or all of second order. "
            + _OTHERWISE
        )
    entries = _entries(physics)
    size = len(layout.coordinates)

    def evaluated(some: Mapping[tuple[int, int], Any]) -> np.ndarray:
        table = np.zeros((size, 3 * size + len(layout.inputs)))
        for place, expression in some.items():
            table[place] = evaluate(expression, values)
        return table

    def split(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        *matrices, loads = np.split(weights[:, None] * table, [size, 2 * size, 3 * size], axis=1)
        return matrices[0], matrices[1], matrices[order], -loads

    whole = evaluated(entries)
    weights = _balancing(whole[:, :size], whole[:, order * size : (order + 1) * size])
    stiffness, damping, mass, forces = split(whole)
    matrices = [sparse.csr_array(each) for each in (mass, stiffness, damping)]
    if not (all(map(is_symmetric, matrices)) and all(map(is_definite, matrices[:2]))):
        raise InputError(
            "The spectral method needs symmetric matrices, and mass and stiffness positive "
            "definite: each element acts equally on both its ends, and all is held to the ground. "
            f"Check the signs. {_OTHERWISE}"
        )
    parts, seen, unnamed = [], [], stiffness.copy()
    for name, value in values.items():
        slopes = {k: e.diff(symbol(name)) for k, e in entries.items() if e.has(symbol(name))}
        if any(slope.has(symbol(name)) for slope in slopes.values()):
            continue
        springs, _, inertia, loads = split(value * evaluated(slopes))
        pattern = np.hstack([springs, inertia])
        shares = [sparse.csr_array(m) if m.any() else None for m in (springs, inertia)]
        usable = pattern.any() and all(m is None or is_symmetric(m) for m in shares)
        # Of two parameters that only occur as a product, the first stands for both.
        if usable and not any(np.allclose(pattern, other, rtol=1e-9, atol=0) for other in seen):
            seen.append(pattern)
            parts.append(
                Part(name, value, value, shares[0], shares[1], loads if loads.any() else None)
            )
            unnamed -= springs
    parts += _springs(unnamed, stiffness, layout.coordinates)
    return Structure(
        matrices[0], matrices[1], matrices[2] if order == 2 else 0.0, forces, tuple(parts), order
    )


def _entries(physics: Physics) -> dict[tuple[int, int], Any]:
    """By equation and column: the coordinates, their two derivatives, and the inputs."""
    layout = physics.layout
    size = len(layout.coordinates)
    columns = {
        name: order * size + number
        for number, chain in enumerate(layout.chains.values())
        for order, name in enumerate(chain)
    }
    columns |= {name: 3 * size + number for number, name in enumerate(layout.inputs)}
    entries: dict[tuple[int, int], Any] = {}
    for row, (equation, residual) in enumerate(physics.residuals.items()):
        summands: Any = sympy.Add.make_args(residual)
        for summand in summands:
            for variable in (v for v in summand.free_symbols if v.name not in physics.parameters):
                slope = summand.diff(variable)
                if variable.name == "t" or {s.name for s in slope.free_symbols} - set(
                    physics.parameters
                ):
                    raise InputError(
                        f"The spectral method needs linear equations, and that of {equation} is "
                        f"not linear in {variable.name}. {_OTHERWISE}"
                    )
                place = row, columns[variable.name]
                entries[place] = entries.get(place, 0) + slope
    return entries


def _balancing(stiffness: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Factors on the equations that undo their division by the masses."""
    weights = np.where(np.diag(mass) < 0, -1.0, 1.0)
    linked = (stiffness != 0) & (stiffness.T != 0)
    labels = csgraph.connected_components(linked)[1]
    for root in np.unique(labels, return_index=True)[1]:
        nodes, parents = csgraph.breadth_first_order(linked, root)
        for node, parent in zip(nodes[1:], parents[nodes[1:]], strict=True):
            weights[node] = weights[parent] * stiffness[parent, node] / stiffness[node, parent]
    return weights


def _springs(unnamed: np.ndarray, whole: np.ndarray, names: tuple[str, ...]) -> Iterator[Part]:
    """The stiffness that has no name, as springs to the ground and between coordinates."""
    identity = np.eye(len(names))
    for first, second in itertools.combinations_with_replacement(range(len(names)), 2):
        grounded = first == second
        value = float(unnamed[first].sum() if grounded else -unnamed[first, second])
        if abs(value) > 1e-9 * whole[first, first]:
            stretch = identity[first] - identity[second] * (not grounded)
            place = f"{'ground' if grounded else names[first]}–{names[second]}"
            yield Part(
                f"spring {place}",
                value,
                value,
                sparse.csr_array(value * np.outer(stretch, stretch)),
            )
