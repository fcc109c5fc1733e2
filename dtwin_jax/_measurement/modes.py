"""What modes above those of the model add to a sensor, when a measured input drives them."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import fft

from .._surroundings import Fault, Load
from .channels import SHORTEST, Channel, Stretch
from .correction import ADDED, MODELLED, Coefficient, Correction, Draws, Values, present
from .coupling import free_responses, without_start
from .fourier import filtered, passband

_TAIL_COST, _MODE_COST, _TUNING_COST = 0.5, 0.0, -3.0
_DAMPING = 0.02  # the first guess for a mode
_ABOVE = 1.3  # times the model's highest frequency; nearer than that, it could be a change
_WORTH_OFFERING = 7.0  # a squared score that chance gives once in 1,000 tries
_CLEAR = 15.0  # the same, for the best of some hundred frequencies


@dataclass(frozen=True)
class Tail(Correction):
    """Far below their frequencies, modes give as a spring does, and a little more as it rises."""

    channel: Channel
    source: Channel
    kind = "higher_modes"

    @property
    def stage(self) -> int:
        return ADDED

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        parts = [(self.source.name, power) for power in (0, 2)]
        return tuple(
            Coefficient(self.channel, self.kind, part, _TAIL_COST, late=True) for part in parts
        )

    def nudges(self, stretch: Stretch, values: Values) -> Values:
        return np.full(2, self.channel.size / self.source.size)

    def _added(self, stretch: Stretch, values: Values) -> Float[np.ndarray, " sample"]:
        def response(frequency: np.ndarray) -> np.ndarray:
            ratio = frequency / self.source.edge
            shape = (1j * ratio) ** (self.channel.order or 0) * (values[0] + values[1] * ratio**2)
            return shape * passband(self.source, stretch.step, frequency)

        return filtered(stretch.read(self.source), stretch.step, response)

    def applied(self, stretch: Stretch, values: Values) -> Stretch:
        if len(stretch.time) < SHORTEST:
            return stretch
        return stretch.added(self.channel, -self._added(stretch, values))

    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        pip, draws = present(draws)
        covariance = np.cov([self._added(stretch, unit) for unit in np.eye(2)])
        return [self.fault(pip, np.sqrt(((draws @ covariance) * draws).sum(axis=1)))]


@dataclass(frozen=True)
class Mode(Correction):
    """One that the input reaches: its size, and the logarithms of its tuning and its damping."""

    channel: Channel
    source: Channel
    frequency: float
    kind = "higher_modes"

    @property
    def stage(self) -> int:
        return MODELLED

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        return tuple(
            Coefficient(self.channel, self.kind, (self.source.name, self.frequency, k), cost)
            for k, cost in enumerate((_MODE_COST, _TUNING_COST, _TUNING_COST))
        )

    def acts(self, values: Values) -> bool:
        return bool(values[0])

    looks_back = acts

    def nudges(self, stretch: Stretch, values: Values) -> Values:
        return np.array([1e-3 * values[0] or self.channel.size / self.source.size, 1e-5, 1e-4])

    def _pole(self, values: Values) -> tuple[float, float]:
        tuning, damping = np.clip(values[1:], [-0.2, -3], [0.2, 3])
        return self.frequency * np.exp(tuning), _DAMPING * np.exp(damping)

    def _added(self, stretch: Stretch, values: Values) -> Float[np.ndarray, " sample"]:
        natural, damping = self._pole(values)

        def response(frequency: np.ndarray) -> np.ndarray:
            given = frequency / natural, damping, self.channel.order or 0
            if stretch.shape == "held":
                return values[0] * _held_resonance(*given, natural * stretch.step)
            shape = _resonance(*given)
            return values[0] * shape * passband(self.source, stretch.step, frequency)

        return filtered(stretch.read(self.source), stretch.step, response)

    def applied(self, stretch: Stretch, values: Values) -> Stretch:
        if len(stretch.time) < SHORTEST or not values[0]:
            return stretch
        natural, damping = self._pole(values)
        stretch = stretch.added(self.channel, -self._added(stretch, values))
        ringing = free_responses(stretch, natural * np.roots([1, 2 * damping, 1]))
        return without_start(stretch, self.channel, ringing)

    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        pip, sizes = present(draws[:, :1])
        rms = self._added(stretch, values).std() * np.abs(sizes[:, 0] / values[0])
        return [self.fault(pip, rms, frequency=self._pole(values)[0] / (2 * np.pi))]


def _resonance(ratio: np.ndarray, damping: float, order: int) -> np.ndarray:
    return (1j * ratio) ** order / (1 - ratio**2 + 2j * damping * ratio)


def _held_resonance(ratio: np.ndarray, damping: float, order: int, step: float) -> np.ndarray:
    """At the samples, under an input that is held between them. `step` is the mode's angle."""
    poles = np.roots([1, 2 * damping, 1])
    residues, kept = poles**order / (poles - poles[::-1]), np.exp(poles * step)
    turn = np.exp(1j * ratio * step)[:, None]
    return (order == 2) + (residues * (kept - 1) / poles / (turn - kept)).sum(axis=1)


def likeliest_mode(
    stretch: Stretch, sensor: Channel, source: Channel, errors: np.ndarray, highest: float
) -> Mode | None:
    """The mode above the frequency `highest` that would explain most of the whitened errors."""
    top = min(np.inf if stretch.shape == "held" else 1.2 * source.edge, 0.9 * np.pi / stretch.step)
    if not top > _ABOVE * highest > 0:
        return None
    samples, window = stretch.read(source), np.hanning(len(errors)) ** 0.25
    force, left = (np.asarray(fft.rfft(window * (x - x.mean()))) for x in (samples, errors))
    frequency = 2 * np.pi * fft.rfftfreq(len(errors), stretch.step)
    cross, power = force.conj() * left, np.abs(left) ** 2
    pairs = power + np.roll(power, 1)
    tries, gains = np.exp(np.arange(np.log(_ABOVE * highest), np.log(top), _DAMPING / 2)), []
    for natural in tries:
        near = slice(*np.searchsorted(frequency, natural * (1 + 8 * _DAMPING * np.array([-1, 1]))))
        shape = _resonance(frequency[near] / natural, _DAMPING, 0)
        votes, size = shape.conj() * cross[near], np.abs(shape * force[near]) ** 2
        # Many lines must agree, which those of a hum do not.
        agreed = abs(votes.sum()) ** 2 > _WORTH_OFFERING * (abs(votes) ** 2).sum()
        gain = abs(votes.sum()) ** 2 / (size.sum() + 1e-300)
        # A sharp mode in a short record has few lines, but explains more than a hum's two could.
        sharp = gain > max(_CLEAR * power.mean(), pairs[near].max(initial=0.0))
        gains.append(gain if agreed or sharp else 0.0)
    best = int(np.argmax(gains))
    worth = gains[best] > 0
    return Mode(sensor, source, float(tries[best])) if worth else None
