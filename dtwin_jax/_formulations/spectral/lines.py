"""The Fourier lines of a record: of its unbroken stretches, and without tones."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import scipy  # which loads `signal`, slow to import, only on first use
from jaxtyping import Bool, Complex, Float, Int
from scipy import fft, interpolate, ndimage

from ..._errors import Caveat, InputError
from ..._observations import Series

SHORTEST = 128  # samples in a stretch
_BRIDGED = 3  # missing samples in a row; a cubic needs no more than the samples beside them
_SPIKE = 8.0  # standard deviations of the second difference nearby, which chance never gives
_OFF_CLOCK = 0.1  # of a step, which is a quarter of a radian at the top of the band
_TAPER = 0.1  # of a stretch. It costs 4% of the lines, and ends leakage beyond 20 of them
_NEIGHBOURS = 32  # lines whose median is the background of a tone
# A line of noise exceeds its median r times with probability 2^-r. With the scatter of that median,
# this is reached by about one line in ten million.
_TONE = 40.0


@dataclass(frozen=True)
class Lines:
    """White noise of unit variance has lines of unit power. `frequency` is in rad/s."""

    frequency: Float[np.ndarray, " line"]
    sensors: Complex[np.ndarray, "line sensor"]
    inputs: Complex[np.ndarray, "line input"]
    longest: Bool[np.ndarray, " line"]  # whether it is of the longest stretch
    share: float  # of an independent line that each is worth
    step: float
    duration: float  # of the longest stretch

    def __getitem__(self, rows: np.ndarray) -> "Lines":
        arrays = ("frequency", "sensors", "inputs", "longest")
        return dataclasses.replace(self, **{name: getattr(self, name)[rows] for name in arrays})


def lines_of(series: Series, caveats: list[Caveat]) -> Lines:
    """With inputs nothing is tapered: a blow may come first, and the transient is fitted."""
    step, stretches = _stretches(series, caveats)
    sensors, driven = series.values.shape[1], bool(series.inputs.size)
    longest, rows, share = max(stretches, key=len), [], 1.0
    for stretch in stretches:
        count, values = len(stretch), stretch - stretch.mean(axis=0)
        if not driven:
            ramp, window = np.linspace(-1, 1, count), scipy.signal.windows.tukey(count, _TAPER)
            values -= np.outer(ramp, ramp @ values / (ramp @ ramp))
            values *= window[:, None] / np.sqrt(np.mean(window**2))
            share = float(np.mean(window**2) ** 2 / np.mean(window**4))
        frequency = 2 * np.pi * fft.rfftfreq(count, step)[1:]
        spectrum = np.asarray(fft.rfft(values, axis=0, norm="ortho"))[1:]
        rows.append((frequency, spectrum, np.full(len(frequency), stretch is longest)))
    frequency, spectrum, flags = map(np.concatenate, zip(*rows, strict=True))
    measured, inputs = np.hsplit(spectrum, [sensors])
    lines = Lines(frequency, measured, inputs, flags, share, step, len(longest) * step)
    return lines[np.argsort(frequency, kind="stable")]


def _stretches(series: Series, caveats: list[Caveat]) -> tuple[float, list[np.ndarray]]:
    """The sampling step, and the sensors and inputs wherever all of them run without a break."""
    steps = np.diff(series.time)
    ticks = np.maximum(np.round(steps / np.median(steps)), 1)
    step = float(steps[ticks == 1].mean())
    channels, stretches, bridged, spikes = np.hstack([series.values, series.inputs]), [], 0, 0
    for rows in np.split(np.arange(len(series)), np.flatnonzero(ticks > _BRIDGED + 1) + 1):
        place = np.concatenate([[0], np.cumsum(ticks[rows[:-1]])]).astype(int)
        elapsed = series.time[rows] - series.time[rows[0]]
        if np.abs(elapsed - place * elapsed[-1] / max(place[-1], 1)).std() > _OFF_CLOCK * step:
            raise InputError(
                f"{series.source} is not sampled evenly, which the spectral method needs. If only "
                "its time stamps jitter, give the true rate (--rate HZ); or use --method filter."
            )
        grid = np.full((place[-1] + 1, channels.shape[1]), np.nan)
        grid[place] = channels[rows]
        if not series.inputs.size:  # with inputs, a blow is no spike
            spikes += _remove_spikes(grid)
        bridged += sum(_bridge(column) for column in grid.T)
        whole = np.isfinite(grid).all(axis=1)
        breaks = np.flatnonzero(np.diff(whole, prepend=False, append=False)).reshape(-1, 2)
        stretches += [grid[first:last] for first, last in breaks.tolist()]
    longest = max(map(len, stretches), default=0)
    if longest < SHORTEST:
        raise InputError(
            f"{series.source} has no stretch of {SHORTEST} samples in which every sensor runs "
            "without a break, which the spectral method needs. Record for longer, leave out the "
            "sensor that fails, or use --method filter."
        )
    # A much shorter stretch blurs the resonances more than it adds.
    kept = [each for each in stretches if len(each) >= max(SHORTEST, longest / 10)]
    unused = max(len(series) - sum(map(len, kept)), 0)
    repairs = {
        "samples are spikes, and count as missing": spikes,
        f"samples in gaps of up to {_BRIDGED} are interpolated": bridged,
        "rows are left out, in gaps or in short stretches between them": unused,
    }
    if done := [f"{count:,} {what}" for what, count in repairs.items() if count]:
        caveats.append(Caveat("missing_samples", f"{series.source}: {'; '.join(done)}."))
    return step, kept


def _remove_spikes(grid: Float[np.ndarray, "sample sensor"]) -> int:
    """Blank and count the samples that leap out of one sensor alone, for one step."""
    if len(grid) < SHORTEST:
        return 0
    size = np.abs(np.nan_to_num(np.diff(grid, 2, axis=0)))
    size /= np.sqrt(np.mean(size**2, axis=0)) + 1e-300
    count = 0
    for row, sensor in np.argwhere(size > _SPIKE / 2).tolist():
        near = size[max(row - _NEIGHBOURS, 0) : row + _NEIGHBOURS]
        # For normal noise the upper quartile of the size is 1.15 standard deviations.
        heights = size[row] / (np.quantile(near, 0.75, axis=0) / 1.15 + 1e-300)
        is_peak = size[row, sensor] == size[max(row - 2, 0) : row + 3, sensor].max()
        if is_peak and heights[sensor] > _SPIKE and np.sum(heights > _SPIKE / 2) == 1:
            grid[row + 1, sensor], count = np.nan, count + 1
    return count


def _bridge(column: Float[np.ndarray, " sample"]) -> int:
    """Fill the short gaps in place, and count their samples."""
    missing = np.isnan(column)
    if not missing.any() or (~missing).sum() < SHORTEST:
        return 0
    gaps = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).tolist()
    inner = [(a, b) for a, b in gaps if b - a <= _BRIDGED and a > 0 and b < len(column)]
    filled = [sample for first, last in inner for sample in range(first, last)]
    known = np.flatnonzero(~missing)
    column[filled] = interpolate.CubicSpline(known, column[known])(filled)
    return len(filled)


def without_tones(lines: Lines, sharp: Float[np.ndarray, " mode"]) -> tuple[Lines, list[float]]:
    """Also the tones' frequencies. Near the `sharp` modes, a peak of one line may be the mode."""
    own = lines[lines.longest]
    power = np.abs(own.sensors) ** 2 + 1e-300
    # A running median is slow, and the geometric mean is near enough to say where to take it.
    usual = np.exp(ndimage.uniform_filter1d(np.log(power), _NEIGHBOURS + 1, axis=0))
    tall = np.flatnonzero((power > _TONE / 8 * usual).any(axis=1))
    tall = tall[tall >= _NEIGHBOURS // 2]  # below, a drift or a spectrum that falls steeply
    height = np.zeros(len(power))
    height[tall] = _heights(own.sensors, tall)
    is_top = height == ndimage.maximum_filter1d(height, _NEIGHBOURS // 2)
    peaks = np.flatnonzero((height > _TONE) & is_top)
    # A resonance has shoulders.
    peaks = peaks[_heights(own.sensors, peaks, _NEIGHBOURS * 3 // 8) > _TONE * 3 / 8]
    if own.inputs.size:
        peaks = peaks[_heights(own.inputs, peaks) < _TONE / 4]
    kept, tones = np.ones(len(lines.frequency), bool), []
    for frequency, ratio in zip(own.frequency[peaks], height[peaks], strict=True):
        if not np.any(np.abs(sharp / frequency - 1) < 0.1):
            # A tone leaks 1/(pi d)^2 of its power into the line at a distance d.
            reach = 2 + min(np.sqrt(ratio), 2 / _TAPER * ratio**0.05)
            kept &= np.abs(lines.frequency - frequency) > reach * 2 * np.pi / lines.duration
            tones.append(float(frequency))
    return lines[kept], tones


def _heights(
    spectrum: Complex[np.ndarray, "line channel"],
    lines: Int[np.ndarray, " some"],
    neighbours: int = _NEIGHBOURS,
) -> Float[np.ndarray, " some"]:
    """These lines' power over the median beside them, in the channel where that is largest."""
    half = neighbours // 2
    power = np.pad(np.abs(spectrum) ** 2, ((half, half), (0, 0)), "reflect")
    medians = np.median(power[lines[:, None] + np.arange(neighbours + 1)], axis=1)
    return (power[lines + half] / np.maximum(medians, 1e-300)).max(axis=1)


def excited(lines: Lines) -> Lines:
    """Without the lines at which an input holds little but its own noise.

    The sensors do not answer that noise, which would pass for a structure that does not move.
    """
    if not lines.inputs.size:
        return lines

    def smoothed(products: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter1d(products, _NEIGHBOURS // 2, axis=0)

    kept, heard = np.ones(len(lines.frequency), bool), smoothed(np.abs(lines.sensors) ** 2)
    for own in lines.inputs.T:
        power = smoothed(np.abs(own) ** 2)
        floor = np.quantile(power, 0.05)
        shared = np.abs(smoothed(lines.sensors * own.conj()[:, None])) ** 2
        coherence = (shared / (heard * power[:, None] + 1e-300)).max(axis=1)
        # A floor that the sensors answer is no noise. Chance gives a coherence of 1/16, and
        # a hundred times the floor leaves a bias of 1%.
        if np.median(coherence[power <= 3 * floor]) < 0.3:
            kept &= power >= min(100 * floor, power.max() / 30)
    return lines[kept]
