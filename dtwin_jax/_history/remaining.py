"""Remaining life: choose between a trend over inspections and a damage state."""

import dataclasses
from typing import Any

from .._errors import Caveat, InputError, positive, whole_number
from .._findings.unexplained import unexplained_caveats
from .._precision import double_precision
from .._service import printout
from .._service.condition import Condition, names_a_state
from .._service.life import RISK, RemainingLife
from .._twin import Twin
from .history import History


@double_precision
def remaining_life(
    source: History | Twin,
    limit: str,
    *,
    load: Any = None,
    horizon: float | None = None,
    risk: float = RISK,
    seed: int = 0,
) -> RemainingLife:
    """The time from the last inspection until `limit` is passed, as a distribution.

    A limit on parameters, as "k < 800", or on coefficients in brackets, as "abs([x^3]) > 2e5",
    follows the trends of a history, in service time. A limit on a damage state, as "q > 2", is
    simulated under `load` from the end of the last record, in that record's unit of time.
    `risk` is the probability of failure that may be run before the next inspection.
    """
    if not isinstance(source, (History, Twin)):
        raise InputError(
            f"Remaining life needs a History or a Twin, not {type(source).__name__}. "
            "Make one with track or update, or open one with load."
        )
    seed = whole_number(seed, "seed", 0)
    horizon = None if horizon is None else positive(horizon, "horizon")
    if not positive(risk, "risk") < 1:
        raise InputError(f"risk is a probability below 1, such as 0.01 for 1%, not {risk!r}.")
    if names_a_state(source.nominal, limit):
        from .._service.damage import life_from_damage

        twin = source if isinstance(source, Twin) else source.inspections[-1].twin
        life = life_from_damage(twin._findings, limit, load, horizon, risk, seed)
        return _led_by(unexplained_caveats(twin._findings), life)
    if isinstance(source, Twin):
        raise InputError(
            f"The limit {limit!r} names no state, and one twin shows no trend. Track several "
            'inspections, or set a limit on a damage state, as "q > 2".'
        )
    if load is not None:
        raise InputError(
            "A trend assumes that service goes on as before, so it takes no load. Leave load out, "
            "or set a limit on a damage state."
        )
    from .._service.extrapolation import life_from_trends

    condition = Condition.of(source._timeline, limit)
    life = life_from_trends(source._timeline, condition, horizon, risk, seed)
    return _led_by(printout.unexplained_caveats(source._timeline), life)


def _led_by(caveats: list[Caveat], life: RemainingLife) -> RemainingLife:
    return dataclasses.replace(life, warnings=(*caveats, *life.warnings))
