"""A channel's high-pass filter, as of AC coupling or a piezoelectric sensor."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.linalg import get_blas_funcs

from .._surroundings import Fault, Load
from .channels import SHORTEST, Channel, Stretch
from .correction import INPUTS, MODELLED, Coefficient, Correction, Draws, Values, present

_COST, _INPUT_COST = 0.0, 1.5
# The slope at a corner of 0 is all random walk, so the first column is the effect of this corner,
# as a share of the signal's frequency.
_FIRST_CORNER = 0.1
_TRUSTED = 10.0  # times the noise's variance: errors of a free run that still show a ringing
_USUAL = 0.3  # in the same terms; no one measures far below a sensor's corner


@dataclass(frozen=True)
class HighPass(Correction):
    """s² / (s² + a s + b), with the coefficients a and, from `order` 2, b.

    Integrating a sensor's samples would blow up their noise. So what it lost is put back from the
    model's free run, and to first order from the motion that this run misses. An input has no
    such run, and is integrated.
    """

    channel: Channel
    order: int = 1
    known: tuple[float, float] = (0.0, 0.0)
    # The input of a lone sensor, whose filter a negative a stands for. With coefficients of their
    # own, the two filters could cancel and reshape the noise at will.
    source: Channel | None = None
    kind = "high_pass"

    @classmethod
    def declared(cls, channel: Channel, corner: float, order: int) -> "HighPass":
        rate = 2 * np.pi * corner
        return cls(channel, 0, (rate, 0.0) if order == 1 else (np.sqrt(2) * rate, rate**2))

    @property
    def stage(self) -> int:
        return MODELLED if self.channel.role == "values" else INPUTS

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        cost = _COST + _INPUT_COST * (self.channel.role == "inputs")
        signs = (int(self.source is None), 1)[: self.order]
        usual = _USUAL * self.channel.frequency
        return tuple(
            Coefficient(self.channel, self.kind, k, cost, sign, True, usual ** (k + 1))
            for k, sign in enumerate(signs)
        )

    def looks_back(self, values: Values) -> bool:
        return self.acts(values) and self._owner(values).role == "values"

    def _owner(self, values: Values) -> Channel:
        return self.source if self.source and len(values) and values[0] < 0 else self.channel

    def nudges(self, stretch: Stretch, values: Values) -> Values:
        first = values[0] or _FIRST_CORNER * self.channel.frequency
        b = values[1:2].sum()
        second = 1e-3 * b if b > 0.01 * first**2 else 0.1 * first**2
        return np.array([1e-3 * values[0] or first, second])[: len(values)]

    def widened(self) -> "HighPass":
        return dataclasses.replace(self, order=2) if self.order else self

    def applied(self, stretch: Stretch, values: Values) -> Stretch:
        a, b = np.abs(np.pad(values, (0, 2 - len(values))) + self.known)
        channel, step = self._owner(values), stretch.step
        if len(stretch.time) < SHORTEST or not a + b > 0:
            return stretch
        if channel.role == "inputs":
            return stretch.mapped(
                channel, lambda x: x + _summed(a * x + b * _summed(x, step), step)
            )
        b *= b > 0.01 * a**2  # a pole that slow only trades with the offset
        lost, index = _discrete(a, b, step), channel.index
        ringing = free_responses(stretch, np.roots([1, a, b]) if b else np.array([-a]))

        def steady(samples: np.ndarray) -> np.ndarray:
            """What the filter takes, roughly as if it had been running before the record."""
            taken = _filtered(*lost, samples)
            return taken - ringing @ _fit(ringing, taken)

        run, offset, missed = np.zeros(len(stretch.time)), stretch.read(channel).mean(), 1.0
        if stretch.free and stretch.free.missed[index] < 1:
            run = stretch.free.values[:, index] - stretch.free.offsets[index]
            offset, missed = stretch.free.offsets[index], stretch.free.missed[index]
        missed *= self.source is None  # on a lone sensor, the load's colour takes care of it
        errors = stretch.read(channel) - offset - run + steady(run)
        # Each error keeps its own weight of 1, so that the noise is not rescaled.
        errors = (errors + missed * steady(errors)) / (1 + missed * lost[0][0])
        stretch = stretch.written("values", index, offset + run + errors)
        return without_start(stretch, channel, ringing)

    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        pip, draws = present(draws) if self.order else (1.0, np.array([self.known]))
        a, b = np.abs(np.pad(draws, ((0, 0), (0, 2 - draws.shape[1])))).T
        # Two poles far apart act as the faster one alone.
        order, rates = (2, np.sqrt(b)) if np.median(b) > 0.1 * np.median(a) ** 2 else (1, a)
        fault, owner = self.fault(pip, rates / (2 * np.pi), order=order), self._owner(values)
        return [dataclasses.replace(fault, name=owner.name, channel=owner.label)]


def _discrete(a: float, b: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """What the filter takes, by Tustin's rule. SciPy's `bilinear` costs more than the filtering."""
    half = step / 2
    if b:
        top = a * half * np.array([1, 0, -1]) + b * half**2 * np.array([1, 2, 1])
        bottom = top + np.array([1, -2, 1])
    else:
        top = a * half * np.ones(2)
        bottom = top + np.array([1, -1])
    return top / bottom[0], bottom / bottom[0]


def _filtered(top: np.ndarray, bottom: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """SciPy's `lfilter`, whose import takes as long as a small update."""
    bands, driven = np.tile(bottom, (len(samples), 1)).T, np.convolve(samples, top)[: len(samples)]
    (solve,) = get_blas_funcs(["tbsv"], [bands])
    return solve(len(bottom) - 1, bands, driven, lower=1)


def _summed(samples: np.ndarray, step: float) -> np.ndarray:
    centred = samples - samples.mean()
    total = step * (np.cumsum(centred) - centred / 2)  # by trapezoids, but for a constant
    return total - total.mean()


def _fit(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(design.T @ design, design.T @ target, rcond=1e-8)[0]


def free_responses(stretch: Stretch, poles: np.ndarray) -> Float[np.ndarray, "sample pole"]:
    waves = np.exp(np.outer(stretch.time - stretch.time[0], poles))
    return np.real(waves) + np.imag(waves)


def without_start(
    stretch: Stretch, channel: Channel, ringing: Float[np.ndarray, "sample pole"]
) -> Stretch:
    """Less the ringing of a filter from before the record, as far as the free run shows it."""
    if stretch.free is None:
        return stretch
    seen = stretch.seen[:, channel.index]
    trust = min(_TRUSTED * (1 - stretch.free.missed[channel.index]), 1.0)
    errors = stretch.read(channel) - stretch.free.values[:, channel.index]
    weights = _fit(np.column_stack([ringing, np.ones(len(ringing))])[seen], errors[seen])
    return stretch.added(channel, -trust * ringing @ weights[:-1])
