"""Keep a digital twin true: find what changed in the physics, with honest error bars."""

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import examples
    from ._errors import Caveat, InputError
    from ._findings import Estimate, Rung
    from ._fleet.fleet import Fleet
    from ._forecast import Forecast, simulate
    from ._history.gathering import fleet
    from ._history.history import History
    from ._history.remaining import remaining_life
    from ._history.tracking import track
    from ._library import Library
    from ._load import load
    from ._model import Model
    from ._plan import Plan, plan
    from ._records import Record, read
    from ._reliability import Reliability, SpectrumLoad, WhiteLoad, failure_probability
    from ._sampler import Posterior, Prior, spike_and_slab
    from ._service.life import RemainingLife
    from ._stream import Monitor
    from ._sweep import Sweep, sweep
    from ._twin import Twin
    from ._update import update

# Imported on first use, so that `dtwin --help` does not wait for JAX.
_HOMES = {
    "_errors": ("Caveat", "InputError"),
    "_findings": ("Estimate", "Rung"),
    "_fleet.fleet": ("Fleet",),
    "_forecast": ("Forecast", "simulate"),
    "_history.gathering": ("fleet",),
    "_history.history": ("History",),
    "_history.remaining": ("remaining_life",),
    "_history.tracking": ("track",),
    "_service.life": ("RemainingLife",),
    "_library": ("Library",),
    "_load": ("load",),
    "_model": ("Model",),
    "_plan": ("Plan", "plan"),
    "_records": ("Record", "read"),
    "_reliability": ("Reliability", "SpectrumLoad", "WhiteLoad", "failure_probability"),
    "_sampler": ("Posterior", "Prior", "spike_and_slab"),
    "_stream": ("Monitor",),
    "_sweep": ("Sweep", "sweep"),
    "_twin": ("Twin",),
    "_update": ("update",),
}

__all__ = [
    "Caveat",
    "Estimate",
    "Fleet",
    "Forecast",
    "History",
    "InputError",
    "Library",
    "Model",
    "Monitor",
    "Plan",
    "Posterior",
    "Prior",
    "Record",
    "Reliability",
    "RemainingLife",
    "Rung",
    "SpectrumLoad",
    "Sweep",
    "Twin",
    "WhiteLoad",
    "examples",
    "failure_probability",
    "fleet",
    "load",
    "plan",
    "read",
    "remaining_life",
    "simulate",
    "spike_and_slab",
    "sweep",
    "track",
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
