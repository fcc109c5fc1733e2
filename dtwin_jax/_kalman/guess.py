"""Rough sizes of states and noise, from which the filter starts."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft

from .._model import Model, layout_of, physics_of
from .._observations import Series
from .._terms import evaluate


class Guess(NamedTuple):
    sensor_size: Float[np.ndarray, " sensor"]
    sensor_noise: Float[np.ndarray, " sensor"]
    state_size: Float[np.ndarray, " state"]
    force_size: Float[np.ndarray, " equation"]
    frequency: float  # in radians per unit time


def guess(model: Model, sensors: dict[str, Any], records: Sequence[Series]) -> Guess:
    layout = layout_of(model)
    names = [*layout.states, *layout.highest]
    step = float(np.median(np.concatenate([np.diff(series.time) for series in records])))
    features = [_features(records, column) for column in range(len(sensors))]
    sizes, noises, frequencies = np.array(features).reshape(-1, 3).T
    frequency = float(np.median(frequencies)) / step if sensors else 0.1 / step
    # The size of each coordinate, from the sensor that sees it most directly.
    found: dict[str, tuple[tuple[int, int], float]] = {}
    probe = dict.fromkeys([*layout.variables, *names], 1e-3)
    for expression, size in zip(sensors.values(), sizes, strict=True):
        involved = [name for name in names if name in {v.name for v in expression.free_symbols}]
        for name in involved:
            moved = evaluate(expression, {**probe, name: 2e-3}) - evaluate(expression, probe)
            order, stem = layout.order_of[name], layout.coordinate_of[name]
            if 0 < abs(moved) < math.inf:
                entry = (len(involved), order), size * 1e-3 / abs(float(moved)) / frequency**order
                found[stem] = min(found.get(stem, entry), entry)

    def coordinate(stem: str) -> float:
        alike = [size for n, (_, size) in found.items() if layout.orders[n] == layout.orders[stem]]
        return found[stem][1] if stem in found else max(alike, default=1.0)

    size = {n: coordinate(layout.coordinate_of[n]) * frequency ** layout.order_of[n] for n in names}
    size |= {name: each for name, each in zip(sensors, sizes, strict=True) if name in size}
    mass = [[evaluate(entry, probe | size) for entry in row] for row in physics_of(model).mass]
    forces = np.abs(mass) @ [size[name] for name in layout.highest]
    return Guess(sizes, noises, np.array([size[name] for name in model.states]), forces, frequency)


def first_state(model: Model, sensors: Iterable[str], values: np.ndarray, rest: Any) -> np.ndarray:
    """Each state's first value from its own sensor, and `rest` for those without one."""
    state = rest + np.zeros(len(model.states))
    for name, samples in zip(sensors, values.T, strict=True):
        if name in model.states and np.isfinite(samples).any():
            state[model.states.index(name)] = samples[np.isfinite(samples)][0]
    return state


def _features(records: Sequence[Series], column: int) -> tuple[float, float, float]:
    """A sensor's size, its noise, and its typical frequency in radians per sample."""
    runs = [(s.values[:, column], np.isfinite(s.values[:, column])) for s in records]
    runs = [(values, seen) for values, seen in runs if seen.sum() > 4]
    if not runs:
        return 1.0, 1.0, 0.1
    pooled = np.concatenate([values[seen] for values, seen in runs])
    size = float(pooled.std()) or float(np.abs(pooled).max()) or 1.0
    thirds = np.concatenate([np.diff(values[seen], 3) for values, seen in runs])
    noise = math.sqrt(np.mean(thirds**2) / 20)
    values, seen = max(runs, key=lambda run: run[1].sum())
    power = np.asarray(fft.dct(values[seen] - values[seen].mean(), norm="ortho")) ** 2
    power = np.where(power > 12 * noise**2, power, 0.0)
    middle = np.searchsorted(np.cumsum(power), power.sum() / 2)
    return size, noise, math.pi * max(int(middle), 1) / len(values)
