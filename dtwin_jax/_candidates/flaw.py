"""An error of the measurement, which is no change of the machine."""

import math
from dataclasses import dataclass
from typing import Any

from .candidate import Candidate, Unknown


@dataclass(frozen=True)
class Flaw(Candidate):
    """It is added to one sensor's values, and may depend on the highest derivatives too."""

    expression: Any
    sensor: str
    kind: str
    cost: float = 0.0
    unknowns: tuple[Unknown, ...] = ()
    spread: float = math.inf
    late: bool = False
    is_change = False

    @property
    def loads(self) -> tuple[tuple[str, float], ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return ((self.sensor, 1.0),)

    @property
    def name(self) -> str:
        return f"{'an' if self.kind[0] in 'aeiou' else 'a'} {self.kind} of the sensor {self.sensor}"

    @property
    def origin(self) -> str | None:
        scales = self.expression.is_Symbol and self.expression.name == self.sensor
        return self.sensor if scales or not self.expression.free_symbols else None
