"""The `[structure]` table of a model file."""

import functools
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._errors import InputError, check_keys
from .._terms import affine_form, is_name, normalise, parse
from .checks import ROUNDING, is_definite, is_semidefinite, relative_size, symmetric
from .files import is_file_name
from .stored import is_packed, packed, unpacked
from .structure import Part, Point, Points, Sparse, Structure

MOST_PARTS = 400
REST = "rest"  # the stiffness that no part holds
_MATRICES = ("mass", "stiffness", "damping")
_KEYS = (*_MATRICES, "damping_ratio", "parts", "masses", "forces", "modes", "points")
_ROW = re.compile(r"(?<![\w.])x([0-9]{1,9})\b('*)")
_USUAL_DAMPING = 0.02


def with_matrices(table: Mapping[str, Any], fetch: Callable[[Any, str], Sparse]) -> dict[str, Any]:
    """The table with each matrix in place of what `fetch` takes: a file's name, or an array."""
    check_keys(table, _KEYS, "[structure]")
    whole = dict(table)
    for key in (key for key in _MATRICES if key in table):
        whole[key] = packed(fetch(table[key], f"The {key} matrix"))
    for key, title in (("parts", "The part"), ("masses", "The mass")):
        whole[key] = {n: packed(fetch(v, f"{title} {n}")) for n, v in _table(table, key).items()}
    whole["forces"] = {
        name: value
        if isinstance(value, str) and not is_file_name(value)
        else packed(fetch(value, f"The force {name}"))
        for name, value in _table(table, "forces").items()
    }
    return whole


def structure_of_table(table: Mapping[str, Any], inputs: Sequence[str]) -> Structure:
    """Of a table that holds its matrices."""
    check_keys(table, _KEYS, "[structure]")
    for key in ("mass", "stiffness"):
        if key not in table:
            raise InputError(f'[structure] lacks its {key} matrix. Add {key} = "{key}.mtx".')
    size = unpacked(table["stiffness"], "The stiffness matrix").shape[0]
    square = functools.partial(_square, size)
    stiffness = square(table["stiffness"], "The stiffness matrix")
    mass = square(table["mass"], "The mass matrix")
    if not is_definite(stiffness):
        raise InputError(
            "The stiffness matrix is not positive definite: the structure can move without strain, "
            "or is unstable. Export it with its supports applied and their rows removed."
        )
    if not (mass.nnz and is_semidefinite(mass, mass.diagonal())):
        raise InputError(
            "The mass matrix is not positive semidefinite, or is zero. Check its signs and the "
            "densities. Rows without mass are allowed."
        )
    shares = _shares(_table(table, "parts"), stiffness, "part", "stiffness")
    rest = stiffness - sum(shares.values(), sparse.csr_array(stiffness.shape))
    if relative_size(rest, stiffness.diagonal()) > 10 * ROUNDING:
        shares[REST] = rest
    masses = _shares(_table(table, "masses"), mass, "mass", "mass")
    if twice := shares.keys() & masses.keys():
        raise InputError(f"{min(twice)} names both a part and a mass. Rename one.")
    parts = [Part(name, 1.0, 1.0, stiffness=share) for name, share in shares.items()]
    parts += [Part(name, 1.0, 1.0, mass=share) for name, share in masses.items()]
    points = Points(_ROW, functools.partial(_row, size))
    forces = _forces(_table(table, "forces"), inputs, points, size)
    return Structure(mass, stiffness, _damping(table, size), forces, tuple(parts), 2, points)


def _table(table: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    inner = table.get(key, {})
    if not isinstance(inner, Mapping):
        raise InputError(f'{key} must be a table, [structure.{key}], of lines name = "file.mtx".')
    if len(inner) > MOST_PARTS:
        raise InputError(
            f"[structure.{key}] has {len(inner):,} entries; the limit is {MOST_PARTS}. Join some."
        )
    return inner


def _square(size: int, value: Any, title: str) -> Sparse:
    matrix = unpacked(value, title)
    if matrix.shape != (size, size) or not size:
        raise InputError(
            f"{title} is {matrix.shape[0]}×{matrix.shape[1]}, and the stiffness matrix has {size} "
            "rows. All matrices must be square and of one size, with the same rows in the same "
            "order; a part is zero outside its own."
        )
    return symmetric(matrix, title)


def _shares(table: Mapping[str, Any], whole: Sparse, kind: str, of: str) -> dict[str, Sparse]:
    shares = {}
    for name, value in table.items():
        if not isinstance(name, str) or not is_name(name) or name == REST:
            raise InputError(
                f"{name!r} cannot name a {kind}. A name is a letter followed by letters, digits or "
                f"underscores; t, {REST} and the functions' names are taken."
            )
        share = shares[name] = _square(whole.shape[0], value, f"The {kind} {name}")
        if not (share.nnz and is_semidefinite(share, whole.diagonal())):
            raise InputError(
                f"The {kind} {name} is zero, or not positive semidefinite. It must be the sum of "
                f"its elements' {of} matrices, and not a block cut from the whole."
            )
    rest = whole - sum(shares.values(), sparse.csr_array(whole.shape))
    if not is_semidefinite(rest, whole.diagonal()):
        row = int(np.argmin(rest.diagonal() / np.maximum(whole.diagonal(), 1e-300)))
        there = [name for name, share in shares.items() if share[row, row]] or list(shares)
        raise InputError(
            f"The {kind} matrices together exceed the {of} matrix, most near row {row + 1} "
            f"({', '.join(there[:8])}). Put each element in one {kind} at most, and export all "
            "in the same units."
        )
    return shares


def _damping(table: Mapping[str, Any], size: int) -> Sparse | float:
    if "damping" in table and "damping_ratio" in table:
        raise InputError("[structure] has both damping and damping_ratio. Remove one.")
    if "damping" in table:
        matrix = _square(size, table["damping"], "The damping matrix")
        if not is_semidefinite(matrix, matrix.diagonal()):
            raise InputError("The damping matrix is not positive semidefinite. Check its signs.")
        return matrix
    ratio = table.get("damping_ratio", _USUAL_DAMPING)
    if isinstance(ratio, bool) or not isinstance(ratio, numbers.Real) or not 0 <= float(ratio) < 1:
        raise InputError(f"damping_ratio must be from 0 to below 1, as 0.02 for 2%, not {ratio!r}.")
    return float(ratio)


def _row(size: int, match: re.Match[str]) -> Point:
    number = int(match[1])
    if not 1 <= number <= size:
        raise InputError(
            f"{match[0]} is outside the structure, whose rows are x1 to x{size}, counted from 1 "
            "after the supports' rows are removed."
        )
    return Point(f"x{number}", np.eye(1, size, number - 1)[0], len(match[2]))


def combination(text: Any, points: Points, where: str) -> np.ndarray:
    """The row of a sum of points, such as `x21 - x5`."""
    found: list[Point] = []

    def named(point: Point) -> str:
        found.append(point)
        return f"point{len(found) - 1}"

    replaced = points.replaced(normalise(str(text)), named)
    names = [f"point{number}" for number in range(len(found))]
    form = dict(affine_form(parse(replaced, names, where)) or ())
    if not form or "" in form or any(point.derivative for point in found):
        raise InputError(f"{where} is {text!r}. Write a point, or a sum of points, without primes.")
    row = np.array([form.get(name, 0.0) for name in names]) @ [point.row for point in found]
    if not row.any():
        raise InputError(
            f"{where} is {text!r}, where nothing moves. Name a point off the supports."
        )
    return row


def _forces(
    table: Mapping[str, Any], inputs: Sequence[str], points: Points, size: int
) -> np.ndarray:
    check_keys(table, inputs, "inputs")
    forces = np.zeros((size, len(inputs)))
    for column, name in zip(forces.T, inputs, strict=True):
        title = f"The force {name}"
        if name not in table:
            raise InputError(
                f'Say where the input {name} acts: under [structure.forces], as {name} = "x21", '
                "or as the file of a load vector."
            )
        if not is_packed(table[name]):
            column[:] = combination(table[name], points, title)
        elif sorted((vector := unpacked(table[name], title)).shape) == [1, size]:
            column[:] = vector.toarray().ravel()
        else:
            raise InputError(f"{title} has shape {vector.shape}. Give a vector of {size} numbers.")
    return forces
