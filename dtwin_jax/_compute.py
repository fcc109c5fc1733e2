"""How compiled code is entered: in double precision, and with tight loops fused."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

P = ParamSpec("P")
R = TypeVar("R")


def double_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run an entry point in float64 without changing the caller's JAX settings."""

    @functools.wraps(function)
    def entered(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return entered


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for an outermost function that multiplies matrices inside `fused`.

    XLA would hand those products to a library that a fused function cannot call.
    """
    no_library = {"xla_cpu_experimental_ynn_fusion_type": ""}
    return jax.jit(function, compiler_options=no_library, **options)


def fused(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a loop of tiny operations as one native function. Use inside `jit`.

    XLA's CPU runtime otherwise dispatches every operation of every iteration separately, which
    is 5 to 20 times slower for a Kalman filter or a Gibbs sweep. The attributes are those that
    XLA puts on small loops itself; other backends ignore them. Compile with `kernel`. The
    function must not sort, scatter or call LAPACK, and a derivative must be taken inside it.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        live = [isinstance(each, jax.core.Tracer) for each in traced.consts]

        def body(arrays: list[jax.Array]) -> tuple[list[jax.Array], Any]:
            given = iter(arrays)
            constants = [
                (next(given) if each.size else jnp.zeros(each.shape, each.dtype))
                if passed
                else each
                for each, passed in zip(traced.consts, live, strict=True)
            ]
            # XLA aborts the process if it optimises away every use of an argument.
            witness = sum(_first(array) for array in arrays)
            return jax.core.eval_jaxpr(traced.jaxpr, constants), witness

        arrays = [c for c, passed in zip(traced.consts, live, strict=True) if passed and c.size]
        outputs = set_xla_metadata(
            jax.jit(body)(arrays), xla_cpu_small_call="true", inlineable="false"
        )
        results, _ = jax.lax.optimization_barrier(outputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _first(array: jax.Array) -> jax.Array:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return (jax.random.key_data(array) if is_key else array).ravel()[0].astype(float)
