"""Elements: terms with a size inside them, or a state of their own, that name a common fault."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import sympy

from .._model import Model, Physics, layout_of, tables_of, variation
from .._terms import TIME, show, symbol
from .._terms.limits import extreme
from .candidate import Unknown
from .term import Term

CLEARANCE, DEAD_ZONE, SATURATION = "clearance", "dead_zone", "saturation"
FRICTION, HYSTERESIS, SWITCH = "friction", "hysteresis", "switch"
KINDS = (CLEARANCE, DEAD_ZONE, SATURATION, FRICTION, HYSTERESIS, SWITCH)
STIFFNESS, DAMPING, COULOMB = "stiffness", "viscous damping", "Coulomb friction"  # terms' meanings
LEVEL, INPUT = "level", "input"
COST = 1.0  # that of dry friction; each inner size pays for its range besides


class Site(NamedTuple):
    """A quantity that a force may depend on, as a term in which it is linear."""

    term: Term  # its meaning is one of STIFFNESS, DAMPING, LEVEL and INPUT
    way: float  # the sign of a coefficient that acts as the nominal model does
    rate: Any = None  # of a stretch

    def element(self, expression: Any, kind: str, *unknowns: Unknown) -> Term:
        term = self.term
        return Term(expression, term.loads, term.cost + COST, term.place, kind, unknowns=unknowns)


def sites_of(physics: Physics, terms: Sequence[Term]) -> Iterator[Site]:
    """The library's springs and dampers, the states of the first order, and the inputs."""
    layout, named = physics.layout, physics.modal.sites if physics.modal else ()
    rows = {name: row for row, name in enumerate(layout.coordinates)}

    def resisting(equation: str) -> float:
        return 1.0 if physics.mass[rows[equation]][rows[equation]].is_negative else -1.0

    rates = {term.place: term.expression for term in terms if term.meaning == DAMPING}
    for term in terms:
        if term.meaning in (STIFFNESS, DAMPING) and (not named or term.place in named):
            rate = rates.get(term.place) if term.meaning == STIFFNESS else None
            yield Site(term, resisting(term.equations[0]), rate)
    for name in (name for name, order in layout.orders.items() if order == 1):
        yield Site(Term(symbol(name), ((name, 1.0),), 0.0, name, LEVEL), resisting(name))
        if along := _outflow(physics, terms, name):  # what overflows may go there too
            place = f"link {'–'.join(each for each, _ in along)}"
            yield Site(Term(symbol(name), along, 0.0, place, LEVEL), resisting(name))
    slopes = dict(zip(rows, map(variation.linear_slopes, physics.forces), strict=True))
    for name in layout.inputs:
        if loads := tuple((equation, own[name]) for equation, own in slopes.items() if name in own):
            yield Site(Term(symbol(name), loads, 1.0, name, INPUT), 1.0)


def _outflow(physics: Physics, terms: Sequence[Term], name: str) -> tuple[tuple[str, float], ...]:
    """The loads of a flow from this state: by a shared term, or to a state that it alone feeds."""
    for term in terms:
        loads = dict(term.loads)
        if len(loads) == 2 and name in loads and term.expression.free_symbols == {symbol(name)}:
            return tuple((each, weight / loads[name]) for each, weight in term.loads)
    forces = dict(zip(physics.layout.coordinates, physics.forces, strict=True))
    for other, force in forces.items():
        below = force.has(symbol(name)) and not forces[name].has(symbol(other))
        if below and other != name and physics.layout.orders[other] == 1:
            return (name, 1.0), (other, -1.0)
    return ()


def stop(site: Site, gap: Unknown, side: int, size: float) -> list[Term]:
    """What acts beyond a gap: above it (1), below it (-1), or on both sides (0).

    On both sides, what acts only within the gap follows. `size` is about the first's coefficient.
    """
    quantity, width = site.term.expression, symbol(gap.name)
    above, below = extreme(sympy.Max, quantity - width, 0), extreme(sympy.Min, quantity + width, 0)
    steeper = size * site.way > 0
    outer = {STIFFNESS: CLEARANCE, LEVEL: SATURATION}.get(site.term.meaning, DEAD_ZONE)
    beyond = {1: above, -1: below, 0: above + below}[side]
    found = [site.element(beyond, outer if steeper else SATURATION, gap)]
    if site.term.meaning == LEVEL and side:  # else a draw of a hard limit's slope might push
        found[0] = dataclasses.replace(found[0], sign=1 if size > 0 else -1)
    if not side:
        within = extreme(sympy.Max, extreme(sympy.Min, quantity, width), -width)
        found.append(site.element(within, DEAD_ZONE if steeper else SATURATION, gap))
    if site.term.meaning == LEVEL and len(site.term.loads) > 1:  # part of an overflow may be lost
        own = tuple(load for load in site.term.loads if load[0] == quantity.name)
        found.append(dataclasses.replace(found[0], loads=own, place=quantity.name, sign=0))
    return found


def levelling(site: Site, limit: Unknown) -> Term:
    """Monod's law: the slope at 0, and half of the most that it can give at the `limit`."""
    quantity, half = site.term.expression, symbol(limit.name)
    return site.element(half * quantity / (half + sympy.Abs(quantity)), SATURATION, limit)


def switched(term: Term, time: Unknown, step: float) -> Term:
    """The term from a time on. It sets in over a sample, so that a slope leads to that time."""
    onset = (TIME - symbol(time.name)) * float(f"{1 / step:.3g}")
    shape = sympy.Mul(term.expression, 0.5 + 0.5 * sympy.tanh(onset, evaluate=False))
    place = term.place or ", ".join(term.equations)
    return Term(shape, term.loads, term.cost + COST, place, SWITCH, unknowns=(time,))


def with_loop(model: Model, site: Site, reach: float, taken: Collection[str]) -> tuple[Model, Term]:
    """Bouc-Wen hysteresis that yields at about the stretch `reach`, and the model with its state.

    The state is the part of the stretch that has not slipped, which fixes its scale and origin.
    """
    state, beta, gamma = (free_name(stem, taken) for stem in ("z", "beta", "gamma"))
    rate = show(site.rate)
    speed = f"({rate})" if site.rate.is_Add else rate
    law = f"{state}' = {rate} - {beta}*abs({rate})*{state} - {gamma}*{speed}*abs({state})"
    tables = tables_of(model)
    tables["equations"] = {**model.equations, state: law}
    tables["parameters"] = {**tables["parameters"], beta: 1 / reach, gamma: 0.0}
    unknowns = Unknown(beta, 0.0, 100 / reach), Unknown(gamma, -100 / reach, 100 / reach)
    return Model(tables), site.element(symbol(state), HYSTERESIS, *unknowns)


def without_loops(model: Model, terms: Sequence[Term], added: Collection[str]) -> Model:
    """The model as it was before `with_loop` added these states."""
    if not added:
        return model
    inner = {u.name for term in terms if term.meaning == HYSTERESIS for u in term.unknowns}
    tables = tables_of(model)
    for title, names in (("equations", added), ("parameters", inner)):
        tables[title] = {name: each for name, each in tables[title].items() if name not in names}
    return Model(tables)


def frozen(term: Term, values: dict[str, float]) -> Term:
    """With numbers in the place of its unknowns. From there it may change either way."""
    numbers = {symbol(each.name): sympy.Float(values[each.name]) for each in term.unknowns}
    return dataclasses.replace(
        term, expression=term.expression.xreplace(numbers), unknowns=(), sign=0
    )


def names_in(model: Model, unknowns: Sequence[Unknown]) -> set[str]:
    return {*layout_of(model).variables, *model.parameters, *(each.name for each in unknowns)}


def free_name(stem: str, taken: Collection[str]) -> str:
    names = itertools.chain([stem], (f"{stem}{k}" for k in itertools.count(2)))
    return next(name for name in names if name not in taken)
