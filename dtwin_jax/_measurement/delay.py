"""Inputs that act later or earlier than they were recorded."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from .._inputs import SHAPES
from .._surroundings import Fault, Load
from .channels import Channel, Stretch
from .correction import INPUTS, Coefficient, Correction, Draws, Values, present

DELAY_COST = -1.0  # few channels are sampled at quite the same instant


@dataclass(frozen=True)
class InputDelay(Correction):
    """Where `channel` is the only sensor, this is its delay, and it moves all the inputs.

    That is the same for a model that does not name the time, and leaves the sensor's noise alone.
    """

    channel: Channel
    inputs: tuple[Channel, ...]
    known: float = 0.0  # how much later the inputs act, before the coefficient
    estimated: bool = True
    causal: bool = False  # under feedback, a later input holds this sample's noise
    kind = "delay"

    @property
    def stage(self) -> int:
        return INPUTS

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        sign = int(self.causal and not self.known)
        return (Coefficient(self.channel, self.kind, 0, DELAY_COST, sign),) * self.estimated

    def acts(self, values: Values) -> bool:
        return bool(self.known or values.any())

    def nudges(self, stretch: Stretch, values: Values) -> Values:
        return np.full(1, 1e-3 * stretch.step)

    def applied(self, stretch: Stretch, values: Values) -> Stretch:
        time, lag = stretch.time, self.known + values.sum()
        wanted = time - (max(lag, 0.0) if self.causal else lag)
        # A line between held values gives their mean over the shifted step.
        degree = 1 if self.causal or len(time) < 8 else max(SHAPES[stretch.shape], 1)
        inside = np.clip(wanted, time[0], time[-1])

        def shifted(samples: np.ndarray) -> np.ndarray:
            if degree == 1:
                return np.interp(inside, time, samples)
            return interpolate.make_interp_spline(time - time[0], samples, degree)(inside - time[0])

        for channel in self.inputs if len(time) > 1 else ():
            # Beyond the record's ends the input is known less and less well.
            samples, gap = stretch.read(channel), stretch.gap[:, channel.index]
            strayed = np.mean(np.diff(samples) ** 2) * ((wanted - inside) / stretch.step) ** 2
            gap = np.interp(inside, time, gap) + np.minimum(strayed, 2 * samples.var())
            stretch = stretch.mapped(channel, shifted).written("gap", channel.index, gap)
        return stretch

    def later(self, lag: float) -> "InputDelay":
        return dataclasses.replace(self, known=self.known + lag)

    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        pip, draws = (1.0, draws) if self.known else present(draws)
        sign = 1 if self.channel.role == "values" else -1
        return [self.fault(pip, sign * (self.known + draws.sum(axis=1)))]
