"""A candidate term, and a parameter inside one."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import sympy

from .._errors import InputError
from .printer import show


@functools.lru_cache(maxsize=16384)
def canonical(expression: Any) -> tuple[float, Any]:
    """A number and a shape whose product is `expression`; multiples share their shape."""
    if expression.has(sympy.Add):
        expression = sympy.signsimp(sympy.factor_terms(expression))
    factor, shape = expression.as_coeff_Mul()
    if shape.is_Add and shape.could_extract_minus_sign():
        return -float(factor), -shape
    return float(factor), shape


@dataclass(frozen=True)
class Term:
    """One coefficient times `expression`, added with a weight to each equation in `loads`."""

    expression: Any
    loads: tuple[tuple[str, float], ...]
    cost: float = 0.0  # minus the logarithm of its prior weight
    place: str = ""
    meaning: str = ""
    forced: bool = False
    sign: int = 0

    @property
    def name(self) -> str:
        return show(self.expression)

    @property
    def equations(self) -> tuple[str, ...]:
        return tuple(equation for equation, _ in self.loads)

    @property
    def identity(self) -> tuple[Any, ...]:
        """Equal for terms that are multiples of each other."""
        loads = sorted(self.loads)
        ratios = tuple((equation, round(weight / loads[0][1], 9)) for equation, weight in loads)
        return canonical(self.expression)[1], ratios


@dataclass(frozen=True)
class Unknown:
    """A parameter inside a term: uniform on a range, or normal and cut to the range."""

    name: str
    lower: float
    upper: float
    mean: float | None = None
    sd: float | None = None

    @classmethod
    def declared(cls, name: str, declaration: Any) -> "Unknown":
        """From `[lower, upper]`, or a table with `range` and/or `mean` and `sd`."""
        table = declaration if isinstance(declaration, dict) else {"range": declaration}
        try:
            if set(table) not in ({"range"}, {"mean", "sd"}, {"range", "mean", "sd"}):
                raise ValueError
            mean, sd = (float(table[key]) if key in table else None for key in ("mean", "sd"))
            if mean is None or sd is None:
                lower, upper = map(float, table["range"])
            elif sd > 0 and math.isfinite(mean + sd):
                lower, upper = map(float, table.get("range", (mean - 6 * sd, mean + 6 * sd)))
            else:
                raise ValueError
            if not (math.isfinite(upper - lower) and lower < upper):
                raise ValueError
        except (TypeError, ValueError):
            raise InputError(
                f"The unknown {name!r} is declared as {declaration!r}. Give a rising range, as "
                "[0.1, 5], or a prior, as {mean = 1, sd = 0.2}."
            ) from None
        return cls(name, lower, upper, mean, sd)

    @property
    def centre(self) -> float:
        middle = (self.lower + self.upper) / 2 if self.mean is None else self.mean
        return min(max(middle, self.lower), self.upper)

    def at(self, share: float) -> float:
        """A value across the range, on a logarithmic scale if that spans decades."""
        if self.upper > 20 * self.lower > 0:
            return self.lower * (self.upper / self.lower) ** share
        return self.lower + share * (self.upper - self.lower)

    @property
    def spread(self) -> float:
        return (self.upper - self.lower) / math.sqrt(12) if self.sd is None else self.sd


@dataclass(frozen=True)
class DiffusionTerm:
    """A summand of entry (first, second) of the covariance rate of the unmeasured force."""

    first: str
    second: str
    expression: Any
