"""Which corrections the regression is offered: some always, more as the errors call for them."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from .._errors import InputError
from .._kalman.segments import segments_of
from .._model import Layout
from .._observations import Observations
from .calibration import Gain, Wrap, wrap_of
from .chain import Chain
from .channels import SHORTEST, Channel, Channels, Stretch
from .correction import Correction
from .coupling import HighPass
from .declared import Declared
from .delay import InputDelay
from .drift import Drift, drifts
from .modes import Mode, Tail, likeliest_mode
from .outliers import Suspects, clipped_at, clipping_of, spikes_of
from .response import FIRST_POWERS, Response
from .tones import LIKELY, Tone, tones_in

_MOST_PAIRS = 12  # of a sensor and an input, that each get a tail; a bound on time
_MOST_STRETCHES = 8  # the longest, that get tones and drifts of their own; a bound on time
_MOST_MODES = 3  # for one sensor


@dataclass(frozen=True)
class Offers:
    recorded: tuple[Stretch, ...]
    channels: Channels
    declared: Declared
    screened: tuple[Correction, ...]  # what the samples show without a model

    @classmethod
    def of(cls, observations: Observations, layout: Layout, declared: Declared) -> "Offers":
        segments, equations = segments_of(observations.series), len(layout.coordinates)
        recorded = [Stretch.of(k, segment, equations) for k, segment in enumerate(segments)]
        stretches, screened = recorded, []
        channels = Channels.of(observations, layout, stretches)
        for screen in (_wrap, _spikes, _clipping):
            found = [screen(stretches, channel, declared) for channel in channels.recorded]
            for each in filter(None, found):
                screened.append(each)
                stretches = [each.applied(stretch, np.zeros(0)) for stretch in stretches]
            if any(found):
                described = Channels.of(observations, layout, stretches)
                channels = _keeping_regular(channels, described)
        return cls(tuple(recorded), channels, declared, tuple(screened))

    @property
    def repairs(self) -> list[Correction]:
        return [each for each in self.screened if isinstance(each, Suspects) and each.doubted]

    def first(self, feedback: bool = False, like: Chain | None = None) -> Chain:
        """Under feedback, nothing may mix a later sample into an earlier one.

        The signs and the inputs' delays of `like` are kept.
        """
        sure = [each for each in self.screened if each not in self.repairs]
        kept = [each for each in (like.corrections if like else ()) if isinstance(each, Gain)]
        corrections = list(dict.fromkeys([*sure, *self._declared(), *kept]))
        lags = {
            c.channel: c.known
            for c in (like.corrections if like else ())
            if isinstance(c, InputDelay)
        }
        for each in self._timing(feedback):
            if isinstance(each, InputDelay) and lags.get(each.channel, 0.0) > 0:
                each = dataclasses.replace(each, known=lags[each.channel])
            corrections.append(each)
        sensors, inputs = self.channels.sensors, self.channels.inputs
        for channel in filter(self._comparable, self.channels.recorded):
            # An input's would mix in later samples, and a lone sensor stands for its first input.
            barred = channel.role == "inputs" and (feedback or channel == self._source(sensors[0]))
            if self.declared.sought(channel.name, "high_pass") and not barred:
                corrections.append(
                    HighPass(channel, source=None if feedback else self._source(channel))
                )
        if len(sensors) * len(inputs) <= _MOST_PAIRS and not feedback:
            corrections += [Tail(sensor, source) for sensor, source in self._driven()]
        return Chain.of(self.recorded, corrections)

    def _comparable(self, channel: Channel) -> bool:
        """A filter shows only against another channel, and only on a signal that swings."""
        return len(self.channels.recorded) > 1 and channel.regular and channel.swings

    def _source(self, channel: Channel) -> Channel | None:
        """The first input, for a lone sensor."""
        return (
            next(iter(self.channels.inputs), None) if self.channels.sensors == (channel,) else None
        )

    def _driven(self) -> Iterator[tuple[Channel, Channel]]:
        for sensor in filter(self._comparable, self.channels.sensors):
            if sensor.order is not None and self.declared.sought(sensor.name, "higher_modes"):
                yield from ((sensor, each) for each in self.channels.inputs if each.regular)

    def _timing(self, feedback: bool) -> Iterator[Correction]:
        channels, sought, known = self.channels, self.declared.sought, self.declared.known
        lone = len(channels.sensors) == 1
        for channel in channels.recorded:
            name, sensor = channel.name, channel.role == "values"
            delay, moves = known(name, "delay") or 0.0, sought(name, "delay")
            if sensor and lone and channels.inputs:
                yield InputDelay(channel, channels.inputs, delay, moves, feedback)
                delay, moves = 0.0, False
            elif not sensor:
                # A lone sensor's delay does all that a lone input's could.
                moves &= not (lone and len(channels.inputs) == 1)
                yield InputDelay(channel, (channel,), -delay, moves, feedback)
                delay, moves = 0.0, False
            free = self._comparable(channel) and not feedback
            free &= channel != self._source(channels.sensors[0])
            powers = (1,) * (moves and free) + FIRST_POWERS * (sought(name, "low_pass") and free)
            if (delay or known(name, "low_pass")) and not channel.regular:
                raise _irregular(channel)
            if powers or delay or known(name, "low_pass"):
                pair = len(channels.recorded) == 2
                yield Response(
                    channel, powers, delay, known(name, "low_pass"), pair, self._source(channel)
                )

    def _declared(self) -> Iterator[Correction]:
        known, numbers = self.declared.known, range(min(len(self.recorded), _MOST_STRETCHES))
        for channel in self.channels.recorded:
            name = channel.name
            if known(name, "gain"):
                yield Gain(channel, known(name, "gain"))
            if known(name, "drift"):
                yield Drift(channel, rate=known(name, "drift"))
            if (known(name, "high_pass") or known(name, "higher_modes")) and not channel.regular:
                raise _irregular(channel)
            if known(name, "high_pass"):
                yield HighPass.declared(channel, *known(name, "high_pass"))
            for cycles in known(name, "tone") or ():
                yield from (Tone(channel, k, math.tau * cycles, LIKELY) for k in numbers)
            for cycles in known(name, "higher_modes") or ():
                yield from (Mode(channel, each, math.tau * cycles) for each in self.channels.inputs)
        tones = self.declared.loads.get("tone")
        for cycles in tones if isinstance(tones, tuple) else ():
            for equation in self.channels.equations:
                yield from (Tone(equation, k, math.tau * cycles, LIKELY) for k in numbers)

    def revised(self, chain: Chain, errors: "Errors", suggest: bool) -> list[Correction]:
        """The chain's corrections, in more detail where they act, and what the errors suggest."""
        step, corrections = max(stretch.step for stretch in self.recorded), []
        late = {
            each.channel
            for each, _, v in chain.parts
            if isinstance(each, InputDelay) and each.acts(v)
        }
        values_of = {id(each): values for each, _, values in chain.parts}
        for each in chain.corrections:
            values = values_of[id(each)]
            if isinstance(each, Response) and (each.acts(values) or each.channel in late):
                each = each.widened(values, step)
            elif isinstance(each, HighPass) and each.acts(values):
                each = each.widened(values)
            elif errors.settled and self._refuted(each, chain, errors):
                continue
            corrections.append(each)
        if not suggest:
            return corrections
        coupled = {c.channel for c, _, v in chain.parts if isinstance(c, HighPass) and c.acts(v)}
        longest = sorted(chain.corrected, key=lambda stretch: -len(stretch.time))[:_MOST_STRETCHES]
        for stretch in (stretch for stretch in longest if len(stretch.time) >= SHORTEST):
            own = errors.whitened[stretch.number]
            for new in self._suggested(stretch, own, errors, stretch is longest[0], coupled):
                if not _offered(new, corrections, stretch):
                    corrections.append(new)
        return corrections

    def _refuted(self, each: Correction, chain: Chain, errors: "Errors") -> bool:
        if not isinstance(each, Suspects) or each.declared or each.channel.role != "values":
            return False
        before = list(self.recorded)
        for earlier in self.screened[: self.screened.index(each)]:
            before = [earlier.applied(s, np.zeros(0)) for s in before]
        return not each.confirmed(before, chain.corrected, errors.expected)

    def _suggested(
        self,
        stretch: Stretch,
        whitened: np.ndarray,
        errors: "Errors",
        longest: bool,
        coupled: set[Channel],
    ) -> Iterator[Correction]:
        sought, loads = self.declared.sought, self.declared.loads
        for sensor in self.channels.sensors:
            own = whitened[:, sensor.index]
            if sensor.swings and drifts(stretch, own):
                # Behind a high-pass filter, an input's drift does not show.
                inputs = () if sensor in coupled else self.channels.inputs
                places = (sensor, *(each for each in inputs if each.swings))
                yield from (Drift(c, stretch.number) for c in places if sought(c.name, "drift"))
            for tone in tones_in(stretch, self.channels, sensor, own) if sensor.regular else ():
                load = tone.channel.role == "force"
                if loads.get("tone", True) is True if load else sought(tone.channel.name, "tone"):
                    yield tone
        for sensor, source in self._driven() if longest and not errors.feedback else ():
            own = whitened[:, sensor.index]
            if errors.coloured[sensor.index] and (
                mode := likeliest_mode(stretch, sensor, source, own, errors.highest)
            ):
                yield mode


@dataclass(frozen=True)
class Errors:
    """What the fit leaves."""

    whitened: Sequence[Float[np.ndarray, "sample sensor"]]  # in each stretch; 0 where not seen
    expected: Sequence[Float[np.ndarray, "sample sensor"]]
    coloured: Bool[np.ndarray, " sensor"]
    highest: float  # of the model's frequencies
    settled: bool
    feedback: bool


def _offered(new: Correction, corrections: Sequence[Correction], stretch: Stretch) -> bool:
    alike = [
        each for each in corrections if type(each) is type(new) and each.channel == new.channel
    ]
    if isinstance(new, Tone):
        spacing = math.tau / (len(stretch.time) * stretch.step)
        tones = [each for each in alike if isinstance(each, Tone) and each.number == new.number]
        return any(abs(each.frequency - new.frequency) < spacing for each in tones)
    if isinstance(new, Mode):
        modes = [each.frequency for each in alike if isinstance(each, Mode)]
        return len(modes) >= _MOST_MODES or any(abs(f / new.frequency - 1) < 0.1 for f in modes)
    return new in alike


def _keeping_regular(old: Channels, new: Channels) -> Channels:
    """Suspects are filled in well enough for a filter, however many they are."""
    sensors = tuple(
        dataclasses.replace(sensor, regular=before.regular)
        for before, sensor in zip(old.sensors, new.sensors, strict=True)
    )
    return dataclasses.replace(new, sensors=sensors)


def _irregular(channel: Channel) -> InputError:
    return InputError(
        f"[measurement] declares a delay, filter or mode of {channel.label}, which can be undone "
        f"only on {SHORTEST} or more evenly spaced samples with few holes. Remove that entry."
    )


def _wrap(stretches: list[Stretch], channel: Channel, declared: Declared) -> Correction | None:
    if period := declared.known(channel.name, "wrap"):
        return Wrap(channel, period)
    return wrap_of(stretches, channel) if declared.sought(channel.name, "wrap") else None


def _spikes(stretches: list[Stretch], channel: Channel, declared: Declared) -> Correction | None:
    sought = channel.regular and declared.sought(channel.name, "spikes")
    return spikes_of(stretches, channel) if sought else None


def _clipping(stretches: list[Stretch], channel: Channel, declared: Declared) -> Correction | None:
    if limits := declared.known(channel.name, "clipping"):
        return clipped_at(stretches, channel, {"lower": limits[0], "upper": limits[1]}, True)
    sought = channel.swings and declared.sought(channel.name, "clipping")
    return clipping_of(stretches, channel) if sought else None
