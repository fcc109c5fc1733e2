"""The largest margin along simulated paths, between the samples as well as at them."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int

from .._compute import fused, kernel
from .._errors import InputError
from .._forecast.solver import Draw, Interval, Simulator
from .._inputs import polynomial_at
from .._kalman.arrays import Belief
from .._steppers import substeps_for
from .._system import point_of
from .._terms import Basis
from .loads import MAX_SAMPLES, Loading

BATCH = 20  # paths in one call, so that another number of samples compiles nothing
_HUGE = 1e100


class Passage(eqx.Module):
    """A path as a function of standard normals: the start's, the load's, then the force's."""

    simulator: Simulator
    margin: Basis
    loading: Loading
    start: Float[np.ndarray, " state"]
    start_root: Float[np.ndarray, "state uncertain"]
    samples: Int[np.ndarray, " step"]  # the sample that each solver step follows
    indices: Int[np.ndarray, " step"]  # its number within that interval
    substeps: Int[np.ndarray, " sample"]
    rough: bool = eqx.field(static=True)  # white noise drives the margin directly

    @classmethod
    def of(
        cls,
        simulator: Simulator,
        margin: Any,
        variables: Sequence[str],
        loading: Loading,
        start: Belief,
        longest_step: float,
    ) -> "Passage":
        substeps = substeps_for(np.diff(loading.time), longest_step)
        if substeps.sum() > MAX_SAMPLES:
            raise InputError(
                f"A path would take {substeps.sum():.2g} steps of {longest_step:.2g} s; the limit "
                f"is {MAX_SAMPLES:.0e}. Check the unit of time, or shorten the horizon."
            )
        substeps = substeps.astype(int)
        samples = np.repeat(np.arange(len(substeps)), substeps)
        indices = np.arange(len(samples)) - (np.cumsum(substeps) - substeps)[samples]
        spread = np.sqrt(np.abs(np.diag(start.covariance)))
        scale = np.where(spread > 0, spread, 1.0)
        sizes, directions = np.linalg.eigh(start.covariance / np.outer(scale, scale))
        root = spread[:, None] * directions[:, sizes > 0] * np.sqrt(sizes[sizes > 0])
        system = simulator.system
        driven = {variables[row] for row in np.cumsum(system.orders)}
        rough = bool(system.diffusion.present and driven & {v.name for v in margin.free_symbols})
        basis = Basis.of([margin], variables)
        return cls(simulator, basis, loading, start.mean, root, samples, indices, substeps, rough)

    @property
    def per_step(self) -> int:
        """Normals: two for each equation's force, and one for the peak of a rough margin."""
        system = self.simulator.system
        return 2 * len(system.orders) * system.diffusion.present + self.rough

    @property
    def dimension(self) -> int:
        return self.start_root.shape[1] + self.loading.dimension + len(self.samples) * self.per_step

    def path(self, draw: Draw, state: Array, inputs: Array, forces: Array) -> Array:
        """The largest margin, or infinity if the path diverges."""
        equations, time = len(self.simulator.system.orders), self.loading.time

        def step(carry: tuple[Array, Array], row: tuple[Any, ...]) -> tuple[Any, None]:
            (state, peak), (sample, index, normals) = carry, row
            span, count = time[sample + 1] - time[sample], self.substeps[sample]
            interval, width = Interval(time[sample], span, count, inputs[sample]), span / count

            def variables(share: Array, state: Array) -> Array:
                fraction = (index + share) / count
                now = interval.time + fraction * span
                return point_of(now, state, polynomial_at(interval.inputs, fraction))

            def margin(share: Array, state: Array) -> Array:
                return self.margin(variables(share, state))[0]

            def with_slope(share: Array, state: Array) -> tuple[Array, Array]:
                point = jnp.concatenate([variables(share, state), draw.unknowns])
                change = width * self.simulator.drift(draw, state)(point)
                return jax.jvp(margin, (share, state), (jnp.ones(()), change))

            noise = normals[: 2 * equations] if self.per_step else jnp.zeros(2 * equations)
            moved = self.simulator.substep(draw, state, interval, index, noise.reshape(2, -1))
            first, rise = with_slope(jnp.zeros(()), state)
            last, fall = with_slope(jnp.ones(()), moved)
            peak = jnp.fmax(jnp.fmax(peak, _crest(first, last, rise, fall)), jnp.fmax(first, last))
            if self.rough:
                # The maximum of the Brownian bridge between the two ends, drawn from its law.
                point = jnp.concatenate([variables(jnp.zeros(()), state), draw.unknowns])
                loading = self.simulator.system.loading(point, draw.diffusion)
                push = jax.grad(margin, 1)(jnp.zeros(()), state) @ loading
                reach = (last - first) ** 2 - 2 * width * (push @ push) * normals[-1]
                peak = jnp.fmax(peak, (first + last + jnp.sqrt(reach)) / 2)
            return (moved, jnp.where((jnp.abs(moved) < _HUGE).all(), peak, jnp.inf)), None

        rows = (self.samples, self.indices, forces)
        return jax.lax.scan(step, (state, jnp.full((), -jnp.inf)), rows)[0][1]


def _crest(first: Array, last: Array, rise: Array, fall: Array) -> Array:
    """The cubic with these values and slopes at its ends, where the slope passes through 0."""
    turns = (rise > 0) & (fall < 0)
    at = jnp.where(turns, rise / (rise - fall), 0.0)
    gain = last - first
    return first + at * (rise + at * (3 * gain - 2 * rise - fall + at * (rise + fall - 2 * gain)))


@kernel
def largest_margins(
    passage: Passage, draws: Draw, normals: Float[Array, "path dimension"]
) -> Float[Array, " path"]:
    edges = np.cumsum([passage.start_root.shape[1], passage.loading.dimension])
    start, load, forces = jnp.split(normals.astype(float), edges, axis=1)
    forces = forces.reshape(len(normals), len(passage.samples), passage.per_step)
    if passage.rough:
        forces = forces.at[..., -1].set(log_ndtr(forces[..., -1]))
    states = start @ passage.start_root.T + passage.start[None]
    inputs = jax.vmap(passage.loading.polynomials)(load)
    return fused(jax.vmap(passage.path))(draws, states, inputs, forces)
