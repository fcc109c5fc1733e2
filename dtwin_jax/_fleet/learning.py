"""From the inspections of many machines to their scatter and their courses."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .._candidates import Parameter, Term
from .._errors import Caveat
from .._findings import Findings
from .._findings.meaning import label
from .._findings.unexplained import CODE
from .._forecast.damages import Damage, damages_of
from .._forecast.laws import constant_law
from .._pace.growth import Growth
from .._pace.posterior import Course
from .._precision import double_precision
from .._service.coefficients import appeared, key_of, parameter_terms, parameter_values, size_in
from .._service.courses import growth_of, plain_pace
from .._service.timeline import Timeline
from .course import learned_course
from .fleet import Fleet, Scatter
from .scatter import Estimates, learned_scatter

FEWEST = 2  # machines; one shows no scatter
_FEW = 5  # with fewer, the 90% interval of a deviation spans more than a factor of 3.6

Seen = Mapping[str, tuple[Growth, np.ndarray]]  # the growth and its pace, by machine


@double_precision
def learned_fleet(machines: Mapping[str, Timeline], seed: int) -> Fleet:
    rng, nominal = np.random.default_rng(seed), next(iter(machines.values())).nominal
    terms = [
        t for t in appeared([e for m in machines.values() for e in m.entries]) if not t.unknowns
    ]
    courses: dict[str, Course] = {}
    caveats = _unexplained_caveats(machines)
    for name, law, seen in [*_damages(machines), *_coefficients(machines, terms)]:
        sign = np.sign(sum(growth.sign for growth, _ in seen.values())) or 1.0
        seen = {
            m: (g, pace)
            for m, (g, pace) in seen.items()
            if g.sign == sign and np.isfinite(pace).all()
        }
        if len(seen) < FEWEST:
            continue
        growths, paces = zip(*seen.values(), strict=True)
        courses[name] = learned_course(growths, paces, law, rng)
        if others := [machine for machine in machines if machine not in seen]:
            message = (
                f"{name} does not clearly grow, as it does in the others, in {', '.join(others)}. "
                f"Its course rests on the other {len(seen)} machines, and may be too fast for that."
            )
            caveats.append(Caveat("no_growth", message))
    if (count := min([len(machines), *(each.machines for each in courses.values())])) < _FEW:
        message = f"{count} machines say little of their scatter, so the prior is wide. Add more."
        caveats.append(Caveat("small_fleet", message))
    # Where a course describes the damage, each machine's terms are mere fits to its own wander.
    terms = [term for term in terms if not set(term.equations) <= set(courses)]
    explained = [m for m in machines.values() if any(entry.explained for entry in m.entries)]
    scatters = [_scatter(term, terms, explained, rng) for term in terms if len(explained) >= FEWEST]
    return Fleet(nominal, len(machines), tuple(caveats), scatters, courses)


def _unexplained_caveats(machines: Mapping[str, Timeline]) -> list[Caveat]:
    named = [
        f"{name} ({lost} of {len(machine.entries)} inspections)"
        for name, machine in machines.items()
        if (lost := sum(not entry.explained for entry in machine.entries))
    ]
    message = (
        f"No model explained {', '.join(named)}. The fleet takes no terms from those, only what "
        "their sensors read of a damage. Read the advice of their twins."
    )
    return [Caveat(CODE, message)] if named else []


def _damages(machines: Mapping[str, Timeline]) -> Iterator[tuple[str, dict[Term, float], Seen]]:
    """Each damage state, from every machine's last record."""
    found = {name: machine.entries[-1].findings for name, machine in machines.items()}
    damages = {name: damages_of(each) for name, each in found.items()}
    for state in next(iter(found.values())).nominal.states:
        if own := {name: each[state] for name, each in damages.items() if state in each}:
            law = _common_law([found[name] for name in own], [*own.values()])
            yield state, law, {name: (each.growth, each.pace(law)) for name, each in own.items()}


def _common_law(found: Sequence[Findings], damages: Sequence[Damage]) -> dict[Term, float]:
    """What to add to the nominal law. The course is free in the damage, but not in the load."""
    state, sizes = damages[0].state, {}
    found = [each for each in found if each.verdict != "unexplained"]
    for each in found:
        for term, size in zip(each.terms, each.coefficients, strict=True):
            if size and term.equations == (state,) and not term.unknowns:
                # A parameter's own force differs between machines, so it is the first one's.
                plain = Term(term.expression, term.loads)
                if isinstance(term, Parameter) and term in found[0].terms:
                    plain = Term(found[0].load(term, state), term.loads)
                sizes.setdefault(plain, []).append(size)
    law = {t: float(np.median(each)) for t, each in sizes.items() if len(each) > len(found) / 2}
    loaded = any(v.name != state for term in law for v in term.expression.free_symbols)
    laws = [law] * loaded + [{}] + [constant_law(damages[0])] * bool(damages[0].force.is_zero)
    return max(laws, key=lambda law: sum(np.isfinite(each.pace(law)).all() for each in damages))


def _coefficients(
    machines: Mapping[str, Timeline], terms: Sequence[Term]
) -> Iterator[tuple[str, dict[Term, float], Seen]]:
    """Each term that has appeared, over the service time of those machines that have it."""
    for term in terms:
        growths = {
            name: growth_of(machine, machine.coefficient(term.name, term.equations[0]))
            for name, machine in machines.items()
            if any(term.identity in entry.likelihood.columns for entry in machine.entries[::-1])
        }
        yield key_of(term), {}, {name: (g, plain_pace(g)) for name, g in growths.items() if g}


def _scatter(
    term: Term, terms: Sequence[Term], machines: Sequence[Timeline], rng: np.random.Generator
) -> Scatter:
    """Every inspection is fitted with all of the fleet's terms, so that none is shrunk to 0."""
    equation, rows = term.equations[0], []
    for machine in machines:
        for own in (entry.likelihood for entry in machine.entries):
            if term.identity in own.columns:
                held = [term.identity, *own.among([t.identity for t in terms if t is not term])]
                mean, covariance = own.fit(held)
                ratio = size_in(own.findings.terms[own.columns[term.identity]], equation)
                ratio /= size_in(term, equation)
                error = abs(ratio) * covariance[0, 0] ** 0.5
                rows.append([ratio * mean[0], error, 1 / len(machine.entries)])
    learned, found = (
        learned_scatter(Estimates(*np.array(rows).T), rng),
        machines[0].entries[-1].findings,
    )
    for name, (other, slope) in parameter_terms(found).items():
        if other.identity == term.identity:
            scale = slope * size_in(term, equation) / size_in(other, equation)
            return Scatter(term, *learned, name, parameter_values(found)[name], scale)
    return Scatter(term, *learned, f"[{label(found.given, term)}]", 0.0, 1.0)
