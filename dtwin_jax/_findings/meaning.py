"""Say in an engineer's words what a term means for the nominal model."""

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from .._candidates import Parameter, Term
from .._candidates.elements import CLEARANCE, DEAD_ZONE, HYSTERESIS, SATURATION, SWITCH
from .._model import Model, physics_of, units_of, variation
from .._terms import canonical, show, symbol
from .elements import resisting, sizes_of
from .findings import Findings

_ELEMENTS = {
    CLEARANCE: "clearance, with a stiffness of {} beyond a gap of {}",
    DEAD_ZONE: "dead zone, with a slope of {} about an edge at {}",
    SATURATION: "saturation, with a slope of {} about a limit at {}",
    HYSTERESIS: "hysteresis, with a stiffness of {} that yields (Bouc-Wen: beta {}, gamma {})",
    SWITCH: "switch, which adds {} times {term} from the time {} on",
}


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
    alone = len(model.equations) == 1 or isinstance(term, Parameter)
    return term.name if alone else f"{term.name} in {', '.join(term.equations)}"


def unit_of(model: Model, term: Term, equation: str | None = None) -> str:
    """The unit of the term's coefficient; empty if it is not known."""
    if isinstance(term, Parameter):
        return units_of(model).name(term.name)
    return units_of(model).coefficient(term.expression, equation or term.equations[0])


def moves(findings: Findings, powers: bool = True) -> dict[int, Move]:
    """For each selected term that the nominal model has already, which of its numbers moved.

    Without `powers`, only those that move in proportion to the term's coefficient.
    """
    found, model = {}, findings.given
    for index in np.flatnonzero(findings.selected).tolist():
        term, (mean, sd) = findings.terms[index], findings.summary[:2, index]
        for name, nominal, ratio, exponent in _numbers(model, term):
            ends = (mean + np.array([0, sd, -sd])) / ratio
            change, *others = variation.moved_by(exponent, nominal, ends)
            if exponent == 1 or (powers and np.isfinite([change, *others]).all()):
                unit = (
                    units_of(model).name(name) if name in model.parameters else unit_of(model, term)
                )
                spread = sd / abs(ratio) if exponent == 1 else abs(others[0] - others[1]) / 2
                found[index] = Move(name, nominal, change, spread, unit)
                break
    return found


def nominal_size(model: Model, term: Term) -> float:
    """Of the coefficient that the nominal model has for this term; 0 if it has none."""
    return next((abs(value * ratio / n) for _, value, ratio, n in _numbers(model, term)), 0.0)


def _numbers(model: Model, term: Term) -> Iterator[tuple[str, float, float, float]]:
    """Numbers of the model that a term moves, each with its value, the term's coefficient per unit
    of a small change, and the power in which the equations are linear."""
    physics = physics_of(model)
    if isinstance(term, Parameter):
        yield term.name, variation.nominal_value(physics, term.name), 1.0, 1.0
        return
    for name, value in model.parameters.items():
        holding = {n for n, residual in physics.residuals.items() if residual.has(symbol(name))}
        exponent = holding == set(term.equations) and variation.exponent_of(physics, name)
        if exponent and (ratio := _ratio(term, variation.slopes_in(physics, name))):
            yield name, value, ratio, exponent
    if len(term.loads) == 1:
        row = physics.layout.coordinates.index(term.equations[0])
        for factor, shape in map(canonical, sympy.Add.make_args(physics.forces[row])):
            if ratio := _ratio(term, {term.equations[0]: int(np.sign(factor)) * shape}):
                yield f"coefficient of {label(model, term)}", abs(factor), ratio, 1.0


def _ratio(term: Term, slopes: Mapping[str, Any]) -> float | None:
    """r if the slopes are r times the term in each of its equations."""
    factor, shape = canonical(term.expression)
    ratios = []
    for name, load in term.loads:
        own_factor, own_shape = canonical(slopes[name])
        if own_shape != shape or not own_factor:
            return None
        ratios.append(own_factor / (factor * load))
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
        elif term.meaning in _ELEMENTS and term.unknowns:
            lines.append(_element(findings, index))
        elif term.meaning:
            size = plus_minus(resisting(findings, term) * mean, sd, unit)
            lines.append(f"{term.place}: {term.meaning} {size}")
        else:
            where = ", ".join(term.equations)
            lines.append(f"{where}: new term {term.name}, {plus_minus(mean, sd, unit)}")
    return lines


def _element(findings: Findings, index: int) -> str:
    term = findings.terms[index]
    units = [unit_of(findings.nominal, term), "", ""]
    sizes = zip(sizes_of(findings, index).values(), units, strict=False)
    acting = term.expression.as_independent(symbol("t"), as_Add=False)[0].as_coeff_Mul()[1]
    words = _ELEMENTS[term.meaning].format(
        *(plus_minus(*s, u) for s, u in sizes), term=show(acting)
    )
    return f"{term.place}: {words}"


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
    physics, rows = physics_of(findings.nominal), {}
    found = [(move, findings.draws[:, k], findings.pip[k]) for k, move in moves(findings).items()]
    for move, _, pip in found:
        rows[move.name] = _row(move.nominal, move.change, move.sd, pip)
    # A common factor moves each parameter that it scales, beside any move of its own.
    for factor, shares, chance in (each for each in found if each[0].name in variation.FACTORS):
        for name in variation.scaled_by(physics, factor.name):
            value = physics.parameters[name]
            change, sd, pip = value * factor.change, abs(value) * factor.sd, chance
            for move, draws, own in (each for each in found if each[0].name == name):
                both = (shares != 0) & (draws != 0)
                if both.any() and draws[both].mean():
                    sums = value * shares[both] + draws[both] * move.change / draws[both].mean()
                    sd = float(sums.std())
                change, pip = change + move.change, max(pip, own)
            rows[name] = _row(value, change, sd, pip)
    return rows


def _row(nominal: float, change: Any, sd: Any, pip: Any) -> dict[str, float]:
    return {"nominal": nominal, "change": float(change), "sd": float(sd), "pip": float(pip)}
