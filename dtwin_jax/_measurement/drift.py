"""A channel's zero that wanders slowly."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from .._surroundings import Fault, Load
from .channels import Channel, Stretch
from .correction import ADDED, RAW, Coefficient, Correction, Draws, Values, present

_COSTS = (-1.0, 0.0, 0.5, 1.0)  # of each degree
_INPUT_COST = 1.5
# Where a signal is itself slow, a change of the machine that fits as well is the likelier by 20.
_SLOW_COST = 3.0
_SHIFT_COST = -3.0  # a channel is zeroed before a test, and not in its middle
_WORTH_OFFERING = 12.0  # a squared score that chance gives once in 2,000 tries


@dataclass(frozen=True)
class Drift(Correction):
    """Legendre's polynomials in one stretch, up to a degree, or a known rate in all."""

    channel: Channel
    number: int = 0
    rate: float | None = None
    degree: int = len(_COSTS)
    # An input that is seen to drift has lost its zero too. A sensor's offset is always offered.
    shifted: bool = False
    kind = "drift"

    @property
    def stage(self) -> int:
        return RAW if self.channel.role == "inputs" else ADDED

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        channel = self.channel
        extra = _INPUT_COST * (channel.role == "inputs") + _SLOW_COST * (not channel.swings)
        costs = [(self.kind, cost + extra) for cost in _COSTS[: self.degree]]
        costs += [("offset", _SHIFT_COST)] * self.shifted
        return tuple(
            Coefficient(channel, kind, (self.number, k), cost, late=True, spread=2 * channel.size)
            for k, (kind, cost) in enumerate(costs if self.rate is None else ())
        )

    def widened(self) -> "Drift":
        return dataclasses.replace(self, degree=len(_COSTS), shifted=self.channel.role == "inputs")

    def applied(self, stretch: Stretch, values: Values) -> Stretch:
        if self.rate is not None:
            return stretch.added(self.channel, -self.rate * stretch.centred_time)
        if stretch.number != self.number:
            return stretch
        course, shift = np.split(values, [self.degree])
        shapes = _shapes(stretch)[:, : self.degree]
        return stretch.added(self.channel, -shapes @ course - shift.sum())

    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        if self.rate is not None:
            return [self.fault(1.0, self.rate)]
        shapes, faults = _shapes(stretch)[:, : self.degree], []
        if values[: self.degree].any():
            pip, held = present(draws[:, : self.degree])
            faults.append(self.fault(pip, held @ (shapes[-1] - shapes[0]) / np.ptp(stretch.time)))
        if values[self.degree :].any():
            faults.append(self.fault(*present(draws[:, self.degree :]), "offset"))
        return faults


def _shapes(stretch: Stretch) -> Float[np.ndarray, "sample degree"]:
    return legendre.legvander(stretch.centred_time / stretch.centred_time[-1], len(_COSTS))[:, 1:]


def drifts(stretch: Stretch, errors: Float[np.ndarray, " sample"]) -> bool:
    shapes = _shapes(stretch)
    scores = ((errors - errors.mean()) @ shapes) ** 2 / (shapes**2).sum(axis=0)
    return bool(scores.max() > _WORTH_OFFERING * errors.var())
