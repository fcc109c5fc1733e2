"""What all corrections have. Each of their coefficients is one column of the regression."""

import abc
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from .._candidates import Candidate, Unknown
from .._surroundings import Fault, Load
from .channels import Channel, Stretch

# The stages of a chain, in the order in which they act.
RAW, INPUTS, SENSORS, ADDED, MODELLED = range(5)

Values = Float[np.ndarray, " coefficient"]
Draws = Float[np.ndarray, "draw coefficient"]

_WORDS = {"tone": "hum", "low_pass": "a low-pass filter", "high_pass": "a high-pass filter"}
_WORDS |= {"delay": "a delay", "higher_modes": "higher modes"}


@dataclass(frozen=True)
class Coefficient(Candidate):
    """`part` tells it from the others of its kind on the channel."""

    channel: Channel
    kind: str
    part: Any
    cost: float
    sign: int = 0
    late: bool = False
    spread: float = math.inf
    expression: Any = None
    loads: tuple[tuple[str, float], ...] = ()
    unknowns: tuple[Unknown, ...] = ()
    is_change = False

    @property
    def name(self) -> str:
        if self.channel.role == "force":
            return f"a periodic load on {self.channel.label}"
        return f"{_WORDS.get(self.kind, self.kind)} in {self.channel.label}"


class Correction(abc.ABC):
    """It undoes one flaw, or adds one load. With no coefficients, it is known beforehand."""

    channel: Channel
    kind: ClassVar[str]

    @property
    @abc.abstractmethod
    def stage(self) -> int: ...

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        return ()

    def acts(self, values: Values) -> bool:
        return not len(values) or bool(values.any())

    def plain(self) -> "Correction | None":
        """Without the coefficients that are offered late."""
        return None if any(column.late for column in self.coefficients) else self

    def looks_back(self, values: Values) -> bool:
        """Whether it uses the model's free run."""
        return False

    @abc.abstractmethod
    def applied(self, stretch: Stretch, values: Values) -> Stretch: ...

    def nudges(self, stretch: Stretch, values: Values) -> Values:
        """The changes of the coefficients over which their slopes are taken."""
        return np.full(len(values), self.channel.size)

    @abc.abstractmethod
    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        """Given that it acts. `stretch` is the longest one, as corrected."""

    def fault(self, pip: float, sizes: Any, kind: str = "", **values: float) -> Fault:
        """From draws of its size, or the size alone."""
        lower, middle, upper = np.quantile(sizes, [0.159, 0.5, 0.841]).tolist()
        spread, details = (upper - lower) / 2, {key: float(v) for key, v in values.items()}
        channel = self.channel
        return Fault(channel.name, channel.label, kind or self.kind, pip, middle, spread, details)


def present(draws: Draws) -> tuple[float, Draws]:
    """The share of the draws that hold any of these coefficients, and those draws."""
    held = draws.any(axis=1)
    return float(held.mean()), draws[held]
