"""The nominal model: equations as the user wrote them, and what follows from them."""

import functools
import numbers
import os
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy
from jaxtyping import ArrayLike

from .._compute import double_precision
from .._errors import InputError
from .._terms import evaluate, is_name, normalise, parse, symbol
from .columns import Column
from .file import read_tables
from .matrices import equations_of_matrices

MAX_ORDER = 4
MAX_STATES = 200


class Model:
    """A nominal model. Make one with `from_file`, `from_equations`, `from_matrices` or
    `from_function`.

    `states` lists each coordinate followed by its derivatives below the highest: `x, x', q`.
    """

    def __init__(self, tables: Mapping[str, Any]) -> None:
        """From the tables of a model file."""
        self._tables = dict(tables)
        equations = _named(tables.get("equations"), "equations")
        if not equations:
            raise InputError(
                "The model has no equations. Add one under [equations], as x = \"x'' + 4*x = 0\"."
            )
        inputs = tables.get("inputs", ())
        if not isinstance(inputs, (str, list, tuple)):
            raise InputError(f'inputs must be a list of names, as ["u"], not {inputs!r}.')
        inputs = [inputs] if isinstance(inputs, str) else inputs
        self.inputs: tuple[str, ...] = tuple(_name(name, "inputs") for name in inputs)
        self.equations: Mapping[str, str] = MappingProxyType(equations)
        self.parameters: Mapping[str, float] = MappingProxyType(_numbers(tables.get("parameters")))
        names = [*equations, *self.inputs, *self.parameters]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(
                f"{twice[0]!r} is declared twice among the coordinates, inputs and parameters. "
                "Rename one."
            )
        derivatives = [name + "'" * order for name in equations for order in range(MAX_ORDER + 1)]
        known = {"t", *names, *derivatives}
        self._residuals = [_residual(name, text, known) for name, text in equations.items()]
        used = {variable.name for each in self._residuals for variable in each.free_symbols}
        self._orders = {name: _order(name, used) for name in equations}
        self.states: tuple[str, ...] = tuple(
            name + "'" * order for name, top in self._orders.items() for order in range(top)
        )
        if len(self.states) > MAX_STATES:
            raise InputError(
                f"The model has {len(self.states)} states; the limit is {MAX_STATES}. "
                "Reduce it, for instance to its lowest modes."
            )
        self._highest = tuple(name + "'" * order for name, order in self._orders.items())
        self._mass, self._forces = self._separate()
        self._columns = {
            column: Column.declared(column, declaration)
            for column, declaration in _table(tables.get("columns"), "columns").items()
        }
        for column in self._columns.values():
            self._measured(column)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a TOML model file."""
        tables = read_tables(path)
        try:
            return cls(tables)
        except InputError as error:
            raise InputError(f"{os.fspath(path)}: {error}") from None

    @classmethod
    def from_equations(
        cls,
        equations: Mapping[str, str],
        parameters: Mapping[str, float] | None = None,
        inputs: Sequence[str] = (),
        columns: Mapping[str, Any] | None = None,
    ) -> "Model":
        """From equations keyed by the coordinate each governs, as in a model file."""
        tables = {"equations": equations, "parameters": parameters, "columns": columns}
        return cls({"inputs": inputs, **tables})

    @classmethod
    def from_matrices(
        cls,
        M: ArrayLike | Sequence[Any],
        C: ArrayLike | Sequence[Any],
        K: ArrayLike | Sequence[Any],
        B: ArrayLike | Sequence[Any] | None = None,
        *,
        coordinates: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        columns: Mapping[str, Any] | None = None,
    ) -> "Model":
        """From `M x'' + C x' + K x = B u`.

        Coordinates are `x1, x2, ...` and inputs `u1, u2, ...` (`x` and `u` when there is one).
        Without `B`, `inputs` names one force per coordinate, or there is no input.
        """
        return cls({**equations_of_matrices(M, C, K, B, coordinates, inputs), "columns": columns})

    @classmethod
    @double_precision
    def from_function(
        cls,
        function: Callable[..., Any],
        states: Sequence[str],
        inputs: Sequence[str] = (),
        *,
        columns: Mapping[str, Any] | None = None,
    ) -> "Model":
        """From a JAX function `f(t, state, inputs)` that returns the derivative of the state.

        It is traced into equations, so that the twin can be printed and saved. Naming the states
        `x, x'` makes one second-order equation of the two.
        """
        from .tracing import equations_of_function

        equations = equations_of_function(function, states, inputs)
        return cls.from_equations(equations, inputs=inputs, columns=columns)

    def __repr__(self) -> str:
        lines = [f"{name}: {text}" for name, text in self.equations.items()]
        lines += [", ".join(f"{name} = {value:g}" for name, value in self.parameters.items())]
        return "\n".join(lines).strip()

    def _packed(self) -> dict[str, Any]:
        """Its tables in plain types, from which it can be built again."""
        columns = {
            c.name: {"measures": c.measures, "scale": c.scale, "shift": c.shift}
            for c in self._columns.values()
        }
        own = {"equations": dict(self.equations), "parameters": dict(self.parameters)}
        return {**self._tables, **own, "inputs": list(self.inputs), "columns": columns}

    @property
    def _variables(self) -> tuple[str, ...]:
        return ("t", *self.states, *self.inputs)

    def _parse(self, text: str, where: str, extra: Iterable[str] = ()) -> Any:
        """An expression of time, states, inputs and `extra`, with the parameters' values in."""
        names = [*self._variables, *extra]
        remedy = f"It may use {', '.join(names)} and the parameters."
        return self._numeric(parse(text, {*names, *self.parameters}, where, remedy))

    def _measured(self, column: Column) -> Any:
        return self._parse(column.measures, f"The column {column.name!r}", self._highest)

    @functools.cached_property
    def _values(self) -> dict[Any, Any]:
        return {
            symbol(name): sympy.Integer(int(value))
            if value.is_integer() and abs(value) <= 16
            else sympy.Float(value)
            for name, value in self.parameters.items()
        }

    def _numeric(self, expression: Any) -> Any:
        valued = expression.xreplace(self._values)
        if valued.has(sympy.zoo, sympy.nan, sympy.I, sympy.oo, -sympy.oo):
            raise InputError(
                f"With the parameters' values, {expression} is not real and finite. "
                "Look for a division by 0 or a negative root."
            )
        return valued

    def _separate(self) -> tuple[list[list[Any]], list[Any]]:
        """Write the equations as mass × highest derivatives = forces + perturbation."""
        highest = [symbol(name) for name in self._highest]
        at_rest = dict.fromkeys(highest, sympy.S.Zero)
        mass, forces = [], []
        for name, residual in zip(self.equations, self._residuals, strict=True):
            present = residual.free_symbols
            row = [residual.diff(top) if top in present else sympy.S.Zero for top in highest]
            if any(entry.has(*highest) for entry in row):
                raise InputError(
                    f"The equation of {name} is not linear in the highest derivatives "
                    f"({', '.join(self._highest)}). Solve it for them."
                )
            mass.append([self._numeric(entry) for entry in row])
            forces.append(self._numeric(-residual.xreplace(at_rest)))
        probe = dict(zip(self._variables, np.linspace(0.3, 0.7, len(self._variables)), strict=True))
        matrix = np.array([[evaluate(entry, probe) for entry in row] for row in mass])
        for axis in (0, 1):
            matrix = matrix / np.maximum(np.abs(matrix).max(axis, keepdims=True), 1e-300)
        if np.isfinite(matrix).all() and np.linalg.matrix_rank(matrix) < len(matrix):
            raise InputError(
                f"The equations cannot be solved for {', '.join(self._highest)}: the mass matrix "
                "is singular. Look for a mass of 0 or an equation without a highest derivative."
            )
        return mass, forces


def _table(table: Any, title: str) -> dict[str, Any]:
    if table is not None and not isinstance(table, Mapping):
        raise InputError(f"{title} must be a table (a dict) of names and values, not {table!r}.")
    return dict(table or {})


def _name(name: Any, title: str) -> str:
    if not isinstance(name, str) or not is_name(normalise(name)):
        raise InputError(
            f"{name!r} cannot be a name in {title}. A name is a letter followed by letters, digits "
            "or underscores, without primes; t and the functions' names are taken."
        )
    return normalise(name)


def _named(table: Any, title: str) -> dict[str, Any]:
    return {_name(name, title): value for name, value in _table(table, title).items()}


def _numbers(table: Any) -> dict[str, float]:
    values: dict[str, float] = {}
    for name, value in _named(table, "parameters").items():
        if isinstance(value, str):
            remedy = "It may use the parameters above it."
            value = evaluate(parse(value, values, f"The parameter {name}", remedy), values)
        if getattr(value, "shape", None) == ():
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise InputError(f"The parameter {name} must be a number, not {value!r}.")
        if not -1e308 < typing.cast(float, value) < 1e308:
            raise InputError(f"The parameter {name} must be finite, not {value!r}.")
        values[name] = float(value)
    return values


def _residual(name: str, text: Any, known: set[str]) -> Any:
    where = f"The equation of {name}"
    if not isinstance(text, str) or text.count("=") != 1:
        raise InputError(
            f"{where} must be text with exactly one '=', as \"{name}'' + 4*{name} = 0\"; "
            f"it is {str(text)[:80]!r}."
        )
    remedy = "Give it a value under [parameters], or list it in inputs."
    left, right = (parse(side, known, where, remedy) for side in text.split("="))
    return left - right


def _order(name: str, used: set[str]) -> int:
    orders = [order for order in range(1, MAX_ORDER + 1) if name + "'" * order in used]
    if not orders:
        raise InputError(
            f"No equation holds a derivative of {name}. The key of an equation is the coordinate "
            f"it governs, and {name}' or {name}'' must occur in it."
        )
    return max(orders)
