"""Findings as estimates, equations and a ladder of shorter ones."""

import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from jaxtyping import Float

from .._candidates import Parameter, unknowns_of
from .._covariance import covariance_root
from .._errors import Caveat
from .._model import layout_of, physics_of, variation
from .._terms import parse, show, show_sum, symbol
from .findings import Z95, Findings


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


def estimates(found: Findings) -> tuple[Estimate, ...]:
    rows = (found.pip.tolist(), found.summary.T.tolist(), found.selected.tolist())
    return tuple(
        Estimate(
            term.name, dict(term.loads), pip, mean, sd, low, high, on, term.place, term.meaning
        )
        for term, pip, (mean, sd, low, high), on in zip(found.terms, *rows, strict=True)
    )


def selected_unknowns(found: Findings) -> dict[str, dict[str, float]]:
    used, table = unknowns_of(itertools.compress(found.terms, found.selected)), {}
    for unknown, draws in zip(found.unknowns, found.unknown_draws.T, strict=True):
        if unknown in used:
            lower, upper = np.quantile(draws, [0.025, 0.975]).tolist()
            mean, sd = found.inner[unknown.name], float(draws.std())
            table[unknown.name] = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    return table


def _numbers(found: Findings) -> dict[Any, Any]:
    return {symbol(name): sympy.Float(value) for name, value in found.inner.items()}


def perturbation(
    found: Findings, coefficients: Float[np.ndarray, " term"], digits: int | None = None
) -> dict[str, str]:
    values = {name: _rounded(value, digits) for name, value in _numbers(found).items()}
    parts: dict[str, list[tuple[float, Any]]] = {name: [] for name in found.nominal.equations}
    pairs = [(found.terms[k], coefficients[k]) for k in np.flatnonzero(coefficients)]
    changes = {term.name: float(size) for term, size in pairs if isinstance(term, Parameter)}
    for name, own in variation.added(physics_of(found.nominal), changes).items() if changes else ():
        sizes: dict[Any, float] = {}
        for factor, shape in own:
            shape = _rounded(shape, digits)
            sizes[shape] = sizes.get(shape, 0.0) + float(factor)
        parts[name] += [(size, shape) for shape, size in sizes.items() if size]
    for term, size in pairs:
        for name, load in () if isinstance(term, Parameter) else term.loads:
            parts[name].append((size * load, term.expression.xreplace(values)))
    return {name: show_sum(own, digits) for name, own in parts.items()}


def _rounded(expression: Any, digits: int | None) -> Any:
    numbers = expression.atoms(sympy.Float) if digits else ()
    return expression.xreplace({n: sympy.Float(float(f"{float(n):.{digits}g}")) for n in numbers})


def equations(found: Findings, digits: int | None = None) -> dict[str, str]:
    updated = {}
    for name, added in perturbation(found, found.coefficients, digits).items():
        left, right = (side.strip() for side in found.nominal.equations[name].split("="))
        if name in found.added:
            law = parse(right, {*layout_of(found.nominal).variables, *found.inner}, name, "")
            right = show(_rounded(law.xreplace(_numbers(found)), digits))
        if right == "0" or added == "0":
            right = added if right == "0" else right
        else:
            right += f" - {added[1:]}" if added.startswith("-") else f" + {added}"
        updated[name] = f"{left} = {right}"
    return updated


def ladder(found: Findings) -> tuple[Rung, ...]:
    return tuple(
        Rung(int(np.count_nonzero(rung)), float(share), float(error), perturbation(found, rung))
        for rung, (share, error) in zip(found.rungs, found.rung_scores, strict=True)
    )


def simplified(found: Findings, terms: int, seed: int = 0) -> Findings:
    """The findings of the highest rung with at most this many terms."""
    kept = np.count_nonzero(found.rungs, axis=1) <= terms
    if kept.all():
        return found
    values = found.rungs[kept][-1] if kept.any() else np.zeros(len(found.terms))
    chosen = values != 0
    root = covariance_root(found.gram[np.ix_(chosen, chosen)])
    draws = np.tile(values, (len(found.draws), 1))
    draws[:, chosen] += np.random.default_rng(seed).normal(size=(len(draws), len(root))) @ root
    mean, sd = values[chosen], np.linalg.norm(root, axis=0)
    summary = found.summary.copy()
    summary[:, chosen] = mean, sd, mean - Z95 * sd, mean + Z95 * sd
    message = (
        f"This is the rung of {chosen.sum()} terms; its intervals and bands do not allow for "
        "the terms left out. Predict with the full twin."
    )
    others = [caveat for caveat in found.caveats if caveat.code != "simplified"]
    return dataclasses.replace(
        found,
        selected=chosen,
        summary=summary,
        draws=draws,
        rungs=found.rungs[kept],
        rung_scores=found.rung_scores[kept],
        caveats=(*others, Caveat("simplified", message)),
    )
