"""A model that is given as a structure or a field, and its lowest modes as equations."""

import functools
import hashlib
import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from jaxtyping import Float

from .._errors import InputError, whole_number
from .._structure import Point, Structure, lowest_modes
from .._structure.reduction import with_residual_modes
from .._structure.table import combination, structure_of_table
from .._terms import normalise, primed, show_sum, symbol

_TABLES = ("structure", "fields", "domain")
_USUAL_MODES = 6


@dataclass(frozen=True, eq=False)
class Modal:
    """`q1, q2, ...` are the amplitudes of the lowest modes, whose shapes have unit mass.

    The last ones stand for all higher modes, as far as forces at the inputs and sites bend them.
    """

    structure: Structure
    squares: Float[np.ndarray, " mode"]
    shapes: Float[np.ndarray, "row mode"]
    true_modes: int
    sites: tuple[str, ...]  # where a local element may act
    digest: str

    @property
    def coordinates(self) -> list[str]:
        return [f"q{number}" for number in range(1, len(self.squares) + 1)]

    def equations(self, inputs: Sequence[str]) -> dict[str, str]:
        structure, equations = self.structure, {}
        damping = 2 * structure.damping_ratios(self.squares, self.shapes) * np.sqrt(self.squares)
        rows = zip(
            self.coordinates, self.squares, damping, self.shapes.T @ structure.forces, strict=True
        )
        for name, square, viscous, gains in rows:
            lower = [(viscous, symbol(primed(name, 1))), (square, symbol(name))]
            left = show_sum((value, term) for value, term in lower if value)
            right = show_sum(zip(gains, map(symbol, inputs), strict=True))
            equations[name] = f"{primed(name, structure.order)} + {left} = {right}"
        return equations

    def motion(self, weights: Float[np.ndarray, " mode"], derivative: int = 0) -> Any:
        pairs = zip(weights.tolist(), self.coordinates, strict=True)
        return sympy.Add(*(weight * symbol(primed(name, derivative)) for weight, name in pairs))

    def site(self, text: str) -> Float[np.ndarray, " mode"]:
        """Each mode's motion at a point or between points, which is also its share of a force."""
        assert self.structure.points is not None
        return combination(text, self.structure.points, "The point") @ self.shapes

    def loads(self, weights: Float[np.ndarray, " mode"]) -> tuple[tuple[str, float], ...]:
        moving = np.abs(weights) > 1e-9 * np.abs(weights).max()  # the others have a node there
        return tuple(
            itertools.compress(zip(self.coordinates, weights.tolist(), strict=True), moving)
        )

    def in_modes(self, text: str) -> str:
        """With a sum of modes for each point that the text names."""

        def modes(point: Point) -> str:
            names = (symbol(primed(name, point.derivative)) for name in self.coordinates)
            return f"({show_sum(zip(point.row @ self.shapes, names, strict=True))})"

        points = self.structure.points
        return points.replaced(normalise(text), modes) if points and isinstance(text, str) else text


def part_values(tables: Mapping[str, Any]) -> dict[str, float]:
    """Each part of a `[structure]` is a parameter, whose value is 1 unless it is given."""
    table = tables.get("structure") or {}
    return dict.fromkeys([*table.get("parts", ()), *table.get("masses", ())], 1.0)


def with_parts(tables: Mapping[str, Any], values: Mapping[str, float]) -> dict[str, Any]:
    """The tables of a structure or a field whose parts have these values."""
    if "domain" in tables:
        return {**tables, "domain": {**tables["domain"], "values": dict(values)}}
    return {**tables, "parameters": {**tables["parameters"], **values}}


def modal_of(
    tables: Mapping[str, Any], parameters: Mapping[str, float], inputs: Sequence[str]
) -> Modal | None:
    """None for a model of equations."""
    given = {key: tables[key] for key in _TABLES if tables.get(key) is not None}
    if not given:
        return None
    if set(given) not in ({"structure"}, {"fields", "domain"}):
        raise InputError("Give either [structure], or both [fields] and [domain].")
    try:
        text = json.dumps([{key: dict(table) for key, table in given.items()}, parameters, inputs])
    except (TypeError, ValueError):
        raise InputError(
            f"[{min(given)}] must be a table of texts, numbers and lists. For arrays, use "
            "Model.from_matrices."
        ) from None
    return _modal(text)


@functools.lru_cache(maxsize=4)  # each twin of a history holds the same model
def _modal(text: str) -> Modal:
    tables, parameters, inputs = json.loads(text)
    table = tables.get("structure") or tables.get("domain", {})
    settings = {key: table.pop(key) for key in ("modes", "points") if key in table}
    if "structure" in tables:
        structure = structure_of_table(table, inputs)
        values = {p.name: parameters[p.name] for p in structure.parts if p.name in parameters}
    else:
        from .._structure.discretised import structure_of_field  # scikit-fem is slow to import
        from .._structure.field import field_of_tables

        values = table.pop("values", {})
        if not (
            isinstance(values, dict) and all(isinstance(v, int | float) for v in values.values())
        ):
            raise InputError('[domain.values] must give numbers to parts, as "EI[7]" = 1.8e10.')
        structure = structure_of_field(
            field_of_tables(tables["fields"], table, parameters, inputs), inputs
        )
    structure = structure.at(values)
    known = len(lowest_modes(structure)[0])
    count = whole_number(settings.get("modes", min(_USUAL_MODES, known)), "modes", 1, known)
    sites = settings.get("points", [])
    if not isinstance(sites, list):
        raise InputError(f'points must be a list, as ["x21", "x8 - x7"], not {sites!r}.')
    assert structure.points is not None
    pushes = [combination(site, structure.points, "The point") for site in sites]
    modes = with_residual_modes(structure, count, np.column_stack([structure.forces, *pushes]))
    return Modal(structure, *modes, count, tuple(sites), hashlib.sha256(text.encode()).hexdigest())
