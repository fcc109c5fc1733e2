"""A coefficient's trend over service time: the shapes, weighed by their evidence."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from .._compute import double_precision
from .._errors import InputError
from .._findings.meaning import plus_minus
from .coefficients import Coefficient
from .evidence import PARTICLES, posterior
from .shapes import CURVES, GROWING, PRIOR, Data
from .times import At, checked_times, elapsed, is_date

FEWEST = 3  # inspections; two cannot tell a trend from scatter
DRAWS = 4000
SURE = 0.9
_VAGUE = 10.0  # typical errors; an inspection this vague does not set the scale


@dataclass(frozen=True, eq=False)
class Paths:
    """Posterior draws of the curve, over all shapes."""

    start: float
    span: float
    shape: Int[np.ndarray, " draw"]
    sites: Float[np.ndarray, "draw 4"]  # onset, bend, level, growth

    def __call__(self, time: Float[np.ndarray, "#draw time"]) -> Float[np.ndarray, "draw time"]:
        scaled = np.broadcast_to((time - self.start) / self.span, (DRAWS, time.shape[-1]))
        values = np.empty(scaled.shape)
        for index, curve in enumerate(CURVES.values()):
            rows = self.shape == index
            onset, bend, level, growth = self.sites[rows].T[..., None]
            values[rows] = level + growth * curve(np, scaled[rows], onset, bend)
        return values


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
    _paths: Paths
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


@double_precision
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
    size = 16
    while size < len(time):
        size *= 4
    columns = ((time - time[0]) / span, (value - centre) / unit, sd / unit)
    time_, value_, sd_ = (np.resize(column, size) for column in columns)
    data = Data(time_, value_, sd_, np.arange(size) < len(time), typical / unit)
    rng = np.random.default_rng(seed)
    evidence, particles = zip(*(posterior(k, data, rng) for k in range(len(CURVES))), strict=True)
    chances = softmax(np.log(PRIOR) + evidence)
    shape = rng.choice(len(CURVES), DRAWS, p=chances)
    drawn = np.array(particles)[shape, rng.integers(PARTICLES, size=DRAWS)]
    onset, bend, log_scatter, level, growth = drawn.T
    sites = np.column_stack([onset, bend, centre + unit * level, unit * growth])
    paths, ahead = Paths(time[0], span, shape, sites), 1e-6 * span
    rates = np.diff(paths(time[-1] + np.array([[0.0, ahead]])))[:, 0] / ahead
    # Quantiles, because a growth that began just now may have any rate.
    low, rate, high = np.quantile(rates, [0.1587, 0.5, 0.8413]).tolist()
    return Trend(
        series.label,
        MappingProxyType(dict(zip(CURVES, chances.tolist(), strict=True))),
        rate,
        (high - low) / 2,
        float(typical * np.exp(np.median(log_scatter))),
        paths,
        origin,
    )
