"""A limit on parameters and coefficients, from its text."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._model import Model
from .._terms import evaluate, parse
from .coefficients import Coefficient, parameter_terms
from .timeline import Timeline

_COMPARISON = re.compile(r"(<=|>=|[<>≤≥])")
_BRACKETS = re.compile(r"\[([^\[\]]*)\]")


def _parsed(model: Model, text: Any) -> tuple[Any, dict[str, str]]:
    """The margin, positive past the limit, and the bracketed term behind each new name."""
    if not isinstance(text, str) or len(_COMPARISON.findall(text)) != 1:
        raise InputError(
            'A limit is text with one > or <, as "k < 800", "abs([x^3]) > 2e5" or "q > 2", '
            f"not {text!r}."
        )
    stem = "coefficient"
    while stem in text:
        stem += "_"
    names = {term: f"{stem}{k}" for k, term in enumerate(dict.fromkeys(_BRACKETS.findall(text)), 1)}
    left, comparison, right = _COMPARISON.split(_BRACKETS.sub(lambda m: f" {names[m[1]]} ", text))
    known = [*model.parameters, *model.states, *names.values()]
    remedy = "It may use the parameters, a term's coefficient in brackets, or a damage state."
    margin = parse(left, known, "The limit", remedy) - parse(right, known, "The limit", remedy)
    return margin if comparison[0] in ">≥" else -margin, {n: term for term, n in names.items()}


def names_a_state(model: Model, text: Any) -> bool:
    margin, terms = _parsed(model, text)
    states = sorted({variable.name for variable in margin.free_symbols} & set(model.states))
    if states and terms:
        raise InputError(
            f"The limit {text!r} mixes the state {states[0]} with a coefficient. Use only one."
        )
    return bool(states)


@dataclass(frozen=True)
class Condition:
    """`series` are the quantities that may move; `fixed` are parameters that cannot be followed."""

    text: str
    expression: Any
    series: Mapping[str, Coefficient]
    fixed: Mapping[str, float]

    @classmethod
    def of(cls, history: Timeline, text: str) -> "Condition":
        model, series, fixed = history.reference, {}, {}
        expression, terms = _parsed(model, text)
        movable = parameter_terms(history.entries[-1].findings)
        for name in sorted(variable.name for variable in expression.free_symbols):
            if name in terms:
                term, *equation = re.split(r"\s+in\s+", terms[name].strip(), maxsplit=1)
                series[name] = history.coefficient(term, *equation)
            elif name in movable:
                series[name] = history.coefficient(name)
            else:
                fixed[name] = model.parameters[name]
        if not series:
            raise InputError(
                f"Nothing in the limit {text!r} can be followed over service time. Name a term's "
                f"coefficient in brackets, as [{model.states[0]}], or a parameter that one term "
                f"stands for ({', '.join(movable) or 'this model has none'})."
            )
        return cls(text, expression, series, fixed)

    def margin(self, values: Mapping[str, Any]) -> np.ndarray:
        """Positive past the limit, and NaN where it is undefined."""
        return evaluate(self.expression, {**self.fixed, **values})
