"""How an entry point sets up JAX, which is imported only when one is called."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


def double_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run an entry point in float64, on the device for narrow work. The caller's settings stay."""

    @functools.wraps(function)
    def entered(*args: P.args, **kwargs: P.kwargs) -> R:
        import jax

        from ._devices import device_for

        with jax.enable_x64(True), device_for(1):
            return function(*args, **kwargs)

    return entered
