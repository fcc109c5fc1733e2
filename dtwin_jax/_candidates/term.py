"""A change of the physics that is one expression."""

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from .._terms import canonical, show
from .candidate import Candidate, Unknown


@dataclass(frozen=True)
class Term(Candidate):
    """It is added with a weight to each equation in `loads`."""

    expression: Any
    loads: tuple[tuple[str, float], ...]
    cost: float = 0.0
    place: str = ""
    meaning: str = ""
    forced: bool = False
    sign: int = 0
    unknowns: tuple[Unknown, ...] = ()
    is_change = True

    def holding(self, unknowns: Iterable[Unknown]) -> "Term":
        """With those of `unknowns` that its expression names."""
        used = {variable.name for variable in self.expression.free_symbols}
        return dataclasses.replace(self, unknowns=tuple(u for u in unknowns if u.name in used))

    @property
    def name(self) -> str:
        return show(self.expression)

    @property
    def is_plain(self) -> bool:
        """Whether it only moves a number that the model has."""
        return self.cost <= 0

    @property
    def is_shift(self) -> bool:
        """Whether it may do no more than a sensor's offset does."""
        return not self.expression.free_symbols

    @property
    def equations(self) -> tuple[str, ...]:
        return tuple(equation for equation, _ in self.loads)

    @functools.cached_property
    def identity(self) -> tuple[Any, ...]:
        """Equal for terms that are multiples of each other."""
        loads = sorted(self.loads)
        ratios = tuple((equation, round(weight / loads[0][1], 9)) for equation, weight in loads)
        return canonical(self.expression)[1], ratios
