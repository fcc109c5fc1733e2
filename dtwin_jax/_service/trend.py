"""A coefficient's trend over service time: the shapes, weighed by their evidence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from .._errors import InputError
from .._findings.meaning import plus_minus
from .._tempering import resampled
from .coefficients import Coefficient
from .evidence import Data, drawn_weights, posterior
from .paths import Paths
from .shapes import CURVES, GROWING, PRIOR, Sites
from .times import At, checked_times, elapsed, is_date

FEWEST = 3  # inspections; two cannot tell a trend from scatter
DRAWS = 4000
SURE = 0.9
_VAGUE = 10.0  # typical errors; an inspection this vague does not set the scale


@dataclass(frozen=True, eq=False)
class Curves:
    """Posterior draws over all shapes, in the units of the inspections."""

    start: float
    span: float
    centre: float
    unit: float
    parts: Sequence[tuple[np.ndarray, Paths]]  # each with its rows among the draws

    def __call__(self, time: Float[np.ndarray, "#draw time"]) -> Float[np.ndarray, "draw time"]:
        scaled, values = (time - self.start) / self.span, np.empty((DRAWS, time.shape[-1]))
        for rows, paths in self.parts:
            values[rows] = paths(scaled[rows] if len(scaled) > 1 else scaled)
        return self.centre + self.unit * values


@dataclass(frozen=True, eq=False, repr=False)
class Trend:
    """`probabilities` has an entry for none, linear, power law, exponential and step.

    `rate` is the change per unit of service time at the last inspection, and `scatter` the
    standard deviation between inspections beyond their error bars.
    """

    label: str
    probabilities: Mapping[str, float]
    rate: float
    rate_sd: float
    scatter: float
    _paths: Curves
    _origin: At

    @property
    def best(self) -> str:
        return max(self.probabilities, key=lambda name: self.probabilities[name])

    @property
    def _growing(self) -> float:
        return sum(self.probabilities[name] for name in GROWING)

    def band(
        self, times: Any
    ) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"], Float[np.ndarray, " time"]]:
        """The centre and the 95% band of the trend, over all shapes and without the scatter.

        The centre is the mean of the draws inside the band: beyond the data, a few steep draws
        would carry a plain mean away.
        """
        given = checked_times(times)
        if any(map(is_date, given)) and not is_date(self._origin):
            raise InputError("This history counts in numbers, not dates. Give the times so.")
        values = np.sort(self._paths(np.array([[elapsed(at, self._origin) for at in given]])), 0)
        inside = values[DRAWS // 40 : -DRAWS // 40]
        return inside.mean(axis=0), inside[0], inside[-1]

    def to_dict(self) -> dict[str, Any]:
        numbers = {"rate": self.rate, "rate_sd": self.rate_sd, "scatter": self.scatter}
        shapes = {"best": self.best, "probabilities": dict(self.probabilities)}
        return {"label": self.label, **shapes, **numbers}

    def _in_words(self) -> str:
        ranked = sorted(self.probabilities.items(), key=lambda item: -item[1])
        shapes = ", ".join(f"{name} {chance:.2f}" for name, chance in ranked if chance >= 0.05)
        if self._growing >= SURE:
            unit = "day" if is_date(self._origin) else "unit of service time"
            return f"now changing by {plus_minus(self.rate, self.rate_sd)} per {unit} ({shapes})"
        words = {"none": "no trend", "step": "a step, with no clear trend since"}
        return f"{words.get(self.best, 'no clear trend yet')} ({shapes})"

    def __repr__(self) -> str:
        return f"{self.label}: {self._in_words()}"


def can_have_trend(series: Coefficient) -> bool:
    return np.isfinite(series.mean).sum() >= FEWEST


def fitted_trend(series: Coefficient, origin: At, seed: int) -> Trend:
    known = np.isfinite(series.mean)
    if not can_have_trend(series):
        raise InputError(
            f"A trend needs {FEWEST} inspections, and {series.label} is known at {known.sum()}. "
            "Track more."
        )
    time, value, sd = series.time[known], series.mean[known], series._sd[known]
    typical, span = np.median(sd), time[-1] - time[0]
    sharp = value[sd <= _VAGUE * typical]
    centre, unit = np.median(sharp), max(np.ptp(sharp), 4 * typical)
    degrees = np.broadcast_to(series._degrees, known.shape)[known]
    data = Data.of((time - time[0]) / span, (value - centre) / unit, sd / unit, degrees)
    rng = np.random.default_rng(seed)
    evidence, cubes = zip(*(posterior(shape, data, rng) for shape in CURVES), strict=True)
    chances, parts = softmax(np.log(PRIOR) + evidence), []
    picks = resampled(chances, DRAWS, rng)
    for index, (shape, cube) in enumerate(zip(CURVES, cubes, strict=True)):
        if (rows := np.flatnonzero(picks == index)).size:
            sites = Sites.of(rng.choice(cube, len(rows)), shape)
            weights = drawn_weights(shape, sites, data, rng)
            parts.append((rows, Paths.of(shape, sites, weights, rng)))
    # Quantiles, because a growth that began just now may have any rate.
    rates = np.concatenate([paths.rates for _, paths in parts]) * unit / span
    low, rate, high = np.quantile(rates, [0.1587, 0.5, 0.8413]).tolist()
    return Trend(
        series.label,
        MappingProxyType(dict(zip(CURVES, chances.tolist(), strict=True))),
        rate,
        (high - low) / 2,
        float(typical * np.median(np.concatenate([paths.sites.scatter for _, paths in parts]))),
        Curves(time[0], span, centre, unit, parts),
        origin,
    )
