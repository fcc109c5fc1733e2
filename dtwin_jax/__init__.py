"""Keep a digital twin true: find what changed in the physics, with honest error bars."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import examples
    from ._errors import Caveat, InputError
    from ._forecast import Forecast, simulate
    from ._library import Library
    from ._load import load
    from ._model import Model
    from ._records import Record, read
    from ._sampler import Posterior, Prior, spike_and_slab
    from ._twin import Estimate, Rung, Twin
    from ._update import update

__version__ = "0.1.0"

# Imported on first use, so that `dtwin --help` does not wait for JAX.
_HOMES = {
    "_errors": ("Caveat", "InputError"),
    "_forecast": ("Forecast", "simulate"),
    "_library": ("Library",),
    "_load": ("load",),
    "_model": ("Model",),
    "_records": ("Record", "read"),
    "_sampler": ("Posterior", "Prior", "spike_and_slab"),
    "_twin": ("Estimate", "Rung", "Twin"),
    "_update": ("update",),
}

__all__ = [
    "Caveat",
    "Estimate",
    "Forecast",
    "InputError",
    "Library",
    "Model",
    "Posterior",
    "Prior",
    "Record",
    "Rung",
    "Twin",
    "examples",
    "load",
    "read",
    "simulate",
    "spike_and_slab",
    "update",
]


def __getattr__(name: str) -> Any:
    if name == "examples":
        return importlib.import_module(".examples", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
