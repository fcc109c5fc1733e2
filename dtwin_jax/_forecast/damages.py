"""The damages in a twin's record, and what a law would have added to each between readings."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.interpolate import PchipInterpolator

from .._candidates import Term
from .._candidates.offsets import OFFSET
from .._findings import Findings
from .._model import layout_of, physics_of
from .._pace.growth import CLEAR, Growth
from .._terms import evaluate

_SIMPSON = np.array([1.0, 4.0, 1.0]) / 6


@dataclass(frozen=True)
class Damage:
    """A state with a first-order equation of its own, which a sensor saw go one way."""

    state: str
    growth: Growth
    force: Any  # the nominal one
    mass: Any
    points: Mapping[str, Float[np.ndarray, "step 3"]]  # at the start, middle and end of each step
    load: Callable[[Term], Any]  # what a term adds per unit of its coefficient
    shift: float  # from the twin's origin of the state to the one used here

    def added(
        self, force: Any, unknowns: Mapping[str, np.ndarray] | None = None
    ) -> Float[np.ndarray, "*draw step"]:
        values = {name: draws[:, None, None] for name, draws in (unknowns or {}).items()}
        rate = evaluate(force / self.mass, {**self.points, **values})
        return (rate + 0 * self.points["t"]) @ _SIMPSON * np.diff(self.growth.time)

    def pace(self, law: Mapping[Term, float]) -> Float[np.ndarray, " stage"]:
        """Against the nominal law with these terms added."""
        added = sum(size * self.added(self.load(term)) for term, size in law.items())
        return self.growth.pace(self.added(self.force) + added)


def damages_of(found: Findings, future: bool = False) -> dict[str, Damage]:
    """In the last of the twin's records, from which its future starts.

    For the `future`, also those that should have grown, by less than the sensor can tell.
    """
    model, damages = found.nominal, {}
    physics, orders = physics_of(model), layout_of(model).orders
    first = 1 + np.flatnonzero(np.diff(found.points["t"]) <= 0).max(initial=-1)
    points = {name: values[first:] for name, values in found.points.items()}
    time = points["t"]
    for row, state in enumerate(model.equations):
        masses = physics.mass[row]
        alone = all(mass.is_zero for column, mass in enumerate(masses) if column != row)
        if orders[state] != 1 or not alone or state not in found.sensor_noise:
            continue
        # Growth tells a sensor's offset from another law no better than by chance, so the sensor
        # is believed. Only the way to an equilibrium shows where the state's own origin lies.
        offset = found.flaws_by_kind[OFFSET].get(state, 0.0)
        kept = offset * (relaxation(found, state) > 0 and state not in found.courses and future)
        path = points[state] + _sensor_shift(found, state) - kept
        # Of a long record, a twin keeps only the filter's estimates throughout.
        whole = state in found.fit and np.array_equal(found.fit_time, time)
        readings = found.fit[state][0] - kept if whole else path
        variance = np.full(len(time), found.sensor_noise[state] ** 2)
        mobility = np.mean(evaluate(masses[row], points) ** -2.0)
        diffusion = float(found.diffusion[state] ** 2 * mobility)
        if len(time) < 2:
            continue
        growth = Growth.of(time, readings, path, variance, diffusion)
        if future and not growth and (whole or found.sample_count == len(time)):
            rates = _expected_rates(found, row, points)
            noise = float(variance[0] + diffusion * np.ptp(time) * len(time) / 12)
            gains = (rates[1:] + rates[:-1]) / 2 * np.diff(time)
            growth = Growth.faint(time, readings, gains, float(path[-1]), noise)
        if growth:
            within = _within_steps(found, points | {state: growth.path})
            damages[state] = Damage(
                state,
                growth,
                physics.forces[row],
                masses[row],
                within,
                functools.partial(found.load, equation=state),
                offset - kept,
            )
    return damages


def relaxation(found: Findings, state: str) -> float:
    """The rate at which the nominal law makes a first-order state forget its past."""
    physics, row = physics_of(found.nominal), list(found.nominal.equations).index(state)
    rate, ends = physics.forces[row] / physics.mass[row][row], found.ranges[state]
    nudge = 1e-3 * np.ptp(ends) + 1e-9 * np.abs(ends).max() + 1e-300
    nudged = found.points | {state: found.points[state] + nudge}
    return float(np.mean(evaluate(rate, found.points) - evaluate(rate, nudged)) / nudge)


def _sensor_shift(found: Findings, state: str) -> float:
    """From the filter's estimates to the readings. Its last round may have had another offset."""
    time = found.points["t"]
    count = 1 + np.flatnonzero(np.diff(time, append=-np.inf) <= 0)[0]
    _, estimated, seen = np.intersect1d(time[:count], found.fit_time, return_indices=True)
    gaps = found.fit[state][0, seen] - found.points[state][estimated] if state in found.fit else []
    if not len(gaps := np.extract(np.isfinite(gaps), gaps)):
        return found.flaws_by_kind[OFFSET].get(state, 0.0)
    shift = float(np.median(gaps))
    return shift if abs(shift) > CLEAR * np.std(gaps) / np.sqrt(len(gaps)) else 0.0


def _expected_rates(found: Findings, row: int, points: Mapping[str, np.ndarray]) -> np.ndarray:
    """By the fleet's course if there is one, and else by the twin's law."""
    physics, state = physics_of(found.nominal), list(found.nominal.equations)[row]
    course, force = found.courses.get(state), physics.forces[row]
    law = course.law if course else dict(zip(found.terms, found.coefficients, strict=True))
    force += sum(size * found.load(t, state) for t, size in law.items() if size)
    values = {**points, **found.inner}
    pace = np.interp(points[state], course.grid.nodes, course.curves.mean(axis=0)) if course else 0
    return evaluate(force / physics.mass[row][row], values) * np.exp(pace) + 0 * points["t"]


def _within_steps(found: Findings, points: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    time, within = points["t"], {}
    for name, values in points.items():
        middles = PchipInterpolator(time, values)((time[1:] + time[:-1]) / 2)
        held = name in found.nominal.inputs and found.input_shape == "held"
        columns = [values[:-1]] * 3 if held else [values[:-1], middles, values[1:]]
        within[name] = np.column_stack(columns)
    return within
