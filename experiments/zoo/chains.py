"""Flaws of a measuring chain, in a sensor or an input. A new one is a function in a table below."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import signal

from .chance import between, one_of
from .excitations import Band

FINE = 8  # points per sample, on which what happens before the sampling acts


@dataclass(frozen=True)
class Setting:
    band: Band
    force: np.ndarray | None  # the first input, if there is one
    order: int  # of the derivative that it measures


Flaw = Callable[[np.ndarray, Setting, Generator], np.ndarray]


def _filtered(sections: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The filter has settled on the first value."""
    return signal.sosfilt(sections, values, zi=signal.sosfilt_zi(sections) * values[0])[0]


def _late(values: np.ndarray, samples: float) -> np.ndarray:
    return values[np.maximum(np.arange(len(values)) - round(FINE * samples), 0)]


def gain(values: np.ndarray, setting: Setting, rng: Generator) -> np.ndarray:
    return values * (1 + one_of(rng, [-1, 1]) * between(rng, 0.01, 0.08))


def reversed_sign(values: np.ndarray, setting: Setting, rng: Generator) -> np.ndarray:
    return -values


def delay(values: np.ndarray, setting: Setting, rng: Generator) -> np.ndarray:
    return _late(values, between(rng, 0.2, 3))


def dead_time(values: np.ndarray, setting: Setting, rng: Generator) -> np.ndarray:
    return _late(values, between(rng, 3, 30))


def low_pass(values: np.ndarray, setting: Setting, rng: Generator) -> np.ndarray:
    corner = max(between(rng, 0.3, 0.9), setting.band[1] / np.pi) / FINE
    order = one_of(rng, [1, 2, 4, 8])
    designs = [
        signal.butter(order, corner, output="sos"),
        signal.bessel(order, corner, norm="mag", output="sos"),
        signal.cheby1(order, 0.1, corner, output="sos"),
        signal.ellip(order, 0.1, 60, corner, output="sos"),
    ]
    return _filtered(np.asarray(one_of(rng, designs if order > 1 else designs[:1])), values)


def high_pass(values: np.ndarray, setting: Setting, rng: Generator) -> np.ndarray:
    corner = between(rng, 0.05, 0.5) * setting.band[0] / np.pi / FINE
    sections = signal.butter(one_of(rng, [1, 1, 2]), corner, "high", output="sos")
    return _filtered(np.asarray(sections), values)


def drift(values: np.ndarray, setting: Setting, rng: Generator) -> np.ndarray:
    along = np.linspace(0, 1, len(values))
    shape = one_of(rng, [along, 1 - np.exp(-along * between(rng, 1, 4))])
    return values + one_of(rng, [-1, 1]) * between(rng, 0.1, 2) * values.std() * shape


def hum(values: np.ndarray, setting: Setting, rng: Generator) -> np.ndarray:
    angle = rng.uniform(setting.band[1], 3) * np.arange(len(values)) / FINE
    return values + between(rng, 0.03, 0.4) * values.std() * np.sin(angle + rng.uniform(0, 7))


def higher_mode(values: np.ndarray, setting: Setting, rng: Generator) -> np.ndarray:
    assert setting.force is not None
    rate = between(rng, 1, 3) * setting.band[1] / FINE
    top, bottom = [1.0] + [0.0] * setting.order, [1, 2 * between(rng, 0.01, 0.05) * rate, rate**2]
    added = np.asarray(signal.lfilter(*signal.bilinear(top, bottom), setting.force))
    return values + between(rng, 0.02, 0.3) * values.std() * added / added.std()


def spikes(values: np.ndarray, setting: Setting, rng: Generator) -> np.ndarray:
    heights = between(rng, 3, 30) * np.nanstd(values) * rng.choice([-1, 1], len(values))
    rows = rng.choice(len(values), rng.integers(1, 10), replace=False)
    return values + heights * np.isin(np.arange(len(values)), rows)


def clipping(values: np.ndarray, setting: Setting, rng: Generator) -> np.ndarray:
    share = between(rng, 0.005, 0.05)
    return np.clip(values, *np.nanquantile(values, [one_of(rng, [0, share]), 1 - share]))


# Each with the kind that the product should name. The first act on the true signal in this order,
# and the others on the noisy samples.
ANALOGUE: dict[str, tuple[Flaw, str]] = {
    "higher mode": (higher_mode, "higher_modes"),
    "gain": (gain, "gain"),
    "reversed sign": (reversed_sign, "gain"),
    "delay": (delay, "delay"),
    "dead time": (dead_time, "delay"),
    "high-pass filter": (high_pass, "high_pass"),
    "low-pass filter": (low_pass, "low_pass"),
    "drift": (drift, "drift"),
    "hum": (hum, "tone"),
}
DIGITAL: dict[str, tuple[Flaw, str]] = {
    "spikes": (spikes, "spikes"),
    "clipping": (clipping, "clipping"),
}
_ONLY_VIBRATION = {"higher mode", "reversed sign", "high-pass filter", "hum"}


def possible(vibrates: bool, driven: bool, is_input: bool) -> list[str]:
    """A reversed or delayed lone sensor of a machine without inputs would be no flaw to find."""
    ruled_out = {"dead time"} if vibrates else set(_ONLY_VIBRATION)
    ruled_out |= set() if driven else {"higher mode", "gain", "reversed sign", "delay"}
    ruled_out |= {"higher mode", "dead time"} if is_input else set()
    return [name for name in (*ANALOGUE, *DIGITAL) if name not in ruled_out]
