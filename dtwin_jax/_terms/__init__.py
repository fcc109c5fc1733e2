"""Terms are data: one SymPy expression is parsed, printed, evaluated and stored."""

from .basis import Basis, affine_form, canonical, evaluate, evaluated
from .limits import BeyondLimit, substituted
from .parser import FUNCTIONS, TIME, is_name, normalise, parse, symbol
from .printer import latex, primed, show, show_sum, unprimed
