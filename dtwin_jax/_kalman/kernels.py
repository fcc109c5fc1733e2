"""The compiled passes over one block of samples.

`track` runs the extended Kalman filter and keeps its linearisation. On that frozen linearisation,
`advance` and `likelihood_gradient` serve the fit of the noise, and `whiten` carries the
sensitivities to all parameters through the filter, which turns the record into a regression.

Over a step the unknown disturbances are, in this order: each input's error; the force that
sensors feel directly; the force they do not; and that force's ramp, which makes the covariance
right for white noise. The first two join the state during an update when a sensor feels them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from .._compute import fused, kernel
from .._inputs import polynomial_at
from .._loops import namespace
from .._steppers.stepper import Drive
from .._system import System, point_of
from .._system.columns import Columns
from .._system.tangents import Motion, Tangents
from .arrays import Belief, Block, Linearisation, Noise, StateSpace

_LANES = 8  # columns past a multiple of this would be taken one by one
_OUTLYING = 3.0  # deviations


def _variances(noise: Noise, row: Block, features: Array) -> Array:
    per_time = 1 / jnp.where(row.step > 0, row.step, jnp.inf)
    force = noise.diffusion @ features * per_time
    return jnp.concatenate([noise.input_error + row.input_gap, noise.felt * per_time, force, force])


def _joined(belief: Belief, variances: Array, size: int) -> Belief:
    """With the disturbances that sensors feel appended to the state."""
    extra = size - len(belief.mean)
    if not extra:
        return belief
    diagonal = jnp.concatenate([jnp.zeros(len(belief.mean)), variances[:extra]])
    mean = jnp.concatenate([belief.mean, jnp.zeros((extra, *belief.mean.shape[1:]))])
    return Belief(mean, jnp.pad(belief.covariance, (0, extra)) + jnp.diag(diagonal))


class Updates(NamedTuple):
    """What each sensor did to the belief. All are 0 where it was not seen."""

    white: Float[Array, "*sample sensor column"]
    gain: Float[Array, "*sample sensor joint"]  # per unit of `white`
    scale: Float[Array, "*sample sensor"]  # 1 over the innovation's deviation


def _update(
    belief: Belief, observation: Array, targets: Array, variance: Array, seen: Array
) -> tuple[Belief, Updates, Array]:
    """Take the sensors in one at a time, which whitens innovations without a factorisation.

    The mean and the targets have one column per right-hand side.
    """

    def one(belief: Belief, sensor: tuple[Array, ...]) -> tuple[Belief, tuple[Updates, Array]]:
        row, target, variance, seen = sensor
        cross = (belief.covariance * row[None]).sum(axis=1)
        total = jnp.maximum((row * cross).sum(), 0.0) + variance
        scale = jnp.where(seen, jax.lax.rsqrt(total), 0.0)
        white = jnp.where(seen, target - (row[:, None] * belief.mean).sum(axis=0), 0.0) * scale
        gain = cross * scale
        updated = Belief(
            belief.mean + jnp.outer(gain, white), belief.covariance - jnp.outer(gain, gain)
        )
        return updated, (Updates(white, gain, scale), jnp.where(seen, jnp.log(total), 0.0))

    belief, (updates, logs) = jax.lax.scan(one, belief, (observation, targets, variance, seen))
    return belief, updates, 0.5 * (logs + updates.white[:, 0] ** 2).sum()


def _predict(
    covariance: Array, transition: Array, disturbance: Array, variances: Array
) -> tuple[Array, Array]:
    """The map from the joint state to the next state, and the next covariance."""
    felt = len(covariance) - len(transition)
    joint = jnp.concatenate([transition, disturbance[:, :felt]], axis=1)
    rest = disturbance[:, felt:]
    spread = joint @ covariance @ joint.T + (rest * variances[None, felt:]) @ rest.T
    return joint, (spread + spread.T) / 2


class _Step(NamedTuple):
    """The model over one sample interval, as a function of the joint state."""

    space: StateSpace
    tangents: Tangents
    row: Block

    @property
    def joint_size(self) -> int:
        system = self.space.system
        return system.size + (len(self.space.noise.input) + len(system.orders)) * system.feedthrough

    def point(self, fraction: Any, state: Array, felt: Array) -> tuple[Array, Array]:
        """The variables, and the extra force."""
        space, row, count = self.space, self.row, len(self.space.noise.input)
        inputs = polynomial_at(row.inputs - space.noise.input[None] * row.whitened, fraction)
        force = jnp.zeros(len(space.system.orders))
        if space.system.feedthrough:
            inputs, force = inputs + felt[:count], felt[count:]
        if row.force is not None:
            force += jnp.pad(
                polynomial_at(row.force, fraction), (0, len(force) - row.force.shape[1])
            )
        return point_of(row.time + fraction * row.step, state, inputs, space.unknowns), force

    def across(
        self, drive: Callable[[Any, Array, Motion], Drive], joint: Array, start: Array
    ) -> tuple[Array, Array]:
        """The next state, and its sensitivities to some columns, which begin as `start`.

        `drive(fraction, point, motion)` gives the highest derivatives' slopes in the columns.
        """
        space, system, size = self.space, self.space.system, self.space.system.size

        def field(fraction: Array, state: Array) -> tuple[Any, Any, Any]:
            point, force = self.point(fraction, state, joint[size:])
            motion = self.tangents.motion(point, force)
            entry, sources = drive(fraction, point, motion)
            return (
                system.chain @ state + system.placement @ motion.highest,
                system.chain + system.placement @ motion.by_point[:, 1 : 1 + size],
                (system.placement @ entry, sources),
            )

        first = joint[:size], start
        return space.stepper.linearised(field, first, self.row.step, space.longest_step)


def _track_step(model: _Step, belief: Belief) -> tuple[Belief, Linearisation]:
    system, noise, row = model.tangents.system, model.space.noise, model.row
    size, inputs, equations = system.size, len(noise.input), len(system.orders)
    point, force = model.point(0.0, belief.mean, jnp.zeros(model.joint_size - size))
    features = system.diffusion.features.in_order(point)
    variances = _variances(noise, row, features)
    prior = _joined(belief, variances, model.joint_size)
    _, expected, by_point, by_force = model.tangents.measure(point, force)
    observation = jnp.hstack([by_point[:, 1 : 1 + size + inputs], by_force])[:, : model.joint_size]
    innovation = row.values - expected
    centred = Belief(jnp.zeros((model.joint_size, 1)), prior.covariance)
    blur = jnp.zeros(len(innovation))
    if system.contacts and system.feedthrough:
        # An acceleration jumps as friction turns, and no filter knows that time to a sample.
        usual = (observation @ prior.covariance * observation).sum(axis=1) + noise.sensor
        blur = jnp.where(row.seen, jnp.maximum((innovation / _OUTLYING) ** 2 - usual, 0.0), 0.0)
    spread = noise.sensor + blur
    shift, _, misfit = _update(centred, observation, innovation[:, None], spread, row.seen)

    def drive(fraction: Array, point: Array, motion: Motion) -> Drive:
        by_input, by_force = motion.by_point[:, 1 + size :][:, :inputs], system.mobility(point)
        ramp = math.sqrt(3) * (2 * fraction - 1) * by_force
        shrink = -by_input * polynomial_at(row.whitened, fraction)[None]
        columns = [jnp.zeros((equations, size)), shrink, by_input, by_force, ramp]
        return jnp.eye(equations), jnp.hstack(columns)

    start = jnp.eye(size, size + 2 * inputs + 2 * equations)
    state, sensitivity = model.across(drive, prior.mean + shift.mean[:, 0], start)
    transition, shrink, by_input, by_force, ramp = jnp.split(
        sensitivity, np.cumsum([size, inputs, inputs, equations]), axis=1
    )
    disturbance = jnp.concatenate([by_input, by_force, by_force, ramp], axis=1)
    _, covariance = _predict(shift.covariance, transition, disturbance, variances)
    direct = jnp.zeros((len(innovation), inputs))
    if system.feedthrough:
        direct = -observation[:, size : size + inputs] * row.whitened[:1]
    sensed = shift.mean[:, 0], innovation, observation
    return Belief(state, covariance), Linearisation(
        belief.mean, features, *sensed, transition, disturbance, direct, shrink, misfit, blur
    )


def run_filter(space: StateSpace, belief: Belief, block: Block) -> tuple[Belief, Linearisation]:
    """The extended Kalman filter: the belief after the block, and the path through it."""
    tangents = Tangents.of(space.system, space.coefficients)
    return jax.lax.scan(
        lambda belief, row: _track_step(_Step(space, tangents, row), belief), belief, block
    )


track = kernel(fused(run_filter))


@kernel
@fused
def belief_after(space: StateSpace, belief: Belief, block: Block) -> Belief:
    """As `track` gives it, without the cost of the path or of the block's padding."""
    tangents = Tangents.of(space.system, space.coefficients)

    def step(index: Array, belief: Belief) -> Belief:
        row = jax.tree.map(lambda leaf: leaf[index], block)
        return _track_step(_Step(space, tangents, row), belief)[0]

    count = jnp.minimum((block.step > 0).sum() + 1, len(block.step))
    return jax.lax.fori_loop(0, count, step, belief)


def _frozen_step(
    noise: Noise, belief: Belief, row: Block, path: Linearisation, targets: Array, drive: Array
) -> tuple[Belief, Updates, Array]:
    """The filter for deviations from the path. Column 0 is the data; the rest are parameters."""
    variances = _variances(noise, row, path.features)
    prior = _joined(belief, variances, len(path.correction))
    updated, updates, misfit = _update(
        prior, path.observation, targets, noise.sensor + path.blur, row.seen
    )
    joint, covariance = _predict(updated.covariance, path.transition, path.disturbance, variances)
    offset = updated.mean - jnp.outer(path.correction, np.eye(targets.shape[1])[0])
    return Belief(joint @ offset + drive, covariance), updates, misfit


@kernel
@fused
def advance(
    noise: Noise, tracked_input: Array, belief: Belief, block: Block, path: Linearisation
) -> tuple[Belief, Array, Updates]:
    """Minus the log-likelihood of other noise levels, without running the model again."""
    shift = (noise.input - tracked_input)[None]

    def step(belief: Belief, sample: tuple[Block, Linearisation]) -> tuple[Belief, Any]:
        row, path = sample
        target = path.innovation - (path.observation_shrink * shift).sum(axis=1)
        drive = (path.transition_shrink * shift).sum(axis=1)
        belief, *rest = _frozen_step(noise, belief, row, path, target[:, None], drive[:, None])
        return belief, rest

    belief, (updates, misfits) = jax.lax.scan(step, belief, (block, path))
    return belief, misfits.sum(), updates


class Hindsight(NamedTuple):
    """Minus the slope of the later samples' misfit in the state, and its curvature."""

    pull: Float[Any, " state"]
    information: Float[Any, "state state"]


@kernel
@fused
def likelihood_gradient(
    noise: Noise, later: Hindsight, block: Block, path: Linearisation, updates: Updates
) -> tuple[Noise, Hindsight]:
    """A block's share, by the disturbance smoother (Koopman and Shephard, 1992).

    Automatic differentiation gives the same, but keeps a covariance for each sample and sensor.
    """
    size, felt = len(later.pull), path.correction.shape[1] - len(later.pull)

    def one(after: Hindsight, sensor: tuple[Array, Updates]) -> tuple[Hindsight, Any]:
        row, (white, gain, scale) = sensor
        weighted = (after.information * gain[:, None]).sum(axis=0) * scale
        error = (white[0] - (gain * after.pull).sum()) * scale
        precision = (scale + (gain * weighted).sum()) * scale
        half = precision / 2 * row - weighted
        information = after.information + (jnp.outer(row, half) + jnp.outer(half, row))
        return Hindsight(after.pull + error * row, information), (error, precision)

    def step(carry: tuple[Noise, Hindsight], sample: tuple[Any, ...]) -> tuple[Any, None]:
        (gradient, later), (row, path, updates) = carry, sample
        both = jnp.hstack([path.transition, path.disturbance])
        pulls, weighted = (later.pull[:, None] * both).sum(axis=0), later.information @ both
        joint, rest = slice(size + felt), slice(size + felt, None)
        after = Hindsight(pulls[joint], both[:, joint].T @ weighted[:, joint])
        sensors = path.observation, updates
        before, (errors, precisions) = jax.lax.scan(one, after, sensors, reverse=True)
        own = jnp.diag(before.information)[size:], (both * weighted).sum(axis=0)[rest]
        by_variance = (jnp.append(*own) - jnp.append(before.pull[size:], pulls[rest]) ** 2) / 2
        pull_back = jax.vjp(lambda noise: _variances(noise, row, path.features), noise)[1]
        share = pull_back(by_variance)[0]._replace(
            sensor=(precisions - errors**2) / 2,
            input=-(errors[:, None] * path.observation_shrink).sum(axis=0)
            - (later.pull[:, None] * path.transition_shrink).sum(axis=0),
        )
        information = before.information[:size, :size]
        earlier = Hindsight(before.pull[:size], (information + information.T) / 2)
        return (jax.tree.map(jnp.add, gradient, share), earlier), None

    nothing = jax.tree.map(jnp.zeros_like, noise)
    return jax.lax.scan(step, (nothing, later), (block, path, updates), reverse=True)[0]


def _sensitivities(columns: Columns, model: _Step, path: Linearisation) -> tuple[Array, Array]:
    """How the sensors and the next state depend on terms, flaws, unknowns and input noise."""
    plain, unknowns = model.space.system, len(model.space.unknowns)
    size, (changes, terms) = plain.size, columns.owners.shape

    rest = unknowns + -(terms + changes + unknowns) % _LANES

    def drive(_: Array, point: Array, motion: Motion) -> Drive:
        by_unknown = motion.by_point[:, len(point) - unknowns :]
        sources = block_diag(columns.forces(point, motion.highest), jnp.eye(unknowns, rest))
        return jnp.hstack([motion.by_force, by_unknown]), sources

    felt = jnp.zeros(model.joint_size - size)
    joint = jnp.concatenate([path.predicted, felt]) + path.correction
    start = jnp.zeros((size, terms + changes + rest))
    moved = jnp.split(
        model.across(drive, joint, start)[1], terms + changes + np.array([0, unknowns]), 1
    )
    # At the predicted state: the filtered one has seen this sample's noise.
    point, force = model.point(0.0, path.predicted, felt)
    sensed, _, by_point, _ = model.tangents.measure(point, force)
    by_term = jnp.zeros((len(path.innovation), terms))
    if plain.feedthrough:
        by_term = path.observation[:, -len(force) :] @ columns.of_terms(
            columns.forces(point, sensed[len(point) :])
        )
    by_flaw = plain.readings * plain.flaws.in_order(sensed)[None]
    by_unknown = by_point[:, len(point) - unknowns :]
    # The unmeasured force is known only through the sensors, so a gain shrinks it in proportion.
    # Else a gain and an input's term that cancel would pass for a way to retune the filter.
    carried = jnp.concatenate([path.transition, path.disturbance], axis=1)[:, : len(joint)]
    total = len(path.innovation) + plain.gains @ model.space.coefficients[plain.loads.shape[1] :]
    rescaled = -jnp.outer(
        carried @ path.correction, jnp.divide(plain.gains, jnp.maximum(total, 0.1))
    )
    return (
        jnp.concatenate([by_term, by_flaw, by_unknown, path.observation_shrink], axis=1),
        jnp.hstack([columns.of_terms(moved[0]), rescaled, moved[1], path.transition_shrink]),
    )


Gains = tuple[Float[Any, "sample sensor joint"], Float[Any, "sample sensor"]]  # as in `Updates`


class Whitened(NamedTuple):
    """Columns: innovation, terms, flaws, unknowns, input noise, initial state.

    The terms are in the order in which their basis evaluates them.
    """

    rows: Float[Any, "sample sensor column"]
    innovations: Float[Any, "sample sensor"]
    log_scale: Float[Any, ""]  # the misfit, less half the innovations' sum of squares
    gains: Gains


@kernel
def whiten(
    space: StateSpace,
    usable: Bool[Array, " term"],
    belief: Belief,
    block: Block,
    path: Linearisation,
    chosen: Int[Array, " chosen"] | None = None,
) -> tuple[Belief, Whitened]:
    """The regression of a block. The belief's mean has one column per column of `Whitened`.

    Given `chosen`, only the terms in those places have a column.
    """
    size = space.system.size

    def run() -> tuple[Belief, tuple[Updates, Array]]:
        tangents = Tangents.of(space.system, space.coefficients)
        columns = Columns.of(space.system, usable, tangents.system.shifts, chosen)

        def step(belief: Belief, sample: tuple[Any, ...]) -> tuple[Belief, tuple[Updates, Array]]:
            row, path = sample
            by_sensor, by_state = _sensitivities(columns, _Step(space, tangents, row), path)
            targets = jnp.pad(jnp.column_stack([path.innovation, by_sensor]), ((0, 0), (0, size)))
            drive = -jnp.pad(by_state, ((0, 0), (1, size)))
            belief, updates, misfit = _frozen_step(space.noise, belief, row, path, targets, drive)
            return belief, (updates, misfit)

        return jax.lax.scan(step, belief, (block, path))

    belief, ((white, gain, scale), misfits) = fused(run)()
    log_scale = misfits.sum() - (white[..., 0] ** 2).sum() / 2
    return belief, Whitened(white, white[..., 0], log_scale, (gain, scale))


def library_order(system: System, columns: int) -> Int[Any, " column"]:
    """The columns of `Whitened` that put the terms back in the order in which they were given."""
    xp, order = namespace(system.terms.order), system.terms.order
    rest = np.arange(1 + len(order), columns)
    return xp.concatenate([np.zeros(1, int), 1 + xp.argsort(xp.asarray(order)), rest])


@kernel
@fused
def whiten_given(
    mean: Float[Array, "state column"],
    path: Linearisation,
    gains: Gains,
    by_sensor: Float[Array, "sample sensor column"],
    by_state: Float[Array, "sample state column"],
) -> tuple[Float[Array, "state column"], Float[Array, "sample sensor column"]]:
    """Rows for columns whose effects on the sensors and on the next state are known."""
    felt = path.correction.shape[1] - len(mean)

    def one(mean: Array, sensor: tuple[Array, ...]) -> tuple[Array, Array]:
        row, target, gain, scale = sensor
        white = jnp.where(scale > 0, target - (row[:, None] * mean).sum(axis=0), 0.0) * scale
        return mean + jnp.outer(gain, white), white

    def step(mean: Array, sample: tuple[Any, ...]) -> tuple[Array, Array]:
        path, gains, targets, moved = sample
        sensors = path.observation, targets, *gains
        mean, white = jax.lax.scan(one, jnp.pad(mean, ((0, felt), (0, 0))), sensors)
        return jnp.hstack([path.transition, path.disturbance[:, :felt]]) @ mean - moved, white

    return jax.lax.scan(step, mean, (path, gains, by_sensor, by_state))
