"""Where the states that no sensor shows come to rest, and how far they move."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._model import Model, physics_of
from .._observations import Series
from .._terms import evaluate

_STEPS = 30
_NUDGE = 1e-6


def resting(
    model: Model, sensors: Sequence[str], records: Sequence[Series]
) -> dict[str, tuple[float, float]]:
    """Origin and size of each unmeasured state of the first order that its own equation restores.

    The origin is its steady value at the means of the inputs and of the measured states, and the
    size is how far their deviations move that value. So both follow the state's unit and zero.
    """
    physics = physics_of(model)
    layout = physics.layout
    forces = {
        name: force
        for name, force in zip(layout.coordinates, physics.forces, strict=True)
        if layout.orders[name] == 1 and name not in sensors
        if name in {variable.name for variable in force.free_symbols}
    }
    if not forces:
        return {}
    table = np.vstack([np.hstack([s.inputs, s.values]) for s in records])
    known = zip([*model.inputs, *sensors], table.T, strict=True)
    known = {
        n: v[np.isfinite(v)] for n, v in known if n in layout.variables and np.isfinite(v).any()
    }
    if not known:
        return {}
    means = dict.fromkeys(layout.variables, 0.0) | {n: float(v.mean()) for n, v in known.items()}
    alike = [means[name] for name in known if layout.orders.get(name) == 1]
    origin = _steady(forces, means, np.full(len(forces), np.mean(alike) if alike else 0.0))
    if origin is None:
        return {}
    moved = (_steady(forces, means | {n: means[n] + v.std()}, origin) for n, v in known.items())
    sizes = np.sqrt(sum(((each - origin) ** 2 for each in moved if each is not None), 0 * origin))
    found = zip(forces, origin.tolist(), sizes.tolist(), strict=True)
    return {name: (value, size) for name, value, size in found if size > 0}


def _steady(
    forces: Mapping[str, object], others: Mapping[str, float], start: np.ndarray
) -> np.ndarray | None:
    """By Newton's method; None if it finds no single state of rest."""

    def rates(values: np.ndarray) -> np.ndarray:
        point = {**others, **dict(zip(forces, values, strict=True))}
        return np.array([evaluate(force, point) for force in forces.values()], float)

    values = start
    for _ in range(_STEPS):
        now, nudges = rates(values), _NUDGE * (np.abs(values) + (values == 0))
        slopes = np.array([rates(values + step) - now for step in np.diag(nudges)]).T / nudges
        if not np.isfinite(slopes).all() or np.linalg.matrix_rank(slopes) < len(values):
            return None
        step = -np.linalg.solve(slopes, now)
        if np.all(np.abs(step) <= nudges):
            return values + step
        # A root or a fraction may not reach below 0.
        shares = (
            s
            for s in 0.5 ** np.arange(10)
            if np.abs(rates(values + s * step)).sum() < np.abs(now).sum()
        )
        values = values + next(shares, 1.0) * step
    return None
