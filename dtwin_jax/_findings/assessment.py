"""What the spectral method finds beyond an equation: parts, groups of them, modes and spectra."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._candidates import Term
from .._storage import check_shapes
from .._terms import symbol

STRUCTURE = "structure"  # stands for the equation, where a history names a part
_ARRAYS = {
    "nominal": "change",
    "unit": "change",
    "selected": "change",
    "pip": "change",
    "mean": "change",
    "sd": "change",
    "detectable": "change",
    "cost": "change",
    "gram": "change change",
    "moment": "change",
    "frequency": "band",
    "measured": "band sensor",
    "fitted": "band sensor",
}


class Group(NamedTuple):
    """Changes that the record cannot tell apart, and the probability that one of them occurred."""

    members: list[int]
    pip: float


@dataclass(frozen=True)
class Assessment:
    """A change is that of one part, or of a family of parts. It counts in its `unit`.

    That is the part's value as it was built, or for a new term, whose value was 0, a typical size.
    """

    names: list[str]
    members: list[list[int]]  # the parts that each change moves; parts come first
    spans: list[list[float] | None]  # of the regions of a field
    terms: list[str]  # what a new term of a field adds to the right-hand side
    nominal: Float[np.ndarray, " change"]
    unit: Float[np.ndarray, " change"]
    selected: Bool[np.ndarray, " change"]
    pip: Float[np.ndarray, " change"]
    mean: Float[np.ndarray, " change"]  # given that it occurred
    sd: Float[np.ndarray, " change"]
    detectable: Float[np.ndarray, " change"]  # the smallest that is found nine times in ten
    cost: Float[np.ndarray, " change"]
    gram: Float[np.ndarray, "change change"]
    moment: Float[np.ndarray, " change"]
    parameters: dict[str, dict[str, float]]  # as a twin lists them
    groups: list[Group]
    values: dict[str, float]  # of the parts, at the last record
    modes: list[dict[str, Any]]
    tones: list[float]  # in Hz
    records: list[dict[str, Any]]  # its own, if it had no baseline, so that it can serve as one
    weather: dict[str, float]
    dispersion: float
    channels: list[str]
    frequency: Float[np.ndarray, " band"]  # in Hz
    measured: Float[np.ndarray, "band sensor"]  # one-sided densities of the last record
    fitted: Float[np.ndarray, "band sensor"]

    def packed(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @classmethod
    def unpacked(cls, content: Mapping[str, Any]) -> "Assessment":
        found = cls(**{**content, "groups": [Group(*group) for group in content["groups"]]})
        check_shapes(found, _ARRAYS, {"change": len(found.names), "sensor": len(found.channels)})
        return found

    @property
    def nominal_parts(self) -> list[int]:
        """The changes that are one part of the nominal model: no family, and no new term."""
        return [k for k, members in enumerate(self.members) if members == [k] and self.nominal[k]]

    @functools.cached_property
    def as_terms(self) -> tuple[Term, ...]:
        """The changes as a history follows them."""
        pairs = zip(self.names, self.cost.tolist(), strict=True)
        return tuple(Term(symbol(name), ((STRUCTURE, 1.0),), cost) for name, cost in pairs)
