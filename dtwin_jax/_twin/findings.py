"""The data of a twin, and their stored form."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._errors import Caveat
from .._formulations.common import DiffusionTerm
from .._model import Model
from .._terms import Term, Unknown, show


@dataclass(frozen=True)
class Estimate:
    """A term's coefficient, given that the term is present, with its 95% interval.

    `equations` maps each equation the term acts in to the factor it has there.
    """

    term: str
    equations: Mapping[str, float]
    pip: float
    mean: float
    sd: float
    lower: float
    upper: float
    selected: bool
    place: str
    meaning: str


@dataclass(frozen=True)
class Rung:
    """The best perturbation with this many terms."""

    terms: int
    explained: float  # of what the full perturbation explains
    free_run_error: float  # as a share of the sensors' deviations; infinite if the run diverged
    perturbation: Mapping[str, str]


@dataclass(frozen=True)
class Findings:
    nominal: Model
    method: str
    terms: tuple[Term, ...]
    unknowns: tuple[Unknown, ...]
    changed: float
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
    sensor_offsets: dict[str, float]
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

    @property
    def coefficients(self) -> Float[np.ndarray, " term"]:
        return np.where(self.selected, self.summary[0], 0.0)

    def packed(self) -> dict[str, Any]:
        def spelled(term: Term | DiffusionTerm) -> dict[str, Any]:
            return {**vars(term), "expression": show(term.expression)}

        return {
            **vars(self),
            "nominal": self.nominal._packed(),
            "terms": [spelled(term) for term in self.terms],
            "unknowns": [vars(unknown) for unknown in self.unknowns],
            "diffusion_terms": [spelled(term) for term in self.diffusion_terms],
            "caveats": [vars(caveat) for caveat in self.caveats],
        }

    @classmethod
    def unpacked(cls, content: Mapping[str, Any]) -> "Findings":
        nominal = Model(content["nominal"])
        unknowns = tuple(Unknown(**table) for table in content["unknowns"])
        names = [unknown.name for unknown in unknowns]

        def parsed(table: Mapping[str, Any]) -> dict[str, Any]:
            return {**table, "expression": nominal._parse(table["expression"], "A term", names)}

        terms = [Term(**parsed(table)) for table in content["terms"]]
        built = {
            "nominal": nominal,
            "unknowns": unknowns,
            "terms": tuple(dataclasses.replace(t, loads=tuple(map(tuple, t.loads))) for t in terms),
            "diffusion_terms": tuple(
                DiffusionTerm(**parsed(t)) for t in content["diffusion_terms"]
            ),
            "caveats": tuple(Caveat(**table) for table in content["caveats"]),
        }
        findings = cls(**{**content, **built})
        findings._check()
        return findings

    def _check(self) -> None:
        terms, draws, states = len(self.terms), len(self.draws), len(self.nominal.states)
        shapes = {
            "selected": (terms,),
            "pip": (terms,),
            "summary": (4, terms),
            "draws": (draws, terms),
            "unknown_values": (len(self.unknowns),),
            "unknown_draws": (draws, len(self.unknowns)),
            "gram": (terms, terms),
            "moment": (terms,),
            "rungs": (len(self.rung_scores), terms),
            "diffusion_values": (len(self.diffusion_terms),),
            "diffusion_draws": (draws, len(self.diffusion_terms)),
            "final_state": (states,),
        }
        for name, shape in shapes.items():
            if getattr(self, name).shape != shape:
                raise ValueError(f"{name} has the wrong shape")
        if not {name for term in self.terms for name in term.equations} <= set(
            self.nominal.equations
        ):
            raise ValueError("a term acts in an equation that the model lacks")
