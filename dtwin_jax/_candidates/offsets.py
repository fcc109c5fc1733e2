"""A constant error of each sensor."""

import math
from collections.abc import Iterator

import sympy

from .._model import Physics
from .._observations import Observations
from .flaw import Flaw

OFFSET = "offset"
_COST = -0.3  # six times as likely as a constant force, which on a linear machine is the same


def offset(sensor: str, cost: float = _COST) -> Flaw:
    return Flaw(sympy.S.One, sensor, OFFSET, cost)


def offered(physics: Physics, observations: Observations) -> Iterator[Flaw]:
    """A coordinate that the nominal model does not depend on has its origin from its sensor."""
    felt = {variable.name for force in physics.forces for variable in force.free_symbols}
    anchored = set(physics.layout.coordinates) - felt
    return (offset(name, math.inf if name in anchored else _COST) for name in observations.sensors)
