"""A channel that is reversed, has a wrong gain, or wraps around."""

import math
from dataclasses import dataclass

import numpy as np

from .._candidates.gains import USUAL, USUAL_COST
from .._surroundings import Fault, Load
from .channels import Channel, Stretch, filled
from .correction import INPUTS, RAW, Coefficient, Correction, Draws, Values, present

_PERIODS = (math.tau, 360.0)


@dataclass(frozen=True)
class Gain(Correction):
    channel: Channel
    excess: float  # -2 reverses it
    kind = "gain"

    @property
    def stage(self) -> int:
        return RAW

    def applied(self, stretch: Stretch, values: Values) -> Stretch:
        return stretch.mapped(self.channel, lambda samples: samples / (1 + self.excess))

    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        return [self.fault(1.0, self.excess)]


@dataclass(frozen=True)
class InputGain(Correction):
    """An error of the usual size. A gross one is an actuator that has changed."""

    channel: Channel
    kind = "gain"

    @property
    def stage(self) -> int:
        return INPUTS

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        return (Coefficient(self.channel, self.kind, 0, USUAL_COST, late=True, spread=USUAL),)

    def plain(self) -> "InputGain":
        """However clean the record, an input's term is no likelier than this for it."""
        return self

    def nudges(self, stretch: Stretch, values: Values) -> Values:
        return np.full(1, 1e-3)

    def applied(self, stretch: Stretch, values: Values) -> Stretch:
        return stretch.mapped(self.channel, lambda samples: samples * (1 - values[0]))

    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        pip, held = present(draws)
        return [self.fault(pip, held / (1 - held))]


@dataclass(frozen=True)
class Wrap(Correction):
    """The turn is taken in which the angle is nearest to 0 most of the time."""

    channel: Channel
    period: float
    kind = "wrap"

    @property
    def stage(self) -> int:
        return RAW

    def applied(self, stretch: Stretch, values: Values) -> Stretch:
        samples, known = stretch.read(self.channel).copy(), stretch.known(self.channel)
        if not known.any():
            return stretch
        samples[known] = np.unwrap(samples[known], period=self.period)
        samples -= self.period * np.round(np.median(samples[known]) / self.period)
        whole = filled(stretch.time, samples, known)
        return stretch.written(self.channel.role, self.channel.index, whole)

    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        return [self.fault(1.0, self.period)]


def wrap_of(stretches: list[Stretch], channel: Channel) -> Wrap | None:
    """An angle stays within one turn, and its only large steps are nearly whole turns."""
    runs = [stretch.read(channel)[stretch.known(channel)] for stretch in stretches]
    samples, steps = np.concatenate(runs), np.abs(np.concatenate([np.diff(run) for run in runs]))
    if len(np.unique(samples)) < 20:  # a switch jumps too
        return None
    for period in _PERIODS:
        jumps, usual = steps > period / 2, steps[steps <= period / 2]
        if jumps.any() and jumps.mean() < 0.3 and np.ptp(samples) < 1.15 * period:
            # Across the seam it moves as it does elsewhere.
            across, largest = np.abs(steps[jumps] - period), usual.max()
            moving = np.quantile(usual, 0.99) < period / 4
            moving &= across.max() <= min(1.5 * largest, period / 3)  # noise only just passes 1/2
            one_turn = min(abs(samples.min()), abs(samples.min() + period / 2)) <= 3 * largest
            if moving and one_turn:
                return Wrap(channel, period)
    return None
