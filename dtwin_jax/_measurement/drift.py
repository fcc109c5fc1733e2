"""A channel's zero that wanders slowly."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from .._surroundings import Fault, Load
from .channels import Channel, Stretch
from .correction import ADDED, RAW, Coefficient, Correction, Draws, Values, present

_COSTS = (-1.0, 0.0, 0.5, 1.0)  # of each degree
_INPUT_COST = 1.5
_WORTH_OFFERING = 12.0  # a squared score that chance gives once in 2,000 tries


@dataclass(frozen=True)
class Drift(Correction):
    """Legendre's polynomials in one stretch, or a known rate in all."""

    channel: Channel
    number: int = 0
    rate: float | None = None
    kind = "drift"

    @property
    def stage(self) -> int:
        return RAW if self.channel.role == "inputs" else ADDED

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        extra = _INPUT_COST * (self.channel.role == "inputs")
        spread = 2 * self.channel.size
        return tuple(
            Coefficient(self.channel, self.kind, (self.number, degree), cost + extra, spread=spread)
            for degree, cost in enumerate(_COSTS if self.rate is None else ())
        )

    def applied(self, stretch: Stretch, values: Values) -> Stretch:
        if self.rate is not None:
            return stretch.added(self.channel, -self.rate * stretch.centred_time)
        if stretch.number != self.number:
            return stretch
        return stretch.added(self.channel, -_shapes(stretch) @ values)

    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        if self.rate is not None:
            return [self.fault(1.0, self.rate)]
        pip, draws = present(draws)
        shapes = _shapes(stretch)
        return [self.fault(pip, draws @ (shapes[-1] - shapes[0]) / np.ptp(stretch.time))]


def _shapes(stretch: Stretch) -> Float[np.ndarray, "sample degree"]:
    return legendre.legvander(stretch.centred_time / stretch.centred_time[-1], len(_COSTS))[:, 1:]


def drifts(stretch: Stretch, errors: Float[np.ndarray, " sample"]) -> bool:
    shapes = _shapes(stretch)
    scores = ((errors - errors.mean()) @ shapes) ** 2 / (shapes**2).sum(axis=0)
    return bool(scores.max() > _WORTH_OFFERING * errors.var())
