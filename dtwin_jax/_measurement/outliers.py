"""Samples that are spikes or were clipped.

The samples alone only make them suspects, since a machine can knock or hit a stop. A sensor's are
left out until the fitted model has had its say. An input's stay until the sensors show that the
machine never felt them.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy  # which loads `signal`, slow to import, only on first use
from jaxtyping import Bool, Float
from scipy import ndimage, special

from .._inputs import in_steps
from .._lines import running_median
from .._surroundings import Fault, Load
from .channels import SHORTEST, Channel, Stretch, filled
from .correction import RAW, Correction, Draws, Values

Rows = Bool[np.ndarray, " sample"]

_MEMORY = 8  # samples from which each is predicted
_END = 2  # samples at each end, where mirroring would hide a spike
_SPIKE = 8.0  # in deviations; normal noise never gives it
_DOUBTFUL = 3.5  # once in 2,000; enough for an input, whose suspects stand until they are refuted
_UNEXPECTED = 3.0  # deviations from the fitted model
_LEAST_SPIKE = 0.1  # of the channel's size
_MOST_SPIKES, _MOST_CLIPPED = 0.02, 0.5  # shares of the samples
_REPEATS, _NOISY = 5, 0.01  # of a limit; and a band of six deviations, as a share of the signal
_MOST_PILED = 0.15  # at a limit that is blurred by noise; a longer stay is a plateau


@dataclass(frozen=True, eq=False)
class Suspects(Correction):
    channel: Channel
    reason: str
    rows: tuple[Rows, ...]  # in each stretch
    limits: dict[str, float] = field(default_factory=dict)
    sure: bool = False  # so the model has no say

    @property
    def stage(self) -> int:
        return RAW

    @property
    def doubted(self) -> bool:
        """Whether they are an input's, and so stand until they are refuted."""
        return self.channel.role == "inputs" and not self.sure

    def applied(self, stretch: Stretch, values: Values) -> Stretch:
        channel, rows = self.channel, self.rows[stretch.number]
        if not rows.any():
            return stretch
        samples = stretch.read(channel)
        if channel.role == "values":
            seen = stretch.seen[:, channel.index] & ~rows
            stretch = stretch.written("values", channel.index, filled(stretch.time, samples, seen))
            return stretch.written("seen", channel.index, seen)
        repaired, variance = _interpolated(samples, rows)
        if self.reason == "clipping":
            # The variance stays: errors within a run of them add up, which the filter ignores.
            way = np.sign(samples[rows] - np.median(samples))
            excess = _above_zero(way * (repaired - samples)[rows], variance[rows])
            repaired[rows] = samples[rows] + way * excess
        stretch = stretch.written("inputs", channel.index, repaired)
        return stretch.written("gap", channel.index, stretch.gap[:, channel.index] + variance)

    def confirmed(
        self, before: Sequence[Stretch], after: Sequence[Stretch], predicted: Sequence[np.ndarray]
    ) -> "Suspects | None":
        """A sensor's, where the model expects something else. Each spike is judged by itself."""
        index, beyond, lost = self.channel.index, [], 0
        for rows, recorded, corrected, own in zip(self.rows, before, after, predicted, strict=True):
            if not rows.any():
                continue
            expected, seen = own[:, index], corrected.seen[:, index]
            scatter = 1.5 * np.median(np.abs(corrected.values[:, index] - expected)[seen])
            # What the corrections did to the filled hole, they would do to the suspect.
            shift = _lag(recorded.seen[:, index] & ~rows, seen)
            there = (np.flatnonzero(rows) - shift).clip(0, len(rows) - 1)
            samples = recorded.read(self.channel)
            excess = (samples - filled(recorded.time, samples, recorded.seen[:, index] & ~rows))[
                rows
            ]
            errors = corrected.values[there, index] + excess - expected[there]
            if self.reason == "clipping":
                errors = -errors * np.sign(samples[rows] - np.median(samples))
            beyond.append(errors / max(scatter, 1e-300))
            lost += rows.sum()
        if not lost:
            return self
        scores = np.concatenate(beyond)
        if self.reason == "clipping":
            return self if scores.mean() > max(0.5, 3 / np.sqrt(lost)) else None
        if (false := np.abs(scores) > _UNEXPECTED).all():
            return self
        kept = np.concatenate(self.rows)
        kept[kept] = false
        rows = np.split(kept, np.cumsum([len(each) for each in self.rows])[:-1])
        return dataclasses.replace(self, rows=tuple(rows)) if kept.any() else None

    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        rows = np.concatenate(self.rows)
        size = rows.mean() if self.reason == "clipping" else rows.sum()
        return [self.fault(1.0, size, self.reason, **self.limits)]


def _lag(before: Rows, after: Rows) -> int:
    """By how many samples a pattern of holes has moved to the left."""
    overlap = scipy.signal.correlate(1.0 - before, 1.0 - after, method="fft")
    lags = np.arange(len(overlap)) - (len(after) - 1)
    return int(lags[np.argmax(overlap - 1e-3 * np.abs(lags))])


def _predictor(samples: np.ndarray) -> Float[np.ndarray, " lag"]:
    """The filter that leaves the errors of a linear prediction."""
    lagged = np.lib.stride_tricks.sliding_window_view(samples, _MEMORY + 1)
    gram = lagged.T @ lagged
    ridge = 1e-10 * gram[0, 0] * np.eye(_MEMORY) + 1e-300
    return np.append(1.0, -np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])[::-1])


def _interpolated(samples: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest values at `rows` given all the others, and their variances."""
    mean, holes = samples[~rows].mean(), np.flatnonzero(rows)
    result = filled(np.arange(len(rows), dtype=float), samples - mean, ~rows)
    variance = np.zeros(len(rows))
    for _ in range(2):
        predictor = _predictor(result)
        scatter = np.mean(np.convolve(result, predictor, "valid") ** 2)
        weights = np.convolve(predictor, predictor[::-1])
        pull = np.convolve(np.where(rows, 0.0, result), weights, "same")
        # Holes further apart than the memory do not affect each other.
        for group in np.split(holes, np.flatnonzero(np.diff(holes) > _MEMORY) + 1):
            for own in np.array_split(group, -(-len(group) // 200)):
                apart = np.abs(own[:, None] - own[None]).clip(max=_MEMORY + 1)
                inverse = np.linalg.pinv(np.append(weights[_MEMORY:], 0.0)[apart], hermitian=True)
                result[own], variance[own] = -inverse @ pull[own], scatter * np.diag(inverse)
    return result + mean, variance


def _above_zero(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The mean of a normal variable that is known to be positive."""
    spread = np.sqrt(variance) + 1e-300
    edge = (-mean / spread).clip(-30, 30)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(edge / np.sqrt(2))
    return np.maximum(mean + spread * hazard, 0.0)


def _surprises(samples: np.ndarray) -> np.ndarray:
    """How far each sample is from what its neighbours on both sides suggest."""
    centred = samples - samples.mean()
    predictor = _predictor(centred)
    weights = np.convolve(predictor, predictor[::-1])
    wide = np.pad(centred, _MEMORY, "reflect", reflect_type="odd")
    surprises = np.convolve(wide, weights / weights[_MEMORY], "valid")
    # At the ends there is one side only, whose errors are larger by this root.
    for rows, taps in ((slice(_END), predictor[::-1]), (slice(-_END, None), predictor)):
        surprises[rows] = np.convolve(centred, taps, "valid")[rows] / np.sqrt(weights[_MEMORY])
    return surprises


def _spikes(samples: np.ndarray, size: float, least: float) -> Rows:
    rows, cleaned = np.zeros(len(samples), bool), samples
    # A step or an edge passes through a running median, and a spike does not.
    apart = np.abs(samples - running_median(samples, 5))
    for _ in range(4):
        surprise = np.abs(_surprises(cleaned))
        usual = 1.5 * np.maximum(running_median(surprise, 51), np.median(surprise))
        new = ~rows & (surprise > np.maximum(least * usual, _LEAST_SPIKE * size))
        new &= apart > surprise / 2
        new &= surprise * new == ndimage.maximum_filter(surprise * new, 2 * _MEMORY + 1)
        if (rows | new).mean() > _MOST_SPIKES:  # doubtful ones must not crowd out the plain ones
            new &= rows.any() & (surprise > _SPIKE * usual)
        if not new.any():
            break
        rows = rows | new
        cleaned = _interpolated(samples, rows)[0]
    return rows


def spikes_of(stretches: Sequence[Stretch], channel: Channel) -> Suspects | None:
    rows = [np.zeros(len(stretch.time), bool) for stretch in stretches]
    least = _SPIKE if channel.role == "values" else _DOUBTFUL
    for own, stretch in zip(rows, stretches, strict=True):
        if len(own) >= SHORTEST:
            own |= _spikes(stretch.read(channel), channel.size, least) & _seen(stretch, channel)
    return Suspects(channel, "spikes", tuple(rows)) if any(map(np.any, rows)) else None


def _seen(stretch: Stretch, channel: Channel) -> Rows:
    sensor = channel.role == "values"
    return stretch.seen[:, channel.index] if sensor else stretch.gap[:, channel.index] == 0


def clipped_at(
    stretches: Sequence[Stretch], channel: Channel, limits: dict[str, float], sure: bool = False
) -> Suspects | None:
    lower, upper = limits.get("lower", -np.inf), limits.get("upper", np.inf)
    rows = tuple(
        _seen(each, channel) & ((each.read(channel) <= lower) | (each.read(channel) >= upper))
        for each in stretches
    )
    share = np.concatenate(rows).mean()
    fair = share > 0 and (sure or share < _MOST_CLIPPED) and not any(map(np.all, rows))
    return Suspects(channel, "clipping", rows, limits, sure) if fair else None


def clipping_of(stretches: Sequence[Stretch], channel: Channel) -> Suspects | None:
    """Samples pile up at a limit: exactly, or within the noise that was added afterwards."""
    samples = np.concatenate([each.read(channel)[_seen(each, channel)] for each in stretches])
    longest = max(stretches, key=lambda stretch: len(stretch.time))
    if len(np.unique(samples)) < 20 or len(longest.time) < SHORTEST:
        return None
    band, limits = 9 * np.median(np.abs(_surprises(longest.read(channel)))), {}  # 6 deviations
    # An input in steps stays at each of its levels, and so at its highest.
    stays = channel.role == "inputs" and in_steps([each.read(channel) for each in stretches])
    for name, sign in (("lower", -1), ("upper", 1)):
        levels, counts = np.unique(sign * samples, return_counts=True)
        top, both = (counts[levels > levels[-1] - width].sum() for width in (band, 2 * band))
        if counts[-1] >= 3 * counts[1 if stays else -4 : -1].max():
            limits[name] = float(sign * levels[-1])
        elif stays:
            continue
        # Even a sine, which lingers at its peaks, has under twice as many in the last band.
        elif 3 * max(both - top, 4) < top < _MOST_PILED * len(samples) and band < channel.size / 2:
            limits[name] = float(sign * (levels[-1] - band))
    # Noise would blur a real stop, so a noisy sensor that repeats one value exactly clips.
    repeats = np.isin(samples, list(limits.values())).sum()
    noisy = band > max(_NOISY * channel.size, 4 * np.median(np.diff(np.unique(samples))))
    sure = bool(channel.role == "values" and repeats >= _REPEATS and noisy)
    # A slow signal may well rest at its highest value.
    likely = limits and (sure or channel.swings)
    return clipped_at(stretches, channel, limits, sure) if likely else None
