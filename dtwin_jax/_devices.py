"""Which device computes: the user's choice, else the CPU unless the work is wide."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax

# Not measured. A GPU takes some 5 µs to launch an operation, in which a CPU core applies it to
# about this many numbers. A filter or a Gibbs chain has far fewer, in very many steps.
_WIDE = 10_000

_automatic = contextvars.ContextVar("automatic", default=False)


def device() -> Any:
    """The one that computes here."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


@contextlib.contextmanager
def device_for(width: float) -> Iterator[None]:
    """Place work in which this many numbers advance together."""
    chosen = jax.default_device.value is not None
    if (chosen and not _automatic.get()) or (pair := _cpu_and_accelerator()) is None:
        yield
        return
    token = _automatic.set(True)
    try:
        with jax.default_device(pair[width >= _WIDE]):
            yield
    finally:
        _automatic.reset(token)


def _cpu_and_accelerator() -> tuple[Any, Any] | None:
    if jax.default_backend() == "cpu":
        return None
    try:
        return jax.local_devices(backend="cpu")[0], jax.local_devices()[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return None
