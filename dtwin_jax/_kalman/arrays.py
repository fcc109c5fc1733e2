"""What the filter's passes take and give."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from .._steppers import RungeKutta, Stepper
from .._system import System


class Block(NamedTuple):
    """Consecutive samples. Padding has a step of 0 and nothing seen."""

    time: Float[Any, " sample"]
    step: Float[Any, " sample"]
    inputs: Float[Any, "sample power input"]
    whitened: Float[Any, "sample power input"]  # see InputSpectrum
    input_gap: Float[Any, "sample input"]  # variance of an input that was not recorded
    values: Float[Any, "sample sensor"]
    seen: Bool[Any, "sample sensor"]
    force: Float[Any, "sample power equation"] | None = None  # known; of the first equations


class Probes(NamedTuple):
    """Forces that each act through fixed loads."""

    # For some samples: the first value over each step, its mean and its ramp.
    moments: Callable[[slice], Float[np.ndarray, "3 sample probe"]]
    loads: Float[np.ndarray, "equation probe"]


class Slopes(NamedTuple):
    """Of the data, in the coefficients of their corrections. Any force may be None."""

    values: Float[np.ndarray, "sample sensor column"]
    inputs: Float[np.ndarray, "sample input column"]
    force: Float[np.ndarray, "sample equation column"] | None
    probes: Probes | None = None  # further columns


class Corrected(Protocol):
    """Data that depend on coefficients, as a record does whose delay or hum is taken out."""

    @property
    def coefficients(self) -> Float[np.ndarray, " column"]: ...

    @property
    def blocks(self) -> Any: ...

    @property
    def held(self) -> bool:
        """Whether the inputs stay constant between samples."""
        ...

    def at(self, coefficients: Float[np.ndarray, " column"]) -> "Corrected": ...

    def slopes(
        self,
        segment: int,
        input_noise: Float[np.ndarray, " input"],
        wanted: Bool[np.ndarray, " column"],
    ) -> Slopes:
        """Those that are not `wanted` may be left at 0."""
        ...


class Noise(NamedTuple):
    """Variances; those of forces are per unit time."""

    sensor: Float[Any, " sensor"]
    input: Float[Any, " input"]
    input_error: Float[Any, " input"]  # what is left of the input's noise after filtering it
    felt: Float[Any, " equation"]
    diffusion: Float[Any, "equation feature"]  # weights of the system's diffusion features


class StateSpace(NamedTuple):
    """A system with values for everything, and how to step it."""

    system: System
    coefficients: Float[Any, " candidate"]
    unknowns: Float[Any, " unknown"]
    noise: Noise
    longest_step: Float[Any, ""]
    stepper: Stepper = RungeKutta()


class Belief(NamedTuple):
    mean: Float[Any, "*segment state"]
    covariance: Float[Any, "*segment state state"]


class Linearisation(NamedTuple):
    """The filter's path, and the model to first order about it; one entry per sample."""

    predicted: Float[Any, "sample state"]
    features: Float[Any, "sample feature"]
    correction: Float[Any, "sample joint"]
    innovation: Float[Any, "sample sensor"]
    observation: Float[Any, "sample sensor joint"]
    transition: Float[Any, "sample state state"]
    disturbance: Float[Any, "sample state disturbance"]
    observation_shrink: Float[Any, "sample sensor input"]  # per unit of input noise variance
    transition_shrink: Float[Any, "sample state input"]
    misfit: Float[Any, " sample"]  # minus the log-likelihood
    blur: Float[Any, "sample sensor"]  # variance beyond the sensor's, where it has missed a jump
