"""Matrix products in the forms that XLA vectorises inside a fused loop.

There it calls no library. Its own code is fast for `a @ b` with a short inner dimension, and 5 to
10 times slower for a long one or a transposed factor, which is what `jvp` and `vmap` produce.
"""

import functools
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, primitives
from jaxtyping import Array

# These would undo the work: one moves a transpose into the product, the other cuts up long sums.
HARMFUL_PASSES = "transpose-folding,tree_reduction_rewriter"
_LONG = 32  # four vectors of eight numbers; a shorter sum is mostly the adding up of its lanes
_WIDE = 16  # columns, along which a product is vectorised however long its sums are
_UNROLLED = 40
# Each row of a product reads the whole right factor. One that overflows the first cache, of this
# many numbers, is taken in strips.
_CACHED, _STRIP = 4096, 64


def with_fast_products(traced: ClosedJaxpr) -> ClosedJaxpr:
    return traced.replace(jaxpr=_in_body(traced.jaxpr))


def _in_body(body: Jaxpr) -> Jaxpr:
    return body.replace(eqns=[_rewritten(equation) for equation in body.eqns])


def _rewritten(equation: Any) -> Any:
    if equation.primitive is not primitives.dot_general_p:
        return equation.replace(params={k: _within(each) for k, each in equation.params.items()})
    (left, right), batch = equation.params["dimension_numbers"]
    factors = tuple(each.aval for each in equation.invars)
    if batch[0] or len(left) != 1 or any(each.ndim != 2 for each in factors):
        return equation
    if any(each.dtype != equation.outvars[0].aval.dtype for each in factors):
        return equation
    (call,) = jax.make_jaxpr(functools.partial(_product, left[0], right[0]))(*factors).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _within(setting: Any) -> Any:
    if type(setting) is tuple:
        return tuple(map(_within, setting))
    if isinstance(setting, Jaxpr):
        return _in_body(setting)
    return with_fast_products(setting) if isinstance(setting, ClosedJaxpr) else setting


@functools.partial(jax.jit, static_argnums=(0, 1))
def _product(left_axis: int, right_axis: int, left: Array, right: Array) -> Array:
    left, right = jnp.moveaxis(left, left_axis, 1), jnp.moveaxis(right, right_axis, 0)
    if len(right) >= _LONG and right.shape[1] < _WIDE:
        return (left[:, None] * right.T[None]).sum(axis=2)
    if right.size <= _CACHED or len(left) == 1 or right.shape[1] < 2 * _STRIP:
        return _in_short_sums(left, right)

    def strip(number: Array, whole: Array) -> Array:
        """The last is moved back to fit."""
        own = _in_short_sums(left, jax.lax.dynamic_slice_in_dim(right, number * _STRIP, _STRIP, 1))
        return jax.lax.dynamic_update_slice_in_dim(whole, own, number * _STRIP, 1)

    blank = jnp.zeros((len(left), right.shape[1]), right.dtype)
    return jax.lax.fori_loop(0, -(-right.shape[1] // _STRIP), strip, blank)


def _in_short_sums(left: Array, right: Array) -> Array:
    """XLA vectorises along the columns only a sum that is short enough to unroll."""
    edges = np.linspace(0, len(right), max(-(-len(right) // _UNROLLED), 1) + 1).astype(int)
    return functools.reduce(jnp.add, (left[:, a:b] @ right[a:b] for a, b in pairwise(edges)))
