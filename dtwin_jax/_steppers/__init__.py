"""Ways to take one step in time. Diffrax's are in `ensemble`, since it is slow to import."""

from .implicit import Implicit
from .runge_kutta import RungeKutta
from .stepper import Stepper, substeps_for
