"""A channel's delay and low-pass filter, undone in the band that carries its signal.

The logarithm of the response is a polynomial in frequency, which fits any smooth filter. Only for
the printout is it matched with a Butterworth filter.

A sensor's phase is undone on its samples, which leaves white noise white. What its filter took away
is put back from a run without sensors. Boosting the samples instead would reshape their noise, and
the fit would use that to whiten errors of any cause.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex
from scipy import ndimage

from .._lines import periodogram
from .._surroundings import Fault, Load, butterworth_poles
from .channels import SHORTEST, Channel, Stretch
from .correction import INPUTS, SENSORS, Coefficient, Correction, Draws, Values, present
from .delay import DELAY_COST
from .fourier import filtered, passband

FIRST_POWERS, ALL_POWERS = (2,), (2, 3, 4, 5, 6, 8)
_FILTER_COST = 0.0
_INPUT_COST = 1.5  # more for an input's, so that the two do not split the odds of one effect
_USUAL = 10.0  # size of a power's coefficient; at 3, the band's edge is down to a twentieth
_MOST_BOOST = 3.0  # in the logarithm of the gain
_ORDERS = range(1, 9)
_EDGE_SAMPLES = 3  # that mirroring spoils


@dataclass(frozen=True)
class Response(Correction):
    channel: Channel
    powers: tuple[int, ...]  # of frequency, in the filter; 1 is the delay
    known_delay: float = 0.0
    known_filter: tuple[float, int] | None = None  # corner in cycles per unit of time, and order
    only_late: bool = False  # of two channels, one that is early is the other being late
    # The input of a lone sensor. Its filter is this one's inverse, so it has none of its own.
    source: Channel | None = None
    margin: int = 0  # samples left out at each end
    kind = "low_pass"

    @property
    def stage(self) -> int:
        return SENSORS if self.channel.role == "values" else INPUTS

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        cost = _FILTER_COST + _INPUT_COST * (self.channel.role == "inputs")
        late = int(self.only_late and not self.known_delay)
        weakens = int(self.source is None)
        return tuple(
            Coefficient(self.channel, "delay", 0, DELAY_COST, late)
            if power == 1
            else Coefficient(
                self.channel, self.kind, power, cost, weakens * (power == 2), True, _USUAL
            )
            for power in self.powers
        )

    def acts(self, values: Values) -> bool:
        return bool(self.known_delay or self.known_filter or self.margin or values.any())

    def plain(self) -> "Response":
        return dataclasses.replace(self, powers=tuple(p for p in self.powers if p == 1))

    def looks_back(self, values: Values) -> bool:
        filters = self.known_filter or values[np.greater(self.powers, 1)].any()
        return self.channel.role == "values" and bool(filters)

    def nudges(self, stretch: Stretch, values: Values) -> Values:
        return np.where(np.equal(self.powers, 1), 1e-4 * stretch.step, 1e-5)

    def widened(self, values: Values, step: float) -> "Response":
        """With all powers if it has the first, and without the samples that its ends spoil."""
        powers = self.powers
        if 2 in powers:
            powers = (*(power for power in powers if power == 1), *ALL_POWERS)
        lag = abs(values[np.equal(self.powers, 1)].sum()) / step
        acts = self.channel.role == "values" and self.acts(values)
        margin = self.margin if self.margin > lag + 1 else acts * (_EDGE_SAMPLES + math.ceil(lag))
        return dataclasses.replace(self, powers=powers, margin=margin)

    def applied(self, stretch: Stretch, values: Values) -> Stretch:
        channel, step, count = self.channel, stretch.step, len(stretch.time)
        if count < SHORTEST:
            return stretch
        whole = round(self.known_delay / step)

        def logarithm(frequency: np.ndarray, values: Values = values) -> np.ndarray:
            total = values @ self._shapes(frequency)
            total -= 1j * frequency * (self.known_delay - whole * step)
            if self.known_filter:
                corner, order = self.known_filter
                total += _butterworth(frequency / (2 * np.pi * corner), order)
            total *= passband(channel, step, frequency)
            return np.real(total).clip(-_MOST_BOOST, _MOST_BOOST) + 1j * np.imag(total)

        def phase(frequency: np.ndarray) -> np.ndarray:
            # A lone sensor's noise, shifted, would pass for evidence of the shift.
            return 1j * np.imag(logarithm(frequency, values * (self.source is None)))

        if channel.role == "inputs":
            return stretch.mapped(channel, _filter(step, lambda f: np.exp(-logarithm(f))))
        stretch = stretch.mapped(channel, _filter(step, lambda f: np.exp(-phase(f))))
        seen, rows = stretch.seen[:, channel.index], np.arange(count) + whole
        if self.margin:  # a filled hole spills into its neighbours
            seen = np.asarray(ndimage.binary_erosion(seen, border_value=1), bool)
        inside = (rows >= self.margin) & (rows < count - self.margin)
        rows = rows.clip(0, count - 1)
        seen = seen[rows] & inside
        stretch = stretch.written("values", channel.index, stretch.read(channel)[rows])
        if stretch.free is not None and self.looks_back(values):
            lost = _filter(step, lambda f: 1 - np.exp(logarithm(f) - phase(f)))
            stretch = stretch.added(channel, lost(stretch.free.values[:, channel.index]))
        return stretch.written("seen", channel.index, seen)

    def _shapes(self, frequency: np.ndarray) -> Complex[np.ndarray, "coefficient frequency"]:
        """Even powers weaken, and odd ones delay."""
        shapes = [
            -(1j ** (power % 2)) * (frequency / (self.channel.edge if power > 1 else 1)) ** power
            for power in self.powers
        ]
        return np.array(shapes, complex).reshape(len(shapes), len(frequency))

    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        """The delay is the whole one; `net_of_filters` takes the filter's share out."""
        delays, faults = np.equal(self.powers, 1), []
        if self.known_delay or values[delays].any():
            pip, lags = (1.0, draws[:, delays]) if self.known_delay else present(draws[:, delays])
            faults.append(self.fault(pip, self.known_delay + lags.sum(axis=1), "delay"))
        if self.known_filter:
            faults.append(self.fault(1.0, self.known_filter[0], order=self.known_filter[1]))
        elif values[~delays].any():
            pip, held = present(draws * ~delays[None])
            held = held[:: max(1, len(held) // 50)]
            fits = {self.channel: self._nearest(stretch, held)}
            if self.source:
                fits[self.source] = self._nearest(stretch, -held)
            channel = min(fits, key=lambda each: fits[each][0])
            _, order, corners = fits[channel]
            fault = self.fault(pip, corners / (2 * np.pi), order=order)
            faults.append(dataclasses.replace(fault, name=channel.name, channel=channel.label))
        return faults

    def _nearest(self, stretch: Stretch, draws: Draws) -> tuple[float, int, np.ndarray]:
        """Misfit, order and corners of the Butterworth filter most like these, but for a delay."""
        power = periodogram(stretch.read(self.channel))
        frequency = 2 * np.pi * np.arange(len(power)) / (len(stretch.time) * stretch.step)
        bands = np.linspace(0, min(self.channel.edge, frequency[-1]), 33)
        weights = np.sqrt(np.histogram(frequency, bands, weights=power)[0])
        middles = (bands[1:] + bands[:-1]) / 2
        lag = 1j * weights * middles / np.linalg.norm(weights * middles)

        def apart_from_delay(logarithms: np.ndarray) -> np.ndarray:
            weighted = logarithms * weights
            return weighted - (weighted @ lag.conj()).real[..., None] * lag

        corners = np.geomspace(0.05, 20, 600) * self.channel.edge
        fitted = apart_from_delay(draws @ self._shapes(middles))
        misfits = []
        for order in _ORDERS:
            filters = apart_from_delay(_butterworth(middles[None] / corners[:, None], order))
            misfits.append((abs(filters) ** 2).sum(1) - 2 * np.real(fitted @ filters.conj().T))
        means = [float(misfit.min(axis=1).mean()) for misfit in misfits]
        best = int(np.argmin(means))
        return means[best], _ORDERS[best], corners[misfits[best].argmin(axis=1)]


def _filter(
    step: float, response: Callable[[np.ndarray], np.ndarray]
) -> Callable[[np.ndarray], np.ndarray]:
    return functools.partial(filtered, step=step, response=response)


def _butterworth(ratio: np.ndarray, order: int) -> np.ndarray:
    """The logarithm of its response, at this ratio of frequency to corner."""
    return -np.log(1 - 1j * ratio[..., None] / butterworth_poles(order)).sum(axis=-1)


def net_of_filters(faults: list[Fault], lone: bool) -> list[Fault]:
    """A filter that was found brings a delay of its own, which is then not listed twice.

    The delay of a `lone` sensor is counted from its input, whose filter makes it early.
    """
    filters = {f.name: f for f in faults if f.kind == "low_pass" and f.sd > 0}
    listed = []
    for fault in faults:
        own = filters.get(fault.name) or (next(iter(filters.values()), None) if lone else None)
        if fault.kind == "delay" and own:
            poles = butterworth_poles(int(own.values["order"]))
            lag = -float((1 / poles).sum().real) / (2 * np.pi * own.mean)
            lag *= 1 if own.name == fault.name else -1
            sd = math.hypot(fault.sd, lag * own.sd / own.mean)
            fault = dataclasses.replace(fault, mean=fault.mean - lag, sd=sd)
            if abs(fault.mean) < 2 * sd:
                continue
        listed.append(fault)
    return listed
