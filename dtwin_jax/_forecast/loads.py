"""The unmeasured loads that were found, coloured or periodic, as hidden states."""

import math
from collections.abc import Collection

import numpy as np
import sympy
from jaxtyping import Float
from scipy.linalg import solve_continuous_lyapunov

from .._candidates import Parameter
from .._findings import Findings
from .._kalman.arrays import Belief
from .._terms import evaluate
from .extension import Extension, combined

# A tone whose phase strayed by more than a radian over the record would not have been one tone.
MOST_WANDER = 1.0


def continues(found: Findings, time: float) -> bool:
    """Whether this is the time of the last sample of the twin's record, or of the next."""
    return abs(time - found.points["t"][-1] - found.sample_step / 2) <= found.sample_step


def with_loads(
    found: Findings, tracked: bool = False, without: Collection[str] = (), jumps: bool = False
) -> Extension:
    """With the states of all loads, which act on all equations but those in `without`.

    A simulated tone keeps its amplitude, and its phase strays as far as the record left it in
    doubt. One that a filter has `tracked` is linear in its states, and as free as a tone can be.
    Where time `jumps` on from the record's end, tones keep a clock that stands still meanwhile.
    """
    extension, colour = Extension(found), found.colour
    if len(colour.drift):
        usual = solve_continuous_lyapunov(colour.drift, -np.diag(colour.noise**2))
        # The doubt about the last estimate is not kept, and is at most the usual scatter.
        states = extension.add(colour.drift, usual, colour.noise, final=Belief(colour.final, usual))
        for name, row in zip(found.nominal.equations, colour.forces, strict=True):
            extension.forces[name] += combined(row, states)
    tones = [load for load in found.loads if load.kind == "tone"]
    # Of several records, each has its own phase.
    unbroken = abs(np.ptp(found.points["t"]) / found.duration - 1) < 0.25
    if tones and jumps:
        zero = np.zeros((1, 1))
        end = Belief(found.points["t"][-1:], zero)
        (extension.clock,) = extension.add(zero, zero, drive=sympy.S.One, final=end)
    for load in tones:
        amplitude, frequency, phase = (load.values[k] for k in ("amplitude", "frequency", "phase"))
        # Cramér and Rao's bounds: the phase errs by this in the record's middle, by twice as much
        # at its end, and by √12 times as much more over each further length of it.
        noise = equivalent_force(found)[list(found.nominal.equations).index(load.equation)]
        variance = max(noise, found.diffusion[load.equation] ** 2)
        error = math.sqrt(2 * variance / found.duration) / amplitude
        final = Belief(np.array([math.cos(phase), -math.sin(phase)]), (2 * error) ** 2 * np.eye(2))
        wander = MOST_WANDER if tracked else min(math.sqrt(12) * error, MOST_WANDER)
        wave, square = extension.tone(frequency, wander, final if unbroken else None)
        extension.forces[load.equation] += amplitude * wave / (1 if tracked else sympy.sqrt(square))
        extension.fastest = max(extension.fastest, 2 * math.pi * frequency)
    extension.forces |= dict.fromkeys(without, sympy.S.Zero)
    return extension


def equivalent_force(found: Findings) -> Float[np.ndarray, " equation"]:
    """The σ² of the white force to which all noise in the record amounts; 0 where none is known.

    Such a force leaves the coefficient of a term φ with the variance σ² / ∫φ² dt, so the
    best-determined term of an equation shows it.
    """
    equations, duration = list(found.nominal.equations), found.duration
    points, total = found.points | found.inner, np.full(len(equations), np.inf)
    for term, information in zip(found.terms, np.diag(found.gram), strict=True):
        if information > 0 and len(term.loads) == 1 and not isinstance(term, Parameter):
            ((name, weight),) = term.loads
            energy = duration * np.mean((weight * evaluate(term.expression, points)) ** 2)
            row = equations.index(name)
            total[row] = np.fmin(total[row], energy / information)
    return np.where(np.isfinite(total), total, 0.0)
