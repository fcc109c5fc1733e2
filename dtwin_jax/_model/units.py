"""The units that a model file states, and those that follow from them."""

import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import sympy

from .._errors import InputError, check_keys
from .._terms import show
from .physics import Physics

# Only this is handed to Pint, which would also do arithmetic of any size.
_FACTOR = r"\(?(?:[^\W\d]+|%|1(?=/))(?:\^-?\d)?\)?(?:\^-?\d)?"
_UNIT = re.compile(rf"{_FACTOR}(?:[*/]{_FACTOR}){{0,7}}")
# How loggers and engineers spell what Pint knows by another name.
_SPELLINGS = (
    (r"\*\*", "^"),
    (r"(?i)(?:°|\bdeg(?:rees?)?[ _]?|\bo)([cf])\b", lambda match: f"deg{match[1].upper()}"),
    ("°", "deg"),
    (r"(?i)\b(?:micro|[uμ])(?:strain|ε|e)\b", "ppm"),
    (r"(?i)\bstrain\b|^[-1]$", "dimensionless"),
    (r"\bKN", "kN"),
    (r"\b([kMm]?N)(m|mm)\b", r"\1*\2"),
    (r"\b([mc]?m)s(?=\^?-[12])", r"\1*s"),
    (r"\b(?:[gG]'s|gn)\b", "g_n"),
    (r"\bmils?\b", "thou"),
    (r"\bips\b", "in/s"),
    (r"\bgal\b", "Gal"),
    (r"(?<=[^\W\d])(-?\d)", r"^\1"),
    (r" *([*/]) *", r"\1"),
    (r"[ ·⋅.]+|-(?!\d)", "*"),
)
# What these mean where a mass makes no sense.
_WEIGHTS = {"g": "g_n", "G": "g_n", "mg": "mg_n", "lb": "lbf", "lbs": "lbf", "kg": "kgf"}
_SAME_AS_ARGUMENTS = (sympy.Add, sympy.Abs, sympy.Min, sympy.Max)


class Units:
    """Time is in seconds. A unit is one of Pint's, or None where it is not known."""

    def __init__(self, table: Mapping[str, Any], physics: Physics) -> None:
        layout = physics.layout
        check_keys(table, [*layout.coordinates, *layout.inputs, *physics.parameters], "[units]")
        self._known: dict[str, Any] = {
            name: _stated(name, text, name in physics.parameters) for name, text in table.items()
        }
        self._equations: dict[str, Any] = {}
        if not table:
            return
        second = self._known["t"] = _registry().second
        for name in (name for name in layout.coordinates if name in table):
            for lower, higher in itertools.pairwise(layout.chains[name]):
                self._known[higher] = self._known[lower] / second
        summands = {name: sympy.Add.make_args(each) for name, each in physics.residuals.items()}
        self._equations = {n: self._of_equation(n, parts, physics) for n, parts in summands.items()}
        for name, parts in summands.items():
            for part in parts:
                self._infer(part, self._equations[name], physics)

    def name(self, title: str) -> str:
        """The unit of a variable, a parameter or a sensor such as `x1 - x2`; empty if unknown."""
        summands = re.split(" [-+] ", title.partition(" (")[0].lstrip("-"))
        units = {self._known.get(summand) for summand in summands}
        return _text(*units) if len(units) == 1 else ""

    def intensity(self, equation: str) -> str:
        """The unit of a white force's intensity; empty if unknown."""
        whole = self._equations.get(equation)
        return "" if whole is None else _text(whole * self._known["t"] ** 0.5)

    def coefficient(self, expression: Any, equation: str) -> str:
        """The unit of a term's coefficient in an equation; empty if unknown."""
        whole, part = self._equations.get(equation), self.of(expression)
        return "" if whole is None or part is None else _text(whole / part)

    def to_dict(self) -> dict[str, str]:
        return {name: _text(unit) or "1" for name, unit in self._known.items()}

    def of(self, expression: Any) -> Any:
        if not self._known:
            return None
        if expression.is_Symbol:
            return self._known.get(expression.name)
        if expression.is_Pow:
            base, exponent = self.of(expression.base), expression.exp
            return base ** float(exponent) if base is not None and exponent.is_Number else None
        if not (expression.is_Mul or expression.func in _SAME_AS_ARGUMENTS):
            return _registry().dimensionless
        units = [self.of(part) for part in expression.args if part.free_symbols]
        if not units or any(unit is None for unit in units):
            return None
        if expression.is_Mul:
            return functools.reduce(lambda first, second: first * second, units)
        return units[0] if len({*units}) == 1 else None

    def conversion(self, unit: str, expression: Any, what: str) -> tuple[float, float] | None:
        """The scale and shift from `unit` to that of `expression`; None if either is unknown."""
        target = self.of(expression)
        readings = [] if target is None else _readings(unit)
        for reading in readings:
            if (line := _line(reading, target)) is not None:
                return line
        if readings:
            raise InputError(
                f"{what} is in {unit}, which cannot be converted to {_text(target) or '1'}, the "
                f"unit of {show(expression)}. Under [columns], give its calibration as scale, or "
                "its true unit as unit."
            )
        return None

    def _of_equation(self, name: str, summands: tuple[Any, ...], physics: Physics) -> Any:
        """A number in a summand may hide a unit, so only summands without one are believed."""
        given = {*physics.layout.inputs, *physics.parameters}
        known = [(part, self.of(part)) for part in summands if is_plain(part)]
        known = [(part, unit) for part, unit in known if unit is not None]
        sure = [(p, unit) for p, unit in known if given & {each.name for each in p.free_symbols}]
        for part, unit in sure[1:]:
            line = _line(unit, sure[0][1])
            if line is None or not math.isclose(line[0], 1):
                raise InputError(
                    f"By [units], the equation of {name} adds {show(sure[0][0])} in "
                    f"{_text(sure[0][1])} to {show(part)} in {_text(unit)}. State units in which "
                    "it holds as written: parameters are not converted."
                )
        highest = [unit for part, unit in known if show(part).lstrip("-") in physics.layout.highest]
        units = sorted((unit for _, unit in sure), key=lambda unit: len(_text(unit))) or highest
        return units[0] if units else None

    def _infer(self, summand: Any, whole: Any, physics: Physics) -> None:
        """The unit of a parameter that is the one factor of `summand` to have none."""
        factors: Any = sympy.Mul.make_args(summand)
        for factor in factors if whole is not None and is_plain(summand) else ():
            if factor.is_Symbol and factor.name in physics.parameters:
                rest = self.of(sympy.Mul(*(each for each in factors if each != factor)))
                if rest is not None:
                    self._known.setdefault(factor.name, whole / rest)


def is_plain(expression: Any) -> bool:
    """Whether no number other than -1 multiplies it, or any of its summands."""
    parts = [part for part in sympy.Add.make_args(expression) if part.free_symbols]
    return bool(parts) and all(abs(float(part.as_coeff_Mul()[0])) == 1 for part in parts)


@functools.cache
def _registry() -> Any:
    import pint  # takes half a second, which a model without units is spared

    return pint.UnitRegistry()


def _readings(text: str) -> list[Any]:
    """What the text may mean, the likeliest first: g is a gram or an acceleration."""
    text = unicodedata.normalize("NFKC", text.strip()[:80]).replace("−", "-")
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    weighed = re.sub(r"\w+", lambda word: _WEIGHTS.get(word[0], word[0]), text)
    # Capitals tell mega from milli, so they are lowered only in whole words, as in Newtons.
    worded = re.sub(r"\b[A-Za-z]{3,}\b", lambda word: word[0].lower(), text)
    worded = worded.lower() if text.isupper() else worded
    found = []
    for spelling in (text, weighed, worded) if _UNIT.fullmatch(text) else ():
        try:
            found.append(_registry().parse_units(spelling))
        # On text that is no unit, Pint raises errors of many types.
        except Exception:
            continue
    return found


def _stated(name: str, text: Any, parameter: bool) -> Any:
    if not parameter and text in ("g", "G", "mg", "lb", "lbs"):
        text = _WEIGHTS[text]
    readings = _readings(text) if isinstance(text, str) else []
    if not readings:
        raise InputError(
            f'The unit of {name} is {text!r}, which is not known. Write it as "m", "N/mm", '
            '"N*s/m" or "1".'
        )
    return readings[0]


def _line(unit: Any, target: Any) -> tuple[float, float] | None:
    """The slope and the intercept of the conversion, or None if there is none."""
    registry = _registry()
    # Pint takes a hertz for a radian per second, where a shaft's speed in Hz counts turns.
    if unit == registry.hertz and target != unit:
        unit = registry.revolution / registry.second
    try:
        zero, one, two = (registry.Quantity(x, unit).to(target).magnitude for x in (0.0, 1.0, 2.0))
    except (TypeError, ValueError, ArithmeticError):
        return None
    return (one - zero, zero) if math.isclose(two - one, one - zero, rel_tol=1e-6) else None


def _text(unit: Any) -> str:
    return "" if unit is None else f"{unit:~C}".replace("**", "^").replace("g_0", "g")
