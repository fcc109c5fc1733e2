"""`vmap` with the mapped axis kept last, where a processor takes several numbers at once.

JAX moves that axis to the front, which leaves loops over a handful of states innermost. Here a
value either is the same in all lanes, or has them as one more axis.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Array

_CALLS = ("jit", "custom_jvp_call")
_ENTRYWISE = {"add", "add_any", "sub", "mul", "div", "pow", "max", "min", "and", "or"}
_ENTRYWISE |= {"eq", "ne", "lt", "le", "gt", "ge", "select_n", "clamp"}


def in_lanes(function: Callable[..., Any], *own: Any) -> Any:
    """`function(*own)` for each entry of a last axis of `own`, which the results get too."""
    leaves = jax.tree.leaves(own)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), own)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    lanes = _Lanes(leaves[0].shape[-1])
    results = map(lanes.spread, lanes.run(traced, *leaves), traced.out_avals)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def sine(angle: Array, quarters: int) -> Array:
    """Of the angle plus quarter turns, to its own rounding. XLA's calls libm for each number."""
    halves = jnp.rint(angle / math.pi + quarters / 2)
    rest = jnp.clip(angle - (halves - quarters / 2) * math.pi, -2.0, 2.0)
    square, series = rest * rest, 0.0
    for power in range(21, 0, -2):  # at a quarter turn, the next term is 1e-18
        series = 1 / math.factorial(power) - square * series
    return jnp.where(jnp.floor(halves / 2) * 2 == halves, rest, -rest) * series


def _differs(array: Any, kind: Any) -> bool:
    """Whether it has lanes. `kind` has the shape of one."""
    return np.ndim(array) > kind.ndim


def _body(equation: Any) -> ClosedJaxpr:
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def _reached(traced: ClosedJaxpr, differ: Sequence[bool]) -> list[bool]:
    """The results that may differ between lanes, if these arguments do."""
    known = dict(zip(traced.jaxpr.invars, differ, strict=True))

    def read(atom: Any) -> bool:
        return not isinstance(atom, Literal) and known.get(atom, False)

    for equation in traced.jaxpr.eqns:
        given = [*map(read, equation.invars)]
        results = [any(given)] * len(equation.outvars)
        if equation.primitive.name in _CALLS:
            results = _reached(_body(equation), given)
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, traced.jaxpr.outvars)]


def _carried(body: ClosedJaxpr, differ: list[bool], carry: slice) -> list[bool]:
    """The parts of a loop's state that come to differ."""
    while True:
        after = [a or b for a, b in zip(differ[carry], _reached(body, differ), strict=False)]
        if after == differ[carry]:
            return after
        differ = [*differ[: carry.start], *after, *differ[carry.stop :]]


@dataclass(frozen=True)
class _Lanes:
    count: int

    def spread(self, array: Any, kind: Any, wanted: bool = True) -> Any:
        if _differs(array, kind):
            return array
        array, shape = jnp.asarray(array, kind.dtype), (*kind.shape, self.count)
        return lax.broadcast_in_dim(array, shape, range(kind.ndim)) if wanted else array

    def run(self, traced: ClosedJaxpr, *arguments: Any) -> list[Any]:
        names = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
        values = dict(zip(names, [*traced.consts, *arguments], strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in traced.jaxpr.eqns:
            results = self.equation(equation, [*map(read, equation.invars)])
            results = results if equation.primitive.multiple_results else [results]
            values.update(zip(equation.outvars, results, strict=True))
        return [*map(read, traced.jaxpr.outvars)]

    def equation(self, equation: Any, arrays: list[Any]) -> Any:
        name, given = equation.primitive.name, equation.params
        bind = functools.partial(equation.primitive.bind, **given)
        kinds = [each.aval for each in equation.invars]
        differ = [*map(_differs, arrays, kinds)]
        if name in _CALLS:
            return self.run(_body(equation), *arrays)
        if not any(differ):
            return bind(*arrays)
        shape = equation.outvars[0].aval.shape
        match name:
            case "scan":
                return self.scan(arrays, differ, given)
            case "while":
                return self.repeat(arrays, differ, given)
            case "cond" if not differ[0]:
                ways = [functools.partial(self.branch, each) for each in given["branches"]]
                return lax.switch(arrays[0], ways, *arrays[1:])
            case "dot_general":
                return _product(arrays, differ, given["dimension_numbers"])
            case "broadcast_in_dim":
                axes = *given["broadcast_dimensions"], len(shape)
                return lax.broadcast_in_dim(arrays[0], (*shape, self.count), axes)
            case "reshape" if given["dimensions"] is None:
                return arrays[0].reshape(*shape, self.count)
            case "transpose":
                return arrays[0].transpose(*given["permutation"], len(shape))
            case "sin" | "cos":
                return sine(arrays[0], int(name == "cos"))
            case "concatenate" | "stack":
                return bind(*map(self.spread, arrays, kinds))
            case _ if name in _ENTRYWISE:
                whole = (*shape, self.count)
                return bind(*(jnp.broadcast_to(a, whole) for a in map(self.spread, arrays, kinds)))
        return jax.vmap(bind, [-1 if each else None for each in differ], -1)(*arrays)

    def branch(self, traced: ClosedJaxpr, *arguments: Any) -> list[Any]:
        return [*map(self.spread, self.run(traced, *arguments), traced.out_avals)]

    def scan(self, arrays: list[Any], differ: list[bool], given: dict[str, Any]) -> list[Any]:
        body, fixed = given["jaxpr"], given["num_consts"]
        carry = slice(fixed, fixed + given["num_carry"])
        laned = _carried(body, differ, carry)

        def step(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.run(body, *arrays[:fixed], *state, *row)
            return [*map(self.spread, results, body.out_avals, laned)], results[len(state) :]

        first = [*map(self.spread, arrays[carry], body.out_avals, laned)]
        last, rows = lax.scan(step, first, arrays[carry.stop :], given["length"], given["reverse"])
        return [*last, *rows]

    def repeat(self, arrays: list[Any], differ: list[bool], given: dict[str, Any]) -> list[Any]:
        """A lane that has ended stays as it is until all have."""
        test, body, asked = given["cond_jaxpr"], given["body_jaxpr"], given["cond_nconsts"]
        edge = asked + given["body_nconsts"]
        laned = _carried(body, differ[asked:], slice(edge - asked, len(arrays)))
        (uneven,) = _reached(test, [*differ[:asked], *laned])
        laned = [each or uneven for each in laned]

        def going(state: list[Any]) -> Any:
            return self.run(test, *arrays[:asked], *state)[0]

        def step(state: list[Any]) -> list[Any]:
            results = self.run(body, *arrays[asked:edge], *state)
            new = [*map(self.spread, results, body.out_avals, laned)]
            if not uneven:
                return new
            on = going(state)
            pairs = zip(new, state, strict=True)
            return [lax.select(jnp.broadcast_to(on, old.shape), own, old) for own, old in pairs]

        first = [*map(self.spread, arrays[edge:], body.out_avals, laned)]
        return lax.while_loop(lambda state: jnp.any(going(state)), step, first)


def _product(arrays: Sequence[Any], differ: Sequence[bool], numbers: Any) -> Any:
    """As a sum of products of entries, each a vector over the lanes."""
    factors, (summed, batch) = [], numbers
    for array, laned, last, first in zip(arrays, differ, summed, batch, strict=True):
        array = array if laned else jnp.asarray(array)[..., None]
        array = jnp.moveaxis(array, (*last, *first), range(len(last) + len(first)))
        length = math.prod(array.shape[: len(last)])
        factors.append(array.reshape(length, *array.shape[len(last) :]))
    (left, right), edge = factors, 1 + len(batch[0])
    left, right = (
        lax.expand_dims(left, range(left.ndim - 1, left.ndim + right.ndim - 2 - edge)),
        lax.expand_dims(right, range(edge, left.ndim - 1)),
    )
    return lax.reduce_sum(lax.mul(*jnp.broadcast_arrays(left, right)), [0])
