"""Trace a JAX function into equations, by running its primitives on SymPy expressions."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import sympy
from jax.extend.core import Literal

from .._errors import InputError
from .._terms import FUNCTIONS, TIME, normalise, primed, show, symbol, unprimed


def _above(left: Any, right: Any) -> Any:
    """1 where left > right, else 0."""
    return FUNCTIONS["max"](sympy.sign(left - right), 0)


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
    "square": lambda a: a**2,
    "rsqrt": lambda a: 1 / sympy.sqrt(a),
    "tan": lambda a: sympy.sin(a) / sympy.cos(a),
    "sinh": lambda a: (sympy.exp(a) - sympy.exp(-a)) / 2,
    "cosh": lambda a: (sympy.exp(a) + sympy.exp(-a)) / 2,
    "logistic": lambda a: (1 + sympy.tanh(a / 2)) / 2,
    "log1p": lambda a: sympy.log(1 + a),
    "expm1": lambda a: sympy.exp(a) - 1,
    "gt": _above,
    "lt": lambda a, b: _above(b, a),
    "ge": lambda a, b: 1 - _above(b, a),
    "le": lambda a, b: 1 - _above(a, b),
    "and": operator.mul,
    "or": lambda a, b: a + b - a * b,
    "not": lambda a: 1 - a,
    "select_n": lambda which, no, yes: (1 - which) * no + which * yes,
    "clamp": lambda low, a, high: FUNCTIONS["min"](FUNCTIONS["max"](a, low), high),
    "copy": lambda a: a,
    "convert_element_type": lambda a: a,
}
# Linear in their symbolic arguments, so their action is read off their Jacobian.
_LINEAR = {
    *("broadcast_in_dim", "concatenate", "cumsum", "dynamic_slice", "dynamic_update_slice"),
    *("gather", "pad", "reduce_sum", "reshape", "rev", "scatter", "scatter-add", "slice"),
    *("split", "squeeze", "stack", "tile", "transpose", "unstack"),
}


def equations_of_function(
    function: Callable[..., Any], states: Sequence[str], inputs: Sequence[str]
) -> dict[str, str]:
    states = [normalise(name) for name in states]
    arguments = [np.array(TIME), *(_objects([*map(symbol, names)]) for names in (states, inputs))]
    try:
        traced = jax.make_jaxpr(lambda *given: jax.numpy.asarray(function(*given)))(
            *(np.zeros(argument.shape) for argument in arguments)
        )
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            "The function must be f(t, state, inputs), written with jax.numpy and without Python "
            f"branches on values. Tracing it gave: {str(error).splitlines()[0]}"
        ) from error
    rates = _objects(_run(traced.jaxpr, traced.consts, arguments)[0]).ravel()
    if len(rates) != len(states):
        raise InputError(f"The function returns {len(rates)} values for the states {states}.")
    equations = {}
    for name, rate in zip(states, rates, strict=True):
        if primed(name, 1) not in states:
            equations[unprimed(name)[0]] = f"{name}' = {show(rate)}"
        elif not (rate - symbol(primed(name, 1))).is_zero:
            raise InputError(
                f"The function gives {show(rate)} as the derivative of {name}, not {name}'. "
                "List the states in the order the function uses."
            )
    return equations


def _objects(values: Any) -> np.ndarray:
    def convert(value: Any) -> Any:
        if isinstance(value, sympy.Basic):
            return value
        whole = float(value).is_integer() and abs(value) < 1e15
        return sympy.Integer(int(value)) if whole else sympy.Float(float(value))

    return np.asarray(np.frompyfunc(convert, 1, 1)(np.asarray(values)), object)


def _symbolic(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _run(jaxpr: Any, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        results = _primitive(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _primitive(equation: Any, values: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params

    def bind(*operands: Any) -> list[Any]:
        result = equation.primitive.bind(*operands, **params)
        return result if equation.primitive.multiple_results else [result]

    if name in ("jit", "custom_jvp_call", "custom_vjp_call"):
        inner = params.get("jaxpr") or params["call_jaxpr"]
        return _run(inner.jaxpr, inner.consts, values)
    if not any(map(_symbolic, values)):
        return bind(*values)
    floating = [np.issubdtype(variable.aval.dtype, np.floating) for variable in equation.invars]
    if name in _LINEAR and all(f for f, v in zip(floating, values, strict=True) if _symbolic(v)):
        return _linear(bind, values)
    operands = [_objects(value) for value in values]
    if name == "dot_general" and not params["dimension_numbers"][1][0]:
        return [_objects(np.tensordot(operands[0], operands[1], params["dimension_numbers"][0]))]
    if name == "integer_pow":
        return [_objects(operands[0] ** params["y"])]
    rounds = any(floating) and np.issubdtype(equation.outvars[0].aval.dtype, np.integer)
    if name in _ELEMENTWISE and not rounds:
        return [_objects(np.frompyfunc(_ELEMENTWISE[name], len(operands), 1)(*operands))]
    raise InputError(
        f"The function uses {name!r} on the state, which cannot be written as an equation. Use "
        f"arithmetic, matrix products, jnp.where and {', '.join(FUNCTIONS)}; write a look-up "
        "table as a sum of ramps max(x - a, 0), and a coupled mass matrix with from_equations."
    )


def _linear(bind: Callable[..., list[Any]], values: list[Any]) -> list[Any]:
    places = [index for index, value in enumerate(values) if _symbolic(value)]
    zeros = [np.zeros(value.shape) if _symbolic(value) else value for value in values]
    results = []
    for base, slopes in zip(bind(*zeros), jax.jacfwd(bind, places)(*zeros), strict=True):
        parts = [
            np.tensordot(_objects(slope), values[place], values[place].ndim)
            for place, slope in zip(places, slopes, strict=True)
        ]
        results.append(_objects(functools.reduce(operator.add, parts, _objects(base))))
    return results
