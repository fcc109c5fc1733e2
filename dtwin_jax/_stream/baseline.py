"""The twin as the monitor's filter takes it, with allowance for what its record left uncertain.

The filter's regression has a column for each term, unknown, sensor offset and input noise.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag

from .._errors import InputError
from .._forecast.scenario import twin_filter_parts
from .._kalman.kernels import Belief, Block, Noise, Parameters, diffusion_features
from .._model import Dynamics
from .._terms import evaluate
from .._twin import Findings
from .chunks import InputLaw

_UNSEEN_FORCE = 1.0  # in units of the white force that the record could just have overlooked
_SMALLEST_SHARE = 1e-8  # of the posterior's variance, below which a direction is dropped


@dataclass(frozen=True)
class Baseline:
    dynamics: Dynamics
    parameters: Parameters
    usable: Bool[np.ndarray, " term"]
    noise: Noise
    # The twin's error in the columns is `root` times standard normals.
    root: Float[np.ndarray, "column direction"]
    watched: np.ndarray  # the columns that are tested for a change
    names: list[str]
    slack: Float[np.ndarray, " watched"]  # variance of a coefficient too small to have been found
    cost: Float[np.ndarray, " watched"]

    @classmethod
    def of(
        cls, found: Findings, law: InputLaw, sensors: Mapping[str, Any], given: Mapping[str, float]
    ) -> "Baseline":
        levels = {**found.sensor_noise, **given}
        for name in sensors:
            if name not in levels:
                raise InputError(
                    f"The twin does not know the noise of the sensor {name}. Give its deviation, "
                    f"as sensor_noise={{{name!r}: 0.01}}, or leave its column out."
                )
        spreads = np.array([levels[name] for name in sensors])
        error = law.noise * (1 - law.noise / law.level)
        dynamics, parameters, noise = twin_filter_parts(found, sensors, spreads.tolist(), error)
        # A filter that assumes too much noise is a little slow; with too little it cries wolf.
        noise = noise._replace(
            sensor=spreads**2 * (1 + 3 * math.sqrt(2 / found.sample_count)),
            input=law.noise,
            diffusion=_diffusion(found),
        )
        offsets = 3 * spreads / math.sqrt(found.sample_count)
        terms, usable = len(found.terms), np.isfinite(found.summary[1])
        first_offset = terms + len(found.unknowns)
        watched = np.concatenate([np.flatnonzero(usable), first_offset + np.arange(len(sensors))])
        slack = np.where(found.selected, 0.0, found.summary[1] ** 2)
        kept = [found.terms[k] for k in np.flatnonzero(usable)]
        return cls(
            dynamics,
            parameters,
            usable,
            noise,
            block_diag(_posterior_root(found), np.diag(offsets), np.diag(law.noise)),
            watched,
            [f"{term.name} in the equation of {' and '.join(term.equations)}" for term in kept]
            + [f"an offset of the sensor {name}" for name in sensors],
            np.concatenate([slack[usable], np.zeros(len(sensors))]),
            np.array([term.cost for term in kept] + [0.0] * len(sensors)),
        )


def vague_start(found: Findings, sensors: Mapping[str, Any], block: Block) -> Belief:
    """Anywhere in the data's range, about the first value of a state's own sensor if it has one."""
    low, high = np.array([found.ranges[name] for name in found.nominal.states]).T
    mean = (low + high) / 2
    for name, values, seen in zip(sensors, block.values.T, block.seen.T, strict=True):
        if name in found.nominal.states and seen.any():
            mean[found.nominal.states.index(name)] = values[seen][0]
    return Belief(mean, np.diag(np.maximum(high - low, np.abs(mean)) ** 2))


def _posterior_root(found: Findings) -> Float[np.ndarray, "column direction"]:
    """Of the draws' second moments about the point estimate, which the filter runs with."""
    errors = np.hstack(
        [found.draws - found.coefficients, found.unknown_draws - found.unknown_values]
    )
    sizes = np.sqrt(np.mean(errors**2, axis=0))
    scaled = errors / np.where(sizes > 0, sizes, 1.0)
    shares, directions = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    kept = shares > _SMALLEST_SHARE
    root = sizes[:, None] * directions[:, kept] * np.sqrt(shares[kept])
    # An unknown without draws of its own is no better known than by its prior.
    priors = np.array([0.0] * len(found.terms) + [unknown.spread for unknown in found.unknowns])
    return np.hstack([root, np.diag(priors)[:, (priors > 0) & (sizes == 0)]])


def _diffusion(found: Findings) -> Float[np.ndarray, "equation feature"]:
    """The twin's white force, and one as large as its record could have overlooked.

    A force of intensity σ² leaves the coefficient of a term φ with the variance σ² / ∫φ² dt, so
    the best-determined term of an equation shows the σ² to which all noise in the record amounts.
    """
    equations, states = list(found.nominal.equations), found.nominal.states
    points = {
        **found.points,
        **{u.name: v for u, v in zip(found.unknowns, found.unknown_values, strict=True)},
    }
    duration, unseen = found.sample_count * found.sample_step, np.full(len(equations), np.inf)
    for term, information in zip(found.terms, np.diag(found.gram), strict=True):
        if information > 0 and len(term.loads) == 1:
            ((name, weight),) = term.loads
            energy = duration * np.mean((weight * evaluate(term.expression, points)) ** 2)
            unseen[equations.index(name)] = np.fmin(
                unseen[equations.index(name)], energy / information
            )
    table = np.zeros((len(equations), len(diffusion_features(np.zeros(len(states))))))
    table[:, 0] = [found.diffusion[name] ** 2 for name in equations]
    table[:, 0] += _UNSEEN_FORCE * np.where(np.isfinite(unseen), unseen, 0.0)
    return table
