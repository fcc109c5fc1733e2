"""How large a change is beside the noise, for one who knows its form and all noise levels."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import block_diag, expm

from .plants import Plant
from .simulator import jacobian

VISIBLE = 10.0  # standard errors; about twice what it takes to stand out among a hundred terms
_UNKNOWN = 30.0  # deviation of the initial state and the sensors' offsets, in typical sizes


def standard_errors(
    plant: Plant,
    point: Mapping[str, float],
    step: float,
    noise: Mapping[str, float],
    pushes: Mapping[str, float],
    effects: Sequence[Mapping[str, np.ndarray]],
) -> list[float]:
    """The size of each effect on the sensors, less what the other effects could mimic.

    Sizes are in the norm of the Kalman filter of `plant`, linearised at `point`. `noise` has the
    deviations of the sensors and of the inputs' errors, and `pushes` those of unmeasured forces.
    """
    sensors, states = list(effects[0]), list(plant.rest)
    count, sizes = len(states), np.array([plant.sizes[name] for name in states])
    # The filter's state is the plant's, the sample's disturbances and the offsets, all scaled.
    scales = np.array([*sizes, *(noise[name] for name in plant.inputs), *pushes.values()])
    slopes = jacobian(plant, point, list(pushes)) * scales
    fresh = len(scales) - count
    moved = expm(step * np.vstack([slopes / sizes[:, None], np.zeros((fresh, len(scales)))]))
    moved[count:] = 0
    transition = block_diag(moved, np.eye(len(sensors)))
    rows = {name + "'": row for name, row in zip(states, slopes, strict=True)}
    rows |= dict(zip(states, np.diag(scales), strict=False))
    seen = np.array([rows[name] / noise[name] for name in sensors])
    seen = np.hstack([seen, np.diag(np.linalg.norm(seen, axis=1))])
    renewed = np.diag([0.0] * count + [1.0] * fresh + [0.0] * len(sensors))
    covariance = np.diag([_UNKNOWN**2] * count + [1.0] * fresh + [_UNKNOWN**2] * len(sensors))

    scaled = np.array([[effect[name] / noise[name] for name in sensors] for effect in effects])
    mean, gram = np.zeros((len(transition), len(effects))), np.zeros((len(effects),) * 2)
    for values in scaled.T:
        innovation = values - seen @ mean
        precision = np.linalg.inv(seen @ covariance @ seen.T + np.eye(len(sensors)))
        gram += innovation.T @ precision @ innovation
        gain = covariance @ seen.T @ precision
        kept = transition - transition @ gain @ seen
        mean = transition @ (mean + gain @ innovation)
        covariance = (
            kept @ covariance @ kept.T + transition @ gain @ (transition @ gain).T + renewed
        )
    ridge = 1e-12 * (1 + np.trace(gram)) * np.eye(len(gram))
    return (np.diag(np.linalg.inv(gram + ridge)) ** -0.5).tolist()
