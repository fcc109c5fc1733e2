"""Drift, noise loading and observation, as arrays and pure functions for use inside `jit`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import sympy
from jaxtyping import Array, ArrayLike, Float

from .._candidates import Candidate, Flaw, Parameter, Term, Unknown
from .._candidates.gains import GAIN
from .._compute import inverse
from .._model import Model, physics_of
from .._terms import Basis
from .contacts import Contacts
from .diffusion import Diffusion, DiffusionTerm
from .shifts import Shifts


def point_of(time: Any, state: Any, inputs: Any, unknowns: Any = ()) -> Float[Array, " variable"]:
    """The variables of a system, in the order of its layout, and then the unknowns."""
    parts = (time, state, inputs, unknowns)
    return jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in parts])


class System(eqx.Module):
    """mass × highest derivatives = nominal forces + loads × terms + extra force, and
    sensor values = sensors + readings × flaws.

    Coefficients are those of the terms, then those of the flaws.
    """

    nominal: Basis
    terms: Basis
    loads: Float[np.ndarray, "equation term"]
    mass: Basis | None  # None when it is constant
    inverse_mass: Float[np.ndarray, "equation equation"]
    sensors: Basis
    flaws: Basis
    readings: Float[np.ndarray, "sensor flaw"]
    gains: Float[np.ndarray, " flaw"]  # 1 for those that are gains
    diffusion: Diffusion
    shifts: Shifts | None  # of the terms that are parameters, which are 0 in `terms`
    contacts: Contacts | None
    orders: tuple[int, ...] = eqx.field(static=True)
    feedthrough: bool = eqx.field(static=True)  # some sensor feels the forces directly

    @classmethod
    def of(
        cls,
        model: Model,
        candidates: Sequence[Candidate] = (),
        unknowns: Sequence[Unknown] = (),
        sensors: Mapping[str, Any] | None = None,
        diffusion: Sequence[DiffusionTerm] = (),
        hold: float = 0.0,
    ) -> "System":
        """An unknown that has a parameter's name takes its place in the masses and forces.

        With a `hold`, dry friction sticks within that time. No step may be longer.
        """
        physics, sensors, free = physics_of(model), sensors or {}, [u.name for u in unknowns]
        layout = physics.layout
        mass, forces = physics.separated(free) if free else (physics.mass, physics.forces)
        variables = [*layout.variables, *free]
        terms = [each for each in candidates if isinstance(each, Term)]
        flaws = [each for each in candidates if isinstance(each, Flaw)]
        entries = [entry for row in mass for entry in row]
        varies = any(entry.free_symbols for entry in entries)
        shapes = [sympy.S.Zero if isinstance(t, Parameter) else t.expression for t in terms]
        errors = [flaw.expression for flaw in flaws]
        measured = {v.name for each in (*sensors.values(), *errors) for v in each.free_symbols}
        return cls(
            nominal=Basis.of(forces, variables),
            terms=Basis.of(shapes, variables),
            loads=load_matrix(terms, layout.coordinates),
            mass=Basis.of(entries, variables) if varies else None,
            inverse_mass=np.eye(len(mass)) if varies else np.linalg.inv(np.array(mass, float)),
            sensors=Basis.of(list(sensors.values()), [*variables, *layout.highest]),
            flaws=Basis.of(errors, [*variables, *layout.highest]),
            readings=load_matrix(flaws, list(sensors)),
            gains=np.array([flaw.kind == GAIN for flaw in flaws], float),
            diffusion=Diffusion.of(diffusion, layout, variables),
            shifts=Shifts.of(physics, terms, free),
            contacts=Contacts.of(physics, terms, hold) if hold else None,
            orders=tuple(layout.orders.values()),
            feedthrough=bool(measured & {*layout.highest, *layout.inputs}),
        )

    @property
    def size(self) -> int:
        return sum(self.orders)

    @property
    def placement(self) -> Float[np.ndarray, "state equation"]:
        """Puts each highest derivative in the row of the state that it is the rate of."""
        return np.eye(self.size)[:, np.cumsum(self.orders) - 1]

    @property
    def chain(self) -> Float[np.ndarray, "state state"]:
        """The rates that are themselves states."""
        return np.eye(self.size, k=1) * (1 - self.placement.sum(axis=1, keepdims=True))

    def weighted(self, coefficients: Float[ArrayLike, " candidate"]) -> "System":
        """With the coefficients folded in, ready for `rate` and `measure`."""
        of_terms, of_flaws = jnp.split(jnp.asarray(coefficients), [self.loads.shape[1]])
        loads, shifts, mobility = self.loads * of_terms[None], self.shifts, self.inverse_mass
        if shifts:
            shifts = dataclasses.replace(shifts, values=shifts.owners @ of_terms)
            if shifts.steady:
                mobility = shifts.mobility(mobility, jnp.zeros(self.terms.weights.shape[1]))
        return dataclasses.replace(
            self,
            terms=self.terms.only(of_terms != 0),
            loads=loads[:, self.terms.order],
            readings=self.readings * of_flaws[None],
            inverse_mass=mobility,
            shifts=shifts,
            contacts=self.contacts and self.contacts.weighted(loads),
        )

    def mobility(self, point: Float[Array, " variable"]) -> Float[Array, "equation equation"]:
        """The inverse of the mass matrix."""
        mobility = jnp.asarray(self.inverse_mass)
        if self.mass is not None:
            mobility = inverse(self.mass.in_order(point).reshape(mobility.shape))[0]
        if self.shifts and not self.shifts.steady:
            mobility = self.shifts.mobility(mobility, point)
        return mobility

    def highest(self, point: Float[Array, " variable"], force: Any) -> Float[Array, " equation"]:
        total = self.nominal.in_order(point) + self.loads @ self.terms(point) + force
        return self.accelerated(point, total + self.shifts.force(point) if self.shifts else total)

    def accelerated(self, point: Array, total: Array) -> Float[Array, " equation"]:
        """The highest derivatives that the `total` force gives."""
        mobility = self.mobility(point)
        if self.contacts:
            total = self.contacts.held(point[1 : 1 + self.size], self.placement @ mobility, total)
        return mobility @ total

    @property
    def responds_linearly(self) -> bool:
        """Whether `accelerated` is one constant matrix."""
        return not (self.mass or self.contacts) and (not self.shifts or self.shifts.steady)

    def rate(self, point: Float[Array, " variable"], force: Any = 0.0) -> Float[Array, " state"]:
        """The derivative of the state."""
        return jnp.matmul(self.chain, point[1 : 1 + self.size]) + self.placement @ self.highest(
            point, force
        )

    def loading(
        self, point: Float[Array, " variable"], diffusion: Float[Array, " diffusion"]
    ) -> Float[Array, "state equation"]:
        """How independent white noises enter the state."""
        root = self.diffusion.root(diffusion, point, len(self.orders))
        return jnp.matmul(self.placement, self.mobility(point) @ root)

    def sensed(self, point: Float[Array, " variable"], force: Any) -> Float[Array, " sensed"]:
        """What sensors and flaws are expressions of."""
        highest = self.highest(point, force) if self.feedthrough else jnp.zeros(len(self.orders))
        return jnp.concatenate([point, highest])

    def measure(self, point: Float[Array, " variable"], force: Any) -> Float[Array, " sensor"]:
        sensed = self.sensed(point, force)
        return self.sensors.in_order(sensed) + self.readings @ self.flaws.in_order(sensed)


def load_matrix(
    candidates: Sequence[Candidate], names: Sequence[str]
) -> Float[np.ndarray, "name candidate"]:
    rows = {name: row for row, name in enumerate(names)}
    matrix = np.zeros((len(rows), len(candidates)))
    for column, candidate in enumerate(candidates):
        for name, weight in candidate.loads:
            matrix[rows[name], column] = weight
    return matrix
