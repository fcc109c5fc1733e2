"""The places where an accelerometer could go."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._errors import InputError, one_of
from .._model import Model, tables_of
from .._structure import Point, Structure
from .._structure.structure import Sparse
from .._structure.table import combination
from .._terms import primed

_FIELD_PLACES = 50


def accelerometers(
    model: Model, structure: Structure, places: Sequence[str] | None
) -> tuple[list[str], Sparse]:
    """How one at each place is written, and the rows that they read."""
    if places is not None and (isinstance(places, str) or not len(places)):
        raise InputError('places must be a list of points, as ["x5", "x10"] or ["w(3.3)"].')
    points, fields = structure.points, tables_of(model).get("fields")
    identity = sparse.eye_array(structure.size, format="csr")
    if points is None:
        names = [one_of(place, model.equations, "A place") for place in places or model.equations]
        numbers = [list(model.equations).index(name) for name in names]
        return [primed(name, 2) for name in names], sparse.csr_array(identity)[numbers]
    if places is None and not fields:
        return [primed(f"x{row + 1}", 2) for row in range(structure.size)], identity
    places = places or _along(next(iter(fields or ())), structure)
    rows = sparse.csr_array([combination(place, points, "The place") for place in places])
    return [points.replaced(place, _acceleration) for place in places], rows


def _along(field: str, structure: Structure) -> list[str]:
    if not (spans := [part.span for part in structure.parts if part.span]):
        raise InputError("Name the places with --at, or set regions under [domain].")
    positions = np.linspace(np.min(spans), np.max(spans), 2 * _FIELD_PLACES + 1)[1::2]
    return [f"{field}({position:.4g})" for position in positions]


def _acceleration(point: Point) -> str:
    name, bracket, position = point.label.partition("(")
    if not bracket:
        return primed(name, 2)
    return f"{name}{'tt' if '_' in name else '_tt'}({position}"
