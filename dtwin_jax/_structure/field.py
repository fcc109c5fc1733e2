"""The `[fields]` and `[domain]` tables: a linear equation in one dimension, in its weak form."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy

from .._errors import InputError, whole_number
from .._terms import evaluate, is_name, normalise, parse, symbol

MOST_REGIONS = 100
_ARGUMENT = r"\s*\(((?:[^()]|\([^()]*\))*)\)"
_DELTA = re.compile(rf"\bdelta{_ARGUMENT}")


class Summand(NamedTuple):
    """`coefficient` × a derivative of the test function × what `acts`, at a point or everywhere.

    What acts is an input, or the same derivative of the field with this many more by time.
    """

    coefficient: Any
    slope: int
    acts: int | str
    position: float | None = None


class Support(NamedTuple):
    """The field, or its slope, is held at a point: at zero, or at a multiple of inputs."""

    position: float
    slope: int
    inputs: Mapping[str, float]


@dataclass(frozen=True)
class Line:
    """The domain, and how texts name the field on it."""

    field: str
    axis: str
    ends: tuple[float, float]
    parameters: Mapping[str, float]

    @property
    def derivative(self) -> str:
        """A pattern, whose group is the letters of a derivative."""
        return rf"(?<![\w.]){self.field}(?:_([{self.axis}t]+))?\b"

    @property
    def pattern(self) -> re.Pattern[str]:
        return re.compile(self.derivative + _ARGUMENT)

    def orders(self, letters: str | None) -> tuple[int, int]:
        """By place and by time."""
        return (letters or "").count(self.axis), (letters or "").count("t")

    def name(self, slope: int, rate: int = 0) -> str:
        return f"{self.field}_{self.axis * slope}{'t' * rate}".rstrip("_")

    def position(self, text: str, where: str) -> float:
        return self.inside(_number(text, self.parameters, where), where)

    def inside(self, position: float, where: str) -> float:
        low, high = self.ends
        for end in self.ends:
            if abs(position - end) <= 1e-9 * (high - low):
                return end
        if not low < position < high:
            raise InputError(
                f"{where} is outside the domain, which runs from {self.axis} = {low:g} to "
                f"{high:g}. Give a position within it, in the same unit."
            )
        return position


@dataclass(frozen=True)
class Field:
    """The summands add up to zero. `sign` is -1 if the equation was written the other way round."""

    line: Line
    regions: int
    order: int  # in time
    bending: bool  # whether it is of fourth order in place
    sign: int
    summands: tuple[Summand, ...]
    supports: tuple[Support, ...]


def field_of_tables(
    fields: Mapping[str, Any],
    domain: Mapping[str, Any],
    parameters: Mapping[str, float],
    inputs: Sequence[str],
) -> Field:
    if len(fields) != 1 or not is_name(name := str(next(iter(fields)))):
        raise InputError('[fields] takes one field, as w = "rho*w_tt + EI*w_xxxx = 0".')
    line = _line(name, domain, parameters)
    taken = [name, line.axis, *parameters, *inputs]
    if twice := [each for each in taken if taken.count(each) > 1]:
        raise InputError(
            f"{twice[0]!r} is declared twice among the field, its axis, the inputs and the "
            "parameters. Rename one."
        )
    summands = _equation(fields[name], line, inputs)
    spread = [each for each in summands if each.position is None and isinstance(each.acts, int)]
    order = max((int(each.acts) for each in spread), default=0)
    highest = max((each.slope for each in spread if each.acts == 0), default=0)
    if not (order and highest) or any(each.slope > highest for each in spread):
        raise InputError(
            f"The equation of {name} needs a derivative by time ({line.name(0, 1)} or "
            f"{line.name(0, 2)}), and {line.name(2)} or {line.name(4)} as its highest by place."
        )
    middle = {**parameters, line.axis: np.mean(line.ends)}
    inertia = min((each for each in spread if each.acts == order), key=lambda each: each.slope)
    sign = -1 if evaluate(inertia.coefficient, middle) < 0 else 1
    summands = [each._replace(coefficient=sign * each.coefficient) for each in summands]
    (rigidity,) = (sign * s.coefficient for s in spread if s.acts == 0 and s.slope == highest)
    supports, springs = _boundary(domain.get("boundary", []), line, inputs, highest, rigidity)
    if any(isinstance(each.acts, int) and each.acts > order for each in [*summands, *springs]):
        raise InputError(f"A point has a higher derivative by time than the equation of {name}.")
    regions = whole_number(domain.get("regions", 1), "regions", 1, MOST_REGIONS)
    return Field(line, regions, order, highest == 2, sign, (*summands, *springs), tuple(supports))


def _number(value: Any, parameters: Mapping[str, float], where: str) -> float:
    return float(evaluate(parse(str(value), parameters, where), parameters))


def _line(name: str, domain: Mapping[str, Any], parameters: Mapping[str, float]) -> Line:
    axes = [key for key in domain if key not in ("regions", "boundary")]
    if len(axes) == 1 and re.fullmatch("[a-su-z]", axes[0]):
        given = domain[axes[0]]
        if isinstance(given, (list, tuple)) and len(given) == 2:
            low, high = (_number(end, parameters, "An end of the domain") for end in given)
            if low < high and np.isfinite(high - low):
                return Line(name, axes[0], (low, high), parameters)
    raise InputError(
        "[domain] takes one axis with its rising ends, as x = [0, 30], and regions and boundary. "
        f"It has {', '.join(axes) or 'no axis'}. For more dimensions, use [structure]."
    )


def _residual(text: str, names: Sequence[str], where: str) -> Any:
    left, right = (
        parse(side, names, where, "Give it a value under [parameters].") for side in text.split("=")
    )
    return left - right


def _checked(text: Any, where: str) -> str:
    if not isinstance(text, str) or text.count("=") != 1:
        raise InputError(f"{where} must be text with exactly one '='; it is {str(text)[:80]!r}.")
    return normalise(text)


def _coefficients(residual: Any, names: Sequence[str], where: str) -> dict[str, Any]:
    """A summand without any of `names` is left out: it only moves the state of rest."""
    variables = [symbol(name) for name in names]
    found = {each.name: residual.diff(each) for each in variables if residual.has(each)}
    if any(coefficient.has(*variables) for coefficient in found.values()):
        raise InputError(f"{where} is not linear. [fields] takes linear equations only.")
    return {name: coefficient for name, coefficient in found.items() if coefficient != 0}


def _equation(text: Any, line: Line, inputs: Sequence[str]) -> list[Summand]:
    where, positions = f"The equation of {line.field}", {}

    def delta(match: re.Match[str]) -> str:
        argument = parse(match[1], [line.axis, *line.parameters], where)
        offset = sympy.expand(symbol(line.axis) - argument)
        if offset.has(symbol(line.axis)):
            raise InputError(f"{where}: write a point as delta({line.axis} - 3.3), not {match[0]}.")
        name = f"delta_{len(positions)}"
        positions[name] = line.inside(float(evaluate(offset, line.parameters)), match[0])
        return name

    text = _DELTA.sub(delta, _checked(text, where))
    orders = {match[0]: line.orders(match[1]) for match in re.finditer(line.derivative, text)}
    names = [*orders, *inputs, *positions, *line.parameters, line.axis]
    summands: dict[tuple[int, int | str, float | None], Any] = {}
    residual, away = _residual(text, names, where), {symbol(name): 0 for name in positions}
    for name, whole in _coefficients(residual, [*orders, *inputs], where).items():
        slopes, rate = orders.get(name, (0, name))
        local = _coefficients(whole, list(positions), where)
        if slopes not in ((0,) if local else (0, 2, 4)) or (name in orders and int(rate) > 2):
            raise InputError(
                f"{where} holds {name}. It may hold 0, 2 or 4 derivatives by place (none at a "
                "point), and up to 2 by time."
            )
        pieces = {None: whole.xreplace(away) * (-1) ** (slopes // 2)}
        for position, coefficient in [
            *pieces.items(),
            *((positions[n], c) for n, c in local.items()),
        ]:
            key = slopes // 2, rate, position
            summands[key] = summands.get(key, 0) + coefficient
    return [Summand(sympy.S(value), *key) for key, value in summands.items() if value != 0]


def _boundary(
    texts: Any, line: Line, inputs: Sequence[str], highest: int, rigidity: Any
) -> tuple[list[Support], list[Summand]]:
    """A condition on a force or a moment becomes the springs, masses and loads that it names."""
    if not isinstance(texts, (list, tuple)):
        raise InputError(f'boundary must be a list, as ["{line.field}({line.ends[0]:g}) = 0"].')
    supports, summands, settled = [], [], []
    for text in texts:
        where = f"The boundary condition {text!r}"
        position, orders, coefficients = _condition(text, line, inputs, where)
        leading = max(orders, key=lambda name: (orders[name][0], -orders[name][1]))
        (top, rate), lead = orders[leading], coefficients.pop(leading)
        slope = top if top < highest else 2 * highest - 1 - top
        # The shear force of a beam under tension holds its slope, as the weak form does by itself.
        others = {n: o for n, o in orders.items() if n != leading and (top, *o) != (3, 1, 0)}
        held = top < highest
        misplaced = others if held else position not in line.ends
        if rate or slope < 0 or misplaced or any(own != slope for own, _ in others.values()):
            raise InputError(
                f"{where} is not one that can be used. Hold the field or a beam's slope; or, at an "
                "end, equate a force or a moment to springs, dampers, masses and inputs."
            )
        settled.append((position, slope))
        acts = {name: own for name, (_, own) in others.items()} | {n: n for n in inputs}
        ratios = {acts[n]: value / lead for n, value in coefficients.items() if n in acts}
        if held:
            driven = {str(n): -float(evaluate(r, line.parameters)) for n, r in ratios.items()}
            supports.append(Support(position, slope, driven))
        else:
            outward = (1 if position == line.ends[1] else -1) * (-1 if top == 3 else 1)
            summands += [
                Summand(outward * rigidity * r, slope, n, position) for n, r in ratios.items()
            ]
    for end in line.ends:
        for slope in range(highest):
            if (count := settled.count((end, slope))) != 1:
                held, free = (f"{line.name(k)}({end:g})" for k in (slope, 2 * highest - 1 - slope))
                raise InputError(
                    f"The end {line.axis} = {end:g} needs one boundary condition on {held} or "
                    f'{free}, and has {count}. Under [domain], boundary may hold "{held} = 0" or '
                    f'"{free} = 0".'
                )
    return supports, summands


def _condition(
    text: Any, line: Line, inputs: Sequence[str], where: str
) -> tuple[float, dict[str, tuple[int, int]], dict[str, Any]]:
    """Its position, the orders of the field's derivatives in it, and all its coefficients."""
    positions, orders = set(), {}

    def named(match: re.Match[str]) -> str:
        positions.add(line.position(match[2], where))
        name = line.name(*line.orders(match[1]))
        orders[name] = line.orders(match[1])
        return name

    replaced = line.pattern.sub(named, _checked(text, where))
    residual = _residual(replaced, [*orders, *inputs, *line.parameters], where)
    coefficients = _coefficients(residual, [*orders, *inputs], where)
    orders = {name: own for name, own in orders.items() if name in coefficients}
    if len(positions) != 1 or not orders:
        raise InputError(f'{where} must name the field at one position, as "{line.field}(0) = 0".')
    return positions.pop(), orders, coefficients
