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
_STRAYING_COST = -3.0  # it always does; only its size is in doubt
_LONG = 4  # samples, over which an input can still be guessed
_MARGIN = 1.25  # the coefficient may yet lengthen a dead time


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
    # A sine's frequency is known only from its noisy samples, so its phase strays along a record.
    strays: bool = False
    kind = "delay"

    @property
    def stage(self) -> int:
        return INPUTS

    @property
    def coefficients(self) -> tuple[Coefficient, ...]:
        sign = int(self.causal and not self.known)
        lag = Coefficient(self.channel, self.kind, 0, DELAY_COST, sign)
        growth = Coefficient(self.channel, self.kind, 1, _STRAYING_COST, late=True)
        return (lag, growth)[: self.estimated * (1 + self.strays)]

    def acts(self, values: Values) -> bool:
        return bool(self.known or values.any())

    def plain(self) -> "InputDelay":
        return dataclasses.replace(self, strays=False)

    def nudges(self, stretch: Stretch, values: Values) -> Values:
        return np.full(len(values), 1e-3 * stretch.step)

    def applied(self, stretch: Stretch, values: Values) -> Stretch:
        time, along = stretch.time, stretch.centred_time / (np.ptp(stretch.time) or 1.0)
        lag = self.known + values[:1].sum() + values[1:].sum() * along
        wanted = time - (np.maximum(lag, 0.0) if self.causal else lag)
        # A line between held values gives their mean over the shifted step.
        degree = 1 if self.causal or len(time) < 8 else max(SHAPES[stretch.shape], 1)
        inside = np.clip(wanted, time[0], time[-1])

        def shifted(samples: np.ndarray) -> np.ndarray:
            if degree == 1:
                return np.interp(inside, time, samples)
            return interpolate.make_interp_spline(time - time[0], samples, degree)(inside - time[0])

        # For a dead time at one end, the sensors answer to inputs that were not recorded.
        elapsed = time - time[0] if self.known > 0 else time[-1] - time
        blind = elapsed < _MARGIN * abs(self.known) * (abs(self.known) > _LONG * stretch.step)
        for channel in self.inputs if len(time) > 1 else ():
            # Beyond the record's ends the input is known less and less well.
            samples, gap = stretch.read(channel), stretch.gap[:, channel.index]
            strayed = np.mean(np.diff(samples) ** 2) * ((wanted - inside) / stretch.step) ** 2
            gap = np.interp(inside, time, gap) + np.minimum(strayed, 2 * samples.var())
            gap += blind * blind.sum() * samples.var()  # so that its mean there is unknown too
            stretch = stretch.mapped(channel, shifted).written("gap", channel.index, gap)
        return dataclasses.replace(stretch, seen=stretch.seen & ~blind[:, None])

    def later(self, lag: float) -> "InputDelay":
        return dataclasses.replace(self, known=self.known + lag)

    def found(self, stretch: Stretch, values: Values, draws: Draws) -> list[Fault | Load]:
        if not (self.known or values[0]):
            return []
        pip, draws = (1.0, draws[:, :1]) if self.known else present(draws[:, :1])
        sign = 1 if self.channel.role == "values" else -1
        return [self.fault(pip, sign * (self.known + draws.sum(axis=1)))]
