"""Integrate a plant with SciPy's LSODA, from sample to sample."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from .excitations import Signal
from .formulas import ON_NUMBERS, function_of
from .plants import Plant

_ESCAPED = 1e3  # typical sizes from rest


class Diverged(Exception):
    """The machine has no bounded motion under this load."""


@dataclass(frozen=True)
class Trial:
    """All that acts on a machine during a record."""

    step: float
    initial: Mapping[str, float]
    inputs: Mapping[str, Signal]
    pushes: Mapping[str, np.ndarray]  # unmeasured forces by equation, held between samples
    samples: int
    loads: Mapping[str, Signal] = field(default_factory=dict)  # further unmeasured forces


def rate_of(plant: Plant, pushed: Sequence[str]) -> Callable[..., list[float]]:
    """The states' derivatives, from the time, the states, the inputs and the pushes."""
    rates = []
    for state in plant.rest:
        name = state.rstrip("'")
        push = f" + push_{name}" if name in pushed else ""
        last = f"({plant.forces[name]}{push})/({plant.inertia[name]})"
        rates.append(last if state + "'" == plant.highest(name) else state + "'")
    arguments = ["t", *plant.rest, *plant.inputs, *(f"push_{name}" for name in pushed)]
    return function_of(rates, arguments, ON_NUMBERS | dict(plant.parameters))


def simulate(plant: Plant, trial: Trial, fine: int = 1) -> dict[str, np.ndarray]:
    """Time, states, inputs and highest derivatives, the last just after each time.

    There are `fine` times per sample.
    """
    pushed = list({**trial.pushes, **trial.loads})
    rate, signals = rate_of(plant, pushed), [trial.inputs[n] for n in plant.inputs]
    rest, sizes = (np.array([part[n] for n in plant.rest]) for part in (plant.rest, plant.sizes))

    def slope(state: np.ndarray, time: float, sample: int, pushes: list[float]) -> list[float]:
        inputs = [signal(sample, time / trial.step) for signal in signals]
        forces = dict(zip(pushed, pushes, strict=True))
        for name, load in trial.loads.items():
            forces[name] += load(sample, time / trial.step)
        return rate(time, *state.tolist(), *inputs, *forces.values())

    state, rows = np.array([trial.initial.get(name, 0.0) for name in plant.rest]), []
    with warnings.catch_warnings(action="error", category=ODEintWarning):
        for sample in range(trial.samples):
            if not np.all(np.abs(state - rest) < _ESCAPED * sizes):
                raise Diverged
            places = sample + np.arange(fine + 1) / fine
            span = trial.step * places
            pushes = [float(trial.pushes[n][sample]) if n in trial.pushes else 0.0 for n in pushed]
            try:
                *path, state = odeint(
                    slope, state, span, (sample, pushes), rtol=1e-10, atol=1e-9 * sizes, mxstep=9999
                )
            except (ODEintWarning, OverflowError):
                raise Diverged from None
            for place, time, point in zip(places, span, path, strict=False):
                inputs = [signal(sample, place) for signal in signals]
                rows.append([time, *point, *inputs, *slope(point, time, sample, pushes)])
    names = ["t", *plant.rest, *plant.inputs, *(name + "'" for name in plant.rest)]
    return dict(zip(names, np.array(rows).T, strict=True))


def jacobian(plant: Plant, point: Mapping[str, float], pushed: Sequence[str] = ()) -> np.ndarray:
    """The slopes of the states' derivatives in the states, the inputs and the pushes."""
    rate = rate_of(plant, pushed)
    centre = np.array([point[name] for name in (*plant.rest, *plant.inputs)] + [0.0] * len(pushed))
    sizes = [plant.sizes[name] for name in plant.rest]
    sizes += [each.swing for each in plant.inputs.values()] + [plant.drive[n] for n in pushed]
    slopes = [
        np.subtract(rate(0.0, *(centre + shift)), rate(0.0, *(centre - shift))) / (2 * shift.sum())
        for shift in 1e-4 * np.diag(sizes)
    ]
    return np.array(slopes).T
