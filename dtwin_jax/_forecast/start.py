"""The state at a record's first sample, from the sensors' first few."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from .._findings import Findings
from .._kalman.arrays import Belief
from .._kalman.guess import first_state, guess
from .._kalman.passes import Filter
from .._kalman.regression import regression_of
from .._kalman.segments import Segment
from .._kalman.stiffness import fleeting
from .._loops import stacked
from .._observations import Series
from .loads import continues, with_loads
from .mending import MOST_SPIKES, first_spike
from .sensing import Sensing

START_SAMPLES = 50
_STEPS = 6
_WIDE, _NARROW = 3.0, 0.1  # deviations of the prior and of the first pass, in ranges of the state


def estimated_start(
    found: Findings, sensors: Mapping[str, Any], whole: Series, error: np.ndarray, shape: str
) -> Belief:
    """The smoothed state with the loads' hidden ones, by Gauss-Newton steps on the filter."""
    model = found.nominal
    # A few more inputs than sensor values, so that interpolation holds to the last of these.
    head = Series(whole.source, whole.time, whole.inputs, whole.values.copy())[: START_SAMPLES + 8]
    head.values[START_SAMPLES:] = np.nan
    rough, sensing = guess(model, dict(sensors), [head]), Sensing.of(found, sensors)
    guessed = zip(sensors, rough.sensor_noise + 1e-5 * rough.sensor_size, strict=True)
    spreads = dict(guessed) | found.sensor_noise
    space = sensing.space([spreads[name] for name in sensors], error)
    low, high = np.array([found.ranges[name] for name in model.states]).T
    sizes = np.where(high > low, high - low, rough.state_size)
    middles = (low + high) / 2
    # The record cannot tell where a fleeting state began, and far off it may be unstable. So its
    # prior is no wider than the middle half of its values.
    for index in np.flatnonzero(fleeting(sensing.extension.linear, found.sample_step)):
        lower, upper = np.quantile(found.points[model.states[index]], [0.25, 0.75])
        if upper > lower:
            middles[index], sizes[index] = (lower + upper) / 2, (upper - lower) / 2 / _WIDE
    mean = first_state(model, sensors, head.values, middles)
    prior, first = (
        stacked([sensing.extension.start(own, continues(found, whole.time[0]))])
        for own in (Belief(mean, np.diag((share * sizes) ** 2)) for share in (_WIDE, _NARROW))
    )

    def filtered(start: Belief) -> Any:
        blocks = [Segment(head, np.zeros_like(head.inputs)).blocks(shape)]
        fitted = Filter(space, start, blocks, (len(head),)).tracked()
        regression = regression_of(fitted, np.zeros(len(found.terms), bool), prior)
        return fitted.misfit, regression

    for _ in range(MOST_SPIKES * any(fault.kind == "spikes" for fault in found.measurement)):
        if (spike := first_spike(found, list(sensors), filtered(prior)[1].innovations)) is None:
            break
        head.values[spike] = np.nan
    start, covariance = first, prior.covariance
    for _ in range(_STEPS):
        misfit, regression = filtered(start)
        weights, covariance = regression.starts
        if not np.isfinite(misfit + weights[..., 0].sum()):
            raise InputError(
                f"The twin cannot follow the first samples of {whole.source}. Check that the "
                "record is in the units of the one the twin was made from."
            )
        start = Belief(start.mean + weights[..., 0], np.zeros_like(covariance))
    kept = with_loads(found).size
    return Belief(start.mean[0, :kept], covariance[0, :kept, :kept])
