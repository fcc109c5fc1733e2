"""Choose the filter's stepper from how fast the model forgets."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool

from .._model import Model
from .._observations import Series
from .._steppers import Implicit, RungeKutta, Stepper
from .._system.linear import Linear
from .guess import Guess

# E-foldings within a sample. Beyond it, an explicit method is at its 64 substeps of four stages,
# and the implicit one does with 4 substeps of five.
_STIFF = 10.0
# Likewise within one of a twin's steps. Explicit methods turn unstable near 3, and an ensemble's
# steps are 2.5 times as long.
_UNSTABLE = 1.2
_POINTS = 200


def first_stepper(
    model: Model, sensors: Iterable[str], records: Sequence[Series], rough: Guess, step: float
) -> Stepper:
    """At the states that sensors show, and from 0 to the likely size of the others."""
    table = np.vstack([np.column_stack([s.time, s.inputs, s.values]) for s in records])
    rows = np.linspace(0, len(table) - 1, _POINTS).astype(int)
    points = dict(
        zip(model.states, np.outer(rough.state_size, np.linspace(0, 1, _POINTS)), strict=True)
    )
    for name, values in zip(["t", *model.inputs, *sensors], table.T, strict=True):
        known = np.flatnonzero(np.isfinite(values))
        points[name] = values[known[np.searchsorted(known, rows).clip(max=len(known) - 1)]]
    return Implicit() if Linear.of(model, points).fastest_decay * step > _STIFF else RungeKutta()


def too_stiff(linear: Linear, step: float) -> bool:
    """Whether an explicit method would blow up, where the filter took steps of this length."""
    return linear.fastest_decay * step > _UNSTABLE


def fleeting(linear: Linear, step: float) -> Bool[np.ndarray, " state"]:
    """The states that forget their value within a sample."""
    return -np.diag(linear.rates) * step > _STIFF
