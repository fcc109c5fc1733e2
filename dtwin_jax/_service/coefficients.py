"""Which terms have appeared, and a coefficient or a parameter over service time."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .._candidates import Parameter, Term
from .._errors import InputError, one_of, suggest
from .._findings import Z95, Findings
from .._findings.meaning import label, moves
from .._model import physics_of, variation
from .._terms import canonical, normalise
from .entry import Entry

_NEEDED = 3.5  # standard errors from zero, beside the other terms


@dataclass(frozen=True, eq=False)
class Coefficient:
    """One value per inspection, with its 95% interval and the term's inclusion probability.

    The values are NaN where an inspection says nothing of the term.
    """

    label: str
    time: Float[np.ndarray, " inspection"]
    mean: Float[np.ndarray, " inspection"]
    lower: Float[np.ndarray, " inspection"]
    upper: Float[np.ndarray, " inspection"]
    pip: Float[np.ndarray, " inspection"]
    _of: tuple[str, float, float] = ("", 0.0, 1.0)  # a term's key; offset + scale × its coefficient
    _degrees: Float[np.ndarray, " inspection"] | float = 0.0  # above the baselines

    @property
    def _sd(self) -> Float[np.ndarray, " inspection"]:
        return (self.upper - self.lower) / (2 * Z95)


def appeared(inspections: Sequence[Entry]) -> dict[Term, Entry]:
    """The terms selected under an alarm, each with the first inspection that shows it.

    A look-alike that won one inspection by chance is dropped, or it would blur the true term.
    """
    alarmed = [inspection for inspection in inspections if inspection.alarm]
    terms: dict[Any, Term] = {}
    votes: dict[Any, float] = {}
    for own in (inspection.likelihood for inspection in alarmed):
        for term in own.selected:
            terms[term] = own.findings.terms[own.columns[term]]
            votes[term] = votes.get(term, 0.0) + own.findings.pip[own.columns[term]]

    def needed(inspection: Entry) -> set[Any]:
        known = inspection.likelihood.among(terms)
        mean, covariance = inspection.likelihood.fit(known)
        # Among many alarms chance lifts some term somewhere; only the last has had no second look.
        looks = 1 if inspection is alarmed[-1] else len(alarmed)
        clear = mean**2 > (_NEEDED**2 + 2 * np.log(looks)) * np.diag(covariance)
        return {term for term, is_clear in zip(known, clear, strict=True) if is_clear}

    while True:
        needs = [needed(inspection) for inspection in alarmed]
        idle = [term for term in terms if not any(term in each for each in needs)]
        if not idle or len(terms) == 1:
            break
        del terms[min(idle, key=lambda term: (votes[term], -terms[term].cost))]
    onsets = {
        terms[term]: next(
            inspection
            for inspection, each in zip(alarmed, needs, strict=True)
            if term in each or term in inspection.likelihood.selected
        )
        for term in terms
    }
    return dict(sorted(onsets.items(), key=lambda item: item[1].time))


def parameter_terms(findings: Findings) -> dict[str, tuple[Term, float]]:
    """For each parameter that one term can move: the term, and the move per unit coefficient."""
    if assessment := findings.assessment:
        return {
            term.name: (term, float(unit))
            for term, unit in zip(assessment.as_terms, assessment.unit, strict=True)
        }
    unit = dataclasses.replace(
        findings, selected=np.ones_like(findings.selected), summary=np.ones_like(findings.summary)
    )
    values = parameter_values(findings)
    return {
        move.name: (findings.terms[index], float(move.change))
        for index, move in moves(unit, powers=False).items()
        if move.name in values
    }


def parameter_values(findings: Findings) -> Mapping[str, float]:
    """Those from which the changes count."""
    if assessment := findings.assessment:
        return dict(zip(assessment.names, assessment.nominal.tolist(), strict=True))
    physics, numbers = (
        physics_of(findings.given),
        (t for t in findings.terms if isinstance(t, Parameter)),
    )
    return {
        **physics.parameters,
        **{t.name: variation.nominal_value(physics, t.name) for t in numbers},
    }


def coefficient(
    inspections: Sequence[Entry], changed: Sequence[Term], name: str, equation: str | None
) -> Coefficient:
    """Each inspection is fitted with the same terms, so that its values can be compared."""
    findings = inspections[-1].findings
    model, held = findings.nominal, [term.identity for term in changed]
    values = parameter_values(findings)
    if findings.assessment:
        one_of(name, values, "The part")
    elif equation is not None:
        one_of(equation, model.equations, "equation")
    if isinstance(name, str) and (title := name if name in values else normalise(name)) in values:
        movable = parameter_terms(findings)
        if title not in movable:
            raise InputError(
                f"No single term stands for the parameter {title}, so it cannot be followed. "
                f"Name a term, or one of: {', '.join(movable) or 'none'}."
            )
        term, slope = movable[title]
        equation, offset = term.equations[0], values[title]
        terms, scale = [term], slope / size_in(term, equation)
    else:
        terms, equation, scale = _matches(inspections, held, name, equation)
        offset, title = 0.0, label(model, terms[0])
        if scale != 1 or equation != terms[0].equations[0]:
            title = name if len(model.equations) == 1 else f"{name} in {equation}"
        scale /= canonical(terms[0].expression)[0]
    wanted = [term.identity for term in terms]
    rows = np.full((len(inspections), 3), np.nan)
    for row, own in zip(rows, (inspection.likelihood for inspection in inspections), strict=True):
        if known := own.among(wanted):
            mean, covariance = own.fit(list(dict.fromkeys([*known, *own.among(held)])))
            columns, count = [own.columns[term] for term in known], len(known)
            weights = scale * np.array([size_in(own.findings.terms[k], equation) for k in columns])
            row[0] = offset + weights @ mean[:count]
            row[1] = Z95 * np.sqrt(weights @ covariance[:count, :count] @ weights)
            row[2] = own.findings.pip[columns].max()
    mean, half, pip = rows.T
    time = np.array([inspection.time for inspection in inspections])
    origin = key_of(terms[0]), offset, scale * size_in(terms[0], equation)
    degrees = np.array([inspection.likelihood.degrees for inspection in inspections])
    return Coefficient(title, time, mean, mean - half, mean + half, pip, origin, degrees)


def key_of(term: Term) -> str:
    """The term's coefficient, as a limit names it."""
    return f"[{term.name} in {term.equations[0]}]"


def size_in(term: Term, equation: str) -> float:
    """What a unit coefficient adds to an equation, in multiples of the term's shape."""
    return canonical(term.expression)[0] * dict(term.loads)[equation]


def _matches(
    inspections: Sequence[Entry], held: Sequence[Any], name: str, equation: str | None
) -> tuple[list[Term], str, float]:
    """The terms that `name` means, their equation, and the first one's ratio to `name`."""
    library = {t.identity: t for each in inspections for t in each.likelihood.findings.terms}
    unknowns = {unknown.name for term in library.values() for unknown in term.unknowns}
    physics = physics_of(inspections[-1].findings.nominal)
    # The last inspection may lack the state of an element that an earlier one has.
    named = [term.expression for term in library.values() if term.name == name]
    factor, shape = canonical(named[0] if named else physics.parse(name, "The term", unknowns))
    alike = [
        term
        for identity, term in library.items()
        if identity[0] == shape and factor and equation in (None, *term.equations)
    ]
    if not alike:
        names = [term.name for term in library.values()]
        where = f" in the equation of {equation}" if equation else ""
        raise InputError(
            f"{name!r} is not a candidate term{where}.{suggest(name, set(names) - {name})} "
            "Name one of twin.candidates, or add it to the library."
        )
    # A link and a term of one equation alone may share their shape; their coefficients then add.
    terms = [term for term in alike if term.identity in held]
    homes = list(dict.fromkeys(term.equations[0] for term in terms or alike))
    if equation is None and len(homes) > 1:
        raise InputError(
            f"The term {name} may act in the equations of {', '.join(homes)}. Say which: pass "
            f"equation={homes[0]!r}, or in a limit write [{name} in {homes[0]}]."
        )
    terms = terms or [min(alike, key=lambda term: term.cost)]
    return terms, equation or homes[0], canonical(terms[0].expression)[0] / factor
