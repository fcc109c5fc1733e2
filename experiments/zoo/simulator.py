"""Integrate a plant with SciPy's LSODA, from sample to sample."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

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


def simulate(plant: Plant, trial: Trial) -> dict[str, np.ndarray]:
    """Time, states, inputs and highest derivatives at every sample, the last just after it."""
    rate, signals = rate_of(plant, list(trial.pushes)), [trial.inputs[n] for n in plant.inputs]
    rest, sizes = (np.array([part[n] for n in plant.rest]) for part in (plant.rest, plant.sizes))

    def slope(state: np.ndarray, time: float, sample: int, pushes: list[float]) -> list[float]:
        inputs = [signal(sample, time / trial.step) for signal in signals]
        return rate(time, *state.tolist(), *inputs, *pushes)

    state, rows = np.array([trial.initial.get(name, 0.0) for name in plant.rest]), []
    with warnings.catch_warnings(action="error", category=ODEintWarning):
        for sample in range(trial.samples):
            if not np.all(np.abs(state - rest) < _ESCAPED * sizes):
                raise Diverged
            span = trial.step * np.array([sample, sample + 1])
            given = (sample, [float(values[sample]) for values in trial.pushes.values()])
            inputs = [signal(sample, sample) for signal in signals]
            rows.append([span[0], *state, *inputs, *slope(state, span[0], *given)])
            try:
                state = odeint(
                    slope, state, span, given, rtol=1e-10, atol=1e-9 * sizes, mxstep=9999
                )[1]
            except (ODEintWarning, OverflowError):
                raise Diverged from None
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
