"""What shaped a record besides the machine: faults of its channels, and unmeasured loads."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

COLOURED_NOISE = "coloured_noise"


@dataclass(frozen=True)
class Fault:
    """A flaw of one channel, as found or declared. Frequencies are in cycles per unit of time.

    | kind | `mean` | `values` |
    | --- | --- | --- |
    | offset | what is added | |
    | gain | g, where the channel reads 1 + g times the truth; about -2 if it is reversed | |
    | delay | how late the channel is, less the delay of its low-pass filter | |
    | low_pass | the corner of the nearest Butterworth filter | order |
    | high_pass | the corner of the nearest Butterworth filter | order |
    | drift | what is added per unit of time | |
    | tone | the amplitude | frequency |
    | clipping | the share of samples lost | lower, upper (each if it clips) |
    | spikes | their number | |
    | wrap | the period | |
    | higher_modes | their root mean square | frequency, where one mode stands out |
    | coloured_noise | its root mean square | frequency, where its spectrum starts to fall |
    """

    name: str  # of the sensor or input, in the model's terms
    channel: str  # its column in the record
    kind: str
    pip: float
    mean: float
    sd: float
    values: Mapping[str, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        sizes = {"pip": self.pip, "mean": self.mean, "sd": self.sd}
        return {"channel": self.channel, "kind": self.kind, **sizes, **self.values}


@dataclass(frozen=True)
class Load:
    """An unmeasured force in one equation.

    | kind | `values` |
    | --- | --- |
    | white | sigma |
    | coloured | rms, and frequency: where its spectrum peaks or starts to fall |
    | tone | amplitude, frequency, phase: amplitude cos(2 pi frequency t + phase) in its record |
    """

    equation: str
    kind: str
    pip: float
    values: Mapping[str, float]

    def to_dict(self) -> dict[str, Any]:
        return {"equation": self.equation, "kind": self.kind, "pip": self.pip, **self.values}


class Colour(NamedTuple):
    """The coloured loads as a stable linear system with hidden states h.

    dh = drift h dt + noise dW, with one independent W per state, and the equations feel forces h.
    """

    drift: Float[np.ndarray, "hidden hidden"]
    noise: Float[np.ndarray, " hidden"]
    forces: Float[np.ndarray, "equation hidden"]
    final: Float[np.ndarray, " hidden"]  # at the last sample

    @classmethod
    def none(cls, equations: int) -> "Colour":
        return cls(np.zeros((0, 0)), np.zeros(0), np.zeros((equations, 0)), np.zeros(0))


class Surroundings(NamedTuple):
    faults: tuple[Fault, ...]
    loads: tuple[Load, ...]  # besides the white ones
    colour: Colour
    feedback: bool


def butterworth_poles(order: int) -> Complex[np.ndarray, " pole"]:
    """Of the filter that a fault names, in units of its corner."""
    return np.exp(1j * np.pi * (2 * np.arange(order) + order + 1) / (2 * order))


def white_loads(diffusion: Mapping[str, float]) -> list[Load]:
    return [Load(name, "white", 1.0, {"sigma": size}) for name, size in diffusion.items() if size]
