"""The families of terms. A cost is minus the logarithm of a term's prior weight."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import sympy
from sympy import Abs, cos, exp, sign, sin

from .._candidates import Term
from .._candidates.elements import COULOMB, DAMPING, STIFFNESS
from .._candidates.parameters import parameter_terms, term_of
from .._model import Model, layout_of, physics_of
from .._model.variation import linear_slopes, masses_of
from .._terms import affine_form, canonical, primed, symbol

_ONE = sympy.S.One
_EXOTIC = 4.0
_NEW_COUPLING = 1.0  # as for a summand of the nominal model that moves apart from its parameter
# States. A bound on time alone: new links grow as their square, and products as their cube, to a
# thousand terms at ten. Beyond it, only what the nominal model couples is paired.
_ALL_PAIRS_UP_TO = 10


def _power_cost(degree: int) -> float:
    return 0.5 * min(max(degree - 1, 0), 2) + 1.5 * max(degree - 3, 0)


def monomials(variables: Sequence[Any], degree: int) -> Iterator[tuple[Any, float]]:
    yield _ONE, 1.0
    for order in range(1, degree + 1):
        for factors in itertools.combinations_with_replacement(variables, order):
            yield sympy.Mul(*factors), _power_cost(order) + len(set(factors)) - 1


Family = Callable[[list[Any], list[Any]], list[tuple[Any, float]]]
# Each takes the states and the inputs.
FAMILIES: dict[str, Family] = {
    "sign": lambda z, u: [(sign(a), 2.0) for a in z],
    "exponential": lambda z, u: [(exp(-a) * b, _EXOTIC) for a in z for b in [_ONE, *z]],
    "absolute": lambda z, u: [(a * Abs(b), 2.5) for a in [_ONE, *z] for b in z],
    "trigonometric": lambda z, u: [(f(a), _EXOTIC) for f in (sin, cos) for a in z],
    "inputs": lambda z, u: [(a, 1.0) for a in u],
}


def element(stretch: Any, rate: Any) -> list[tuple[Any, float, str]]:
    """What a spring or damper between two points may do."""
    return [
        (stretch, 0.0, STIFFNESS),
        (rate, 0.0, DAMPING),
        (stretch**2, 1.0, "quadratic stiffness"),
        (stretch**3, 0.5, "cubic stiffness"),
        (sign(rate), 1.0, COULOMB),
        (rate * Abs(rate), 1.0, "quadratic drag"),
        (Abs(stretch), 2.0, "one-sided stiffness"),
        (Abs(rate), 2.5, "one-sided damping"),
        (stretch * Abs(stretch), 2.5, "progressive stiffness"),
        (sign(stretch), 3.0, "preload"),
        (rate**3, 2.5, "cubic damping"),
        (stretch**2 * rate, 2.0, "stretch-dependent damping"),
        (stretch**5, 3.5, "quintic stiffness"),
    ]


def _stretches(model: Model) -> dict[Any, Any]:
    """For a spring that is written with its length, as k*(x - L): x - L, by x."""
    found = {}
    for term in parameter_terms(physics_of(model)):
        length, moving = term.expression.as_coeff_Add()
        if length and affine_form(moving):
            found |= {moving: term.expression, -moving: -term.expression}
    return found


def elements(model: Model) -> Iterator[Term]:
    """Elements from each mass to the ground, and along each link of the nominal model."""
    masses = masses_of(physics_of(model))
    forces = dict(zip(model.equations, physics_of(model).forces, strict=True))
    slopes = {name: linear_slopes(forces[name]) for name in masses}
    written = _stretches(model)
    for name in masses:
        x, v = written.get(symbol(name), symbol(name)), symbol(primed(name, 1))
        grounded = len(masses) == 1 or any(
            abs(sum(slopes[name].get(primed(other, order), 0.0) for other in masses))
            > 1e-9 * abs(slopes[name].get(primed(name, order), 0.0))
            for order in (0, 1)
        )
        place = f"ground–{name}" if len(masses) > 1 else name
        for expression, cost, meaning in element(x, v):
            yield Term(expression, ((name, 1.0),), cost + (0 if grounded else 2), place, meaning)
    for first, second in itertools.combinations(masses, 2):
        pair = [(first, second), (second, first)]
        linked = any(
            symbol(primed(other, order)) in forces[one].free_symbols
            for one, other in pair
            for order in (0, 1)
        )
        if not linked and 2 * len(masses) > _ALL_PAIRS_UP_TO:
            continue
        # Equations divided by their masses feel one force in different units.
        reaction = -1.0
        for order in (1, 0):
            here, there = (slopes[one].get(primed(other, order), 0.0) for one, other in pair)
            reaction = -there / here if here and there else reaction
        stretch = symbol(first) - symbol(second)
        stretch = written.get(stretch, stretch)
        rate = symbol(primed(first, 1)) - symbol(primed(second, 1))
        loads = ((first, 1.0), (second, reaction))
        for expression, cost, meaning in element(stretch, rate):
            place = f"link {first}–{second}"
            yield Term(expression, loads, cost + (0 if linked else 2), place, meaning)


def flows(model: Model) -> Iterator[Term]:
    """Flows down a difference, as of temperatures, between any two points of one network.

    A network is what the nominal model joins by such flows; an input may be one of its points.
    """
    physics, links, networks = physics_of(model), set(), []
    levels = {name for name, order in physics.layout.orders.items() if order == 1}
    for name in physics.parameters:
        term = term_of(physics, name)
        form = dict(affine_form(term.expression) or ()) if term else {}
        if sorted(form.values()) == [-1, 1] and form.keys() <= {*levels, *model.inputs}:
            links.add(pair := frozenset(form))
            joined = [each for each in networks if each & pair]
            networks = [each for each in networks if not each & pair] + [pair.union(*joined)]
    order = [*model.states, *model.inputs]
    for network in networks:
        for first, second in itertools.combinations(sorted(network, key=order.index), 2):
            drop, place = symbol(first) - symbol(second), f"link {first}–{second}"
            loads = tuple((n, w) for n, w in ((first, 1.0), (second, -1.0)) if n in levels)
            if loads and frozenset((first, second)) in links:
                yield Term(drop * Abs(drop) ** 0.25, loads, 2.5, place, "free convection")
                yield Term(drop * Abs(drop), loads, 2.5, place, "progressive conductance")
            elif loads and len(network) <= _ALL_PAIRS_UP_TO:
                yield Term(drop, loads, 2.0, place, "conductance")


def reversals(model: Model) -> Iterator[Term]:
    """Each reaction that turns some states into others, run backwards by mass action."""
    physics = physics_of(model)
    for name in physics.parameters:
        term = term_of(physics, name)
        if term is None or any(physics.layout.orders[each] != 1 for each in term.equations):
            continue
        used = {variable.name for variable in term.expression.free_symbols}
        made = [symbol(each) for each in term.equations if each not in used]
        if made and term.expression == sympy.Mul(*map(symbol, used & {*term.equations})):
            yield Term(sympy.Mul(*made), term.loads, 2.0, name, "reverse reaction")


def nominal_terms(model: Model) -> Iterator[Term]:
    """The summands of the nominal equations, whose coefficients may have moved."""
    masses, owner = masses_of(physics_of(model)), layout_of(model).coordinate_of
    for name, force in zip(model.equations, physics_of(model).forces, strict=True):
        for part in sympy.Add.make_args(force):
            if part.is_zero:
                continue
            shape = canonical(part)[1]
            # Half of a link alone would break the balance of action and reaction.
            coupling = shape.is_Symbol and owner.get(shape.name) in set(masses) - {name}
            one_sided = coupling and name in masses
            cost = 3.0 if one_sided else 1.0 if shape.is_Symbol else 0.0
            yield Term(shape, ((name, 1.0),), cost)


def _first_order_terms(x: Any, coupled: Sequence[Any], force: Any) -> list[tuple[Any, float]]:
    """Mixed cubics, saturations and periodic terms, in the states that the equation couples.

    The saturations are at 1, as that of exp(-x) is: they fit a state that is scaled so.
    """
    # One more than a pure cube, as a product of two states costs one more than a square.
    found = [(a**2 * b, 3.5) for a, b in itertools.permutations(coupled, 2)]
    found += [(z / (1 + Abs(z)), _EXOTIC) for z in coupled] + [(x**2 / (1 + x**2), _EXOTIC)]
    outside = force.xreplace({wave: sympy.Dummy() for wave in force.atoms(sin, cos)}).free_symbols
    angles = (force.free_symbols - outside) & {*coupled}
    if x in outside:
        return [*found, (sin(x), _EXOTIC)]
    # An angle is a state that its equation is periodic in, or may be one that it lacks.
    cost = 2.0 if x in angles else _EXOTIC
    found += [(f(k * x), cost + k - 1) for k in (1, 2) for f in (sin, cos)]
    return found + [(f(x - z), cost) for z in sorted(angles - {x}, key=str) for f in (sin, cos)]


def _products(
    x: Any, v: Any, inputs: Sequence[Any], slow: Sequence[Any]
) -> list[tuple[Any, float]]:
    """Of a mass's stretch and speed with each other, the inputs and the first-order states."""
    found = [(x * v, 2.5), (v**2, 2.5), (x * v**2, 3.0), (x**4, 3.5), (v * Abs(x), 3.0)]
    found += [(u * b, _EXOTIC) for u in inputs for b in (x, v, x**2, u)]
    for q in slow:
        found += [(q, 1.5), (x * q, 1.5), (v * q, 2.0), (x * q**2, 3.0)]
        found += [(x * exp(-q), _EXOTIC), (v * exp(-q), _EXOTIC)]
    return found


def _levels(x: Any, force: Any) -> list[Any]:
    """The state from the datum that the model counts it from, as in sqrt(h - floor)."""
    inner = {part.args[0] for part in force.atoms(sympy.Pow, sympy.Function)}
    return sorted((each for each in inner if each != x and each.as_coeff_Add()[1] == x), key=str)


def general_terms(model: Model) -> Iterator[Term]:
    """What the default library holds besides elements and nominal terms."""
    masses, owner = masses_of(physics_of(model)), layout_of(model).coordinate_of
    inputs, written = [symbol(name) for name in model.inputs], _stretches(model)
    for name, force in zip(model.equations, physics_of(model).forces, strict=True):
        near = {owner.get(variable.name, variable.name) for variable in force.free_symbols} | {name}
        few = len(model.states) <= _ALL_PAIRS_UP_TO
        states = [symbol(state) for state in model.states if few or owner[state] in near]
        own_inputs = [u for u in inputs if few or u.name in near]
        found: list[tuple[Any, float]] = [(_ONE, 1.5), *((u, 1.5) for u in own_inputs)]
        x = symbol(name)
        if name in masses:
            v, stretch = symbol(primed(name, 1)), written.get(x, x)
            slow = [state for state in states if owner[state.name] not in masses]
            products = _products(stretch, v, own_inputs, slow)
            found += [*products[:4], (sin(x), _EXOTIC), (cos(x), _EXOTIC + 1), *products[4:]]
            if stretch != x:  # few forces count from the coordinate's origin
                found += [(z, cost + 2) for z, cost in _products(x, v, own_inputs, slow)]
        else:
            # Where the equation names its numbers, a bare state is a new coupling or a new loss.
            named = physics_of(model).residuals[name].has(*map(symbol, model.parameters))
            bare = _NEW_COUPLING if named and force.has(*states) else 0.0
            found += [(z, cost + bare * z.is_Symbol) for z, cost in monomials(states, 2)]
            found += [(level, bare) for level in _levels(x, force)]
            found += [(z**3, 2.5) for z in states] + [(Abs(z), 2.5) for z in states]
            found += [(sign(x), 3.0), (x * Abs(x), 2.5), (exp(-x), _EXOTIC)]
            found += [(x * u, 3.0) for u in own_inputs] + [(u**2, _EXOTIC) for u in own_inputs]
            coupled = [z for z in states if owner[z.name] in near and owner[z.name] not in masses]
            found += _first_order_terms(x, coupled, force)
        for expression, cost in found:
            yield Term(expression, ((name, 1.0),), cost)
