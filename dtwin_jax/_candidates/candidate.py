"""What all candidates have, and the unknowns inside them."""

import abc
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

from .._errors import InputError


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

    def at(self, share: Any) -> Any:
        """A value across the range, on a logarithmic scale if that spans decades."""
        if self.upper > 20 * self.lower > 0:
            return self.lower * (self.upper / self.lower) ** share
        return self.lower + share * (self.upper - self.lower)

    @property
    def spread(self) -> float:
        return (self.upper - self.lower) / math.sqrt(12) if self.sd is None else self.sd


class Candidate(abc.ABC):
    """One coefficient times `expression`, which the evidence includes or leaves out."""

    expression: Any
    loads: tuple[tuple[str, float], ...]  # what it is added to, with weights
    cost: float  # minus the logarithm of its prior weight; infinite where it is ruled out
    unknowns: tuple[Unknown, ...]
    forced: bool = False
    sign: int = 0
    spread: float = math.inf  # of its coefficient beforehand, where it has a usual size
    mass: float = 0.0  # its nominal value, where the coefficient is the change of a mass
    late: bool = False  # it can mend a poor fit in the wrong way, so it waits for a fair one
    is_change: ClassVar[bool]  # of the physics

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What printouts and warnings call it."""

    @property
    def origin(self) -> str | None:
        """What it does no more than move the origin or the scale of."""
        return None


def unknowns_of(candidates: Iterable[Candidate]) -> tuple[Unknown, ...]:
    return tuple(dict.fromkeys(unknown for each in candidates for unknown in each.unknowns))
