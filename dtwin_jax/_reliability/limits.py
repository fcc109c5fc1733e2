"""A limit, from its text to the margin by which it is passed."""

import re
from typing import Any

from .._errors import InputError
from .._model import Model, physics_of

_COMPARISON = re.compile(r"(<=|>=|[<>≤≥])")


def parse_limit(model: Model, text: str) -> Any:
    """An expression of time, states and inputs that is positive where the limit is passed."""
    parts = _COMPARISON.split(text) if isinstance(text, str) else []
    if len(parts) != 3:
        raise InputError(
            f'A limit is text with one > or <, as "abs({model.states[0]}) > 0.12", not {text!r}. '
            "Join several with max, as max(a - 1, b - 2) > 0."
        )
    left, right = (physics_of(model).parse(side, "The limit") for side in parts[::2])
    margin = left - right if parts[1][0] in ">≥" else right - left
    if not {variable.name for variable in margin.free_symbols} & set(model.states):
        raise InputError(
            f"The limit {text!r} depends on no state. Write it in {', '.join(model.states)}."
        )
    return margin
