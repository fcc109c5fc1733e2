"""A coefficient's growth over a history, and its future by the course that it takes in a fleet."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit

from .._pace.growth import Growth
from .._pace.posterior import LOG_ODDS_OF_STRAY, Course, own_fit
from .coefficients import Coefficient
from .timeline import Timeline
from .trend import DRAWS, can_have_trend

Future = Callable[[Float[np.ndarray, "#draw time"]], Float[np.ndarray, "draw time"]]

_HEALTHY = 0.03  # of all growth so far, within which a machine has not begun to wear
_AHEAD = np.concatenate([[0.0], np.geomspace(1e-5, 1.0, 160)])  # of the way to the last node


def growth_of(history: Timeline, series: Coefficient) -> Growth | None:
    """Of the term's own coefficient, from the end of a healthy spell; None without clear growth."""
    if not can_have_trend(series):
        return None
    known, trend, (_, offset, scale) = np.isfinite(series.mean), history.trend(series), series._of
    time, variance = series.time[known], series._sd[known] ** 2 + trend.scatter**2
    path = np.median(trend._paths(time[None]), axis=0)
    first = int(np.argmax(np.abs(path - path[0]) > _HEALTHY * np.ptp(path)))
    own = slice(first if first > 1 else 0, None)
    if len(time[own]) < 2:
        return None
    readings, path = ((each[own] - offset) / scale for each in (series.mean[known], path))
    return Growth.of(time[own], readings, path, variance[own] / scale**2)


def plain_pace(growth: Growth) -> Float[np.ndarray, " stage"]:
    """Against one unit of the coefficient per unit of service time."""
    return growth.pace(growth.sign * np.diff(growth.time))


def fleet_future(
    history: Timeline, series: Coefficient, course: Course, own: Future, rng: np.random.Generator
) -> Future | None:
    """Draws by the fleet's course, and by the machine's `own` trend as far as it may be a stray.

    None where it is more likely a stray than not, or has not clearly grown.
    """
    growth = growth_of(history, series)
    if growth is None or growth.sign != course.sign:
        return None
    pace, (_, offset, scale) = plain_pace(growth), series._of
    fit, alone = (
        course.fit(growth, pace, rng),
        own_fit(growth, pace - pace.mean(), rng, trusted=False),
    )
    if (stray := expit(alone.evidence + LOG_ODDS_OF_STRAY - fit.evidence)) > 0.5:
        return None
    last, nodes = history.entries[-1].time, course.grid.nodes
    now = own(np.array([[last]]))
    start = float((np.median(now) - offset) / scale)
    way = abs(nodes[-1 if course.sign > 0 else 0] - start) * _AHEAD
    hats = [np.interp(start + course.sign * way, nodes, row) for row in np.eye(len(nodes))]
    slowness = np.exp(-fit.draws(np.tile(pace, (DRAWS, 1)), rng) @ hats)
    arrivals = cumulative_trapezoid(slowness, way, initial=0)
    strays = rng.random((DRAWS, 1)) < stray

    def future(time: np.ndarray) -> np.ndarray:
        ahead = np.broadcast_to(time - last, (DRAWS, time.shape[1]))
        gone = [
            np.interp(wanted, times, way) for wanted, times in zip(ahead, arrivals, strict=True)
        ]
        return np.where(strays, own(time), now + scale * course.sign * np.array(gone))

    return future
