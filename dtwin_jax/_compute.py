"""How compiled code is entered: in double precision, and with tight loops fused on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._precision import double_precision as double_precision

P = ParamSpec("P")
R = TypeVar("R")

# XLA documents neither. The attributes are those that it puts on small loops itself, and the option
# keeps matrix products from a library that a fused function cannot call.
_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}
_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}


class Kernel:
    """`jax.jit` for an outermost function that uses `fused`; inside another, call `inner`."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._jit = functools.partial(jax.jit, function, **options)
        self.inner = self._jit()

    @functools.cached_property
    def outer(self) -> Any:
        # Not at import, where asking for the backend would start it before the user has set it up.
        return self._jit(compiler_options=_OPTIONS) if can_fuse() else self.inner

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.outer(*args, **kwargs)


kernel = Kernel  # as a decorator


def fused(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a loop of tiny operations as one native function. Use inside a `kernel`.

    XLA's CPU runtime otherwise dispatches every operation of every iteration separately, which
    is 5 to 20 times slower for a Kalman filter or a Gibbs sweep. Elsewhere, and where fusing
    fails, it is plain JAX. The function must not sort, scatter or call LAPACK, and a derivative
    must be taken inside it.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        bound = functools.partial(function, *args, **kwargs)
        return _as_one_call(bound) if can_fuse() else bound()

    return call


def inverse(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """And the determinant's sign, by Gauss-Jordan elimination: a fused loop cannot call LAPACK."""
    size, sign = len(matrix), jnp.ones(())
    table = jnp.concatenate([matrix, jnp.eye(size)], axis=1)
    for column in range(size):
        here = (np.arange(size) == column)[:, None]
        sizes = jnp.where(np.arange(size) >= column, jnp.abs(table[:, column]), -1.0)
        best = (jnp.arange(size) == jnp.argmax(sizes))[:, None]
        pivot = jnp.where(best, table, 0.0).sum(axis=0)
        sign *= jnp.sign(pivot[column]) * jnp.where(best[column, 0], 1.0, -1.0)
        table = jnp.where(best, table[column], table)
        pivot = pivot / pivot[column]
        table = jnp.where(here, pivot, table - jnp.outer(table[:, column], pivot))
    return table[:, size:], sign


@functools.cache
def can_fuse() -> bool:
    """Whether the backend is a CPU whose XLA compiles a small fused loop, and gets it right."""

    def power(matrix: jax.Array) -> jax.Array:
        return _as_one_call(lambda: jax.lax.fori_loop(0, 3, lambda _, m: m @ matrix, matrix))

    if jax.default_backend() != "cpu":
        return False
    try:
        matrix = np.tri(32, dtype=np.float32)
        result = jax.jit(power).lower(matrix).compile(dict(_OPTIONS))(matrix)
    except Exception:  # an undocumented feature may fail in any way
        return False
    return np.array_equal(result, np.linalg.matrix_power(matrix, 4))


def _as_one_call(function: Callable[[], R]) -> R:
    from jax.experimental.xla_metadata import set_xla_metadata

    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    live = [isinstance(each, jax.core.Tracer) for each in traced.consts]

    def plain(*arrays: jax.Array) -> list[jax.Array]:
        given = iter(arrays)
        constants = [
            (next(given) if each.size else jnp.zeros(each.shape, each.dtype)) if passed else each
            for each, passed in zip(traced.consts, live, strict=True)
        ]
        return jax.core.eval_jaxpr(traced.jaxpr, constants)

    def marked(*arrays: jax.Array) -> list[jax.Array]:
        # XLA aborts the process if it optimises away every use of an argument.
        outputs = jax.jit(lambda *used: (plain(*used), sum(map(_first, used))))(*arrays)
        return jax.lax.optimization_barrier(set_xla_metadata(outputs, **_ATTRIBUTES))[0]

    arrays = [c for c, passed in zip(traced.consts, live, strict=True) if passed and c.size]
    results = jax.lax.platform_dependent(*arrays, cpu=marked, default=plain)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _first(array: jax.Array) -> jax.Array:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return (jax.random.key_data(array) if is_key else array).ravel()[0].astype(float)
