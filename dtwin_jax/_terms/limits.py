"""Arithmetic on users' expressions that cannot grow without bound."""

import math
from collections.abc import Mapping
from typing import Any

import sympy

MAX_EXPONENT = 64
_EXACT_BITS = 256  # a longer fraction becomes a float
_EXACT_ROOT = 64  # SymPy takes minutes over an exact root of a high order


class BeyondLimit(ArithmeticError):
    """The message ends a sentence about the expression."""


def power(base: Any, exponent: Any) -> Any:
    """`base` to the `exponent`, in floats wherever the exact result could be long."""
    if not exponent.free_symbols:
        size = float(exponent)
        if abs(size) > MAX_EXPONENT and base.free_symbols:
            raise BeyondLimit(f"an exponent is beyond the limit of {MAX_EXPONENT}.")
        if abs(size) > MAX_EXPONENT or (exponent.is_Rational and exponent.q > _EXACT_ROOT):
            exponent = sympy.Float(size)
    return bounded(base ** (_inexact(exponent) if base.has(sympy.log) else exponent))


def exponential(argument: Any) -> Any:
    """SymPy turns exp(n*log(a)) into a power."""
    return sympy.exp(_inexact(argument) if argument.has(sympy.log) else argument)


def extreme(function: Any, *arguments: Any, ordered: bool = False) -> Any:
    """Min or Max. SymPy's ordering of the arguments takes time that grows steeply with them."""
    try:
        return function(*arguments, evaluate=ordered)
    except ValueError:
        raise BeyondLimit("it is not real. Look for a negative root or logarithm.") from None


def _inexact(exponent: Any) -> Any:
    large = (n for n in exponent.atoms(sympy.Rational) if max(abs(n.p), n.q) > MAX_EXPONENT)
    return exponent.xreplace({number: sympy.Float(number) for number in large})


def bounded(expression: Any) -> Any:
    """With its long fractions as floats, if it is real and doubles can hold its numbers."""
    if expression.has(sympy.I, sympy.zoo, sympy.nan, sympy.re, sympy.im, sympy.arg):
        raise BeyondLimit("it is not real and finite. Look for a division by 0 or a negative root.")
    long = {}
    for number in expression.atoms(sympy.Number) if expression.free_symbols else [expression]:
        value = complex(number.evalf(17))
        if value.imag:
            raise BeyondLimit("it is not real and finite. Look for a negative root.")
        if not math.isfinite(value.real):
            raise BeyondLimit("a number in it is too large for double precision.")
        if not value and number.is_Number and not number.is_zero:
            raise BeyondLimit("a number in it is too small for double precision.")
        if number.is_Rational and max(abs(number.p), number.q).bit_length() > _EXACT_BITS:
            long[number] = sympy.Float(value.real)
    for each in expression.atoms(sympy.Pow):
        if each.base.free_symbols and each.exp.is_Number and abs(each.exp) > MAX_EXPONENT:
            raise BeyondLimit(f"an exponent is beyond the limit of {MAX_EXPONENT}.")
    return expression.xreplace(long) if long else expression


def substituted(expression: Any, values: Mapping[Any, Any]) -> Any:
    """With numbers for symbols, from the inside out, so that each step is within the limits."""
    if not expression.args:
        return values.get(expression, expression)
    arguments = [substituted(argument, values) for argument in expression.args]
    if all(new is old for new, old in zip(arguments, expression.args, strict=True)):
        return expression
    if expression.is_Pow:
        return power(*arguments)
    if isinstance(expression, sympy.exp):
        return bounded(exponential(*arguments))
    if isinstance(expression, (sympy.Min, sympy.Max)):
        return bounded(extreme(expression.func, *arguments, ordered=len(arguments) <= 4))
    return bounded(expression.func(*arguments))
