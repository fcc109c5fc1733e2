"""The corrections that the regression is offered from the start."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

from .._errors import InputError
from .._kalman.segments import segments_of
from .._model import Physics
from .._observations import Observations
from .._terms import affine_form
from .calibration import Gain, InputGain
from .chain import Chain
from .channels import SHORTEST, Channel, Channels, Stretch
from .correction import Correction
from .coupling import HighPass
from .declared import Declared
from .delay import InputDelay
from .drift import Drift
from .modes import Mode, Tail
from .outliers import Suspects
from .response import FIRST_POWERS, Response
from .screens import screened
from .tones import LIKELY, Tone

_MOST_PAIRS = 12  # of a sensor and an input, that each get a tail; a bound on time
MOST_STRETCHES = 8  # the longest, that get tones and drifts of their own; a bound on time


@dataclass(frozen=True)
class Offers:
    recorded: tuple[Stretch, ...]
    channels: Channels
    declared: Declared
    screened: tuple[Correction, ...]  # what the samples show without a model
    linear: bool  # the nominal model
    sines: bool  # an input has some

    @classmethod
    def of(cls, observations: Observations, physics: Physics, declared: Declared) -> "Offers":
        layout = physics.layout
        segments, equations = segments_of(observations.series), len(layout.coordinates)
        recorded = [Stretch.of(k, segment, equations) for k, segment in enumerate(segments)]
        channels, found = screened(recorded, observations, layout, declared)
        linear = all(affine_form(force) is not None for force in physics.forces)
        sines = any(spectrum.sines for segment in segments for spectrum in segment.spectra)
        return cls(tuple(recorded), channels, declared, tuple(found), linear, sines)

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
        longest = max(self.recorded, key=lambda stretch: len(stretch.time))
        for channel in self.channels.recorded if len(longest.time) >= SHORTEST else ():
            if channel.swings and self.declared.sought(channel.name, "drift"):
                corrections.append(Drift(channel, longest.number, degree=1))
        # On a linear machine, a lone sensor's gain does all that a lone input's could.
        if len(sensors) * len(inputs) > 1 or not self.linear:
            corrections += [InputGain(c) for c in inputs if self.declared.sought(c.name, "gain")]
        if len(sensors) * len(inputs) <= _MOST_PAIRS and not feedback:
            corrections += [Tail(sensor, source) for sensor, source in self.driven()]
        return Chain.of(self.recorded, corrections)

    def _comparable(self, channel: Channel) -> bool:
        """A filter shows only against another channel, and only on a signal that swings."""
        return len(self.channels.recorded) > 1 and channel.regular and channel.swings

    def _source(self, channel: Channel) -> Channel | None:
        """The first input, for a lone sensor."""
        return (
            next(iter(self.channels.inputs), None) if self.channels.sensors == (channel,) else None
        )

    def driven(self) -> Iterator[tuple[Channel, Channel]]:
        for sensor in filter(self._comparable, self.channels.sensors):
            if sensor.order is not None and self.declared.sought(sensor.name, "higher_modes"):
                yield from ((sensor, each) for each in self.channels.inputs if each.regular)

    def _timing(self, feedback: bool) -> Iterator[Correction]:
        channels, sought, known = self.channels, self.declared.sought, self.declared.known
        lone, strays = len(channels.sensors) == 1, self.sines and not feedback
        for channel in channels.recorded:
            name, sensor = channel.name, channel.role == "values"
            delay, moves = known(name, "delay") or 0.0, sought(name, "delay")
            if sensor and lone and channels.inputs:
                yield InputDelay(channel, channels.inputs, delay, moves, feedback, strays)
                delay, moves = 0.0, False
            elif not sensor:
                # A lone sensor's delay does all that a lone input's could.
                moves &= not (lone and len(channels.inputs) == 1)
                yield InputDelay(channel, (channel,), -delay, moves, feedback, strays)
                delay, moves = 0.0, False
            free = len(channels.recorded) > 1 and channel.regular and not feedback
            free &= channel != self._source(channels.sensors[0])
            filters = sought(name, "low_pass") and self._comparable(channel)
            powers = ((1,) * moves + FIRST_POWERS * filters) * free
            if (delay or known(name, "low_pass")) and not channel.regular:
                raise _irregular(channel)
            if powers or delay or known(name, "low_pass"):
                pair = len(channels.recorded) == 2
                yield Response(
                    channel, powers, delay, known(name, "low_pass"), pair, self._source(channel)
                )

    def _declared(self) -> Iterator[Correction]:
        known, numbers = self.declared.known, range(min(len(self.recorded), MOST_STRETCHES))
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


def _irregular(channel: Channel) -> InputError:
    return InputError(
        f"[measurement] declares a delay, filter or mode of {channel.label}, which can be undone "
        f"only on {SHORTEST} or more evenly spaced samples with few holes. Remove that entry."
    )
