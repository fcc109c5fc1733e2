"""A model as a plain function."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .._model import Model
from .system import System, point_of


@jax.jit
def _rate(system: System, time: Any, state: Any, inputs: Any) -> Any:
    return system.rate(point_of(time, state, inputs))


def function_of(model: Model) -> Callable[..., Any]:
    system = System.of(model)

    def rate(t: Any, state: Any, inputs: Any = None) -> Any:
        inputs = inputs(t) if callable(inputs) else inputs
        if isinstance(inputs, Mapping):
            inputs = [inputs[name] for name in model.inputs if name in inputs]
        arguments = (t, state, () if inputs is None else inputs)
        counts = [sum(map(np.size, jax.tree.leaves(part))) for part in arguments[1:]]
        if counts != [len(model.states), len(model.inputs)]:
            raise InputError(
                f"The function takes the state ({', '.join(model.states)}) and the inputs "
                f"({', '.join(model.inputs)}), and got {counts[0]} and {counts[1]} values."
            )
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments)):
            return _rate(system, *arguments)  # in the caller's precision
        with jax.enable_x64(True):
            return np.array(_rate(system, *(np.asarray(part, float) for part in arguments)))

    return rate
