"""Terms are data: one SymPy expression is parsed, printed, evaluated and stored."""

from typing import TYPE_CHECKING, Any

from .limits import BeyondLimit, substituted
from .parser import FUNCTIONS, TIME, is_name, normalise, parse, symbol
from .printer import latex, primed, show, show_sum, unprimed
from .templates import affine_form, canonical, evaluate, evaluated

if TYPE_CHECKING:
    from .basis import Basis


def __getattr__(name: str) -> Any:
    """`Basis` needs JAX, which reading a model or a twin should not wait for."""
    if name != "Basis":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .basis import Basis

    return Basis
