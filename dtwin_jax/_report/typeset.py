"""Equations as MathML, which browsers draw without scripts or fonts from elsewhere.

It works on the text and not on SymPy's expression, which would reorder the user's terms.
"""

import re
from collections.abc import Iterator

from markupsafe import Markup, escape

from .._terms import FUNCTIONS, normalise, unprimed
from .._terms.parser import TOKEN

_SIGNS = {"+": "<mo>+</mo>", "-": "<mo>−</mo>"}
_TIMES = "<mspace width='0.17em'/>"


def typeset(equation: str) -> Markup:
    """One formula per summand, so that a long equation breaks between them."""
    pieces = [""]
    for part in _row(TOKEN.finditer(normalise(equation))):
        if part in (*_SIGNS.values(), "<mo>=</mo>") and pieces[-1] not in ("", "<mi/><mo>=</mo>"):
            pieces.append("<mi/>")  # an empty left operand keeps the operator's spacing
        pieces[-1] += part
    return Markup("<wbr>".join(f"<math displaystyle='true'>{piece}</math>" for piece in pieces))


def _row(tokens: Iterator[re.Match[str]]) -> list[str]:
    """The elements up to the end or a closing bracket."""
    parts: list[str] = []
    for token in tokens:
        text = token[0]
        if text == ")":
            break
        if text in FUNCTIONS:
            next(tokens)
            inner = "".join(_row(tokens))
            call = f"<mi>{text}</mi>{_fenced('(', inner, ')')}"
            special = {"abs": _fenced("|", inner, "|"), "sqrt": f"<msqrt>{inner}</msqrt>"}
            parts.append(special.get(text, f"<mrow>{call}</mrow>"))
        elif text == "(":
            parts.append(_fenced("(", "".join(_row(tokens)), ")"))
        elif token.lastgroup:
            parts.append(_number(text) if token.lastgroup == "number" else _name(text))
        elif text in ("^", "**", "/", "*"):
            parts.append(text.replace("**", "^"))
        else:
            parts.append(_SIGNS.get(text) or f"<mo>{escape(text)}</mo>")
    while "^" in parts:
        _join(parts, len(parts) - 1 - parts[::-1].index("^"), "msup")
    while "/" in parts:
        _join(parts, parts.index("/"), "mfrac")
    while "*" in parts:
        at = parts.index("*")
        right = _operand(parts, at + 1)
        # Beside its neighbour, a digit or a sign would read as something else.
        plain = re.match(r"(<m(row|sup|frac)>)*(<mn>|<mo>[+−])", right) is None
        parts[at] = (_TIMES if plain else "<mo>·</mo>") + right
    return parts


def _operand(parts: list[str], at: int) -> str:
    """Take out the element at this place, with the signs before it."""
    first = parts.pop(at)
    return f"<mrow>{first}{_operand(parts, at)}</mrow>" if first in _SIGNS.values() else first


def _join(parts: list[str], at: int, tag: str) -> None:
    right = _operand(parts, at + 1)
    parts[at - 1 : at + 1] = [f"<{tag}>{parts[at - 1]}{right}</{tag}>"]


def _fenced(left: str, inner: str, right: str) -> str:
    return f"<mrow><mo>{left}</mo>{inner}<mo>{right}</mo></mrow>"


def _number(text: str) -> str:
    digits, _, power = text.lower().partition("e")
    if not power:
        return f"<mn>{digits}</mn>"
    ten = f"<msup><mn>10</mn><mn>{str(int(power)).replace('-', '−')}</mn></msup>"
    return _fenced("(", f"<mn>{digits}</mn><mo>×</mo>{ten}", ")")


def _name(text: str) -> str:
    name, order = unprimed(text)
    stem, index = re.split(r"(?<=.)(?:_|(?=\d)|$)", name, maxsplit=1)
    element = f"<mi>{escape(stem)}</mi>"
    if index:
        element = f"<msub>{element}<mtext>{escape(index)}</mtext></msub>"
    # Primes, since dots above a letter are hard to count without a mathematical font.
    return f"<mrow>{element}<mtext>{'′' * order}</mtext></mrow>" if order else element
