"""Remaining life from trends: when each posterior curve first passes the limit."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._errors import Caveat, InputError
from .._findings.meaning import number
from .._forecast.laws import beyond_fleet_caveats, stray_caveat
from .condition import Condition
from .courses import Future, fleet_future, growth_of
from .life import RemainingLife
from .timeline import Timeline
from .times import is_date
from .trend import DRAWS, FEWEST, SURE, can_have_trend

_HORIZON = 100.0  # spans of the history
_FAR = 2.0  # likewise
_GRID = np.concatenate([[0.0], np.geomspace(1e-5, 1.0, 120)])
_BISECTIONS = 20


def life_from_trends(
    history: Timeline, condition: Condition, horizon: float | None, risk: float, seed: int
) -> RemainingLife:
    last, series = history.entries[-1], condition.series
    span, rng = last.time - history.entries[0].time, np.random.default_rng(seed)
    unit = "days" if is_date(last.at) else "units of service time"
    none = RemainingLife(condition.text, "", _unit=unit, _last=last.at, risk=risk)
    row = max((k for k, entry in enumerate(history.entries) if entry.explained), default=-1)
    latest = {n: rng.normal(s.mean[row], s._sd[row], DRAWS) for n, s in series.items()}
    if not all(map(can_have_trend, series.values())):
        if np.mean(condition.margin(latest) > 0) > 0.5:
            return none._passed("The last inspection is past the limit already.")
        reason = f"A trend needs at least {FEWEST} inspections that measure it. Track more."
        return dataclasses.replace(none, reason=reason)

    # Seeds differ, so that the draws of two quantities are independent.
    trends = {name: history.trend(s, seed + k) for k, (name, s) in enumerate(series.items())}

    futures: dict[str, Future] = {name: trend._paths for name, trend in trends.items()}
    on_fleet, caveats = {}, []
    for name, each in series.items():
        if course := last.findings.courses.get(each._of[0]):
            if future := fleet_future(history, each, course, futures[name], rng):
                futures[name], on_fleet[name] = future, course
            else:
                caveats.append(stray_caveat(each.label, growth_of(history, each) is not None))
    none = dataclasses.replace(none, warnings=tuple(caveats))

    def margin(ahead: np.ndarray) -> np.ndarray:
        return condition.margin({n: future(last.time + ahead) for n, future in futures.items()})

    now, soon = margin(np.array([[0.0, 0.01 * span]])).T
    if np.isnan(now).mean() > 0.5:
        raise InputError(
            f"The limit {condition.text!r} is undefined at the last inspection. Look for the "
            "logarithm of a negative number."
        )
    horizon = horizon or _HORIZON * span
    draws = _first_passage(margin, horizon)
    story = "; ".join(map(repr, trends.values())) + "."
    story += "".join(f" {name} is held at its nominal value." for name in condition.fixed)
    story += "".join(f" {series[name].label} goes on as it does in the fleet." for name in on_fleet)
    found = none._with_lives(draws, horizon)
    if np.mean(draws == 0) >= 0.5:
        reason = f"The limit is passed already, with probability {np.mean(draws == 0):.2f}. {story}"
        return dataclasses.replace(found, reason=reason)
    if not on_fleet and max(trend._growing for trend in trends.values()) < SURE:
        lead = "The inspections show no trend that could be extrapolated."
        if np.mean(condition.margin(latest) > 0) > 0.5:
            lead += " The last one alone is past the limit: repeat it."
        return dataclasses.replace(none, reason=f"{lead} {story}")
    if np.isinf(draws).mean() >= 0.5:
        lead = f"The trend does not reach the limit within the horizon of {number(horizon)} {unit}."
        if np.mean(soon < now) > 0.5:
            lead = "The trend moves away from the limit."
        return dataclasses.replace(found, reason=f"{lead} {story}", draws=None)
    caveats = [*found.warnings]
    for name, course in on_fleet.items():
        key, offset, scale = series[name]._of
        reached = np.median(futures[name](np.array([[last.time + np.median(draws)]])))
        caveats += beyond_fleet_caveats(key, course, float(reached - offset) / scale)
    if len(on_fleet) < len(series) and (reach := np.median(draws) / span) > _FAR:
        message = (
            f"The life is {number(reach, 2)} times as long as the history, and the trend may take "
            "another shape by then. Inspect again well before."
        )
        caveats.append(Caveat("far_extrapolation", message))
    count = sum(entry.explained for entry in history.entries)
    reason = f"From the trend over {count} inspections. {story}"
    return dataclasses.replace(found, reason=reason, warnings=tuple(caveats))


def _first_passage(
    margin: Callable[[np.ndarray], np.ndarray], horizon: float
) -> Float[np.ndarray, " draw"]:
    """An undefined margin counts as passed: a stiffness in a logarithm has gone through zero."""
    grid = horizon * _GRID
    safe = margin(grid[None]) <= 0
    first = np.argmin(safe, axis=1)
    before, after = grid[np.maximum(first - 1, 0)], grid[first]
    for _ in range(_BISECTIONS):
        middle = (before + after) / 2
        still = margin(middle[:, None])[:, 0] <= 0
        before, after = np.where(still, middle, before), np.where(still, after, middle)
    return np.where(safe.all(axis=1), np.inf, after)
