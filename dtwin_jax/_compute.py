"""How code is compiled: as kernels, whose tight loops are fused on a CPU."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import _cache
from ._devices import device
from ._precision import double_precision as double_precision
from ._products import HARMFUL_PASSES, with_fast_products

P = ParamSpec("P")
R = TypeVar("R")

# XLA documents neither. The attributes are those that it puts on small loops itself, and the first
# option keeps matrix products from a library that a fused function cannot call.
_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}
_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": HARMFUL_PASSES,
}
_LIGHT = {"xla_backend_optimization_level": 1}


class Kernel:
    """`jax.jit` for an outermost function that uses `fused`; inside another, call `inner`.

    The command keeps its programs by name and shapes, so it must close over no data.
    """

    def __init__(
        self, function: Callable[..., Any], static_argnames: Sequence[str] = (), light: bool = False
    ) -> None:
        self._function, self._static = function, static_argnames
        self._options: dict[str, Any] = _OPTIONS | (_LIGHT if light else {})
        self._jit = functools.partial(jax.jit, function, static_argnames=static_argnames)
        self.inner = self._jit()
        self._fusing = self._jit(compiler_options=self._options)
        self._programs: dict[Any, Any] = {}

    @functools.cached_property
    def light(self) -> "Kernel":
        """Optimised less, which compiles sooner and is as fast unless its matrices are large."""
        return Kernel(self._function, self._static, light=True)

    @property
    def outer(self) -> Any:
        return self._fusing if can_fuse() else self.inner

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not (shelved := self._shelved(args, kwargs)):
            return self.outer(*args, **kwargs)
        key, leaves, fetch = shelved
        program = self._programs.get(key) or fetch()
        self._programs[key] = program = program.result() if isinstance(program, Future) else program
        return program(*leaves)

    def expect(self, *args: Any, **kwargs: Any) -> None:
        """Have the command's shelf make the program for arguments like these, meanwhile."""
        if _cache.shelf and (shelved := self._shelved(args, kwargs)):
            key, _, fetch = shelved
            if key not in self._programs:
                self._programs[key] = _cache.shelf.helper.submit(double_precision(fetch))

    def _shelved(self, args: Any, kwargs: Any) -> tuple[Any, list[Any], Callable[[], Any]] | None:
        """The program's key, its arguments, and how to get it; None if the shelf cannot hold it."""
        if (shelf := _cache.shelf) is None or "<" in self._function.__qualname__:
            return None
        static = {name: kwargs[name] for name in self._static if name in kwargs}
        leaves, tree = jax.tree.flatten((args, {k: kwargs[k] for k in kwargs.keys() - static}))
        if len(static) < len(self._static) or any(isinstance(a, jax.core.Tracer) for a in leaves):
            return None
        key = tree, *static.items(), tuple(map(_kind, leaves)), jax.enable_x64.value, device()

        def flat(*leaves: Any) -> Any:
            args, kwargs = jax.tree.unflatten(tree, leaves)
            return self._function(*args, **kwargs, **static)

        def compiled() -> Any:
            flat.__name__ = f"shelved_{self._function.__name__}"
            return jax.jit(flat).lower(*leaves).compile(dict(self._options) if can_fuse() else None)

        name = self._function.__module__, self._function.__qualname__, self._options
        return key, leaves, lambda: shelf.program(repr((name, key)), compiled, key[-1])


kernel = Kernel  # as a decorator


def _kind(leaf: Any) -> Any:
    """What a program depends on. `jax.typeof` would take as long as a short kernel does."""
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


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


def can_fuse() -> bool:
    return device().platform == "cpu" and _fusing_works()


@functools.cache
def _fusing_works() -> bool:
    """Whether this XLA compiles a small fused loop for the CPU, and gets it right."""

    def power(matrix: jax.Array) -> jax.Array:
        return _as_one_call(lambda: jax.lax.fori_loop(0, 3, lambda _, m: m @ matrix, matrix))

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

    def run(traced: Any, *arrays: jax.Array) -> list[jax.Array]:
        given = iter(arrays)
        constants = [
            (next(given) if each.size else jnp.zeros(each.shape, each.dtype)) if passed else each
            for each, passed in zip(traced.consts, live, strict=True)
        ]
        return jax.core.eval_jaxpr(traced.jaxpr, constants)

    plain, fast = (functools.partial(run, each) for each in (traced, with_fast_products(traced)))

    def marked(*arrays: jax.Array) -> list[jax.Array]:
        # XLA aborts the process if it optimises away every use of an argument.
        outputs = jax.jit(lambda *used: (fast(*used), sum(map(_first, used))))(*arrays)
        return jax.lax.optimization_barrier(set_xla_metadata(outputs, **_ATTRIBUTES))[0]

    arrays = [c for c, passed in zip(traced.consts, live, strict=True) if passed and c.size]
    results = jax.lax.platform_dependent(*arrays, cpu=marked, default=plain)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _first(array: jax.Array) -> jax.Array:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return (jax.random.key_data(array) if is_key else array).ravel()[0].astype(float)
