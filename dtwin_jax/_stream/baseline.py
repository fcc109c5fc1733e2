"""The twin as the monitor's filter takes it, with allowance for what its record left uncertain.

The filter's regression has a column for each term, flaw, unknown and input noise.
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag

from .._candidates import Flaw
from .._errors import InputError
from .._findings import Findings
from .._findings.channels import faults_in
from .._forecast.loads import equivalent_force
from .._forecast.sensing import Sensing
from .._kalman.arrays import Belief, Block, Noise, StateSpace
from .._kalman.guess import first_state
from .._model import layout_of, physics_of
from .._system import plausible_diffusion
from .._terms import evaluate
from .chunks import InputLaw

_PLAUSIBLE_COST, _SUPPORTED = 1.5, 0.02
_SHORT_RECORD = 10  # in cycles of the motion
_MEDIAN_SQUARE = 0.455  # of a standard normal
_SMALLEST_SHARE = 1e-8  # of the posterior's variance, below which a direction is dropped


@dataclass(frozen=True)
class Baseline:
    sensing: Sensing
    space: StateSpace
    usable: Bool[np.ndarray, " term"]
    # The twin's error in the columns is `root` times standard normals.
    root: Float[np.ndarray, "column direction"]
    loose: int  # so many directions at the end are no doubt of the twin's, but of its channels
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
        sensing = Sensing.of(found, sensors, stream=True)
        space = sensing.space(spreads.tolist(), error)
        felt, table = _forces(sensing.found)
        # A filter that assumes too much noise is a little slow; with too little it cries wolf.
        variances = space.noise.sensor * (1 + 3 * math.sqrt(2 / found.sample_count))
        noise = Noise(variances, law.noise, error, felt, table)
        flaws, usable = list(sensing.flaws), np.isfinite(found.summary[1])
        doubts = np.array([_doubt(found, flaw) for flaw in flaws])
        doubts[: len(sensors)] += 3 * spreads / math.sqrt(found.sample_count)
        of_flaws = np.eye(len(flaws) + len(sensing.loose), len(flaws)) * doubts
        of_terms, of_unknowns = np.split(_posterior_root(found), [len(found.terms)])
        root = np.asarray(block_diag(of_terms, of_flaws, np.diag(law.noise)))
        loose = np.eye(len(root), len(sensing.loose), -len(usable) - len(flaws))
        root = np.hstack([root, loose])
        inner = np.pad(of_unknowns, ((0, 0), (0, root.shape[1] - of_unknowns.shape[1])))
        slack = np.where(found.selected, 0.0, found.summary[1] ** 2)
        kept = list(itertools.compress(found.terms, usable))
        return cls(
            sensing,
            space._replace(noise=noise),
            usable,
            np.insert(root, [len(usable) + len(of_flaws)] * len(inner), inner, axis=0),
            len(sensing.loose),
            np.flatnonzero(np.append(usable, np.ones(len(flaws)))),
            [f"{term.name} in the equation of {' and '.join(term.equations)}" for term in kept]
            + [flaw.name for flaw in flaws],
            np.concatenate([slack[usable], np.zeros(len(flaws))]),
            np.array([each.cost for each in (*kept, *flaws)]),
        )


def _doubt(found: Findings, flaw: Flaw) -> float:
    return math.hypot(*(fault.sd for fault in faults_in(found, flaw.sensor, flaw.kind)))


def plausible_part(found: Findings) -> Findings:
    """Without the exotic terms that the record gave no support, which would take most of the time.

    A change of such a shape still shows in the plausible terms that resemble it.
    """
    cost = np.array([term.cost for term in found.terms])
    kept = found.selected | (found.pip >= _SUPPORTED) | (cost <= max(_PLAUSIBLE_COST, cost.min()))
    rows = ~found.draws[:, ~kept].any(axis=1)
    return dataclasses.replace(
        found,
        terms=tuple(itertools.compress(found.terms, kept)),
        selected=found.selected[kept],
        pip=found.pip[kept],
        summary=found.summary[:, kept],
        draws=found.draws[rows][:, kept],
        unknown_draws=found.unknown_draws[rows],
        diffusion_draws=found.diffusion_draws[rows],
        gram=found.gram[np.ix_(kept, kept)],
        moment=found.moment[kept],
        rungs=found.rungs[:, kept],
    )


def vague_start(sensing: Sensing, block: Block) -> Belief:
    """Anywhere in the data's range, about the first value of a state's own sensor if it has one."""
    found, sensors = sensing.extension.found, sensing.sensors
    low, high = np.array([found.ranges[name] for name in found.nominal.states]).T
    values = np.where(block.seen, block.values, np.nan)
    mean = first_state(found.nominal, sensors, values, (low + high) / 2)
    own = Belief(mean, np.diag(np.maximum(high - low, np.abs(mean)) ** 2))
    return sensing.extension.start(own, continued=False)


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


def _forces(
    found: Findings,
) -> tuple[Float[np.ndarray, " equation"], Float[np.ndarray, "equation feature"]]:
    """The white force that accelerometers feel, and the weights of the diffusion's features."""
    model = found.nominal
    features = list(dict.fromkeys(t.expression for t in plausible_diffusion(layout_of(model))))
    felt, table = np.zeros(len(model.equations)), np.zeros((len(model.equations), len(features)))
    for row, name in enumerate(model.equations):
        own = [
            (term.expression, value)
            for term, value in zip(found.diffusion_terms, found.diffusion_values, strict=True)
            if term.first == term.second == name and value
        ]
        if all(expression in features and value > 0 for expression, value in own):
            for expression, value in own:
                table[row, features.index(expression)] += value
        else:
            table[row, 0] = found.diffusion[name] ** 2
        if (sensor := layout_of(model).highest[row]) in found.fit:
            # A force that the accelerometer feels shows at once in its innovations.
            measured, expected, _ = found.fit[sensor]
            scatter = np.nanmedian((measured - expected) ** 2) / _MEDIAN_SQUARE
            excess = scatter - found.sensor_noise.get(sensor, 0.0) ** 2
            mass = np.mean(evaluate(physics_of(model).mass[row][row], found.points))
            if excess * mass**2 * found.sample_step > table[row, 0] / 2:
                felt[row], table[row, 0] = table[row, 0], 0.0
    table[:, 0] += _overlooked_force(found)
    return felt, table


def _overlooked_force(found: Findings) -> Float[np.ndarray, " equation"]:
    """The σ² of a white force that the twin's record could have missed.

    That is the one to which all noise in the record amounts. A short record gives it within a
    factor of 2, and a longer one as the root of its length.
    """
    equations, points = found.nominal.equations, found.points
    speeds = [
        np.std(points[rate]) / np.std(points[name])
        for name, rate in layout_of(found.nominal).rates.items()
        if name in equations and np.std(points[name]) > 0
    ]
    # Without a frequency to go by, a cycle is taken to last a hundred samples.
    cycles = min(speeds) * found.duration / (2 * math.pi) if speeds else found.sample_count / 100
    return equivalent_force(found) / math.sqrt(max(cycles / _SHORT_RECORD, 1))
