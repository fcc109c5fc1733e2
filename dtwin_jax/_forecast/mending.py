"""Undo, on the samples of a later record, the faults that the twin found in its channels."""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # which loads `signal`, slow to import, only on first use
from jaxtyping import Bool, Float

from .._findings import Findings
from .._findings.channels import faults_in, response_of, size_of
from .._inputs import SHAPES
from .._surroundings import Fault

_DEGREE = 7  # of the interpolation, which errs by under 0.1% up to a sixth of the sampling rate
_TAPS = 24  # to each side; a filter at a tenth of the rate rings for less
_MOST_GAIN = 10.0  # in undoing a filter: what it took below a tenth is lost in the noise
_SPIKE = 5.0  # deviations, which one normal error in two million passes
_MEDIAN_SIZE = 0.6745  # of a standard normal
MOST_SPIKES = 16  # among the samples that are filtered at a time; more than that is a change


class Calibration:
    """Takes each sample for what it shows, in a table with one column for each of `names`.

    A sensor's gain and offset are left to the filter. A clipped sample becomes NaN.
    """

    def __init__(self, found: Findings, names: Sequence[str]) -> None:
        self._found, self._names = found, names
        self._needed = any(faults_in(found, n, "clipping", "wrap", "gain", "offset") for n in names)
        self._last: dict[str, tuple[float, float]] = {}  # of an angle: its reading and its turns

    def __call__(self, table: Float[np.ndarray, "sample channel"]) -> np.ndarray:
        found, table = self._found, table.copy()
        if not self._needed:
            return table
        for name, values in zip(self._names, table.T, strict=True):
            for fault in faults_in(found, name, "clipping"):
                values[values <= fault.values.get("lower", -np.inf)] = np.nan
                values[values >= fault.values.get("upper", np.inf)] = np.nan
            if period := size_of(found, name, "wrap"):
                self._unwrap(name, values, period)
            gain = math.prod(1 + fault.mean for fault in faults_in(found, name, "gain"))
            if name in found.nominal.inputs:
                values[:] = (values - size_of(found, name, "offset")) / gain
            elif gain < 0:
                values *= -1
        return table

    def _unwrap(self, name: str, values: np.ndarray, period: float) -> None:
        known = np.isfinite(values)
        if readings := values[known].tolist():
            last, turns = self._last.get(name, (readings[0], 0.0))
            turns = turns - np.cumsum(np.rint(np.diff(readings, prepend=last) / period))
            self._last[name] = readings[-1], turns[-1]
            values[known] += period * turns


class Alignment:
    """Brings inputs and sensors onto one clock, and undoes the low-pass filters of the inputs.

    With inputs and one sensor, the clock is that sensor's: nothing tells its delay from a dead
    time of the machine.
    """

    def __init__(self, found: Findings, sensors: Sequence[str], step: float) -> None:
        self._found, self._step, self._names = found, step, [*found.nominal.inputs, *sensors]
        self._lags = [clock_of(found) - size_of(found, name, "delay") for name in self._names]
        filtered = any(faults_in(found, n, "low_pass", "spikes") for n in found.nominal.inputs)
        reach = _TAPS * filtered + (_DEGREE + 1) // 2 * any(self._lags)
        # The samples that it needs before and after those that it is to get right.
        self.before = reach + math.ceil(max([0, *self._lags]) / step)
        self.after = reach + math.ceil(-min([0, *self._lags]) / step)

    def __call__(self, time: np.ndarray, table: Float[np.ndarray, "sample channel"]) -> np.ndarray:
        """NaN where a sample that is needed is missing."""
        found, table = self._found, table.copy()
        for name, lag, values in zip(self._names, self._lags, table.T, strict=True):
            degree = _DEGREE
            if name in found.nominal.inputs:
                degree = degree_of(found, found.input_shape)
                if faults_in(found, name, "spikes"):
                    values[_sticking_out(values)] = np.nan
                values[:] = unfiltered(values, faults_in(found, name, "low_pass"), self._step)
            values[:] = delayed(time, values, lag, degree)
        return table


def clock_of(found: Findings) -> float:
    """How long after the inputs the twin's states follow."""
    alone = len(found.sensor_noise) == 1 and found.nominal.inputs
    return size_of(found, next(iter(found.sensor_noise)), "delay") if alone else 0.0


def degree_of(found: Findings, shape: str) -> int:
    """Of an input's interpolation. A line keeps a held input's mean, and does not look ahead."""
    return 1 if found.feedback else max(SHAPES[shape], 1)


def delayed(time: np.ndarray, values: np.ndarray, lag: float, degree: int) -> np.ndarray:
    """The values as they were `lag` earlier, by Lagrange's formula; NaN beyond the samples."""
    if not lag:
        return values
    count, degree = len(time), min(degree, len(time) - 1)
    places = np.interp(time - time[0] - lag, time - time[0], np.arange(count), np.nan, np.nan)
    first = np.clip(np.nan_to_num(places).astype(int) - (degree - 1) // 2, 0, count - 1 - degree)
    nodes, total = np.arange(degree + 1), 0 * places
    for node in nodes:
        weight = math.prod((places - first - k) / (node - k) for k in nodes if k != node)
        total += weight * values[first + node]
    return total


def unfiltered(
    values: np.ndarray, filters: Sequence[Fault], step: float, taps: int = _TAPS
) -> np.ndarray:
    """What went into these filters, as far as it came through. Missing samples stay so."""
    known = np.isfinite(values)
    if not filters or not known.any():
        return values
    response = response_of(filters, np.fft.rfftfreq(8 * taps, step))
    inverse = response.conj() / np.maximum(np.abs(response), 1 / _MOST_GAIN) ** 2
    lags = np.arange(-taps, taps + 1)
    taper = scipy.signal.get_window(("tukey", 0.5), len(lags), fftbins=False)
    kernel = np.fft.irfft(inverse)[lags] * taper
    whole = np.pad(filled(values), taps, "reflect")
    return np.where(known, scipy.signal.convolve(whole, kernel, "valid"), np.nan)


def filled(values: np.ndarray) -> np.ndarray:
    """With lines across missing samples, and the nearest value beyond the ends."""
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])


def _sticking_out(values: np.ndarray) -> Bool[np.ndarray, " sample"]:
    """Single samples that lie far to one side of both neighbours."""
    rises = np.nan_to_num(np.diff(values, prepend=values[0], append=values[-1]))
    heights = np.minimum(np.abs(rises[:-1]), np.abs(rises[1:])) * (rises[:-1] * rises[1:] < 0)
    return heights > _SPIKE * np.median(np.abs(np.diff(rises))) / _MEDIAN_SIZE


def first_spike(
    found: Findings, sensors: Sequence[str], errors: Float[np.ndarray, "sample sensor"]
) -> tuple[int, int] | None:
    """Its sample and sensor, from standardised innovations that are 0 where nothing was seen.

    Only the first is sure, since a spike throws the filter off. A change swells all errors, so
    a spike must stand out from the others too.
    """
    spikes = []
    for column, (name, sizes) in enumerate(zip(sensors, np.abs(errors.T), strict=True)):
        if faults_in(found, name, "spikes") and (sizes > 0).any():
            usual = np.quantile(sizes[sizes > 0], 0.5, method="lower") / _MEDIAN_SIZE
            rows = np.flatnonzero(sizes > _SPIKE * max(usual, 1.0))
            spikes += [(int(row), column) for row in rows[:1]]
    return min(spikes, default=None)


def mended_inputs(
    found: Findings, time: np.ndarray, inputs: Float[np.ndarray, "sample input"]
) -> Float[np.ndarray, "sample input"]:
    """Without drift, hum and high-pass filters, which it takes a whole record to undo."""
    inputs, elapsed = inputs.copy(), time - time.mean()
    for name, values in zip(found.nominal.inputs, inputs.T, strict=True):
        known = np.isfinite(values)
        values -= size_of(found, name, "drift") * elapsed
        for fault in faults_in(found, name, "tone"):
            angle = 2 * np.pi * fault.values["frequency"] * elapsed
            design = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(time))])
            values -= design[:, :2] @ np.linalg.lstsq(design[known], values[known])[0][:2]
        filters, step = faults_in(found, name, "high_pass"), float(np.median(np.diff(time)))
        values[:] = unfiltered(values, filters, step, len(time))
    return inputs
