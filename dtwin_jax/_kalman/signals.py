"""Regression rows for changes of the data themselves: of sensors' values, inputs and forces."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from .._inputs import POWERS, polynomials
from . import kernels
from .arrays import Belief, Linearisation, Probes, Slopes
from .passes import Filter

_WIDTH = 32  # columns that go through the kernel together, so that one program serves all


def whitened_rows(
    fitted: Filter, segment: int, slopes: Slopes, held: bool
) -> Iterator[Float[np.ndarray, "sample sensor column"]]:
    """For each of the filter's pieces, by how much each column lowers the whitened innovations."""
    count, size = slopes.values.shape[2], fitted.space.system.size
    count += 0 if slopes.probes is None else slopes.probes.loads.shape[1]
    beliefs = [Belief(np.zeros((size, _WIDTH)), fitted.starts.covariance[segment])]
    beliefs *= math.ceil(count / _WIDTH)
    mean_inputs = slopes.inputs if held else _step_means(slopes.inputs)
    forces = None if slopes.force is None else _step_moments(slopes.force)
    first = 0
    for block, path in fitted.pieces(fitted.blocks[segment], fitted.paths[segment]):
        rows = slice(first, first + len(block.time))
        effects = [
            _effects(
                path,
                slopes.values[rows],
                (slopes.inputs[rows], mean_inputs[rows]),
                None if forces is None else tuple(part[rows] for part in forces),
            )
        ]
        if slopes.probes is not None:
            effects.append(_of_probes(path, slopes.probes, rows, slopes.inputs.shape[1]))
        tables = [_batches(each, len(block.time)) for each in zip(*effects, strict=True)]
        whites = []
        for k, own in enumerate(zip(*tables, strict=True)):
            given = fitted.space.noise, beliefs[k], block, path, *own
            beliefs[k], white = fitted.call(kernels.whiten_given, *given)
            whites.append(white)
        first += len(block.time)
        yield np.concatenate(whites, axis=2)[..., :count]


def whitened_errors(fitted: Filter, segment: int) -> Float[np.ndarray, "sample sensor"]:
    """The innovations themselves, without the cost of the terms' columns."""
    size, errors = fitted.space.system.size, []
    belief = Belief(np.zeros((size, _WIDTH)), fitted.starts.covariance[segment])
    for block, path in fitted.pieces(fitted.blocks[segment], fitted.paths[segment]):
        # The innovations hold the filter's own corrections, which the kernel would make again.
        joint = np.concatenate([path.transition, path.disturbance], axis=2)
        carried = joint[..., : path.correction.shape[1]] @ np.asarray(path.correction)[..., None]
        columns = (np.asarray(path.innovation)[..., None], carried)
        padded = (_batches([each], len(each))[0] for each in columns)
        belief, white = fitted.call(
            kernels.whiten_given, fitted.space.noise, belief, block, path, *padded
        )
        errors.append(np.asarray(white)[..., 0])
    return np.concatenate(errors)[: fitted.lengths[segment]]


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
