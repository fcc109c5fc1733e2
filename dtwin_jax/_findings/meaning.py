"""Say in an engineer's words what a term means for the nominal model."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from .._candidates import Term
from .._model import Model, physics_of, units_of
from .._terms import canonical, evaluate, symbol
from .findings import Findings


@dataclass(frozen=True)
class Move:
    """A change of a number in the nominal model."""

    name: str
    nominal: float
    change: float
    sd: float
    unit: str = ""

    def __str__(self) -> str:
        if not self.nominal:
            return f"{self.name}: from 0 to {plus_minus(self.change, self.sd, self.unit)}"
        change, sd = 100 * self.change / self.nominal, 100 * self.sd / abs(self.nominal)
        digits = _decimals(sd, most=3)
        return (
            f"{self.name}: {change:+.{digits}f}% ± {sd:.{digits}f}% "
            f"(from {self.nominal:.5g} to {self.nominal + self.change:.5g} {self.unit}".rstrip()
            + ")"
        )


def _decimals(sd: float, most: int) -> int:
    return min(max(1 - math.floor(math.log10(sd)), 0), most) if sd > 0 else most


def plus_minus(mean: float, sd: float, unit: str = "") -> str:
    """With as many digits as the deviation warrants."""
    digits = 2 + math.floor(math.log10(abs(mean) / sd)) if mean and sd > 0 else 3
    return f"{number(mean, min(max(digits, 2), 7))} ± {number(sd, 2)} {unit}".rstrip()


def number(value: float, digits: int = 4) -> str:
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.0f}" if 10**digits <= abs(rounded) < 1e7 else f"{rounded:.{digits}g}"


def label(model: Model, term: Term) -> str:
    """The term's name, and where it acts if there is a choice."""
    if (modal := physics_of(model).modal) and term.meaning and term.place in modal.sites:
        return f"{term.meaning} at {term.place}"
    return term.name if len(model.equations) == 1 else f"{term.name} in {', '.join(term.equations)}"


def unit_of(model: Model, term: Term) -> str:
    """The unit of the term's coefficient; empty if it is not known."""
    return units_of(model).coefficient(term.expression, term.equations[0])


def moves(findings: Findings) -> dict[int, Move]:
    """For each selected term that the nominal model has already, which of its numbers moved."""
    found = {}
    for index in np.flatnonzero(findings.selected):
        term, (mean, sd) = findings.terms[index], findings.summary[:2, index]
        for name, nominal, slopes in _numbers(findings.nominal, term):
            if (ratio := _ratio(findings.nominal, term, slopes)) is not None:
                model = findings.nominal
                named = name in model.parameters
                unit = units_of(model).name(name) if named else unit_of(model, term)
                found[int(index)] = Move(name, nominal, mean / ratio, sd / abs(ratio), unit)
                break
    return found


def nominal_size(model: Model, term: Term) -> float:
    """Of the coefficient that the nominal model has for this term; 0 if it has none."""
    for _, nominal, slopes in _numbers(model, term):
        if (ratio := _ratio(model, term, slopes)) is not None:
            return abs(nominal * ratio)
    return 0.0


def _numbers(model: Model, term: Term) -> Iterator[tuple[str, float, list[Any]]]:
    """Numbers of the model, each with its value and the slopes of the forces in it."""
    physics = physics_of(model)
    for name, value in model.parameters.items():
        parameter = symbol(name)
        if {n for n, r in physics.residuals.items() if r.has(parameter)} == set(term.equations):
            slopes = [-residual.diff(parameter) for residual in physics.residuals.values()]
            if not any(slope.has(parameter) for slope in slopes):
                yield name, value, [physics.valued(slope) for slope in slopes]
    if len(term.loads) == 1:
        row = physics.layout.coordinates.index(term.equations[0])
        for factor, shape in map(canonical, sympy.Add.make_args(physics.forces[row])):
            slopes = [int(np.sign(factor) * (r == row)) * shape for r in range(len(physics.forces))]
            yield f"coefficient of {label(model, term)}", abs(factor), slopes


def _ratio(model: Model, term: Term, slopes: list[Any]) -> float | None:
    """r if the slopes are r times the term in every equation."""
    factor, shape = canonical(term.expression)
    ratios = []
    for name, slope in zip(model.equations, slopes, strict=True):
        if name in term.equations:
            own_factor, own_shape = canonical(slope)
            if own_shape != shape or not own_factor:
                return None
            ratios.append(own_factor / (factor * dict(term.loads)[name]))
    return ratios[0] if np.allclose(ratios, ratios[0], rtol=1e-9, atol=0) else None


def statements(findings: Findings) -> list[str]:
    """One line per selected term, the weightiest first."""
    model, moved, lines = findings.nominal, moves(findings), []
    weights = np.abs(findings.coefficients) * np.sqrt(np.abs(np.diag(findings.gram)))
    for index in sorted(np.flatnonzero(findings.selected).tolist(), key=lambda k: -weights[k]):
        term, (mean, sd) = findings.terms[index], findings.summary[:2, index]
        unit = unit_of(model, term)
        if index in moved:
            where = f"{term.place}: {term.meaning} " if term.meaning else ""
            lines.append(f"{where}{moved[index]}")
        elif term.meaning:
            # Stiffness and damping are positive when they resist, however the equation is written.
            row = list(model.equations).index(term.equations[0])
            mass = np.mean(evaluate(physics_of(model).mass[row][row], findings.points))
            size = plus_minus(-np.sign(mass) * mean, sd, unit)
            lines.append(f"{term.place}: {term.meaning} {size}")
        else:
            where = ", ".join(term.equations)
            lines.append(f"{where}: new term {term.name}, {plus_minus(mean, sd, unit)}")
    return lines


def verdict(findings: Findings) -> str:
    """The sentence that leads, with the advice where the record does not settle the matter."""
    chance = findings.changed
    shown = "above 0.99" if chance > 0.99 else "below 0.01" if chance < 0.01 else f"{chance:.2f}"
    since = "" if findings.as_built is None else " since the baseline"
    odds = f"(probability of a change: {shown})"
    words = {
        "unchanged": f"No change was found{since} {odds}.",
        "changed": f"The system has changed{since} {odds}.",
        "undecided": f"The record cannot tell whether the system has changed{since} {odds}.",
        "unexplained": "Something differs, but no model that was found describes it.",
    }
    return f"Verdict: {findings.verdict}. {words[findings.verdict]} {findings.advice}".rstrip()


def parameters(findings: Findings) -> dict[str, dict[str, float]]:
    """The numbers of the nominal model that moved. An unexplained twin claims none."""
    if findings.assessment:
        return copy.deepcopy(findings.assessment.parameters)
    if findings.verdict == "unexplained":
        return {}
    return {
        move.name: {
            "nominal": move.nominal,
            "change": float(move.change),
            "sd": float(move.sd),
            "pip": float(findings.pip[index]),
        }
        for index, move in moves(findings).items()
    }
