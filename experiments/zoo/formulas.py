"""Evaluate text in the model file's syntax, with nothing of the product's."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

_ELEMENTARY = ("exp", "log", "sin", "cos", "tanh")
ON_ARRAYS: dict[str, Any] = {name: getattr(np, name) for name in _ELEMENTARY} | {
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "sign": np.sign,
    "sqrt": lambda value: np.sqrt(np.maximum(value, 0.0)),
}
ON_NUMBERS: dict[str, Any] = {name: getattr(math, name) for name in _ELEMENTARY} | {
    "abs": abs,
    "min": min,
    "max": max,
    # An adaptive solver cannot follow a jump. Friction divides its rate by a typical one, so a
    # stuck contact creeps at under 1e-4 of that.
    "sign": lambda value: max(-1.0, min(1.0, 1e4 * value)),
    "sqrt": lambda value: math.sqrt(max(value, 0.0)),
}


def function_of(
    texts: Iterable[str], arguments: Iterable[str], known: Mapping[str, Any]
) -> Callable[..., list[Any]]:
    """From values of `arguments` to those of `texts`. `known` has the constants and functions."""
    source = f"lambda {', '.join(arguments)}: [{', '.join(texts)}]"
    return eval(source.replace("'", "_d").replace("^", "**"), {"__builtins__": {}, **known})


def evaluate(
    text: str, points: Mapping[str, np.ndarray], constants: Mapping[str, float] | None = None
) -> np.ndarray:
    (values,) = function_of([text], points, ON_ARRAYS | dict(constants or {}))(*points.values())
    return values + np.zeros_like(next(iter(points.values())))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
