"""Expressions as templates, such as `a*abs(a)`, of affine arguments, such as `a = x1 - x2`."""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from jaxtyping import Float
from numpy.typing import ArrayLike
from sympy import Abs, cos, exp, log, sign, sin, tanh

from .._errors import InputError
from .printer import show

Template = int | tuple[Any, ...]
Affine = tuple[tuple[str, float], ...]  # the constant part has the name ""

_UNARY = {each: each.__name__.lower() for each in (Abs, sign, exp, log, sin, cos, tanh)}
_FOLDS = {sympy.Add: "add", sympy.Mul: "mul", sympy.Min: "minimum", sympy.Max: "maximum"}


@functools.lru_cache(maxsize=16384)
def affine_form(expression: Any) -> Affine | None:
    """The weights of an expression that is a constant plus multiples of variables, else None."""
    if not expression.free_symbols:
        return (("", float(expression)),)
    if expression.is_Symbol:
        return ((expression.name, 1.0),)
    if expression.is_Add:
        total: dict[str, float] = {}
        for part in expression.args:
            if (form := affine_form(part)) is None:
                return None
            for name, weight in form:
                total[name] = total.get(name, 0.0) + weight
        return tuple(sorted(total.items()))
    factor, rest = expression.as_coeff_Mul()
    if rest != expression and (form := affine_form(rest)) is not None:
        return tuple((name, float(factor) * weight) for name, weight in form)
    return None


@functools.lru_cache(maxsize=16384)
def canonical(expression: Any) -> tuple[float, Any]:
    """A number and a shape whose product is `expression`; multiples share their shape."""
    if expression.has(sympy.Add):
        expression = sympy.signsimp(sympy.factor_terms(expression))
    factor, shape = expression.as_coeff_Mul()
    if shape.is_Add and shape.could_extract_minus_sign():
        return -float(factor), -shape
    return float(factor), shape


@functools.lru_cache(maxsize=16384)
def split(expression: Any) -> tuple[Template, tuple[Affine, ...]]:
    arguments: list[Affine] = []

    def visit(node: Any) -> Template:
        if (form := affine_form(node)) is not None:
            if form not in arguments or not node.free_symbols:
                arguments.append(form)
                return len(arguments) - 1
            return arguments.index(form)
        if node.is_Pow and node.exp.is_Integer:
            return ("integer_power", visit(node.base), int(node.exp))
        if node.is_Pow:
            return ("power", visit(node.base), visit(node.exp))
        if node.is_Add:
            plain = [part for part in node.args if affine_form(part) is not None]
            rest = [part for part in node.args if affine_form(part) is None]
            return ("add", *map(visit, [sympy.Add(*plain), *rest] if plain else rest))
        name = _UNARY.get(node.func) or _FOLDS.get(node.func)
        if name is None:
            raise InputError(f"Cannot evaluate {show(node)}. Write it with simpler functions.")
        return (name, *map(visit, node.args))

    return visit(expression), tuple(arguments)


def applied(template: Template, arguments: Sequence[Any], xp: Any) -> Any:
    if isinstance(template, int):
        return arguments[template]
    name = template[0]
    if name == "integer_power":
        return applied(template[1], arguments, xp) ** template[2]
    values = [applied(part, arguments, xp) for part in template[1:]]
    if name == "power":
        # Zero below zero: an estimate of a crack length or a level may stray there.
        positive = values[0] > 0
        return xp.where(positive, xp.where(positive, values[0], 1.0) ** values[1], 0.0 * values[0])
    if name in ("add", "mul"):
        return functools.reduce(getattr(operator, name), values)
    if len(values) > 1:
        return functools.reduce(getattr(xp, name), values)
    return getattr(xp, name)(values[0])


def evaluate(expression: Any, values: Mapping[str, ArrayLike]) -> np.ndarray:
    """One expression on arrays of its variables, in NumPy."""
    template, forms = split(expression)
    known = {"": 1.0, **values}
    with np.errstate(all="ignore"):
        arguments = [
            sum(weight * np.asarray(known[name], float) for name, weight in form) for form in forms
        ]
        return np.asarray(applied(template, arguments, np))


def evaluated(
    expressions: Sequence[Any], points: Mapping[str, Float[np.ndarray, " sample"]]
) -> Float[np.ndarray, "sample expression"]:
    table = np.zeros((len(points["t"]), len(expressions)))
    for column, expression in enumerate(expressions):
        table[:, column] = evaluate(expression, points)
    return table
