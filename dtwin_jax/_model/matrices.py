"""Mass, damping and stiffness matrices as equations with named springs and dampers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from .._errors import InputError
from .._structure.stored import as_matrix
from .._structure.table import with_matrices
from .._terms import normalise, primed, symbol


def equations_of_matrices(
    mass: Any,
    damping: Any,
    stiffness: Any,
    gain: Any,
    coordinates: Sequence[str] | None,
    inputs: Sequence[str] | None,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The tables for `M x'' + C x' + K x = B u`, and its residuals, so that no text is parsed."""
    matrices = {"m": _matrix(mass, "M"), "c": _matrix(damping, "C"), "k": _matrix(stiffness, "K")}
    size = len(matrices["m"])
    for letter, matrix in matrices.items():
        if matrix.shape != (size, size):
            raise InputError(
                f"{letter.upper()} has shape {matrix.shape}; M, C and K must all be {size}×{size}."
            )
    if gain is None:
        gain = np.eye(size) if inputs else np.zeros((size, 0))
    gain = _matrix(gain, "B")
    gain = gain.T if gain.shape == (1, size) else gain
    names = list(coordinates or _numbered("x", size))
    inputs = list(inputs or _numbered("u", gain.shape[1]))
    if len(set(names)) != size or gain.shape != (size, len(inputs)):
        raise InputError(
            f"With {size}×{size} matrices, give {size} different coordinates and a B with {size} "
            f"rows and one column per input; got {names}, {inputs} and B of shape {gain.shape}."
        )
    parameters: dict[str, float] = {}
    equations, residuals = {}, {}
    for row, name in enumerate(names):
        left, summands = [], []
        for (letter, matrix), order in zip(matrices.items(), (2, 1, 0), strict=True):
            variables = [primed(str(other), order) for other in names]
            for place, value, ends in _elements(matrix, row, variables, letter != "m"):
                parameter = letter + (place if size > 1 else "")
                parameters[parameter] = value
                first, *second = (symbol(normalise(end)) for end in ends)
                summands.append(symbol(parameter) * (first - sum(second)))
                left.append(parameter + (f"*({' - '.join(ends)})" if second else f"*{ends[0]}"))
        driven = [(float(b), str(u)) for b, u in zip(gain[row], inputs, strict=True) if b]
        right = " + ".join(f"{b!r}*{u}" for b, u in driven)
        equations[name] = f"{' + '.join(left) or 0} = {right or 0}"
        summands += [-b * symbol(normalise(u)) for b, u in driven]
        residuals[normalise(str(name))] = sympy.Add(*summands)
    return {"inputs": inputs, "equations": equations, "parameters": parameters}, residuals


def tables_of_structure(
    table: Mapping[str, Any], gain: Any, inputs: Sequence[str] | None
) -> dict[str, Any]:
    """Those of a model file, from a `[structure]` table with arrays in place of files."""
    gain = None if gain is None else as_matrix(gain, "B")
    gain = gain.T.tocsr() if gain is not None and gain.shape[0] == 1 else gain
    count = 0 if gain is None else gain.shape[1]
    names = list(inputs or _numbered("u", count))
    if len(names) != count:
        raise InputError(f"Give a B with one column for each of the inputs {names}.")
    forces = {} if gain is None else {name: gain[:, [k]] for k, name in enumerate(names)}
    given = {key: value for key, value in table.items() if value is not None}
    return {"inputs": names, "structure": with_matrices({**given, "forces": forces}, as_matrix)}


def _elements(
    matrix: np.ndarray, row: int, variables: list[str], as_links: bool
) -> list[tuple[str, float, list[str]]]:
    """The subscript, value and one or two ends of each element in one row."""
    own = variables[row]
    others = [column for column in np.flatnonzero(matrix[row]) if column != row]
    if as_links and np.array_equal(matrix, matrix.T):
        ground = matrix[row].sum()
        ground *= abs(ground) > 1e-12 * abs(matrix[row, row])
        links = {j: f"{min(row, j) + 1}_{max(row, j) + 1}" for j in others}
        coupled = [(link, -matrix[row, j], [own, variables[j]]) for j, link in links.items()]
    else:
        ground = matrix[row, row]
        coupled = [(f"{row + 1}_{j + 1}", matrix[row, j], [variables[j]]) for j in others]
    return ([(str(row + 1), ground, [own])] if ground else []) + coupled


def _numbered(letter: str, count: int) -> list[str]:
    return [letter] if count == 1 else [f"{letter}{index + 1}" for index in range(count)]


def _matrix(values: Any, name: str) -> np.ndarray:
    try:
        matrix = np.atleast_2d(np.asarray(values, float))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a dense matrix of numbers.") from None
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinity. Every entry must be a finite number.")
    return matrix
