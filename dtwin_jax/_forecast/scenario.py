"""What a simulation starts from and is driven by."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import Caveat, InputError, check_keys, one_of
from .._findings import Findings
from .._inputs import SHAPES, InputSpectrum, polynomials
from .._kalman.arrays import Belief
from .._model import Model
from .._observations import Series, observe, prepared
from .._records import Record
from .._steppers import substeps_for
from .mending import Alignment, Calibration, clock_of, degree_of, delayed, filled, mended_inputs
from .solver import Interval
from .start import START_SAMPLES, estimated_start

MAX_STEPS = 10**8


@dataclass(frozen=True)
class Scenario:
    time: Float[np.ndarray, " sample"]
    inputs: Float[np.ndarray, "sample input"]
    input_shape: str
    input_error: Float[np.ndarray, " input"]  # deviation of the true input about `inputs`
    start: Belief
    caveats: tuple[Caveat, ...] = ()
    estimated: bool = False  # the start comes from sensors, and has the loads' hidden states too

    def intervals(self, longest_step: float) -> Interval:
        steps = np.diff(self.time, append=self.time[-1])
        substeps = substeps_for(steps, longest_step)
        if substeps.sum() > MAX_STEPS:
            raise InputError(
                f"The simulation would take {substeps.sum():.2g} steps of {longest_step:.2g}; the "
                f"limit is {MAX_STEPS:.0e}. Check the unit of time, or shorten the horizon."
            )
        inputs = polynomials(self.time, self.inputs, self.input_shape)
        return Interval(self.time, steps, substeps.astype(int), inputs)


def given_scenario(
    model: Model, time: Any, inputs: Any, initial: Any, initial_sd: Any, input_shape: str
) -> Scenario:
    try:
        time = np.array(time, float)
    except (TypeError, ValueError):
        raise InputError(f"time must be an array of numbers, not {type(time).__name__}.") from None
    if time.ndim != 1 or len(time) < 2 or not np.isfinite(time).all() or np.diff(time).min() <= 0:
        raise InputError("time must be two or more finite values that increase strictly.")
    if isinstance(inputs, Record):
        inputs = {name: inputs[name] for name in model.inputs}
    named = inputs if isinstance(inputs, Mapping) else () if inputs is None else model.inputs
    if missing := [name for name in model.inputs if name not in named]:
        raise InputError(
            f"The model needs the input {missing[0]!r}. Pass inputs={{{missing[0]!r}: values}}, "
            "with 0 for none."
        )
    values = _columns(inputs, model.inputs, len(time), "inputs")
    mean = _columns(initial, model.states, 1, "initial")[0]
    spread = _columns(initial_sd, model.states, 1, "initial_sd")[0]
    shape = one_of(input_shape, SHAPES, "input_shape")
    return Scenario(
        time, values, shape, np.zeros(len(model.inputs)), Belief(mean, np.diag(spread**2))
    )


def _columns(given: Any, names: Sequence[str], count: int, title: str) -> np.ndarray:
    """A table with a column per name, from a mapping (0 where it is silent) or an array."""
    given = {} if given is None else given
    if isinstance(given, Mapping):
        check_keys(given, names, title)
    try:
        if isinstance(given, Mapping):
            columns = [np.broadcast_to(np.asarray(given.get(n, 0.0), float), count) for n in names]
            table = np.array(columns).reshape(len(names), count).T
        else:
            table = np.asarray(given, float)
            table = table.reshape(-1, 1) if len(names) == 1 and table.ndim < 2 else table
            if table.shape[-1:] != (len(names),):
                raise ValueError
            table = np.broadcast_to(table, (count, len(names)))
    except (TypeError, ValueError):
        each = "a number" if count == 1 else f"a number or {count} numbers, one per time,"
        raise InputError(f"{title} must give {each} for each of ({', '.join(names)}).") from None
    if not np.isfinite(table).all():
        raise InputError(f"{title} holds NaN or infinity. Every value must be a finite number.")
    return table


def scenario(
    found: Findings, time: Any, inputs: Any, initial: Any, initial_sd: Any, input_shape: str | None
) -> Scenario:
    """From arrays, or from a record in place of `time`, which is as flawed as the twin's was."""
    model, shape = found.nominal, input_shape or found.input_shape
    if not isinstance(time, (Record, str, os.PathLike)):
        given = given_scenario(model, time, inputs, initial, initial_sd, shape)
        return dataclasses.replace(given, inputs=_on_the_twins_clock(found, given))
    if inputs is not None:
        raise InputError("The record gives the inputs. Leave out either the record or inputs.")
    observations = observe(model, [prepared(model, time, span=False)], need_sensors=False)
    (raw,), sensors = observations.series, observations.sensors
    given = given_scenario(model, raw.time, raw.inputs, initial, initial_sd, shape)
    series, caveats = _mended(found, raw, list(sensors))
    cleaned, error = _cleaned(found, series.inputs, raw.inputs)
    start, caveats = given.start, (*observations.caveats, *caveats)
    if estimated := bool(initial is None and np.isfinite(series.values[:START_SAMPLES]).any()):
        series = dataclasses.replace(series, inputs=cleaned)
        start = estimated_start(found, sensors, series, error, shape)
    elif initial is None:
        message = (
            f"The record has no sensor value in its first {START_SAMPLES} samples, so the forecast "
            "starts at rest. Add a sensor column, or give the initial state."
        )
        caveats += (Caveat("starts_at_rest", message),)
    if model.inputs and np.diff(series.time).max() > 1.9 * np.median(np.diff(series.time)):
        message = (
            "The record has gaps, across which the inputs were interpolated. Fill them if you can."
        )
        caveats += (Caveat("missing_samples", message),)
    return Scenario(series.time, cleaned, shape, np.sqrt(error), start, caveats, estimated)


def _on_the_twins_clock(found: Findings, given: Scenario) -> Float[np.ndarray, "sample input"]:
    """Before the first time, each input is taken to have had its first value."""
    inputs, degree = given.inputs.copy(), degree_of(found, given.input_shape)
    for values in inputs.T:
        late = delayed(given.time, values, clock_of(found), degree)
        values[:] = filled(late) if np.isfinite(late).any() else values[0]
    return inputs


def _mended(found: Findings, raw: Series, sensors: Sequence[str]) -> tuple[Series, list[Caveat]]:
    names, count = [*found.nominal.inputs, *sensors], len(found.nominal.inputs)
    table = Calibration(found, names)(np.hstack([raw.inputs, raw.values]))
    caveats = []
    if clipped := int(np.isnan(table[:, :count]).sum()):
        message = (
            f"{clipped} samples of the inputs are clipped, so the true load was larger than the "
            "one simulated. Record it with a wider range."
        )
        caveats.append(Caveat("missing_samples", message))
    table[:, :count] = mended_inputs(found, raw.time, table[:, :count])
    table = Alignment(found, sensors, float(np.median(np.diff(raw.time))))(raw.time, table)
    inputs, values = table[:, :count], table[:, count:]
    if np.isnan(inputs).all(axis=0).any():
        raise InputError(
            f"{raw.source} has no input that can be used: all of it is clipped, or it is shorter "
            "than the delay that the twin found. Give a longer record."
        )
    # The first samples answer to inputs from before the record. Without them, the start that is
    # estimated makes up for the guess of those inputs.
    values[: min(int(np.argmax(np.isfinite(inputs).all(axis=1))), START_SAMPLES // 2)] = np.nan
    for column in inputs.T:
        column[:] = filled(column)
    return Series(raw.source, raw.time, inputs, values), caveats


def _cleaned(
    found: Findings, inputs: Float[np.ndarray, "sample input"], recorded: np.ndarray
) -> tuple[Float[np.ndarray, "sample input"], Float[np.ndarray, " input"]]:
    """The inputs with less noise, and the variance of their errors.

    They are taken to be as noisy as the twin's were, as far as the `recorded` spectra allow.
    Mending may have taken noise off the top of the band, but not where the machine feels it.
    """
    cleaned, errors = inputs.copy(), []
    for name, values, raw in zip(found.nominal.inputs, cleaned.T, recorded.T, strict=True):
        spectrum = InputSpectrum.of(values)
        variance = min(found.input_noise.get(name, 0.0) ** 2, InputSpectrum.of(raw).floor)
        if found.feedback:  # smoothing would let later samples, and so the sensors' noise, in
            errors.append(variance)
        else:
            values -= min(variance, spectrum.floor) * spectrum.whitened
            errors.append(max(variance * (1 - variance / spectrum.band), 0.0))
    return cleaned, np.array(errors)
