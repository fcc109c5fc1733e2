"""A system's rates and sensors together with their slopes, as a filter needs them at each step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._terms.basis import Basis
from .._terms.combination import Combination
from .system import System


class Motion(NamedTuple):
    """The highest derivatives, and their slopes."""

    highest: Float[Array, " equation"]
    by_point: Float[Array, "equation variable"]
    by_force: Float[Array, "equation equation"]  # 0 along a contact that sticks


class Tangents(eqx.Module):
    system: System  # weighted
    forces: Combination
    sensors: Combination

    @classmethod
    def of(cls, plain: System, coefficients: Float[ArrayLike, " candidate"]) -> "Tangents":
        system = plain.weighted(coefficients)
        forces = _each(system.nominal) + Combination.of(plain.terms, system.loads)
        if (shifts := system.shifts) and shifts.linear:
            origin = jnp.zeros(forces.slopes.shape[1])
            forces += Combination(shifts.force(origin), jax.jacfwd(shifts.force)(origin), ())
        elif shifts:
            forces += _each(shifts.at_values(), (shifts.values != 0).any())
        flaws = Combination.of(system.flaws, system.readings[:, system.flaws.order])
        return cls(system, forces, _each(system.sensors) + flaws)

    def motion(self, point: Float[Array, " variable"], force: Any) -> Motion:
        total, slopes = self.forces.linearised(point)
        system, total = self.system, total + force
        if system.responds_linearly:
            mobility = system.mobility(point)
            return Motion(mobility @ total, mobility @ slopes, mobility)

        def twice(point: Array, total: Array) -> tuple[Array, Array]:
            highest = system.accelerated(point, total)
            return highest, highest

        (direct, by_force), highest = jax.jacfwd(twice, (0, 1), has_aux=True)(point, total)
        return Motion(highest, direct + by_force @ slopes, by_force)

    def measure(
        self, point: Float[Array, " variable"], force: Any
    ) -> tuple[Array, Array, Array, Array]:
        """`System.sensed`; and the sensors' values, and their slopes in the point and the force."""
        motion = self.motion(point, force) if self.system.feedthrough else None
        sensed = jnp.concatenate([point, jnp.zeros_like(force) if motion is None else motion[0]])
        values, slopes = self.sensors.linearised(sensed)
        by_point, by_highest = jnp.split(slopes, [len(point)], axis=1)
        if motion is None:
            return sensed, values, by_point, jnp.zeros_like(by_highest)
        return sensed, values, by_point + by_highest @ motion.by_point, by_highest @ motion.by_force


def _each(basis: Basis, weight: Any = 1.0) -> Combination:
    """The expressions themselves, in the order in which they were given."""
    return Combination.of(basis, weight * jnp.eye(len(basis.order))[:, basis.order])
