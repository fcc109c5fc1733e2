"""The twin as a Kalman filter takes it: with its loads, and seen through its flawed channels."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .._candidates import Flaw
from .._candidates.offsets import offset
from .._findings import Findings
from .._findings.channels import faults_in, poles_of
from .._kalman.arrays import Noise, StateSpace
from .._model import layout_of
from .._steppers import Implicit, RungeKutta
from .._surroundings import COLOURED_NOISE, Fault
from .._system import System, plausible_diffusion
from .._terms import symbol
from .extension import Extension, combined
from .loads import MOST_WANDER, with_loads

_MODE_DAMPING = 0.05  # of a higher mode: on the wide side, since neither it nor its peak is exact
_SHAPES = 4  # powers of frequency by which a delay or a filter may be other than found


@dataclass(frozen=True)
class Sensing:
    """The model of `found` has the hidden states of `extension`."""

    found: Findings
    extension: Extension
    sensors: dict[str, Any]
    flaws: dict[Flaw, float]  # an offset of each sensor, then the twin's other flaws of them
    loose: list[Flaw]  # ways in which a channel may differ from what was found; their sizes are 0

    @classmethod
    def of(cls, found: Findings, sensors: Mapping[str, Any], stream: bool = False) -> "Sensing":
        """For samples that were calibrated and aligned.

        The inputs of a `stream` still have what `mended_inputs` takes off, and only a stream is
        long enough to need `loose`.
        """
        extension = with_loads(found, tracked=True)
        for name in found.nominal.inputs if stream else ():
            for fault in faults_in(found, name, "high_pass"):
                extension.inputs[name] = _before_high_pass(extension, name, fault)
            extension.inputs[name] -= _added(extension, name)
        true = {symbol(name): expression for name, expression in extension.inputs.items()}
        signals = {name: expression.xreplace(true) for name, expression in sensors.items()}
        for name in sensors:
            for fault in faults_in(found, name, "low_pass", "high_pass"):
                signals[name] = _filtered(extension, signals[name], _size(found, name), fault)
        flaws = {offset(name, 0.0): 0.0 for name in sensors}
        for flaw, value in zip(found.flaws, found.flaw_values.tolist(), strict=True):
            if flaw.sensor in sensors:
                expression = signals[flaw.sensor] if flaw.kind == "gain" else flaw.expression
                own = Flaw(expression, flaw.sensor, flaw.kind, unknowns=flaw.unknowns)
                flaws[own] = flaws.get(own, 0.0) + value
        loose = _loose(extension, signals) if stream else []
        readings = {name: signal + _added(extension, name) for name, signal in signals.items()}
        return cls(extension.applied(found), extension, readings, flaws, loose)

    def space(self, spreads: Iterable[float], input_error: np.ndarray) -> StateSpace:
        """`spreads` is the noise of each sensor."""
        found, model = self.found, self.found.nominal
        modes = [sum(f.mean**2 for f in faults_in(found, n, "higher_modes")) for n in self.sensors]
        variances = np.square(list(spreads)) + modes
        terms = plausible_diffusion(layout_of(model))
        weights = [found.diffusion[term.first] ** 2 * (term.expression == 1) for term in terms]
        table = np.reshape(weights, (len(model.equations), -1))
        candidates = [*found.terms, *self.flaws, *self.loose]
        hold = found.longest_step * found.sticking
        return StateSpace(
            System.of(model, candidates, found.unknowns, self.sensors, terms, hold),
            np.concatenate([found.coefficients, [*self.flaws.values()], np.zeros(len(self.loose))]),
            found.unknown_values,
            Noise(variances, 0 * input_error, input_error, np.zeros(len(table)), table),
            np.float64(found.longest_step),
            Implicit() if self.extension.stiff else RungeKutta(),
        )


def _size(found: Findings, name: str) -> float:
    """About the largest value of a channel in the twin's record."""
    values = found.points[name] if name in found.nominal.inputs else found.fit[name][0]
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0))


def _butterworth(fault: Fault) -> tuple[float, Float[np.ndarray, " power"]]:
    """The corner in radians per unit time, and the denominator's weights after its leading 1."""
    corner = 2 * math.pi * fault.mean
    return corner, np.poly(poles_of(fault) / corner).real[1:]


def _filtered(extension: Extension, signal: Any, size: float, fault: Fault) -> Any:
    """The states are the low-passed signal's derivatives, highest first, in the signal's unit."""
    corner, weights = _butterworth(fault)
    drift = np.eye(len(weights), k=-1)
    drift[0] = -weights
    states = extension.add(corner * drift, size**2 * np.eye(len(drift)), drive=corner * signal)
    return states[-1] if fault.kind == "low_pass" else signal - combined(weights, states)


def _before_high_pass(extension: Extension, name: str, fault: Fault) -> Any:
    """The input from its reading and that one's integrals, which the sensors keep from drifting."""
    (corner, weights), reading = _butterworth(fault), extension.inputs[name]
    size, count = _size(extension.found, name), len(weights)
    drift, noise = corner * np.eye(count, k=-1), size / math.sqrt(extension.found.duration)
    states = extension.add(drift, size**2 * np.eye(count), noise / 100, corner * reading)
    return reading + combined(weights, states)


def _added(extension: Extension, name: str) -> Any:
    """Hum, drift, coloured noise and a higher mode's ringing, none of which has a known course."""
    parts, duration = [], extension.found.duration
    for fault in faults_in(extension.found, name, "tone", "drift", "higher_modes", COLOURED_NOISE):
        if fault.kind == "tone":
            parts.append(fault.mean * extension.tone(fault.values["frequency"], MOST_WANDER)[0])
        elif fault.kind == "drift":
            # In what it drifted over the twin's record: the slope, which may be another after each
            # such time, and the level, which may be anywhere in the channel's range by now.
            drifted = abs(fault.mean) * duration
            spreads = np.array([drifted, drifted + _size(extension.found, name)])
            drift, noise = np.eye(2, k=-1) / duration, [drifted / math.sqrt(duration), 0.0]
            parts.append(extension.add(drift, np.diag(spreads**2), noise)[1])
        elif fault.kind == COLOURED_NOISE:
            rate, variance = 2 * math.pi * fault.values["frequency"], np.array([[fault.mean**2]])
            noise = fault.mean * math.sqrt(2 * rate)
            parts.append(extension.add(np.array([[-rate]]), variance, noise)[0])
        elif frequency := fault.values.get("frequency"):
            rate, variance = 2 * math.pi * frequency, fault.mean**2
            drift = rate * np.array([[-2 * _MODE_DAMPING, -1.0], [1.0, 0.0]])
            noise = [math.sqrt(4 * _MODE_DAMPING * rate * variance), 0.0]
            parts.append(extension.add(drift, variance * np.eye(2), noise)[1])
    return sum(parts)


def _loose(extension: Extension, signals: Mapping[str, Any]) -> list[Flaw]:
    """Each has about the size of its sensor's signal at the frequencies where it acts."""
    found, loose, quick = extension.found, [], 1 / extension.found.sample_step
    for name, signal in signals.items():
        # To first order, a flaw of an input acts on every sensor.
        channels, shapes = [name, *found.nominal.inputs], []
        if any(faults_in(found, each, "delay", "low_pass") for each in channels):
            shapes += _differences(extension, signal, _size(found, name), quick, _SHAPES)
        for fault in (f for each in channels for f in faults_in(found, each, "high_pass")):
            corner = 2 * math.pi * fault.mean
            shapes += [signal - _differences(extension, signal, _size(found, name), corner, 1)[0]]
        for each in found.nominal.inputs if faults_in(found, name, "higher_modes") else ():
            force = symbol(each) * _size(found, name) / (_size(found, each) or 1.0)
            shapes += [force, *_differences(extension, force, _size(found, name), quick, _SHAPES)]
        loose += [Flaw(shape, name, "loose") for shape in shapes]
    return loose


def _differences(extension: Extension, signal: Any, size: float, rate: float, count: int) -> list:
    """The signal through 1 to `count` high-pass filters; below `rate`, its derivatives."""
    shapes = []
    for _ in range(count):
        (mean,) = extension.add(np.array([[-rate]]), np.array([[size**2]]), drive=rate * signal)
        shapes.append(signal := signal - mean)
    return shapes
