"""A term of the unmeasured white force."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class DiffusionTerm:
    """A summand of entry (first, second) of the covariance rate of the unmeasured force."""

    first: str
    second: str
    expression: Any
