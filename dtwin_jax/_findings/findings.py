"""The data of a twin."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from jaxtyping import Bool, Float

from .._candidates import Flaw, Parameter, Term, Unknown
from .._candidates.diffusion import DiffusionTerm
from .._candidates.elements import without_loops
from .._candidates.offsets import OFFSET
from .._errors import Caveat
from .._model import Model, physics_of, variation
from .._pace.posterior import Course
from .._surroundings import Colour, Fault, Load
from .._terms import symbol
from .assessment import Assessment
from .spectrum import Spectrum

Z95 = 1.959964


@dataclass(frozen=True)
class Findings:
    nominal: Model
    method: str
    terms: tuple[Term, ...]
    unknowns: tuple[Unknown, ...]
    changed: float
    verdict: str  # unchanged, changed, undecided or unexplained
    advice: str  # why it is undecided or unexplained, and the test that would tell
    selected: Bool[np.ndarray, " term"]
    pip: Float[np.ndarray, " term"]
    summary: Float[np.ndarray, "4 term"]  # mean, sd, lower, upper; NaN for a term set aside
    draws: Float[np.ndarray, "draw term"]
    unknown_values: Float[np.ndarray, " unknown"]
    unknown_draws: Float[np.ndarray, "draw unknown"]
    # The log-likelihood of coefficients c is c @ moment - c @ gram @ c / 2.
    gram: Float[np.ndarray, "term term"]
    moment: Float[np.ndarray, " term"]
    rungs: Float[np.ndarray, "rung term"]
    rung_scores: Float[np.ndarray, "rung 2"]  # share explained, free-run error
    diffusion_terms: tuple[DiffusionTerm, ...]
    diffusion_values: Float[np.ndarray, " diffusion"]
    diffusion_draws: Float[np.ndarray, "draw diffusion"]
    diffusion: dict[str, float]
    sensor_noise: dict[str, float]
    flaws: tuple[Flaw, ...]  # the selected ones that a `System` holds: offsets and gains
    flaw_values: Float[np.ndarray, " flaw"]
    measurement: tuple[Fault, ...]  # all that were found or declared, those of `flaws` too
    loads: tuple[Load, ...]
    colour: Colour
    feedback: bool  # the inputs answer to the sensors
    input_noise: dict[str, float]
    input_shape: str
    longest_step: float
    sample_step: float
    sample_count: int
    ranges: dict[str, list[float]]
    points: dict[str, Float[np.ndarray, " point"]]  # time, states and inputs, thinned evenly
    fit_time: Float[np.ndarray, " sample"]
    fit: dict[str, Float[np.ndarray, "3 sample"]]  # measured, expected, standardised residual
    final_state: Float[np.ndarray, " state"]
    final_covariance: Float[np.ndarray, "state state"]
    caveats: tuple[Caveat, ...]
    spectra: Mapping[str, Spectrum] = field(default_factory=dict)  # by sensor
    # From a fleet: by damage state, or by "[term in equation]" for a coefficient over service time.
    courses: Mapping[str, Course] = field(default_factory=dict)
    # With a baseline, `nominal` is the machine as it was then, and this is how that differed from
    # the user's model, in the form of `parameters`.
    as_built: Mapping[str, Mapping[str, float]] | None = None
    # From the spectral method. `nominal` is then the user's model also with a baseline, and `terms`
    # hold all by which the structure differs from it.
    assessment: Assessment | None = None
    added: tuple[str, ...] = ()  # the states of elements, which `nominal` has after the user's
    sticking: bool = False  # dry friction sticks

    @functools.cached_property
    def given(self) -> Model:
        """`nominal` without the states of elements."""
        return without_loops(self.nominal, self.terms, self.added)

    def load(self, term: Term, equation: str) -> Any:
        """What a term adds to an equation per unit of its coefficient.

        For a parameter that is exact at its likeliest change, and its mass moves as the nominal.
        """
        if not isinstance(term, Parameter):
            return dict(term.loads).get(equation, 0) * term.expression
        physics = physics_of(self.nominal)
        size = float(np.nan_to_num(self.summary[0, self.terms.index(term)]))
        size = size or 1e-6 * (variation.nominal_value(physics, term.name) or 1.0)
        force = variation.total(variation.added(physics, {term.name: size})[equation]) / size
        rates = zip(physics.layout.highest, physics.forces, physics.mass, strict=True)
        return force.xreplace(
            {symbol(top): f / m[k] for k, (top, f, m) in enumerate(rates) if m[k]}
        )

    @property
    def duration(self) -> float:
        return self.sample_count * self.sample_step

    @property
    def coefficients(self) -> Float[np.ndarray, " term"]:
        return np.where(self.selected, self.summary[0], 0.0)

    @property
    def inner(self) -> dict[str, float]:
        """The value of each unknown inside a term."""
        return dict(zip((u.name for u in self.unknowns), self.unknown_values.tolist(), strict=True))

    @property
    def flaws_by_kind(self) -> dict[str, dict[str, float]]:
        """The coefficient of each kind of flaw, by sensor. Offsets are always listed."""
        kinds: dict[str, dict[str, float]] = {OFFSET: {}}
        for flaw, value in zip(self.flaws, self.flaw_values.tolist(), strict=True):
            sizes = kinds.setdefault(flaw.kind, {})
            sizes[flaw.sensor] = sizes.get(flaw.sensor, 0.0) + value
        return kinds


class HasFindings(Protocol):
    """A `Twin`, as the layers below it see it."""

    _findings: Findings


def findings_of(twin: Any) -> Findings | None:
    """Those of a twin; None for anything else."""
    return getattr(twin, "_findings", None)
