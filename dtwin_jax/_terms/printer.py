"""From SymPy back to the syntax of the model file, and to LaTeX."""

import functools
from collections.abc import Iterable
from typing import Any

import sympy
from sympy.printing.str import StrPrinter


class _Printer(StrPrinter):
    def _print_Float(self, expr: Any) -> str:
        return repr(float(expr))

    def _print_Exp1(self, expr: Any) -> str:
        return "exp(1)"

    def _print_Abs(self, expr: Any) -> str:
        return f"abs({self._print(expr.args[0])})"

    def _print_LatticeOp(self, expr: Any) -> str:
        ordered = sorted(expr.args, key=lambda part: (part.is_number, str(part)))
        return f"{type(expr).__name__.lower()}({self.stringify(ordered, ', ')})"


@functools.lru_cache(maxsize=8192)
def show(expression: Any) -> str:
    """Text that parses back to `expression`, at full precision."""
    return _Printer().doprint(expression).replace("**", "^")


def show_sum(parts: Iterable[tuple[float, Any]], digits: int | None = None) -> str:
    """A sum of coefficients times expressions, in the order given."""
    text = ""
    for coefficient, expression in parts:
        size = abs(float(coefficient))
        piece = repr(size) if digits is None else f"{size:.{digits}g}"
        if expression != 1:
            factor = show(expression)
            bracket = expression.is_Add or factor.startswith("-")
            piece += f"*({factor})" if bracket else f"*{factor}"
        if text:
            text += f" {'-' if coefficient < 0 else '+'} {piece}"
        else:
            text = f"-{piece}" if coefficient < 0 else piece
    return text or "0"


def latex(expression: Any, digits: int = 5) -> str:
    """LaTeX with dots for derivatives and numbers rounded to `digits`."""
    names = {}
    for variable in expression.free_symbols:
        stem, order = unprimed(variable.name)
        base = sympy.latex(sympy.Symbol(stem))
        names[variable] = f"\\{'d' * order}ot{{{base}}}" if order else base
    rounded = expression.xreplace(
        {number: sympy.Float(number, digits) for number in expression.atoms(sympy.Float)}
    )
    return sympy.latex(rounded, symbol_names=names)


def primed(name: str, order: int) -> str:
    """The name of a derivative."""
    return name + "'" * order


def unprimed(name: str) -> tuple[str, int]:
    """The coordinate and the order of a derivative."""
    return name.rstrip("'"), name.count("'")
