"""An error in each sensor's calibration."""

from collections.abc import Iterator

from .._model import Physics
from .._observations import Observations
from .flaw import Flaw

GAIN = "gain"
# A wrong gain is the same as a stronger actuator, so only its size can decide. Sensors are sold
# to within 5%, and two in five are taken to be off by about that. With these costs a pure change
# of gain is the sensor's up to 12%, the machine's from 23%, and undecided between.
USUAL, USUAL_COST = 0.06, -3.5
STRAINED = 2 * USUAL
_GROSS, _GROSS_COST = 1.0, 5.0  # a wrong range or sensitivity


def offered(physics: Physics, observations: Observations) -> Iterator[Flaw]:
    """A lone sensor needs an input to be compared with, and a gross error is then that input's."""
    several = len(observations.sensors) > 1
    for name, measured in observations.sensors.items():
        if several or physics.layout.inputs:
            yield Flaw(measured, name, GAIN, USUAL_COST, spread=USUAL, late=several)
        if several:
            yield Flaw(measured, name, GAIN, _GROSS_COST, spread=_GROSS, late=True)
