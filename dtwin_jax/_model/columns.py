"""What a column of a record measures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import InputError
from .._terms import evaluate, parse
from .physics import Physics


@dataclass(frozen=True)
class Column:
    """`scale` × column + `shift` is a measurement of the expression `measures`.

    `unit` is that of `scale` × column, in place of the one in the record's header.
    """

    name: str
    measures: str
    scale: float | str = 1.0
    shift: float | str = 0.0
    unit: str = ""

    @classmethod
    def declared(cls, name: str, declaration: Any) -> "Column":
        table = {"measures": declaration} if isinstance(declaration, str) else declaration
        valid = (
            isinstance(table, Mapping)
            and {"measures"} <= set(table) <= {"measures", "scale", "shift", "unit"}
            and isinstance(table.get("unit", ""), str)
            and all(isinstance(value, (str, int, float)) for value in table.values())
        )
        if not valid:
            raise InputError(
                f"The column {name!r} is declared as {declaration!r}. Write what it measures, as "
                '"x", or a table, as {measures = "x", scale = 0.001, shift = 0} or '
                '{measures = "x", unit = "mm"}.'
            )
        return cls(name, **table)

    @property
    def declaration(self) -> dict[str, Any]:
        table = {"measures": self.measures, "scale": self.scale, "shift": self.shift}
        return table | ({"unit": self.unit} if self.unit else {})

    def expression(self, physics: Physics) -> Any:
        return physics.parse(self.measures, f"The column {self.name!r}", physics.layout.highest)

    def calibration(self, constants: Mapping[str, float]) -> tuple[float, float]:
        """The scale and the shift, which may name parameters or constants of the record."""
        where = f"The scale or shift of the column {self.name!r}"
        remedy = "It may use the parameters and the record's constants."
        scale, shift = (
            float(evaluate(parse(str(part), constants, where, remedy), constants))
            for part in (self.scale, self.shift)
        )
        if not 0 < abs(scale) < float("inf"):
            raise InputError(
                f"The scale of the column {self.name!r} is {scale}. Give its true one."
            )
        return scale, shift
