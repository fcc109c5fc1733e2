"""The simulated paths that a forecast hands out."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._precision import double_precision

Blocks = Iterable[Float[np.ndarray, "sample draw state"]]
Paths = Mapping[str, Float[np.ndarray, "draw sample"]]


def gathered(blocks: Blocks, states: Sequence[str], samples: int, kept: int) -> Paths:
    """The first `kept` draws."""
    paths, done = np.empty((samples, len(states), kept)), 0
    for block in blocks:
        paths[done : (done := done + len(block))] = block[:, :kept, : len(states)].swapaxes(1, 2)
    return dict(zip(states, paths.transpose(1, 2, 0), strict=True))


class Replayed(Paths):
    """Paths that take no memory until they are read, and are then simulated again."""

    def __init__(self, simulate: Callable[[], Paths], states: Sequence[str]) -> None:
        self._simulate, self._states = simulate, tuple(states)

    @functools.cached_property
    def _paths(self) -> Paths:
        return double_precision(self._simulate)()

    def __getitem__(self, state: str) -> Float[np.ndarray, "draw sample"]:
        return self._paths[state]

    def __iter__(self) -> Iterator[str]:
        return iter(self._states)

    def __len__(self) -> int:
        return len(self._states)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._paths,)
