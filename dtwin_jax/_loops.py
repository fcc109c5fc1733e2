"""Control flow as an argument, so that one algorithm runs from Python and inside one program.

`Eager` works in NumPy between calls of compiled kernels. It skips what is not needed, and takes
records of any lengths without compiling again. `Compiled` traces the same code, for `jit` and
`vmap`. Records are a list of lists of blocks in the first, and one stacked block in the second.
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ._compute import Kernel

T = TypeVar("T")

_NARROW = 8  # most subsets are no larger, and a solve costs the cube of its width


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` while tracing, else NumPy, which needs no compiling."""
    return jnp if any(isinstance(array, jax.core.Tracer) for array in arrays) else np


def put(array: Any, index: Any, values: Any) -> Any:
    """A copy with `values` at `index`."""
    if namespace(array, index, values) is jnp:
        return jnp.asarray(array).at[index].set(values)
    changed = np.array(array)
    changed[index] = values
    return changed


def stacked(trees: Sequence[T]) -> T:
    """One tree whose arrays have a first axis over `trees`."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


class Loop(abc.ABC):
    xp: ClassVar[Any]

    @abc.abstractmethod
    def call(self, kernel: Kernel, *arguments: Any) -> Any: ...

    @abc.abstractmethod
    def switch(self, index: Any, branches: Sequence[Callable[[], T]]) -> T: ...

    @abc.abstractmethod
    def repeat(self, going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T: ...

    @abc.abstractmethod
    def scan(self, step: Callable[..., tuple[T, Any]], carry: T, *rows: Any) -> tuple[T, Any]:
        """`step(carry, *entries)` gives the next carry and an output."""

    @abc.abstractmethod
    def joined(self, records: Any, pick: Callable[[Any], Any], lengths: Sequence[int]) -> Any:
        """One array of each block, over all samples of all records."""

    @abc.abstractmethod
    def blank(self, compute: Callable[[], T]) -> T:
        """What stands for the result of `compute` until there is one."""

    @abc.abstractmethod
    def sized(self, size: Any, most: int, compute: Callable[[int], T]) -> T:
        """`compute(width)`, for a plain whole number from `size` to `most`."""

    def tell(self, stage: str) -> None:  # noqa: B027
        """Report progress, where that is possible."""

    def either(self, condition: Any, then: Callable[[], T], otherwise: T) -> T:
        return self.switch(self.xp.asarray(condition, int), [lambda: otherwise, then])

    def fold(self, step: Callable[[T, Any], T], state: T, rows: Any) -> T:
        return self.scan(lambda carry, row: (step(carry, row), None), state, rows)[0]

    def first(self, options: Any, attempt: Callable[[Any], tuple[Any, T]]) -> tuple[Any, T]:
        """Try the options in turn until one succeeds: whether one did, and the last result."""
        options = self.xp.asarray(options)
        return self.repeat(
            lambda tried: ~tried[1] & (tried[0] < len(options)),
            lambda tried: (tried[0] + 1, *attempt(options[tried[0]])),
            (np.int64(0), np.False_, self.blank(lambda: attempt(options[0])[1])),
        )[1:]


@dataclass(frozen=True)
class Eager(Loop):
    progress: Callable[[str], None] | None = None
    xp = np

    def call(self, kernel: Kernel, *arguments: Any) -> Any:
        return kernel(*arguments)

    def switch(self, index: Any, branches: Sequence[Callable[[], T]]) -> T:
        return branches[index]()

    def repeat(self, going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        while going(state):
            state = body(state)
        return state

    def scan(self, step: Callable[..., tuple[T, Any]], carry: T, *rows: Any) -> tuple[T, Any]:
        outputs = []
        for entries in zip(*map(_entries, rows), strict=True):
            carry, output = step(carry, *entries)
            outputs.append(output)
        return carry, outputs

    def joined(self, records: Any, pick: Callable[[Any], Any], lengths: Sequence[int]) -> Any:
        pairs = zip(records, lengths, strict=True)
        return np.concatenate([np.concatenate([*map(pick, blocks)])[:n] for blocks, n in pairs])

    def blank(self, compute: Callable[[], T]) -> Any:
        return None

    def sized(self, size: Any, most: int, compute: Callable[[int], T]) -> T:
        return compute(int(size))

    def tell(self, stage: str) -> None:
        if self.progress:
            self.progress(stage)


def _entries(rows: Any) -> Any:
    """A named tuple of arrays is taken apart along their first axis."""
    return map(type(rows), *rows) if isinstance(rows, tuple) else rows


@dataclass(frozen=True)
class Compiled(Loop):
    xp = jnp

    def call(self, kernel: Kernel, *arguments: Any) -> Any:
        return kernel.inner(*arguments)

    def switch(self, index: Any, branches: Sequence[Callable[[], T]]) -> T:
        return jax.lax.switch(index, branches)

    def repeat(self, going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        return jax.lax.while_loop(going, body, state)

    def scan(self, step: Callable[..., tuple[T, Any]], carry: T, *rows: Any) -> tuple[T, Any]:
        return jax.lax.scan(lambda carry, entries: step(carry, *entries), carry, rows)

    def joined(self, records: Any, pick: Callable[[Any], Any], lengths: Sequence[int]) -> Any:
        (block,) = records
        samples = pick(block)[:, : lengths[0]]
        return samples.reshape(sum(lengths), *samples.shape[2:])

    def blank(self, compute: Callable[[], T]) -> T:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(compute))

    def sized(self, size: Any, most: int, compute: Callable[[int], T]) -> T:
        narrow = min(_NARROW, most)
        return jax.lax.cond(size <= narrow, lambda: compute(narrow), lambda: compute(most))


EAGER, COMPILED = Eager(), Compiled()
