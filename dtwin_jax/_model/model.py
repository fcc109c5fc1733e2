"""The nominal model: equations as the user wrote them, and what follows from them."""

import numbers
import os
import typing
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

from numpy.typing import ArrayLike
from scipy import sparse

from .._errors import InputError
from .._precision import double_precision
from .._structure import Structure
from .._structure.files import MatrixFiles
from .._structure.table import with_matrices
from .._terms import evaluate, is_name, normalise, parse, primed
from .columns import Column
from .file import read_tables
from .layout import Layout
from .matrices import equations_of_matrices, tables_of_structure
from .modal import modal_of, part_values
from .physics import MAX_ORDER, MAX_STATES, Physics
from .units import Units

MAX_INPUTS = 1000


class Model:
    """A nominal model. Make one with `from_file`, `from_equations`, `from_matrices` or
    `from_function`.

    `states` lists each coordinate followed by its derivatives below the highest: `x, x', q`.
    """

    def __init__(self, tables: Mapping[str, Any]) -> None:
        """From the tables of a model file."""
        self._define(tables, None)

    def _define(self, tables: Mapping[str, Any], residuals: Mapping[str, Any] | None) -> None:
        self._tables = dict(tables)
        inputs = tables.get("inputs", ())
        if not isinstance(inputs, (str, list, tuple)):
            raise InputError(f'inputs must be a list of names, as ["u"], not {inputs!r}.')
        inputs = [inputs] if isinstance(inputs, str) else inputs
        if len(inputs) > MAX_INPUTS:
            raise InputError(
                f"The model has {len(inputs):,} inputs; the limit is {MAX_INPUTS:,}. Combine them."
            )
        self.inputs: tuple[str, ...] = tuple(_name(name, "inputs") for name in inputs)
        parameters = {**part_values(tables), **_numbers(tables.get("parameters"))}
        self.parameters: Mapping[str, float] = MappingProxyType(parameters)
        modal = modal_of(tables, dict(self.parameters), self.inputs)
        equations = _named(tables.get("equations"), "equations")
        # A twin's `to_model` may put other equations in the place of a structure's modes.
        self._structure = None if equations or modal is None else modal.structure
        if modal and not equations:
            equations = modal.equations(self.inputs)
        if not equations:
            raise InputError(
                "The model has no equations. Add one under [equations], as x = \"x'' + 4*x = 0\"."
            )
        self.equations: Mapping[str, str] = MappingProxyType(equations)
        names = [*equations, *self.inputs, *self.parameters]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(
                f"{twice[0]!r} is declared twice among the coordinates, inputs and parameters. "
                "Rename one."
            )
        if len(equations) > MAX_STATES:
            raise InputError(
                f"The model has {len(equations):,} equations; the limit is {MAX_STATES} states. "
                "Reduce it, for instance to its lowest modes."
            )
        if residuals is None:
            derivatives = [primed(name, k) for name in equations for k in range(MAX_ORDER + 1)]
            known = {"t", *names, *derivatives}
            residuals = {name: _residual(name, text, known) for name, text in equations.items()}
        self._physics = Physics(residuals, self.parameters, self.inputs, modal)
        self.states: tuple[str, ...] = self._physics.layout.states
        units = _named(tables.get("units"), "units")
        if modal and units:
            raise InputError(
                "[units] needs [equations]. For a structure or a field, convert each column with a "
                "scale under [columns]."
            )
        self._units = Units(units, self._physics)
        self._columns = {
            column: Column.declared(column, declaration)
            for column, declaration in _table(tables.get("columns"), "columns").items()
        }
        for column in self._columns.values():
            column.expression(self._physics)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a TOML model file."""
        tables = read_tables(path)
        try:
            if "structure" in tables:
                files = MatrixFiles(Path(path).parent)
                tables["structure"] = with_matrices(tables["structure"], files.matrix)
                tables.setdefault("inputs", list(tables["structure"]["forces"]))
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
        units: Mapping[str, str] | None = None,
    ) -> "Model":
        """From equations keyed by the coordinate each governs, as in a model file."""
        tables = {"equations": equations, "parameters": parameters, "columns": columns}
        return cls({"inputs": inputs, **tables, "units": units})

    @classmethod
    def from_matrices(
        cls,
        M: ArrayLike | Sequence[Any] | sparse.sparray | sparse.spmatrix,
        C: ArrayLike | Sequence[Any] | sparse.sparray | sparse.spmatrix | None,
        K: ArrayLike | Sequence[Any] | sparse.sparray | sparse.spmatrix,
        B: ArrayLike | Sequence[Any] | sparse.sparray | sparse.spmatrix | None = None,
        *,
        coordinates: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        columns: Mapping[str, Any] | None = None,
        parts: Mapping[str, Any] | None = None,
        masses: Mapping[str, Any] | None = None,
        damping_ratio: float | None = None,
    ) -> "Model":
        """From `M x'' + C x' + K x = B u`.

        Coordinates are `x1, x2, ...` and inputs `u1, u2, ...` (`x` and `u` when there is one).
        Without `B`, `inputs` names one force per coordinate, or there is no input.

        With sparse matrices, `parts` or `masses` (named shares of K and of M), it is a structure,
        as under `[structure]` in a model file. `C` may then be None, for a `damping_ratio`.
        """
        extras = {"parts": parts, "masses": masses, "damping_ratio": damping_ratio}
        if (
            sparse.issparse(M)
            or sparse.issparse(K)
            or C is None
            or any(v is not None for v in extras.values())
        ):
            if coordinates is not None:
                raise InputError("A structure's rows are x1, x2, ... Leave out coordinates.")
            table = {"mass": M, "damping": C, "stiffness": K, **extras}
            return cls({**tables_of_structure(table, B, inputs), "columns": columns})
        tables, residuals = equations_of_matrices(M, C, K, B, coordinates, inputs)
        model = cls.__new__(cls)
        model._define({**tables, "columns": columns}, residuals)
        return model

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
        equations = self.equations if self._structure is None else self._tables.get("fields") or {}
        lines = [f"{name}: {text}" for name, text in equations.items()]
        if self._structure is not None:
            lines += [f"A structure of {self._structure.size:,} rows"]
        lines += [", ".join(f"{name} = {value:g}" for name, value in self.parameters.items())]
        return "\n".join(lines).strip()


def checked_model(nominal: Any) -> Model:
    if not isinstance(nominal, Model):
        raise InputError(
            f"The nominal model must be a Model, not {type(nominal).__name__}. "
            "Make one with Model.from_file or Model.from_equations."
        )
    return nominal


def physics_of(model: Model) -> Physics:
    return model._physics


def layout_of(model: Model) -> Layout:
    return model._physics.layout


def structure_of(model: Model) -> Structure | None:
    """None for a model of equations."""
    return model._structure


def units_of(model: Model) -> Units:
    return model._units


def columns_of(model: Model) -> Mapping[str, Column]:
    return model._columns


def tables_of(model: Model) -> dict[str, Any]:
    """The tables of its model file in plain types, from which it can be built again."""
    columns = {column.name: column.declaration for column in model._columns.values()}
    own: dict[str, Any] = {"equations": dict(model.equations), "parameters": dict(model.parameters)}
    if model._structure is not None:
        del own["equations"]
    own["units"] = _table(model._tables.get("units"), "units")
    return {**model._tables, **own, "inputs": list(model.inputs), "columns": columns}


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
            expression = parse(value, values, f"The parameter {name}", remedy)
            value = evaluate(expression, {s.name: values[s.name] for s in expression.free_symbols})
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
