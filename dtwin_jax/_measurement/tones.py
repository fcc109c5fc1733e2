"""Hum in a channel, and periodic loads."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from .._lines import NEAR, line_near, periodogram, running_median
from .._surroundings import Fault, Load
from .channels import Channel, Channels, Stretch
from .correction import ADDED, RAW, Coefficient, Correction, Draws, Values, present

# On one linear sensor, hum and a load are the same. The frequency then says which it is called.
LIKELY, _UNLIKELY = -2.0, 1.5
_MAINS = np.outer([50, 60], [1, 2, 3]).ravel()
_MOST_LINES = 3  # at a time, in one sensor
_NEIGHBOURS = 101  # Fourier lines that give the floor
_SURPRISE = 9.0  # in log-likelihood, over the highest peak that noise gives
_SEEN, _PLAIN = 4.5, 12.0  # times the floor: chance gives the first once in 30 tries
_ALONE = 2 / (2 * NEAR + 1)  # of the power nearby: twice a line's share in a smooth spectrum
_SINE = 0.1  # of the power nearby, that a sine leaves if its frequency wavers a little
_LEAST_SHARE = 0.01  # of the errors' variance; a periodic input leaves many weaker lines


@dataclass(frozen=True)
class Tone(Correction):
    """In one stretch: the weights of a cosine and a sine, and a shift of the frequency."""

    channel: Channel
    number: int
    frequency: float
    cost: float
    kind = "tone"

    @property
    def stage(self) -> int:
        return RAW if self.channel.role == "inputs" else ADDED

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        # Hum that is larger than its whole channel could only cancel another tone.
        size = math.inf if self.channel.role == "force" else self.channel.size
        parts = [(self.cost, size), (self.cost, size), (LIKELY, math.inf)]
        return tuple(
            Coefficient(self.channel, self.kind, (self.number, self.frequency, k), cost, spread=sd)
            for k, (cost, sd) in enumerate(parts)
        )

    def acts(self, values: Values) -> bool:
        return bool(values[:2].any())

    def nudges(self, stretch: Stretch, values: Values) -> Values:
        duration = len(stretch.time) * stretch.step
        return np.array([self.channel.size, self.channel.size, 1e-4 / duration])

    def applied(self, stretch: Stretch, values: Values) -> Stretch:
        if stretch.number != self.number:
            return stretch
        angle = (self.frequency + values[2]) * stretch.centred_time
        wave = values[0] * np.cos(angle) + values[1] * np.sin(angle)
        return stretch.added(self.channel, wave if self.channel.role == "force" else -wave)

    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        (pip, draws), frequency = present(draws[:, :2]), float(self.frequency + values[2])
        if self.channel.role != "force":
            return [self.fault(pip, np.hypot(*draws.T), frequency=frequency / (2 * np.pi))]
        middle = float(stretch.time[0] - stretch.centred_time[0])
        sizes = {
            "amplitude": math.hypot(*values[:2]),
            "frequency": frequency / (2 * np.pi),
            "phase": math.remainder(
                -math.atan2(values[1], values[0]) - frequency * middle, math.tau
            ),
        }
        return [Load(self.channel.name, self.kind, pip, sizes)]


def tones_in(
    stretch: Stretch, channels: Channels, sensor: Channel, errors: Float[np.ndarray, " sample"]
) -> Iterator[Tone]:
    """For each sharp line in a sensor's whitened errors, the places that it may come from."""
    for angle in _lines(errors, len(channels.sensors)):
        frequency, inputs = angle / stretch.step, list(map(stretch.read, channels.inputs))
        if any(_harmonic_of(samples, angle) for samples in inputs):
            continue  # the machine's own answer to a sine
        heights = [_height(samples, angle) for samples in inputs]
        pairs = zip(channels.inputs, heights, strict=True)
        costs = {source: LIKELY for source, height in pairs if height > _SEEN}
        mains = _is_mains(frequency / math.tau, stretch.step, len(errors))
        # A line that an input clearly has is that input's, or the machine's answer to it.
        carried = max(heights, default=0.0) > _PLAIN
        if mains or not carried:
            costs[sensor] = LIKELY if mains else _UNLIKELY
        if not carried:
            costs |= dict.fromkeys(
                channels.equations, _UNLIKELY if mains or costs.keys() - {sensor} else LIKELY
            )
        for channel, cost in costs.items():
            yield Tone(channel, stretch.number, frequency, cost)


def _floor(power: np.ndarray) -> np.ndarray:
    return running_median(power, _NEIGHBOURS) / math.log(2)


def _lines(errors: Float[np.ndarray, " sample"], sensors: int) -> Iterator[float]:
    """In radians per sample. A narrow hump is no line: a sinusoid leaves most of it."""
    power = periodogram(errors)
    floor, total, open_ = _floor(power) + 1e-300, power.sum(), np.ones(len(power), bool)
    open_[:NEAR] = open_[-2:] = False
    for _ in range(_MOST_LINES):
        index = int(np.argmax(np.where(open_, power / floor, 0.0)))
        near = slice(index - NEAR, index + NEAR + 1)
        if power[index] < floor[index] * (math.log(len(power) * sensors) + _SURPRISE):
            return
        line, open_[near] = line_near(errors, index), False
        sharp = line.left < max(0.05, 2.5 * floor[near].sum() / power[near].sum())
        if sharp and power[near].sum() > _LEAST_SHARE * total:
            yield line.frequency
            errors = errors - line.fit
            power = periodogram(errors)


def _height(samples: Float[np.ndarray, " sample"], angle: float) -> float:
    """Of an input's line over its floor. A steep or broad spectrum has none, however high it is."""
    power, index = periodogram(samples), round(angle * len(samples) / math.tau)
    wave = np.exp(1j * angle * np.arange(len(samples)))
    own = abs(wave @ (samples - samples.mean())) ** 2 / len(samples)
    alone = own > _ALONE * power[max(index - NEAR, 0) : index + NEAR + 1].sum()
    return float(alone * power[index - 1 : index + 2].max() / (_floor(power)[index] + 1e-300))


def _harmonic_of(samples: Float[np.ndarray, " sample"], angle: float) -> bool:
    """Whether the input is mostly one sine, of whose frequency this is a multiple."""
    power = periodogram(samples)
    peak = int(np.argmax(power))
    if peak < 2 or power[peak - 2 : peak + 3].sum() < 0.5 * power.sum():
        return False
    base = line_near(samples, peak)
    multiple = round(angle / base.frequency)
    miss = abs(angle - multiple * base.frequency) * len(samples) / math.tau
    return base.left < _SINE and multiple > 0 and miss < 1


def _is_mains(cycles: float, step: float, count: int) -> bool:
    """Also where sampling has folded its fundamental. Grids hold their frequency to 0.4%."""
    folded = np.abs(np.remainder(_MAINS + 0.5 / step, 1 / step) - 0.5 / step)
    plausible = (_MAINS * step < 0.5) | (_MAINS <= 60) & (_MAINS * step < 2)
    return bool(np.any(plausible & (np.abs(folded - cycles) < 0.004 * _MAINS + 1 / (count * step))))
