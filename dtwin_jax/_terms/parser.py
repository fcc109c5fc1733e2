"""From the text of an expression to SymPy, without ever executing the text."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Collection
from typing import Any, NoReturn

import sympy

from .._errors import InputError, suggest
from .limits import MAX_EXPONENT, BeyondLimit, bounded, exponential, extreme, power

MAX_LENGTH = 50_000
MAX_NESTING = 32
MAX_SUMMANDS = 1000
MAX_FACTORS = 100  # also the arguments of min and max

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": sympy.Abs,
    "sign": sympy.sign,
    "exp": exponential,
    "log": sympy.log,
    "sqrt": sympy.sqrt,
    "sin": sympy.sin,
    "cos": sympy.cos,
    "tanh": sympy.tanh,
    "min": functools.partial(extreme, sympy.Min),
    "max": functools.partial(extreme, sympy.Max),
}

_NAME = r"[^\W\d]\w*"
TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{_NAME}'*)|\*\*|\S"
)
_TYPOGRAPHY = str.maketrans(
    {
        **dict.fromkeys("′’‘´`ʹʼ\u0307", "'"),
        **dict.fromkeys('″”“"ʺ\u0308', "''"),
        "‴": "'''",
        **dict.fromkeys("−–—‐‑", "-"),
        **dict.fromkeys("·⋅×∗•", "*"),
        **dict.fromkeys("\u200b\ufeff\u00ad", ""),
    }
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")


def symbol(name: str) -> Any:
    """The one symbol that stands for `name`; a derivative's name ends in primes."""
    return sympy.Symbol(name, real=True)


TIME = symbol("t")


def normalise(text: str) -> str:
    """Undo what word processors do to primes, minus signs, products and powers."""
    text = re.sub("[ẋẍẏ]", lambda dotted: unicodedata.normalize("NFD", dotted[0]), text)
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda run: f"^({run[0].translate(_SUPERSCRIPTS)})", text)
    return unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY)).strip()


def is_name(text: str) -> bool:
    """Whether `text` can name a coordinate, an input or a parameter."""
    return bool(re.fullmatch(_NAME, text)) and text not in FUNCTIONS and text != "t"


def parse(text: str, names: Collection[str], where: str, remedy: str = "") -> Any:
    """Parse `text`, in which only `names` and `pi` may occur. Messages start with `where`."""
    if not isinstance(text, str):
        raise InputError(f"{where}: expected an expression in quotes, not {text!r}.")
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{where} has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Shorten it."
        )
    return _Parser(normalise(text), names, where, remedy).whole()


class _Parser:
    """Recursive descent over sums, products, signs, powers and calls."""

    def __init__(self, text: str, names: Collection[str], where: str, remedy: str) -> None:
        self.text, self.names, self.where, self.remedy = text, names, where, remedy
        self.tokens = [(match.lastgroup, match[0]) for match in TOKEN.finditer(text)]
        self.tokens.append((None, ""))
        self.position = 0
        self.depth = 0
        self.summands = 1

    def fail(self, cause: str) -> NoReturn:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        raise InputError(f'{self.where} ("{shown}"): {cause}')

    def take(self, *expected: str) -> str:
        token = self.tokens[self.position][1]
        if token not in expected:
            return ""
        self.position += 1
        return token

    def unexpected(self, wanted: str) -> NoReturn:
        kind, token = self.tokens[self.position]
        if not token:
            self.fail(f"it ends where {wanted} should follow.")
        if kind or token == "(":
            self.fail(f"an operator is missing before {token!r}. Write products with *, as 2*x.")
        hints = {
            ",": " Write decimals with a point, as 0.5.",
            "|": " Write abs(x) for |x|.",
            "'": " A prime follows a coordinate's name directly, as x'.",
        }
        self.fail(f"found {token!r} where {wanted} should be.{hints.get(token, '')}")

    def whole(self) -> Any:
        try:
            expression = self.sum()
            if self.tokens[self.position][1]:
                self.unexpected("an operator")
            return bounded(expression)
        except BeyondLimit as error:
            self.fail(str(error))

    def sum(self) -> Any:
        parts = [self.product()]
        while operator := self.take("+", "-"):
            self.summands += 1
            if self.summands > MAX_SUMMANDS:
                self.fail(f"it has more than {MAX_SUMMANDS:,} summands, the limit. Shorten it.")
            parts.append(self.product() if operator == "+" else -self.product())
        return sympy.Add(*parts)

    def product(self) -> Any:
        parts = [self.signed()]
        while operator := self.take("*", "/"):
            if len(parts) == MAX_FACTORS:
                self.fail(f"a product has more than {MAX_FACTORS} factors, the limit. Use powers.")
            parts.append(self.signed() if operator == "*" else self.power(self.signed(), -1))
        return sympy.Mul(*parts)

    def signed(self) -> Any:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"it is nested more than {MAX_NESTING} deep. Flatten it.")
        if operator := self.take("+", "-"):
            value = self.signed() if operator == "+" else -self.signed()
        else:
            value = self.atom()
            if self.take("^", "**"):
                value = self.power(value, self.signed())
        self.depth -= 1
        return value

    def power(self, base: Any, exponent: Any) -> Any:
        exponent = sympy.Integer(exponent) if isinstance(exponent, int) else exponent
        if base.is_Number and base.is_zero and exponent.is_negative:
            self.fail("it divides by zero.")
        if exponent.is_Number:
            if abs(exponent) > (308 if base == 10 else MAX_EXPONENT):
                self.fail(f"an exponent is beyond the limit of {MAX_EXPONENT}.")
            if float(exponent).is_integer():
                exponent = sympy.Integer(int(exponent))
        return self.folded(power(bounded(base), bounded(exponent)))

    def folded(self, value: Any) -> Any:
        # Constants become floats at once, so that towers of them cannot grow without bound.
        if not value.free_symbols and not value.is_Rational:
            return sympy.Float(float(bounded(value.evalf(17))))
        return bounded(value)

    def atom(self) -> Any:
        kind, token = self.tokens[self.position]
        if self.take("("):
            return self.closed(self.sum())
        if kind is None:
            self.unexpected("a number, a name or a bracket")
        self.position += 1
        if kind == "number":
            exact = token.isdigit() and len(token) < 16
            return sympy.Integer(int(token)) if exact else sympy.Float(float(token))
        if token in self.names:
            return symbol(token)
        if token in FUNCTIONS:
            return self.call(token)
        if token in ("pi", "π"):
            return sympy.Float(math.pi)
        if self.take("("):
            self.fail(f"unknown function {token!r}. The functions are {', '.join(FUNCTIONS)}.")
        self.fail(f"unknown name {token!r}.{suggest(token, self.names)} {self.remedy}".rstrip())

    def closed(self, value: Any) -> Any:
        if not self.take(")"):
            self.unexpected("a closing bracket")
        return value

    def call(self, name: str) -> Any:
        if not self.take("("):
            self.fail(f"{name} needs its argument in brackets, as {name}(x).")
        arguments = [self.sum()]
        while self.take(","):
            if len(arguments) == MAX_FACTORS:
                self.fail(f"{name} has more than {MAX_FACTORS} arguments, the limit.")
            arguments.append(self.sum())
        if name in ("min", "max") and len(arguments) < 2:
            self.fail(f"{name} takes two or more arguments.")
        if name not in ("min", "max") and len(arguments) > 1:
            self.fail(f"{name} takes one argument.")
        return self.folded(FUNCTIONS[name](*map(bounded, self.closed(arguments))))
