"""A model's equations as expressions, in which parameters stay symbols until they are needed."""

import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from .._errors import InputError
from .._terms import BeyondLimit, evaluate, parse, primed, show, substituted, symbol
from .layout import Layout
from .modal import Modal

MAX_ORDER = 4
MAX_STATES = 200


class Physics:
    """mass × highest derivatives = forces + perturbation, from residuals that are 0.

    `mass` and `forces` hold the parameters' values; `separated` leaves some as symbols. With
    `modal`, the coordinates are a structure's modes, and a text may name its points.
    """

    def __init__(
        self,
        residuals: Mapping[str, Any],
        parameters: Mapping[str, float],
        inputs: Sequence[str],
        modal: Modal | None = None,
    ) -> None:
        self.residuals, self.parameters, self.modal = dict(residuals), parameters, modal
        used = {variable.name for each in residuals.values() for variable in each.free_symbols}
        self.layout = layout = Layout({name: _order(name, used) for name in residuals}, inputs)
        if len(layout.states) > MAX_STATES:
            raise InputError(
                f"The model has {len(layout.states)} states; the limit is {MAX_STATES}. "
                "Reduce it, for instance to its lowest modes."
            )
        highest = [symbol(name) for name in layout.highest]
        self._mass = [_mass_row(name, each, highest) for name, each in residuals.items()]
        at_rest = dict.fromkeys(highest, sympy.S.Zero)
        self._forces = [-residual.xreplace(at_rest) for residual in residuals.values()]
        self.mass, self.forces = self.separated()
        self._check_solvable()

    def separated(self, free: Collection[str] = ()) -> tuple[list[list[Any]], list[Any]]:
        """The mass matrix and the forces, with values for all parameters but the `free` ones."""
        mass = [[self.valued(entry, free) for entry in row] for row in self._mass]
        return mass, [self.valued(force, free) for force in self._forces]

    def valued(self, expression: Any, free: Collection[str] = ()) -> Any:
        """With values for all parameters but the `free` ones."""
        values = {
            variable: _number(self.parameters[variable.name])
            for variable in expression.free_symbols
            if variable.name in self.parameters and variable.name not in free
        }
        try:
            return substituted(expression, values) if values else expression
        except BeyondLimit as error:
            shown = textwrap.shorten(show(expression), 80, placeholder=" ...")
            raise InputError(f"With the parameters' values in {shown}, {error}") from None

    def parse(self, text: str, where: str, extra: Iterable[str] = ()) -> Any:
        """An expression of time, states, inputs and `extra`, with the parameters' values in."""
        names = [*self.layout.variables, *extra]
        remedy = f"It may use {', '.join(names)} and the parameters."
        text = self.modal.in_modes(text) if self.modal else text
        return self.valued(parse(text, {*names, *self.parameters}, where, remedy), names)

    def same_as(self, other: "Physics") -> bool:
        if self.modal and other.modal:  # whose modes differ by rounding between computers
            return self.modal.digest == other.modal.digest
        mine, theirs = (
            (each.residuals, dict(each.parameters), set(each.layout.inputs))
            for each in (self, other)
        )
        return mine == theirs

    def _check_solvable(self) -> None:
        variables = self.layout.variables
        probe = dict(zip(variables, np.linspace(0.3, 0.7, len(variables)), strict=True))
        matrix = np.array([[evaluate(entry, probe) for entry in row] for row in self.mass])
        for axis in (0, 1):
            matrix = matrix / np.maximum(np.abs(matrix).max(axis, keepdims=True), 1e-300)
        if np.isfinite(matrix).all() and np.linalg.matrix_rank(matrix) < len(matrix):
            raise InputError(
                f"The equations cannot be solved for {', '.join(self.layout.highest)}: the mass "
                "matrix is singular. Look for a mass of 0 or an equation without a highest "
                "derivative."
            )


def _number(value: float) -> Any:
    """A small whole number stays one, since it may be an exponent."""
    whole = value.is_integer() and abs(value) <= 16
    return sympy.Integer(int(value)) if whole else sympy.Float(value)


def _order(name: str, used: set[str]) -> int:
    orders = [order for order in range(1, MAX_ORDER + 1) if primed(name, order) in used]
    if not orders:
        raise InputError(
            f"No equation holds a derivative of {name}. The key of an equation is the coordinate "
            f"it governs, and {name}' or {name}'' must occur in it."
        )
    return max(orders)


def _mass_row(name: str, residual: Any, highest: Sequence[Any]) -> list[Any]:
    parts = [(part, part.free_symbols) for part in sympy.Add.make_args(residual)]
    calls = residual.atoms(sympy.Function, sympy.Min, sympy.Max)
    # Looking inside the calls first spares derivatives that take minutes.
    if all(call.free_symbols.isdisjoint(highest) for call in calls):
        row = [sympy.Add(*(part.diff(top) for part, own in parts if top in own)) for top in highest]
        if not any(entry.has(*highest) for entry in row):
            return row
    raise InputError(
        f"The equation of {name} is not linear in the highest derivatives "
        f"({', '.join(top.name for top in highest)}). Solve it for them."
    )
