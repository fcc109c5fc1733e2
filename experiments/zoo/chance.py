"""The random choices that all parts of the zoo make."""

import math
from collections.abc import Iterable
from typing import TypeVar

from numpy.random import Generator

T = TypeVar("T")


def between(rng: Generator, low: float, high: float) -> float:
    """Evenly on a logarithmic scale."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def one_of(rng: Generator, choices: Iterable[T]) -> T:
    listed = list(choices)
    return listed[rng.integers(len(listed))]
