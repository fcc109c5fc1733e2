"""The compiled passes over one block of samples.

`track` runs the extended Kalman filter and keeps its linearisation. On that frozen linearisation,
`likelihood_gradient` serves the fit of the noise, and `whiten` carries the sensitivities to all
parameters through the filter, which turns the record into an ordinary regression.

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
from jaxtyping import Array, Bool, Float

from .._compute import fused, kernel
from .._inputs import polynomial_at
from .._model import Dynamics
from .arrays import Belief, Block, Linearisation, Noise, Parameters, diffusion_features

PARTS = 16  # Gram matrices per block, whose scatter shows whether errors are white


def _variances(noise: Noise, row: Block, state: Array) -> Array:
    per_time = 1 / jnp.where(row.step > 0, row.step, jnp.inf)
    force = noise.diffusion @ diffusion_features(state) * per_time
    return jnp.concatenate([noise.input_error + row.input_gap, noise.felt * per_time, force, force])


def _joined(belief: Belief, variances: Array, size: int) -> Belief:
    """With the disturbances that sensors feel appended to the state."""
    extra = size - len(belief.mean)
    if not extra:
        return belief
    diagonal = jnp.concatenate([jnp.zeros(len(belief.mean)), variances[:extra]])
    mean = jnp.concatenate([belief.mean, jnp.zeros((extra, *belief.mean.shape[1:]))])
    return Belief(mean, jnp.pad(belief.covariance, (0, extra)) + jnp.diag(diagonal))


def _update(
    belief: Belief, observation: Array, targets: Array, variance: Array, seen: Array
) -> tuple[Belief, Array, Array]:
    """Take the sensors in one at a time, which whitens innovations without a factorisation.

    The mean and the targets have one column per right-hand side.
    """

    def one(belief: Belief, sensor: tuple[Array, ...]) -> tuple[Belief, tuple[Array, Array]]:
        row, target, variance, seen = sensor
        cross = (belief.covariance * row).sum(axis=1)
        total = jnp.maximum((row * cross).sum(), 0.0) + variance
        scale = jnp.where(seen, jax.lax.rsqrt(total), 0.0)
        white = jnp.where(seen, target - (row[:, None] * belief.mean).sum(axis=0), 0.0) * scale
        gain = cross * scale
        updated = Belief(
            belief.mean + jnp.outer(gain, white), belief.covariance - jnp.outer(gain, gain)
        )
        return updated, (white, jnp.where(seen, jnp.log(total), 0.0))

    belief, (white, logs) = jax.lax.scan(one, belief, (observation, targets, variance, seen))
    return belief, white, 0.5 * (logs + white[:, 0] ** 2).sum()


def _predict(
    covariance: Array, transition: Array, disturbance: Array, variances: Array
) -> tuple[Array, Array]:
    """The map from the joint state to the next state, and the next covariance."""
    felt = len(covariance) - len(transition)
    joint = jnp.concatenate([transition, disturbance[:, :felt]], axis=1)
    rest = disturbance[:, felt:]
    spread = joint @ covariance @ joint.T + (rest * variances[felt:]) @ rest.T
    return joint, (spread + spread.T) / 2


def _runge_kutta(field: Callable[[Array, Any], Any], start: Any, row: Block) -> Any:
    """Classical fourth-order steps across one sample interval; `field` takes its fraction."""
    count = jnp.maximum(row.substeps, 1)
    width = row.step / count

    # One loop over all stages compiles the field once instead of four times.
    def stage(index: Array, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        base, probe, total = carry
        phase = index % 4
        node = jnp.where(phase == 0, 0.0, jnp.where(phase == 3, 1.0, 0.5))
        slope = field((index // 4 + node) / count, probe)
        weight = jnp.where((phase == 0) | (phase == 3), 1 / 6, 1 / 3) * width
        reach = jnp.where(phase == 2, 1.0, 0.5) * width
        total = jax.tree.map(lambda t, s: t + weight * s, total, slope)
        done = phase == 3
        probe = jax.tree.map(lambda t, b, s: jnp.where(done, t, b + reach * s), total, base, slope)
        return jax.tree.map(lambda t, b: jnp.where(done, t, b), total, base), probe, total

    return jax.lax.fori_loop(0, 4 * row.substeps, stage, (start, start, start))[0]


class _Step(NamedTuple):
    """The model over one sample interval, as a function of the joint state."""

    dynamics: Dynamics  # weighted
    parameters: Parameters
    input_noise: Array
    row: Block

    @property
    def joint_size(self) -> int:
        felt = len(self.input_noise) + len(self.dynamics.orders)
        return sum(self.dynamics.orders) + felt * self.dynamics.feedthrough

    def point(self, fraction: Any, state: Array, felt: Array) -> tuple[Array, Array]:
        """The variables, and the extra force."""
        row, count = self.row, len(self.input_noise)
        inputs = polynomial_at(row.inputs - self.input_noise * row.whitened, fraction)
        force = jnp.zeros(len(self.dynamics.orders))
        if self.dynamics.feedthrough:
            inputs, force = inputs + felt[:count], felt[count:]
        time = (row.time + fraction * row.step)[None]
        return jnp.concatenate([time, state, inputs, self.parameters.unknowns]), force

    def slopes(self, point: Array, force: Array, start: int, stop: int) -> tuple[Array, Array]:
        """The state's rate, and its Jacobian in a stretch of the variables."""

        def along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda p: self.dynamics.rate(p, force), (point,), (direction,))

        return jax.vmap(along, out_axes=(None, 1))(jnp.eye(len(point))[start:stop])


def _track_step(model: _Step, noise: Noise, belief: Belief) -> tuple[Belief, Linearisation]:
    dynamics, row = model.dynamics, model.row
    size, inputs = len(belief.mean), len(noise.input)
    variances = _variances(noise, row, belief.mean)
    prior = _joined(belief, variances, model.joint_size)

    def measure(joint: Array) -> tuple[Array, Array]:
        expected = dynamics.measure(*model.point(0.0, joint[:size], joint[size:]))
        return expected, expected

    observation, expected = jax.jacfwd(measure, has_aux=True)(prior.mean)
    innovation = row.values - model.parameters.offsets - expected
    centred = Belief(jnp.zeros((model.joint_size, 1)), prior.covariance)
    shift, _, misfit = _update(centred, observation, innovation[:, None], noise.sensor, row.seen)
    filtered = prior.mean + shift.mean[:, 0]

    def field(fraction: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, sensitivity = carry
        point, force = model.point(fraction, state, filtered[size:])
        rate, jacobian = model.slopes(point, force, 1, 1 + size + inputs)
        by_input, by_force = jacobian[:, size:], dynamics.placement @ dynamics.mobility(point)
        ramp = math.sqrt(3) * (2 * fraction - 1) * by_force
        shrink = -by_input * polynomial_at(row.whitened, fraction)
        drive = jnp.concatenate([jnp.zeros((size, size)), shrink, by_input, by_force, ramp], axis=1)
        return rate, jacobian[:, :size] @ sensitivity + drive

    columns = size + 2 * inputs + 2 * len(dynamics.orders)
    state, sensitivity = _runge_kutta(field, (filtered[:size], jnp.eye(size, columns)), row)
    transition, shrink, by_input, by_force, ramp = jnp.split(
        sensitivity, np.cumsum([size, inputs, inputs, len(dynamics.orders)]), axis=1
    )
    disturbance = jnp.concatenate([by_input, by_force, by_force, ramp], axis=1)
    _, covariance = _predict(shift.covariance, transition, disturbance, variances)
    direct = jnp.zeros((len(innovation), inputs))
    if dynamics.feedthrough:
        direct = -observation[:, size : size + inputs] * row.whitened[0]
    return Belief(state, covariance), Linearisation(
        belief.mean,
        shift.mean[:, 0],
        innovation,
        observation,
        transition,
        disturbance,
        direct,
        shrink,
        misfit,
    )


def run_filter(
    dynamics: Dynamics, parameters: Parameters, noise: Noise, belief: Belief, block: Block
) -> tuple[Belief, Linearisation]:
    """The extended Kalman filter: the belief after the block, and the path through it."""
    weighted = dynamics.weighted(parameters.coefficients)

    def step(belief: Belief, row: Block) -> tuple[Belief, Linearisation]:
        return _track_step(_Step(weighted, parameters, noise.input, row), noise, belief)

    return jax.lax.scan(step, belief, block)


track = kernel(fused(run_filter))


def _frozen_step(
    noise: Noise, belief: Belief, row: Block, path: Linearisation, targets: Array, drive: Array
) -> tuple[Belief, Array, Array]:
    """The filter for deviations from the path. Column 0 is the data; the rest are parameters."""
    variances = _variances(noise, row, path.predicted)
    prior = _joined(belief, variances, len(path.correction))
    updated, white, misfit = _update(prior, path.observation, targets, noise.sensor, row.seen)
    joint, covariance = _predict(updated.covariance, path.transition, path.disturbance, variances)
    offset = updated.mean - jnp.outer(path.correction, np.eye(targets.shape[1])[0])
    return Belief(joint @ offset + drive, covariance), white, misfit


def frozen_misfit(
    noise: Noise, belief: Belief, tracked_input: Array, block: Block, path: Linearisation
) -> tuple[Belief, Array]:
    """Minus the log-likelihood of other noise levels, without running the model again."""

    def step(belief: Belief, sample: tuple[Any, ...]) -> tuple[Belief, Array]:
        belief, _, misfit = _frozen_step(noise, belief, *sample)
        return belief, misfit

    shift = noise.input - tracked_input
    target = path.innovation - (path.observation_shrink * shift).sum(axis=-1)
    drive = (path.transition_shrink * shift).sum(axis=-1)
    belief, misfits = jax.lax.scan(step, belief, (block, path, target[..., None], drive[..., None]))
    return belief, misfits.sum()


@kernel
@fused
def likelihood_gradient(
    noise: Noise,
    belief: Belief,
    tracked_input: Array,
    block: Block,
    path: Linearisation,
    later: Belief,
) -> tuple[Array, Noise, Belief]:
    """A block's misfit and gradients, given the later blocks' gradient in its final belief."""
    (_, misfit), pull_back = jax.vjp(
        lambda noise, belief: frozen_misfit(noise, belief, tracked_input, block, path),
        noise,
        belief,
    )
    return misfit, *pull_back((later, jnp.ones(())))


advance = kernel(fused(frozen_misfit))


def _sensitivities(
    dynamics: Dynamics, usable: Array, model: _Step, path: Linearisation
) -> tuple[Array, Array]:
    """How the sensors and the next state depend on coefficients and unknowns."""
    size = len(path.predicted)
    first_unknown = 1 + size + len(model.input_noise)
    terms = dynamics.terms.only(usable)
    loads = (dynamics.loads * usable)[:, terms.order]

    def field(fraction: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, sensitivity = carry
        point, force = model.point(fraction, state, path.correction[size:])
        rate, jacobian = model.slopes(point, force, 1, len(point))
        by_term = dynamics.placement @ dynamics.mobility(point) @ loads * terms(point)
        drive = jnp.concatenate([by_term, jacobian[:, first_unknown - 1 :]], axis=1)
        return rate, jacobian[:, :size] @ sensitivity + drive

    count = len(usable) + len(model.parameters.unknowns)
    start = (path.predicted + path.correction[:size], jnp.zeros((size, count)))
    _, next_state = _runge_kutta(field, start, model.row)
    if not dynamics.feedthrough:
        return jnp.zeros((len(path.innovation), count)), next_state
    # At the predicted state: the filtered one has seen this sample's noise.
    point, force = model.point(0.0, path.predicted, jnp.zeros(model.joint_size - size))
    by_term = path.observation[:, -len(force) :] @ loads * terms(point)
    by_point = jax.jacfwd(model.dynamics.measure)(point, force)
    return jnp.concatenate([by_term, by_point[:, first_unknown:]], axis=1), next_state


class Whitened(NamedTuple):
    """Columns: innovation, terms, unknowns, offsets, input noise, initial state."""

    grams: Float[Any, "part column column"]
    innovations: Float[Any, "sample sensor"]
    misfit: Float[Any, ""]


def run_whiten(
    dynamics: Dynamics,
    parameters: Parameters,
    usable: Bool[Array, " term"],
    noise: Noise,
    belief: Belief,
    block: Block,
    path: Linearisation,
    parts: int = PARTS,
) -> tuple[Belief, Whitened]:
    """The regression of a block. The belief's mean has one column per column of `Whitened`.

    There, the terms stay in the order in which their basis evaluates them.
    """
    size, sensors = path.predicted.shape[1], block.values.shape[1]

    def run() -> tuple[Belief, tuple[Array, Array]]:
        weighted = dynamics.weighted(parameters.coefficients)

        def step(belief: Belief, sample: tuple[Any, ...]) -> tuple[Belief, tuple[Array, Array]]:
            row, path = sample
            model = _Step(weighted, parameters, noise.input, row)
            by_sensor, by_state = _sensitivities(dynamics, usable, model, path)
            targets = [
                path.innovation[:, None],
                by_sensor,
                jnp.eye(sensors),
                path.observation_shrink,
            ]
            drives = [
                jnp.zeros((size, 1)),
                by_state,
                jnp.zeros((size, sensors)),
                path.transition_shrink,
            ]
            belief, white, misfit = _frozen_step(
                noise,
                belief,
                row,
                path,
                jnp.concatenate([*targets, jnp.zeros((sensors, size))], axis=1),
                -jnp.concatenate([*drives, jnp.zeros((size, size))], axis=1),
            )
            return belief, (white, misfit)

        return jax.lax.scan(step, belief, (block, path))

    belief, (white, misfits) = fused(run)()
    rows = white.reshape(parts, -1, white.shape[-1])
    grams = jnp.einsum("prc,prd->pcd", rows, rows, precision="highest")
    # Terms were evaluated in groups; put them back in the library's order.
    rest = jnp.arange(1 + len(usable), white.shape[-1])
    order = jnp.concatenate([jnp.zeros(1, int), 1 + jnp.argsort(dynamics.terms.order), rest])
    return belief, Whitened(grams[:, order][:, :, order], white[..., 0], misfits.sum())


whiten = kernel(run_whiten)
