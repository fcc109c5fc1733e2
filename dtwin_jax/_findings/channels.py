"""What the faults that were found do to a channel's signal."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Complex, Float

from .._surroundings import Fault, butterworth_poles
from .findings import Findings


def faults_in(found: Findings, name: str, *kinds: str) -> list[Fault]:
    """Those of one sensor or input that are of these kinds."""
    return [fault for fault in found.measurement if fault.name == name and fault.kind in kinds]


def size_of(found: Findings, name: str, kind: str) -> float:
    """0 where the channel has no such fault."""
    return sum(fault.mean for fault in faults_in(found, name, kind))


def poles_of(fault: Fault) -> Complex[np.ndarray, " pole"]:
    """Those of a Butterworth filter, in radians per unit time."""
    return 2 * np.pi * fault.mean * butterworth_poles(round(fault.values.get("order", 1)))


def response_of(
    faults: Iterable[Fault], frequency: Float[np.ndarray, " line"]
) -> Complex[np.ndarray, " line"]:
    """From the true signal to the reading, by the gains, delays and filters among `faults`."""
    s, total = 2j * np.pi * frequency, np.ones(len(frequency), complex)
    for fault in faults:
        if fault.kind == "gain":
            total *= 1 + fault.mean
        elif fault.kind == "delay":
            total *= np.exp(-s * fault.mean)
        elif fault.kind in ("low_pass", "high_pass"):
            for pole in poles_of(fault):
                total *= (-pole if fault.kind == "low_pass" else s) / (s - pole)
    return total
