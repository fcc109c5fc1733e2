"""What the rounds take as given, and the state that they pass on. Both are trees of arrays."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._candidates import Candidate, Term, Unknown, elements
from ..._inputs import SHAPES, in_steps
from ..._kalman.arrays import Belief, StateSpace
from ..._kalman.guess import Guess, first_state, guess
from ..._kalman.noise import Levels, Limits, noise_of
from ..._kalman.passes import Filter
from ..._kalman.resting import resting
from ..._kalman.segments import Segment
from ..._kalman.stiffness import first_stepper
from ..._loops import Eager, stacked
from ..._measurement import Chain
from ..._subsets import Constraints
from ..._system import System, plausible_diffusion
from ..task import Task
from .gauge import gauges
from .selection import Priors, Selection

SHAPE_NAMES = tuple(SHAPES)
SLACK = 1.02  # of the longest step over the typical one, for a clock that jitters
_WIDE = 10.0  # prior deviation of an initial state, in its typical sizes
_CLEANEST = 1e-5  # sensor noise as a share of the signal, below which rounding would be fitted
_STICKING = 0.02  # radians of the motion in which friction takes hold, and so in one step
# No real contact turns at once. Such a pause in each half cycle slows the motion as this share more
# mass would.
_PAUSE = 2 * _STICKING / math.pi
_KINK = 3.0  # more cost, so that two elements at a place are a story, and three a curve fit
_SCANS, SCANNED = 6, 48  # rounds in which unknowns are scanned, and most values in each


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setting:
    constraints: Constraints
    priors: Priors
    limits: Limits
    rough: Guess
    step: Float[Any, ""]
    given_diffusion: Float[Any, " equation"]  # NaN where the user gave none
    gains: Bool[Any, " candidate"]  # the terms that are inputs
    late: Bool[Any, " candidate"]
    place_costs: Float[Any, "place candidate"]  # see `places_of`
    origins: Bool[Any, "place candidate"]  # the offsets and gains of that place's coordinates
    holders: Bool[Any, "unknown candidate"]
    scans: Float[Any, "round value unknown"]
    fixed_substeps: bool = field(metadata={"static": True})
    # The data, for the shape of the inputs with this number.
    blocks: Callable[[Any], Any] = field(metadata={"static": True})


class State(NamedTuple):
    fitted: Filter
    levels: Levels
    free: Levels  # which of them are estimated
    narrower: Float[Any, "segment state state"]  # the next covariances of the initial states
    shape: Int[Any, ""]
    open_shapes: Bool[Any, " shape"]
    offered: Bool[Any, " candidate"]
    count: Int[Any, ""]  # of the round; terms are offered from 1
    least: Float[Any, ""]  # tempering
    near: Bool[Any, ""]  # the fit is fair, so the late candidates are offered too
    settled: Bool[Any, ""]
    steady: Bool[Any, ""]  # the changes stay as they are, though flaws or noise may still creep
    selection: Selection


def prepared(
    task: Task, segments: Sequence[Segment], chain: Chain | None = None, rough: Guess | None = None
) -> tuple[Setting, State]:
    """From the records and the nominal model alone. The state has no path or selection yet."""
    model, sensors, candidates = task.model, task.observations.sensors, task.candidates
    columns = [*candidates, *(chain.columns if chain else ())]
    series = [segment.series for segment in segments]
    rest = resting(model, list(sensors), series)
    rough = rough or _with_hidden(task, guess(model, sensors, series), rest)
    step = np.median(np.concatenate([np.diff(each.time) for each in series]))
    diffusion = plausible_diffusion(task.layout)
    levels, free, limits = _first_levels(task, segments, rough, len(diffusion))
    white = limits.white.any() or in_steps([each.inputs for each in series]).any()
    shape = task.input_shape or ("held" if white or not model.inputs else "smooth")
    origins = np.array([rest.get(name, (0.0,))[0] for name in model.states])
    firsts = [first_state(model, sensors, each.values, origins) for each in series]
    starts = stacked([Belief(mean, np.diag(rough.state_size**2)) for mean in firsts])
    cached = functools.cache(lambda name: [segment.blocks(name) for segment in segments])
    places, costs = places_of(columns)
    unused = gauges(task) | [not task.in_scope(term) for term in task.terms]
    wide = Belief(starts.mean, _WIDE**2 * starts.covariance)
    limiting = step * np.array([_limit_rate(task, rough, column) for column in columns])
    setting = Setting(
        constraints=Constraints.of(columns, ~np.pad(unused, (0, len(columns) - len(unused)))),
        priors=Priors.of(wide, columns, _PAUSE * task.sticking, limiting),
        limits=limits,
        rough=rough,
        step=step,
        given_diffusion=np.array([task.diffusion.get(name, np.nan) for name in model.equations]),
        gains=np.array([c.is_change and str(c.expression) in model.inputs for c in columns]),
        late=np.array([column.late for column in columns]),
        place_costs=costs,
        origins=np.array([[c.origin in place for c in columns] for place in places]),
        holders=np.array([[u in c.unknowns for u in task.unknowns] for c in columns], bool).T,
        scans=_scans(task.unknowns if {u.name for u in task.unknowns} - {*task.inner} else ()),
        fixed_substeps=task.substeps is not None or task.sticking,
        blocks=lambda number: cached(SHAPE_NAMES[number]),
    )
    stepper = first_stepper(model, sensors, series, rough, step)
    substeps = max(math.ceil(rough.frequency * step / 0.3), stepper.fewest)
    if task.sticking:
        substeps = int(np.clip(math.ceil(rough.frequency * step / _STICKING), substeps + 1, 32))
    longest = SLACK * step / (task.substeps or substeps)
    space = StateSpace(
        System.of(model, candidates, task.unknowns, sensors, diffusion, longest * task.sticking),
        np.array([task.start.get(each, 0.0) for each in task.terms] + [0.0] * len(task.flaws)),
        np.array([task.inner.get(unknown.name, unknown.centre) for unknown in task.unknowns]),
        noise_of(levels, limits),
        longest,
        stepper,
    )
    return setting, State(
        fitted=Filter(space, starts, None, tuple(map(len, series)), Eager(task.progress), chain),
        levels=levels,
        free=free,
        narrower=starts.covariance,
        shape=np.int64(SHAPE_NAMES.index(shape)),
        open_shapes=np.full(len(SHAPES), bool(model.inputs) and not task.input_shape),
        offered=np.ones(len(columns), bool),
        count=np.int64(-2),
        least=np.float64(1.0),
        near=np.False_,
        settled=np.False_,
        steady=np.False_,
        selection=None,  # pyright: ignore[reportArgumentType]
    )


def _limit_rate(task: Task, rough: Guess, column: Candidate) -> float:
    """At which a unit of it pulls a state of the first order back to its limit; else 0."""
    if not (isinstance(column, Term) and column.meaning == elements.SATURATION):
        return 0.0
    names = {each.name for each in column.expression.free_symbols} & set(column.equations)
    if not names or task.layout.orders[name := names.pop()] != 1:
        return 0.0
    row, index = task.layout.coordinates.index(name), task.layout.states.index(name)
    return float(rough.state_size[index] * rough.frequency / rough.force_size[row])


def _with_hidden(task: Task, rough: Guess, rest: Mapping[str, tuple[float, float]]) -> Guess:
    """With the sizes of unmeasured states. An element's stays within its yielding stretch."""
    sizes, forces = rough.state_size.copy(), rough.force_size.copy()
    for name, (_, size) in rest.items():
        index = task.model.states.index(name)
        forces[task.layout.coordinates.index(name)] *= size / sizes[index]
        sizes[index] = size
    for term in task.terms:
        if term.name in task.added and term.unknowns:
            reach = 1 / task.model.parameters[term.unknowns[0].name]
            sizes[task.model.states.index(term.name)] = reach / _WIDE
    return rough._replace(state_size=sizes, force_size=forces)


def places_of(
    candidates: Sequence[Candidate],
) -> tuple[list[tuple[str, ...]], Float[np.ndarray, "place candidate"]]:
    """The sets of equations that terms act in, and each term's cost in its own."""
    homes = [
        each.equations if isinstance(each, Term) and each.is_change else None for each in candidates
    ]
    places = [place for place in dict.fromkeys(homes) if place]
    inside = [[home == place for home in homes] for place in places]
    kinked = (isinstance(each, Term) and each.meaning in elements.KINDS for each in candidates)
    costs = [each.cost + _KINK * own for each, own in zip(candidates, kinked, strict=True)]
    return places, np.where(inside, costs, 0.0)


def _scans(unknowns: Sequence[Unknown]) -> Float[np.ndarray, "round value unknown"]:
    if not unknowns:
        return np.zeros((0, 0, 0))
    from scipy.stats import qmc  # slow to import

    rngs = map(np.random.default_rng, range(1, _SCANS + 1))
    shares = np.array([qmc.Halton(len(unknowns), rng=rng).random(SCANNED) for rng in rngs])
    return np.stack([unknown.at(shares[..., k]) for k, unknown in enumerate(unknowns)], axis=2)


def _first_levels(
    task: Task, segments: Sequence[Segment], rough: Guess, diffusion_terms: int
) -> tuple[Levels, Levels, Limits]:
    """The levels, which of them are free, and their limits.

    The unmeasured force starts as large as the forces at work, so the filter follows the sensors
    however wrong the model is; with an accelerometer, it then integrates the measurement.
    """
    layout, sensors = task.layout, task.observations.sensors
    sensor, sensor_free = _given(task.sensor_noise, list(sensors), rough.sensor_noise)
    spectra = np.array([[(s.floor, s.level, s.band) for s in each.spectra] for each in segments])
    spectra = spectra.reshape(len(segments), len(layout.inputs), 3)
    floor, (level, band) = spectra[:, :, 0].min(axis=0), np.median(spectra[:, :, 1:], axis=0).T
    on_input, input_free = _given(task.input_noise, layout.inputs, np.sqrt(floor))
    sensor_floor = (_CLEANEST * rough.sensor_size) ** 2
    size = np.log(0.1 * rough.force_size**2 / rough.frequency)
    measured = {variable.name for each in sensors.values() for variable in each.free_symbols}
    felt = np.array([name in measured for name in layout.highest])
    force = np.full((len(size), 1 + diffusion_terms // len(size)), -np.inf)
    force[:, 0], force[:, 1] = np.where(felt, size - 2, -np.inf), size - 8 * felt
    loaded = np.array([name not in task.added for name in layout.coordinates])[:, None]
    force = np.where(loaded, force, -np.inf)
    share = np.where(input_free, np.where(level < 4 * floor, -4.0, 1.0), np.inf)
    levels = Levels(np.log(np.maximum(sensor**2, sensor_floor)), share, force)
    free = Levels(sensor_free, input_free, np.broadcast_to(loaded, force.shape).copy())
    return levels, free, Limits(sensor_floor, np.minimum(on_input**2, floor), level, band)


def _given(
    given: Mapping[str, float], names: Sequence[str], guesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values = [given.get(name, guess) for name, guess in zip(names, guesses, strict=True)]
    return np.array(values, float), np.array([name not in given for name in names], bool)
