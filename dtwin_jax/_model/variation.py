"""What a change of a model's numbers adds to the right-hand sides of its equations.

A number is a named parameter, a factor on all stiffness, damping or mass, or a mass without a name.
"""

import functools
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import sympy

from .._terms import affine_form, primed, symbol
from .physics import Physics

ALL_STIFFNESS = "all stiffness"
FACTORS = {ALL_STIFFNESS: 0, "all damping": 1, "all mass": 2}  # with the derivative that each takes
_UNNAMED = "coefficient of "

Parts = dict[str, list[tuple[Any, Any]]]  # by equation: factors, and the shapes that they multiply


def unnamed_mass(coordinate: str) -> str:
    return _UNNAMED + primed(coordinate, 2)


def is_number(physics: Physics, text: str) -> bool:
    unnamed = map(unnamed_mass, masses_of(physics))
    return text in (*physics.parameters, *FACTORS, *unnamed)


def nominal_value(physics: Physics, number: str) -> float:
    if number.startswith(_UNNAMED):
        row = physics.layout.highest.index(number.removeprefix(_UNNAMED))
        return float(physics.mass[row][row])
    return 1.0 if number in FACTORS else physics.parameters[number]


def added(physics: Physics, changes: Mapping[str, Any], free: Collection[str] = ()) -> Parts:
    """Exactly, for changes that are numbers or symbols. `free` parameters stay symbols."""
    named = {symbol(n): size for n, size in changes.items() if n in physics.parameters}
    parts = {
        name: [*_of_named(physics, residual, named, free)]
        for name, residual in physics.residuals.items()
    }
    for number, size in changes.items():
        if number in FACTORS:
            for name, variable, slope in _linear(physics, FACTORS[number]):
                parts[name].append((size * slope, symbol(variable)))
        elif number not in physics.parameters:
            top = number.removeprefix(_UNNAMED)
            parts[physics.layout.coordinate_of[top]].append((-size, symbol(top)))
    return parts


def total(parts: list[tuple[Any, Any]]) -> Any:
    return sympy.Add(*(factor * shape for factor, shape in parts))


def linear_slopes(force: Any) -> dict[str, float]:
    """The linear part of a force, by variable."""
    slopes: dict[str, float] = {}
    for part in sympy.Add.make_args(force):
        for name, weight in affine_form(part) or ():
            slopes[name] = slopes.get(name, 0.0) + weight
    return slopes


def masses_of(physics: Physics) -> list[str]:
    """The coordinates of the second order."""
    return [name for name, order in physics.layout.orders.items() if order == 2]


@functools.lru_cache(maxsize=1024)
def exponent_of(physics: Physics, name: str) -> float | None:
    """n if the equations are linear in the parameter's nth power, as in a resistance's -1st."""
    parameter, stand_in = symbol(name), sympy.Dummy(real=True)
    holding = _holding(physics, parameter)
    powers = {p.exp for each in holding for p in each.atoms(sympy.Pow) if p.base == parameter}
    exponent = powers.pop() if powers else sympy.S.One
    if powers or not exponent.is_Number or (exponent != 1 and physics.parameters[name] <= 0):
        return None
    for summand in holding:
        plain = summand.xreplace({parameter**exponent: stand_in})
        inside = any(
            call.has(stand_in) for call in plain.atoms(sympy.Function, sympy.Min, sympy.Max)
        )
        if inside or plain.has(parameter) or plain.diff(stand_in).has(stand_in):
            return None
    return float(exponent)


def slopes_in(physics: Physics, name: str) -> dict[str, Any]:
    """Of each force that holds it, for a parameter that has an `exponent_of`."""
    parameter = symbol(name)
    return {
        equation: physics.valued(-sympy.Add(*(each.diff(parameter) for each in own)))
        for equation, residual in physics.residuals.items()
        if (own := [each for each in sympy.Add.make_args(residual) if each.has(parameter)])
    }


def scaled_by(physics: Physics, factor: str) -> list[str]:
    """The named parameters that act nowhere but in what a common factor scales."""
    variables = {primed(name, FACTORS[factor]) for name in masses_of(physics)}
    return [
        name
        for name, value in physics.parameters.items()
        if value and exponent_of(physics, name) == 1 and (slopes := slopes_in(physics, name))
        if all(
            (form := affine_form(s)) and {n for n, _ in form} <= variables for s in slopes.values()
        )
    ]


def moved_by(exponent: float, value: float, size: Any) -> Any:
    """A parameter's change, where its power has moved as far as a change `size` would at first."""
    if exponent == 1:
        return size
    with np.errstate(all="ignore"):
        return value * (np.power(1 + exponent * size / value, 1 / exponent) - 1)


def _holding(physics: Physics, parameter: Any) -> list[Any]:
    summands = (each for r in physics.residuals.values() for each in sympy.Add.make_args(r))
    return [each for each in summands if each.has(parameter)]


def _of_named(
    physics: Physics, residual: Any, changes: Mapping[Any, Any], free: Collection[str]
) -> Iterator[tuple[Any, Any]]:
    layout, moved = physics.layout, {each: each + size for each, size in changes.items()}
    variables = [*map(symbol, (*layout.variables, *layout.highest))]

    def before(expression: Any) -> Any:
        return physics.valued(expression, free)

    def after(expression: Any) -> Any:
        # A whole power takes a negative base, which any other power would not.
        powers = {
            each: each.base ** before(each.exp)
            * abs(each.base) ** (each.exp.xreplace(moved) - each.exp)
            for each in expression.atoms(sympy.Pow)
            if each.exp.has(*changes) and before(each.exp).is_Integer
        }
        return before(expression.xreplace({**moved, **powers}))

    for summand in sympy.Add.make_args(residual) if changes else ():
        if summand.has(*changes):
            factor, shape = summand.as_independent(*variables, as_Add=False)
            if shape.has(*changes):
                yield from ((before(factor), before(shape)), (-after(factor), after(shape)))
            else:
                yield before(factor) - after(factor), before(shape)


def _linear(physics: Physics, order: int) -> Iterator[tuple[str, str, float]]:
    """Equation, variable and slope of the masses' forces, in derivatives of this order."""
    masses, layout = masses_of(physics), physics.layout
    variables = {primed(name, order) for name in masses}
    for name, force, row in zip(layout.coordinates, physics.forces, physics.mass, strict=True):
        inertia = {
            top: -float(m) for top, m in zip(layout.highest, row, strict=True) if m.is_Number
        }
        slopes = inertia if order == 2 else linear_slopes(force)
        if name in masses:
            yield from ((name, v, s) for v, s in slopes.items() if s and v in variables)
