"""A linear structure as sparse matrices, with the parts of it that may change."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._errors import check_keys, positive

Sparse = Any  # a SciPy sparse array in rows


@dataclass(frozen=True, eq=False)
class Part:
    """What is added to the matrices when the parameter `name` grows by `unit`.

    `unit` is the nominal value, except for a term that the nominal model lacks.
    """

    name: str
    nominal: float
    unit: float
    stiffness: Sparse | None = None
    mass: Sparse | None = None
    forces: Float[np.ndarray, "row input"] | None = None
    family: str = ""  # the parameter of a field that it is one region of
    span: tuple[float, float] | None = None  # of that region
    term: str = ""  # what a new term of a field adds to the right-hand side, per unit of its value

    @property
    def is_stiffness(self) -> bool:
        """Whether it is a share of the nominal stiffness, which temperature acts on."""
        return self.stiffness is not None and self.nominal != 0

    def at(self, value: float) -> "Part":
        """With `value` as its nominal one."""
        ratio = value / self.unit
        arrays = {name: getattr(self, name) for name in ("stiffness", "mass", "forces")}
        scaled = {name: ratio * array for name, array in arrays.items() if array is not None}
        return dataclasses.replace(self, nominal=value, unit=value, **scaled)


class Point(NamedTuple):
    """A place in a structure: `row @ x` is its motion, of which a text named a `derivative`."""

    label: str
    row: Float[np.ndarray, " row"]
    derivative: int


class Points(NamedTuple):
    """How a text names places, as `x21''` or `w_tt(3.3)`."""

    pattern: re.Pattern[str]
    point: Callable[[re.Match[str]], Point]

    def replaced(self, text: str, substitute: Callable[[Point], str]) -> str:
        return self.pattern.sub(lambda match: substitute(self.point(match)), text)


@dataclass(frozen=True, eq=False)
class Structure:
    """`mass x'' + damping x' + stiffness x = forces u`, or of first order `mass x' + ...`."""

    mass: Sparse
    stiffness: Sparse
    damping: Sparse | float  # a number is the damping ratio of every mode
    forces: Float[np.ndarray, "row input"]
    parts: tuple[Part, ...]
    order: int = 2
    points: Points | None = None

    @property
    def size(self) -> int:
        return self.mass.shape[0]

    @property
    def stiff(self) -> Bool[np.ndarray, " part"]:
        """Which parts are shares of the nominal stiffness."""
        return np.array([part.is_stiffness for part in self.parts], bool)

    def damping_ratios(
        self, squares: Float[np.ndarray, " mode"], shapes: Float[np.ndarray, "row mode"]
    ) -> Float[np.ndarray, " mode"]:
        if isinstance(self.damping, float):
            return np.full(len(squares), self.damping)
        return np.sum(shapes * (self.damping @ shapes), axis=0) / (2 * np.sqrt(squares))

    def at(self, values: Mapping[str, float]) -> "Structure":
        """With other nominal values of some parts."""
        check_keys(values, [part.name for part in self.parts], "values")
        totals = {"mass": self.mass, "stiffness": self.stiffness, "forces": self.forces}
        parts = []
        for part in self.parts:
            value = values.get(part.name, part.nominal)
            if value != part.nominal:
                positive(value / part.nominal if part.nominal else abs(value), part.name)
                for name in totals:
                    if (share := getattr(part, name)) is not None:
                        totals[name] = totals[name] + (value - part.nominal) / part.unit * share
            parts.append(part if value == part.nominal else part.at(value))
        same = all(new is old for new, old in zip(parts, self.parts, strict=True))
        return self if same else dataclasses.replace(self, parts=tuple(parts), **totals)
