"""Regression rows for changes of the data themselves: of sensors' values, inputs and forces."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._inputs import POWERS, polynomials
from . import kernels
from .arrays import Belief, Linearisation, Probes, Slopes
from .passes import Filter

_WIDTH = 32  # columns that go through the kernel together, so that one program serves all


class DataRows:
    """By how much each column lowers the whitened innovations, for one piece after another."""

    def __init__(self, fitted: Filter, slopes: Slopes, held: bool) -> None:
        self.fitted, self.slopes, self.done = fitted, slopes, 0
        self.count = slopes.values.shape[2]
        self.count += 0 if slopes.probes is None else slopes.probes.loads.shape[1]
        self.means = [np.zeros((fitted.space.system.size, _WIDTH))] * math.ceil(self.count / _WIDTH)
        self.mean_inputs = slopes.inputs if held else _step_means(slopes.inputs)
        self.forces = None if slopes.force is None else _step_moments(slopes.force)

    def next(self, path: Linearisation, gains: kernels.Gains) -> list[Any]:
        """In batches of columns, which may still be running."""
        slopes, length, whites = self.slopes, len(path.misfit), []
        rows, self.done = slice(self.done, self.done + length), self.done + length
        inputs = slopes.inputs[rows], self.mean_inputs[rows]
        forces = self.forces and tuple(part[rows] for part in self.forces)
        effects = [_effects(path, slopes.values[rows], inputs, forces)]
        if slopes.probes is not None:
            effects.append(_of_probes(path, slopes.probes, rows, slopes.inputs.shape[1]))
        tables = [_batches(each, length) for each in zip(*effects, strict=True)]
        for k, own in enumerate(zip(*tables, strict=True)):
            self.means[k], white = self.fitted.call(
                kernels.whiten_given, self.means[k], path, gains, *own
            )
            whites.append(white)
        return whites


def whitened_rows(
    fitted: Filter, segment: int, slopes: Slopes, held: bool
) -> Float[np.ndarray, "sample sensor column"]:
    """Without the cost of the terms' columns."""
    data = DataRows(fitted, slopes, held)
    blocks = [data.next(path, own[1:]) for path, own in _updates(fitted, segment)]
    whole = np.concatenate([np.concatenate(batches, axis=2) for batches in blocks])
    return whole[: fitted.lengths[segment], :, : data.count]


def whitened_errors(fitted: Filter, segment: int) -> Float[np.ndarray, "sample sensor"]:
    errors = np.concatenate([own.white for _, own in _updates(fitted, segment)])
    return errors[: fitted.lengths[segment], :, 0]


def _updates(fitted: Filter, segment: int) -> Iterator[tuple[Linearisation, kernels.Updates]]:
    noise = fitted.space.noise
    belief = Belief(np.zeros((fitted.space.system.size, 1)), fitted.starts.covariance[segment])
    for block, path in zip(fitted.blocks[segment], fitted.paths[segment], strict=True):
        belief, _, updates = fitted.call(kernels.advance, noise, noise.input, belief, block, path)
        yield path, updates


def _batches(
    effects: Sequence[Float[np.ndarray, "sample row _"]], length: int
) -> Float[np.ndarray, "batch length row width"]:
    """The columns of all, filled up with zeros."""
    whole = np.concatenate(effects, axis=2) if len(effects) > 1 else effects[0]
    batches = np.zeros((math.ceil(whole.shape[2] / _WIDTH), length, whole.shape[1], _WIDTH))
    for number, batch in enumerate(batches):
        own = whole[..., number * _WIDTH :][..., :_WIDTH]
        batch[: len(own), :, : own.shape[2]] = own
    return batches


def _effects(
    path: Linearisation,
    values: np.ndarray,
    inputs: tuple[np.ndarray, ...],
    forces: tuple[np.ndarray, ...] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """On the sensors and on the next state. The disturbances are in the kernels' order."""
    observation, disturbance = (
        np.asarray(part)[: len(values)] for part in (path.observation, path.disturbance)
    )
    size, count = disturbance.shape[1], inputs[0].shape[1]
    felt = observation[..., size:]
    by_sensor, by_state = -values, disturbance[..., :count] @ inputs[1]
    if felt.shape[2]:
        by_sensor = by_sensor + felt[..., :count] @ inputs[0]
    if forces is not None:
        _, steady, ramp = np.split(disturbance[..., count:], 3, axis=2)
        own = slice(forces[0].shape[1])  # hidden loads' equations come last
        by_state += steady[..., own] @ forces[1] + ramp[..., own] @ forces[2]
        if felt.shape[2]:
            by_sensor = by_sensor + felt[..., count:][..., own] @ forces[0]
    return by_sensor, by_state


def _of_probes(
    path: Linearisation, probes: Probes, rows: slice, inputs: int
) -> tuple[np.ndarray, np.ndarray]:
    """As `_effects`."""
    first, mean, rise = probes.moments(rows)[:, :, None]
    observation, disturbance = (
        np.asarray(part)[: len(first)] for part in (path.observation, path.disturbance)
    )
    own, felt = slice(len(probes.loads)), observation[..., disturbance.shape[1] + inputs :]
    _, steady, ramp = np.split(disturbance[..., inputs:], 3, axis=2)
    by_state = steady[..., own] @ probes.loads * mean + ramp[..., own] @ probes.loads * rise
    if not felt.shape[2]:
        return np.zeros((*felt.shape[:2], first.shape[2])), by_state
    return felt[..., own] @ probes.loads * first, by_state


def _step_means(samples: np.ndarray) -> np.ndarray:
    """Of the cubic through each step's four nearest samples."""
    wide = np.pad(samples, ((1, 2), (0, 0), (0, 0)), "edge")
    return (13 * (wide[1:-2] + wide[2:-1]) - wide[:-3] - wide[3:]) / 24


def _step_moments(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over each step: the first value, the mean, and the weight of a ramp of unit variance.

    Of the spline that the filter gets. A cubic's mean is a fifth off at three samples a cycle.
    """
    live, powers = samples.any(axis=0), np.arange(POWERS)
    spline = polynomials(np.arange(len(samples), dtype=float), samples[:, live], "smooth")
    mean, ramp = np.zeros_like(samples), np.zeros_like(samples)
    mean[:, live] = 1 / (powers + 1) @ spline
    ramp[:, live] = np.sqrt(3) * powers / ((powers + 1) * (powers + 2)) @ spline
    return samples, mean, ramp
