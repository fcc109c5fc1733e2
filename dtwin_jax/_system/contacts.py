"""Dry friction that sticks.

Where a force is a multiple of sign(v) that resists, the sign takes any value from -1 to 1 while v
is 0: the one that holds the contact still. What speed is left dies away within the time `hold`, so
fixed steps of that length neither chatter nor creep, and their Jacobians have the jump at each
reversal.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import sympy
from jaxtyping import Array, Float

from .._candidates import Term
from .._model import Layout, Physics
from .._terms import affine_form

_SWEEPS = 2  # in the second, each contact knows which of the others hold


def slip_of(expression: Any, layout: Layout) -> tuple[float, tuple[float, ...]] | None:
    """For a multiple of sign(v): the multiple, and v's weights on the states, the first 1."""
    factor, shape = expression.as_coeff_Mul()
    form = dict(affine_form(shape.args[0]) or ()) if shape.func is sympy.sign else {}
    speeds = {layout.chains[x][1] for x, order in layout.orders.items() if order == 2}
    if not form or not form.keys() <= speeds:
        return None
    weights = np.array([form.get(name, 0.0) for name in layout.states])
    first = weights[np.flatnonzero(weights)[0]]
    return float(factor * np.sign(first)), tuple(weights / first)


def nominal_slips(physics: Physics) -> Iterator[tuple[int, float, tuple[float, ...]]]:
    """Each with the row of its equation."""
    for row, force in enumerate(physics.forces):
        for summand in sympy.Add.make_args(force):
            if slip := slip_of(summand, physics.layout):
                yield row, *slip


class Contacts(eqx.Module):
    speeds: Float[np.ndarray, "contact state"]
    loads: Float[Any, "equation contact"]  # what multiplies each sign
    owners: Float[np.ndarray, "term contact"]
    hold: Float[Any, ""]

    @classmethod
    def of(cls, physics: Physics, terms: Sequence[Term], hold: float) -> "Contacts | None":
        layout, nominal = physics.layout, [*nominal_slips(physics)]
        own = [(k, *slip) for k, t in enumerate(terms) if (slip := slip_of(t.expression, layout))]
        speeds = list(dict.fromkeys(weights for _, _, weights in (*nominal, *own)))
        if not speeds:
            return None
        loads, owners = (
            np.zeros((rows, len(speeds))) for rows in (len(physics.forces), len(terms))
        )
        for table, entries in ((loads, nominal), (owners, own)):
            for row, factor, weights in entries:
                table[row, speeds.index(weights)] += factor
        return cls(np.array(speeds), loads, owners, np.float64(hold))

    def weighted(self, loads: Float[Any, "equation term"]) -> "Contacts":
        return eqx.tree_at(lambda each: each.loads, self, self.loads + loads @ self.owners)

    def held(self, state: Array, response: Any, total: Array) -> Float[Array, " equation"]:
        """The `total` force, which has plain signs, once the contacts stick.

        `response` takes forces to the rates of the states.
        """
        speed, felt = self.speeds @ state, self.speeds @ response
        grip = -(felt * self.loads.T).sum(axis=1)
        resists, plain = grip > 0, jnp.sign(speed)
        grip, signs = jnp.where(resists, grip, 1.0), plain
        for _ in range(1 if len(speed) == 1 else _SWEEPS):
            pull = felt @ (total + self.loads @ (signs - plain)) / grip + signs
            excess = jnp.maximum(jnp.abs(pull), 1.0)
            # Where it slides through, the turn is centred on the reversal, so that it is not early.
            sticking = jnp.clip((speed / (self.hold * grip) + pull / excess**2) / excess, -1, 1)
            signs = jnp.where(resists, sticking, plain)
        return total + self.loads @ (signs - plain)
