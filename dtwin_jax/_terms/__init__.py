"""Terms are data: one SymPy expression is parsed, printed, evaluated and stored."""

from .basis import Basis, affine_form, evaluate
from .parser import FUNCTIONS, TIME, is_name, normalise, parse, symbol
from .printer import latex, show, show_sum
from .term import Term, Unknown, canonical

__all__ = [
    "FUNCTIONS",
    "TIME",
    "Basis",
    "Term",
    "Unknown",
    "affine_form",
    "canonical",
    "evaluate",
    "is_name",
    "latex",
    "normalise",
    "parse",
    "show",
    "show_sum",
    "symbol",
]
