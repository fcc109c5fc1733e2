"""The sensors, inputs and equations that a correction can act on, and the data it acts on."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import interpolate, ndimage

from .._kalman.segments import Segment
from .._lines import periodogram
from .._model import Layout
from .._observations import Observations

Role = Literal["values", "inputs", "force"]

SHORTEST = 64  # samples, in a stretch that can be filtered
# Times the quietest bands. Noise lifts some over the first, so those count only beside the second.
_LOUD, _PLAIN = 4.0, 10.0
_FEWEST_SWINGS = 10  # of a signal in which a drift or a filter can be told from a slow change


@dataclass(frozen=True)
class Channel:
    """Frequencies are in radians per unit of time."""

    name: str
    label: str
    role: Role
    index: int
    size: float = 1.0
    frequency: float = 1.0  # that halves its power
    edge: float = 1.0  # above which it holds only noise
    swings: bool = False  # it crosses its mean many times
    regular: bool = False  # it is evenly sampled, with few holes
    order: int | None = None  # of the derivative that a sensor on a mass measures


class FreeRun(NamedTuple):
    """What the model gives without the sensors, so that none of their noise is in it."""

    values: Float[np.ndarray, "sample sensor"]  # 0 for a sensor that it does not follow
    offsets: Float[np.ndarray, " sensor"]  # that are part of the values
    missed: Float[np.ndarray, " sensor"]  # the share of its errors that is motion and not noise


@dataclass(frozen=True)
class Stretch:
    """An unbroken part of a record. Sensors' holes are filled, so that they can be filtered."""

    number: int
    time: Float[np.ndarray, " sample"]
    step: float
    values: Float[np.ndarray, "sample sensor"]
    seen: Bool[np.ndarray, "sample sensor"]
    inputs: Float[np.ndarray, "sample input"]
    gap: Float[np.ndarray, "sample input"]
    force: Float[np.ndarray, "sample equation"]
    shape: str = "held"
    whitened: Float[np.ndarray, "sample input"] | None = None  # see InputSpectrum
    free: FreeRun | None = None

    @classmethod
    def of(cls, number: int, segment: Segment, equations: int) -> "Stretch":
        series, time = segment.series, segment.series.time
        seen, values = np.isfinite(series.values), series.values.copy()
        for samples, known in zip(values.T, seen.T, strict=True):
            samples[:] = filled(time, samples, known)
        step = float((time[-1] - time[0]) / (len(time) - 1)) if len(time) > 1 else 1.0
        force = np.zeros((len(time), equations))
        return cls(number, time, step, values, seen, series.inputs, segment.input_gap, force)

    def read(self, channel: Channel) -> Float[np.ndarray, " sample"]:
        return getattr(self, channel.role)[:, channel.index]

    def known(self, channel: Channel) -> Bool[np.ndarray, " sample"]:
        """Where a sensor was seen. An input has a value everywhere."""
        sensor = channel.role == "values"
        return self.seen[:, channel.index] if sensor else np.ones(len(self.time), bool)

    def written(self, field: str, index: int, samples: np.ndarray) -> "Stretch":
        table = getattr(self, field).copy()
        table[:, index] = samples
        return dataclasses.replace(self, **{field: table})

    def added(self, channel: Channel, samples: Float[np.ndarray, " sample"]) -> "Stretch":
        return self.written(channel.role, channel.index, self.read(channel) + samples)

    def mapped(self, channel: Channel, linear: Callable[[np.ndarray], np.ndarray]) -> "Stretch":
        """An input's noise passes through the same map as the input."""
        new = self.written(channel.role, channel.index, linear(self.read(channel)))
        if channel.role != "inputs" or self.whitened is None:
            return new
        return new.written("whitened", channel.index, linear(self.whitened[:, channel.index]))

    @functools.cached_property
    def centred_time(self) -> Float[np.ndarray, " sample"]:
        return self.time - (self.time[0] + self.time[-1]) / 2


def filled(time: np.ndarray, samples: np.ndarray, known: np.ndarray) -> np.ndarray:
    """With a cubic across short holes, and a line across long ones, where a cubic would swing."""
    if known.all() or known.sum() < 4:
        return np.where(known, samples, 0.0)
    rows, places = np.arange(len(time)), np.flatnonzero(known)
    after = np.searchsorted(places, rows).clip(1, len(places) - 1)
    short = (places[after] - places[after - 1] <= 8) & (rows > places[0]) & (rows < places[-1])
    cubic = interpolate.CubicSpline(time[known], samples[known])(time)
    bridged = np.where(short, cubic, np.interp(time, time[known], samples[known]))
    return np.where(known, samples, bridged)


@dataclass(frozen=True)
class Channels:
    sensors: tuple[Channel, ...]
    inputs: tuple[Channel, ...]
    equations: tuple[Channel, ...]

    @classmethod
    def of(
        cls, observations: Observations, layout: Layout, stretches: Sequence[Stretch]
    ) -> "Channels":
        def described(name: str, role: Role, index: int) -> Channel:
            label = observations.labels.get(name, name)
            return _described(Channel(name, label, role, index), stretches)

        inputs = [described(name, "inputs", k) for k, name in enumerate(layout.inputs)]
        sensors = []
        for index, (name, expression) in enumerate(observations.sensors.items()):
            sensor = described(name, "values", index)
            names = {variable.name for variable in expression.free_symbols}
            own = [n for n in names if layout.orders.get(layout.coordinate_of.get(n, "")) == 2]
            order = max((layout.order_of[n] for n in own), default=None)
            # What feels an input directly is as wide as it, though it may look like noise.
            felt = inputs if names & {*layout.highest, *layout.inputs} else []
            edge = max(each.edge for each in (sensor, *felt))
            sensors.append(dataclasses.replace(sensor, order=order, edge=edge))
        equations = [Channel(name, name, "force", k) for k, name in enumerate(layout.coordinates)]
        return cls(tuple(sensors), tuple(inputs), tuple(equations))

    @property
    def recorded(self) -> tuple[Channel, ...]:
        return (*self.sensors, *self.inputs)


def _described(channel: Channel, stretches: Sequence[Stretch]) -> Channel:
    longest = max(stretches, key=lambda stretch: stretch.known(channel).sum())
    samples, count = longest.read(channel), len(longest.time)
    size = float(samples.std())
    if count < SHORTEST or not size > 0:
        return dataclasses.replace(channel, size=size or 1.0)
    power = periodogram((samples - samples.mean()) * np.hanning(count))
    spacing = 2 * math.pi / (count * longest.step)
    middle = max(int(np.searchsorted(np.cumsum(power), power.sum() / 2)), 1)
    top = max(_loud_lines(power), middle)
    centred = samples - np.polyval(np.polyfit(np.arange(count), samples, 1), np.arange(count))
    sides = np.sign(centred[np.abs(centred) > 0.3 * size])
    present = [each for each in stretches if each.known(channel).any() and len(each.time) > 1]
    regular = all(
        each.known(channel).mean() > 0.8 and np.abs(np.diff(each.time) / each.step - 1).max() < 0.3
        for each in present
    )
    swings = int(np.count_nonzero(np.diff(sides))) >= _FEWEST_SWINGS
    sizes = {"size": size, "frequency": middle * spacing, "edge": top * spacing}
    return dataclasses.replace(channel, **sizes, swings=swings, regular=regular)


def _loud_lines(power: Float[np.ndarray, " line"]) -> int:
    """The number up to the last band that stands above the noise; all, if none does."""
    width = max(8, round(math.sqrt(len(power) / 2)))
    bands = power[: len(power) // width * width].reshape(-1, width)
    medians = np.median(bands, axis=1)
    floor = np.quantile(medians, 0.1)
    # Medians overlook hum, and so also a signal that is nothing but lines.
    levels = medians if medians.max() > _PLAIN * floor else bands.mean(axis=1) * math.log(2)
    plain = levels > _PLAIN * floor
    loud = np.flatnonzero(ndimage.binary_propagation(plain, mask=levels > _LOUD * floor))
    return int(loud[-1] + 1) * width if loud.size else len(power)
