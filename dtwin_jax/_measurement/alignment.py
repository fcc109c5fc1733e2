"""What no slope leads to: a reversed channel, a long delay, an input's false samples, feedback."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from .._kalman.arrays import Slopes
from .._kalman.passes import Filter
from .._kalman.signals import whitened_errors, whitened_rows
from .calibration import Gain
from .chain import Chain
from .channels import SHORTEST, Channel
from .correction import Correction
from .delay import InputDelay
from .offers import Offers
from .response import Response

_CLEAR = 6.0  # a score that chance does not give, at any lag
_BETTER = 1.5  # times the match without a shift; nearer than that, the slope leads there
_NEARLY = 0.9  # of the best match: a periodic signal has many, and the nearest is taken
_SKIPPED, _HORIZON = 8, 4  # samples
_OPPOSED = -0.7  # correlation: the reversed run explains half of the signal
_LONGEST = 256  # dead time that is sought in a free run, in samples; a bound on time
# Two noisy channels that are predicted from this many samples of one sine share 1/16 of their news.
_LAGS, _SHARED = 32, 0.15
_MOST_REGRESSORS = 256  # a bound on time
_BUSY = 0.8  # a fifth of the time it is a fifth of its deviation from its median, or more
_LEAK = 0.5  # of the machine's own response, in the opposite direction


class _Match(NamedTuple):
    gain: float
    channel: Channel
    lag: int  # by which the channel is late
    reversed: bool


def realignments(offers: Offers, chain: Chain, fitted: Filter) -> Iterator[Chain]:
    """Chains in which the channel that agrees least with the others is shifted or reversed.

    The filter's whitened errors are a sum of one part per channel. Where the model is right they
    cancel, so a part is best moved to where it correlates most negatively with the rest.
    """
    channels = offers.channels
    stretch = max(chain.corrected, key=lambda each: len(each.time))
    count, recorded = len(stretch.time), channels.recorded
    if len(recorded) < 2 or count < SHORTEST:
        return
    values = np.zeros((*stretch.values.shape, len(recorded)))
    inputs = np.zeros((*stretch.inputs.shape, len(recorded)))
    for column, channel in enumerate(recorded):
        table = values if channel.role == "values" else inputs
        table[:, channel.index, column] = stretch.read(channel).mean() - stretch.read(channel)
    slopes = Slopes(values, inputs, None)
    parts = whitened_rows(fitted, stretch.number, slopes, chain.held)
    errors = whitened_errors(fitted, stretch.number)
    lone = len(channels.sensors) == 1
    matches = [
        _match(channel, parts[..., column], errors)
        for column, channel in enumerate(recorded)
        if channel.regular and (channel.role == "values" or not lone or len(channels.inputs) > 1)
    ]
    matches = sorted(filter(None, matches), key=lambda match: -match.gain)
    if matches and len(recorded) == 2:
        # Of two channels, either may be the reversed one.
        best, (other,) = matches[0], set(recorded) - {matches[0].channel}
        late = best if best.lag >= 0 or lone else _Match(0, other, -best.lag, best.reversed)
        (other,) = set(recorded) - {late.channel}
        options = [(late, late.channel), (late, other)] if best.reversed else [(late, other)]
    else:
        options = [(match, match.channel) for match in matches[:1]]
    for match, flipped in options:
        corrections = _shifted(chain.corrections, match.channel, match.lag * stretch.step)
        if match.reversed and offers.declared.sought(flipped.name, "gain"):
            corrections.append(Gain(flipped, -2.0))
        if corrections != list(chain.corrections):
            yield chain.having(corrections)


def _match(
    channel: Channel, part: Float[np.ndarray, "sample sensor"], errors: np.ndarray
) -> _Match | None:
    # The first samples only find the initial state.
    part, rest = (each[_SKIPPED:] - each[_SKIPPED:].mean(axis=0) for each in (part, errors - part))
    count = len(part)
    lines = np.fft.rfft(part, 2 * count, axis=0) * np.fft.rfft(rest[::-1], 2 * count, axis=0)
    match = -np.fft.irfft(lines.sum(axis=1))[:-1]
    lags = np.arange(len(match)) - (count - 1)
    near = np.abs(lags) <= count // 4
    match, lags, unmoved = match[near], lags[near], match[count - 1]
    chance = np.sqrt(((part**2).sum(axis=0) * (rest**2).mean(axis=0)).sum())
    peaks = np.abs(match) >= _NEARLY * np.abs(match).max()
    peaks[1:-1] &= (np.abs(match[1:-1]) >= np.abs(match[:-2])) & (
        np.abs(match[1:-1]) >= np.abs(match[2:])
    )
    best = int(np.argmin(np.where(peaks, np.abs(lags), np.inf)))
    size = abs(match[best])
    smaller = min((part**2).sum(), (rest**2).sum())
    if not size > max(_BETTER * unmoved, _CLEAR * chance, smaller / 4):
        return None
    return _Match(size - unmoved, channel, int(lags[best]), bool(match[best] < 0))


def matched_to_run(offers: Offers, chain: Chain, fitted: Filter) -> Chain | None:
    """With each sensor moved or reversed to follow the model's free run; None if none need be.

    Whitened errors hold little of a slow signal, and mix the shares of several flawed channels.
    """
    stretch = max(chain.corrected, key=lambda each: len(each.time))
    if not offers.channels.inputs or len(stretch.time) < SHORTEST:
        return None
    run = fitted.blind().expected[stretch.number]
    sensors = [each for each in offers.channels.sensors if each.regular]
    corrections, lags = list(chain.corrections), {}
    for each in sensors:
        may_turn = offers.declared.sought(each.name, "gain")
        lags[each], turned = _lag_behind(stretch.read(each), run[:, each.index], may_turn)
        corrections += [Gain(each, -2.0)] * turned
    if len(lags) > 1 and len(offers.channels.inputs) == 1 and (shared := min(lags.values())) > 0:
        lags = {each: lag - shared for each, lag in lags.items()}
        lags[offers.channels.inputs[0]] = -shared
    for channel, lag in lags.items():
        corrections = _shifted(tuple(corrections), channel, lag * stretch.step)
    return None if corrections == list(chain.corrections) else chain.having(corrections)


def _lag_behind(
    samples: Float[np.ndarray, " sample"], run: Float[np.ndarray, " sample"], may_turn: bool
) -> tuple[int, bool]:
    """And whether it is reversed; with any gain, offset and steady drift.

    The ends are left out, and the run's doubtful start with them.
    """
    most = min(len(run) // 8, _LONGEST)
    along = np.linspace(-1, 1, len(run) - 2 * most)

    def shape(values: np.ndarray) -> np.ndarray:
        values = values - values.mean() - along * (along @ values) / (along @ along)
        return values / np.linalg.norm(values)

    middle = shape(run[most:-most])
    windows = np.lib.stride_tricks.sliding_window_view(samples, len(middle))
    matches = np.nan_to_num([shape(window) @ middle for window in windows])
    counts = (matches > 0) | may_turn & (matches < _OPPOSED)
    left, lags = 1 - counts * matches**2, np.arange(-most, most + 1)
    dips = (left == ndimage.minimum_filter1d(left, 3)) & (_NEARLY * left <= left.min())
    best = int(np.argmin(np.where(dips, np.abs(lags), np.inf)))
    if not _BETTER * left[best] < 1 - max(matches[most], 0.0) ** 2:
        return 0, False
    return int(lags[best]) * bool(abs(lags[best]) > 1), bool(matches[best] < 0)


def _shifted(corrections: tuple[Correction, ...], channel: Channel, lag: float) -> list[Correction]:
    def shifted(each: Correction) -> Correction:
        if each.channel != channel or not lag:
            return each
        if isinstance(each, InputDelay) and each.estimated:
            return each.later(lag if channel.role == "values" else -lag)
        if isinstance(each, Response) and 1 in each.powers:
            return dataclasses.replace(each, known_delay=each.known_delay + lag)
        return each

    return list(map(shifted, corrections))


def on_one_clock(chain: Chain, channels: int) -> Chain | None:
    """Where every channel has a delay, they count from the middle one's clock, which then stays.

    A delay of all is none, and a fit would wander along it. None where some channel has no delay.
    """
    places = [
        k for k, column in enumerate(chain.columns) if (column.kind, column.part) == ("delay", 0)
    ]
    if len(places) < max(channels, 3) or not chain.coefficients[places].all():
        return None
    owners, values = [chain.columns[k].channel for k in places], chain.coefficients.copy()
    signs = np.array([1 if each.role == "values" else -1 for each in owners])
    middle = np.argsort(signs * values[places])[len(places) // 2]
    values[places] -= signs * signs[middle] * values[places[middle]]

    def held(each: Correction) -> Correction:
        if isinstance(each, InputDelay) and each.channel == owners[middle]:
            return dataclasses.replace(each, estimated=False)
        if isinstance(each, Response) and each.channel == owners[middle]:
            return dataclasses.replace(each, powers=tuple(p for p in each.powers if p > 1))
        return each

    return chain.at(values).having(list(map(held, chain.corrections)))


def unfelt(repair: Correction, chain: Chain, fitted: Filter) -> bool:
    """Whether the whitened errors are more as if an input's suspects were false than real."""
    match, size, noise = 0.0, 0.0, fitted.space.noise
    # As recorded: the filter may have taken them for the input's noise, and smoothed them away.
    fitted = fitted.tracked(noise=noise._replace(input=0 * noise.input))
    mended = chain.having([*chain.corrections, repair]).corrected
    for old, new in zip(chain.corrected, mended, strict=True):
        if (change := (new.inputs - old.inputs)[..., None]).any():
            slopes = Slopes(np.zeros((*old.values.shape, 1)), change, None)
            rows = whitened_rows(fitted, old.number, slopes, chain.held)
            own = whitened_errors(fitted, old.number)
            match += (rows[..., 0] * own).sum()
            size += (rows**2).sum()
    return bool(match > max(size / 3, _CLEAR / 2 * np.sqrt(size)))


def under_feedback(offers: Offers, chain: Chain, fitted: Filter) -> bool:
    """Whether the sensors' news of each instant is in the inputs of that instant.

    An input moves a sensor in the direction that the model says. A controller that holds the
    machine steady answers in the opposite one, and far faster than the machine could.
    """
    stretch = max(chain.corrected, key=lambda each: len(each.time))
    sensors, count = stretch.values.shape[1], len(stretch.time)
    table = np.hstack([stretch.values, stretch.inputs])
    if not offers.channels.inputs or count < SHORTEST or not table.std(axis=0).all():
        return False
    sizes, lags = table.std(axis=0), min(_LAGS, min(count // 8, _MOST_REGRESSORS) // table.shape[1])
    table = (table - table.mean(axis=0)) / sizes
    if lags < 2:
        return False
    past = np.hstack([table[lags - k : count - k] for k in range(1, lags + 1)])
    gram = past.T @ past + 1e-9 * count * np.eye(past.shape[1])
    news = table[lags:] - past @ np.linalg.solve(gram, past.T @ table[lags:])
    covariance = news.T @ news / len(news)
    spreads = np.sqrt(np.diag(covariance)) + 1e-300
    cross = covariance[:sensors, sensors:]
    shared = np.abs(cross) / np.outer(spreads[:sensors], spreads[sensors:])
    slopes = cross / spreads[None, sensors:] ** 2 * np.outer(sizes[:sensors], 1 / sizes[sensors:])
    first, largest = _responses(fitted)
    leaks = (slopes * np.sign(first) < -_LEAK * largest) & (
        shared > max(_SHARED, _CLEAR / np.sqrt(len(news)))
    )
    complete = stretch.seen.mean(axis=0) > 0.9
    # A controller is always at work. Blows that are recorded late only seem to answer the sensors.
    busy = np.quantile(np.abs(table - np.median(table, axis=0)), _BUSY, axis=0) > 1 - _BUSY
    return bool((leaks & complete[:, None] & (busy & (spreads > 1e-3))[None, sensors:]).any())


def _responses(fitted: Filter) -> tuple[np.ndarray, np.ndarray]:
    """Of each sensor to a pulse of each input: at once or one step later, and the largest soon."""
    transition, disturbance, observation = (
        np.median(fitted.gathered(name)[:1000], axis=0)
        for name in ("transition", "disturbance", "observation")
    )
    size, inputs = len(transition), len(fitted.space.noise.input)
    state, responses = disturbance[:, :inputs], []
    for _ in range(_HORIZON):
        responses.append(observation[:, :size] @ state)
        state = transition @ state
    if observation.shape[1] > size:
        direct = observation[:, size : size + inputs]
        responses[0] = np.where(np.abs(direct) > np.abs(responses[0]), direct, responses[0])
        responses.append(
            4 * direct
        )  # a reversed accelerometer opposes its input too, but only once
    return responses[0], np.abs(responses).max(axis=0)
