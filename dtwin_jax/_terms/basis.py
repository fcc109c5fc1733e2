"""Evaluate many expressions at once, in a program whose size does not grow with their number.

Each expression is split into a template, such as `a*abs(a)`, and affine arguments, such as
`a = x1 - x2`. Expressions that share a template are one vector operation, and every number sits
in an array. So models that differ only in their numbers share one compiled program.
"""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import sympy
from jaxtyping import Array, ArrayLike, Bool, Float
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
def _split(expression: Any) -> tuple[Template, tuple[Affine, ...]]:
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


def _apply(template: Template, arguments: Sequence[Any], xp: Any) -> Any:
    if isinstance(template, int):
        return arguments[template]
    name = template[0]
    if name == "integer_power":
        return _apply(template[1], arguments, xp) ** template[2]
    values = [_apply(part, arguments, xp) for part in template[1:]]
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
    template, forms = _split(expression)
    known = {"": 1.0, **values}
    with np.errstate(all="ignore"):
        arguments = [
            sum(weight * np.asarray(known[name], float) for name, weight in form) for form in forms
        ]
        return np.asarray(_apply(template, arguments, np))


def evaluated(
    expressions: Sequence[Any], points: Mapping[str, Float[np.ndarray, " sample"]]
) -> Float[np.ndarray, "sample expression"]:
    table = np.zeros((len(points["t"]), len(expressions)))
    for column, expression in enumerate(expressions):
        table[:, column] = evaluate(expression, points)
    return table


class Basis(eqx.Module):
    """Expressions as one function of a vector of variables.

    Values come grouped by template: `order[i]` is the expression that entry `i` holds.
    """

    weights: Float[np.ndarray, "argument variable"]
    offsets: Float[np.ndarray, " argument"]
    owners: np.ndarray
    order: np.ndarray
    varies: Bool[np.ndarray, " expression"]  # it has a variable
    groups: tuple[tuple[Template, int, int], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, expressions: Sequence[Any], variables: Sequence[str]) -> "Basis":
        splits = [_split(expression) for expression in expressions]
        members: dict[Template, list[int]] = {}
        for index, (template, _) in enumerate(splits):
            members.setdefault(template, []).append(index)
        groups = tuple((t, len(splits[m[0]][1]), len(m)) for t, m in members.items())
        slots = [(i, a) for t, arity, _ in groups for a in range(arity) for i in members[t]]
        column = {name: index for index, name in enumerate(["", *variables])}
        table = np.zeros((len(slots), len(column)))
        for row, (index, argument) in enumerate(slots):
            for name, weight in splits[index][1][argument]:
                table[row, column[name]] = weight
        owners = np.array([index for index, _ in slots], int)
        order = np.array([index for group in members.values() for index in group], int)
        varies = np.isin(np.arange(len(order)), owners[table[:, 1:].any(axis=1)])
        return cls(table[:, 1:].copy(), table[:, 0].copy(), owners, order, varies, groups)

    def only(self, active: Bool[Array | np.ndarray, " expression"]) -> "Basis":
        """Hold the other expressions constant, so that one that overflows poisons nothing."""
        keep = jnp.asarray(active)[self.owners]
        weights = jnp.where(keep[:, None], self.weights, 0.0)
        offsets = jnp.where(keep, self.offsets, 1.0)
        return eqx.tree_at(lambda basis: (basis.weights, basis.offsets), self, (weights, offsets))

    def grouped(self, variables: Float[Any, " variable *sample"], xp: Any = jnp) -> list[Any]:
        """The values, one array per template."""
        arguments = self.weights @ variables
        arguments += self.offsets.reshape(-1, *[1] * (variables.ndim - 1))
        values, start = [], 0
        for template, arity, count in self.groups:
            parts = [arguments[start + a * count : start + (a + 1) * count] for a in range(arity)]
            values.append(_apply(template, parts, xp))
            start += arity * count
        return values

    def __call__(self, variables: Float[Array, " variable"]) -> Float[Array, " expression"]:
        """The values in the order of `order`."""
        return jnp.concatenate([jnp.zeros(0), *self.grouped(variables)])

    def in_order(self, variables: Float[Array, " variable"]) -> Float[Array, " expression"]:
        """The values in the order in which the expressions were given."""
        matches = self.order[None, :] == jnp.arange(len(self.order))[:, None]
        return jnp.where(matches, self(variables)[None], 0.0).sum(axis=1)
