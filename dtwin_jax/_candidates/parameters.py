"""A change of one of the model's own numbers, however it enters the equations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy

from .._model import Physics, variation
from .._terms import affine_form, canonical, symbol
from .term import Term

# Machines lose stiffness more often than they gain mass, and without an input the two look alike.
# A mass must then fit seven times better, as a spring where the model has none must.
_MASS_COST = 2.0
_OUTSIDE_COST = 1.5  # of a term without a state, as in the library: it is also a sensor's flaw


@dataclass(frozen=True)
class Parameter(Term):
    """Its coefficient is the number's change, its expression the number's name.

    `loads` names the equations that hold the number, each with the weight 1.
    """

    mass: float = field(default=0.0, compare=False)
    is_datum: bool = field(default=False, compare=False)  # it only sets a coordinate's origin

    @classmethod
    def of(cls, physics: Physics, number: str) -> "Parameter":
        parts = variation.added(physics, {number: sympy.Dummy(real=True)})
        shapes = [shape for own in parts.values() for _, shape in own]
        inert = any(shape.has(*map(symbol, physics.layout.highest)) for shape in shapes)
        loads = tuple((name, 1.0) for name, own in parts.items() if own)
        mass = variation.nominal_value(physics, number) * inert
        datum = not inert and _is_datum(physics, number)
        cost = _MASS_COST * inert + _OUTSIDE_COST * datum
        return cls(symbol(number), loads, cost, mass=mass, is_datum=datum)

    @property
    def is_shift(self) -> bool:
        return self.is_datum

    @property
    def is_plain(self) -> bool:
        return True

    @property
    def name(self) -> str:
        return self.expression.name


def _is_datum(physics: Physics, number: str) -> bool:
    """Whether some coordinate enters the equations only by its difference from this number."""
    datum, residuals = symbol(number), physics.residuals.values()
    near = {variable for each in residuals if each.has(datum) for variable in each.free_symbols}
    return any(
        all(each.diff(datum) + each.diff(x) == 0 for each in residuals)
        for x in near & {*map(symbol, physics.layout.coordinates)}
    )


def parameter_terms(physics: Physics) -> Iterator[Term]:
    """The terms whose coefficient is a named parameter."""
    linear = (name for name in physics.parameters if variation.exponent_of(physics, name) == 1)
    return (term for name in linear if (term := term_of(physics, name)))


def term_of(physics: Physics, name: str) -> Term | None:
    """The one term that a change of this parameter adds, if there is one."""
    if variation.exponent_of(physics, name) is None:
        return None
    slopes = {e: _split(slope) for e, slope in variation.slopes_in(physics, name).items() if slope}
    shapes = {shape for _, shape in slopes.values()}
    if len(shapes) != 1 or (shape := shapes.pop()).has(*map(symbol, physics.layout.highest)):
        return None
    first = next(iter(slopes.values()))[0]
    loads = tuple((equation, factor / first) for equation, (factor, _) in slopes.items())
    return Term(shape, loads, _OUTSIDE_COST * (not shape.has(*map(symbol, physics.layout.states))))


def offered(physics: Physics, terms: Sequence[Term]) -> Iterator[Parameter]:
    """The numbers that none of these terms stands for. Of those that act alike, the first."""
    if physics.modal:
        return
    masses, layout, seen = variation.masses_of(physics), physics.layout, set()
    known, numbers = {term.identity for term in terms}, []
    for name in physics.parameters:
        term = term_of(physics, name)
        if not (term and (term.identity in known or variation.exponent_of(physics, name) == 1)):
            numbers.append(name)
    for name, force, row in zip(layout.coordinates, physics.forces, physics.mass, strict=True):
        # Without an input or a neighbour, an equation may be divided by its mass for nothing.
        judged = len(masses) > 1 or force.has(*map(symbol, layout.inputs))
        if name in masses and judged and row[layout.coordinates.index(name)].is_Number:
            written = physics.residuals[name].diff(symbol(layout.chains[name][-1]))
            if not written.has(*map(symbol, physics.parameters)):
                numbers.append(variation.unnamed_mass(name))
    for term in parameter_terms(physics):
        seen.add(_direction({name: [(load, term.expression)] for name, load in term.loads}))
    for number in [*numbers, *(variation.FACTORS if len(masses) > 1 else ())]:
        nudge = 0.125 * (variation.nominal_value(physics, number) or 1.0)
        direction = _direction(variation.added(physics, {number: sympy.Float(nudge)}))
        if direction and direction not in seen:
            seen.add(direction)
            found = Parameter.of(physics, number)
            # Without an input, all mass is the same as all stiffness and damping.
            whole = set(masses) <= set(found.equations) and masses and found.mass
            if layout.inputs or not whole:
                yield found


def _split(slope: Any) -> tuple[float, Any]:
    """As `canonical`, but a sum's first weight is 1 whatever the rounding."""
    form = [pair for pair in affine_form(slope) or () if pair[0]]
    if len(form) < 2:
        return canonical(slope)
    first, summands = form[0][1], []
    for name, weight in affine_form(slope) or ():
        ratio = float(f"{weight / first:.14g}")
        summands.append((int(ratio) if abs(ratio) == 1 else ratio) * (symbol(name) if name else 1))
    return first, sympy.Add(*summands)


def _direction(parts: variation.Parts) -> tuple[Any, ...]:
    """Equal for changes that are multiples of each other."""
    rows = _weights(parts)
    return tuple((key, f"{weight / rows[0][1]:.8g}") for key, weight in rows)


def _weights(parts: variation.Parts) -> list[tuple[tuple[str, str], float]]:
    """By equation and variable, or shape."""
    weights: dict[tuple[str, str], float] = {}
    for equation, own in parts.items():
        for factor, shape in own:
            for name, weight in affine_form(shape) or [(str(shape), 1.0)]:
                weights[equation, name] = (
                    weights.get((equation, name), 0.0) + float(factor) * weight
                )
    return sorted((key, weight) for key, weight in weights.items() if weight)


def stiffness_scale(physics: Physics, terms: Sequence[Term]) -> tuple[Term, float] | None:
    """The term that scales all stiffness, and its coefficient that doubles it."""
    whole = variation.added(physics, {variation.ALL_STIFFNESS: sympy.S.One})
    wanted = _direction(whole)
    for term in terms if wanted else ():
        if isinstance(term, Parameter):
            own = variation.added(physics, {term.name: sympy.S.One})
        elif len(term.loads) == len([each for each in whole.values() if each]):
            own = {name: [(load, term.expression)] for name, load in term.loads}
        else:
            continue
        if _direction(own) == wanted:
            return term, _weights(whole)[0][1] / _weights(own)[0][1]
    return None
