"""What a simulation starts from and is driven by."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .._candidates import Flaw
from .._candidates.offsets import offset
from .._errors import Caveat, InputError, check_keys, one_of
from .._findings import Findings
from .._inputs import SHAPES, InputSpectrum, polynomials
from .._kalman.arrays import Belief, Noise, StateSpace
from .._kalman.guess import first_state, guess
from .._kalman.passes import Filter
from .._kalman.regression import regression_of
from .._kalman.segments import Segment
from .._loops import stacked
from .._model import Model, layout_of
from .._observations import Observations, Series, observe, prepared
from .._records import Record
from .._steppers import substeps_for
from .._system import System, plausible_diffusion
from .solver import Interval

START_SAMPLES = 50
MAX_STEPS = 10**8


@dataclass(frozen=True)
class Scenario:
    time: Float[np.ndarray, " sample"]
    inputs: Float[np.ndarray, "sample input"]
    input_shape: str
    input_error: Float[np.ndarray, " input"]  # deviation of the true input about `inputs`
    start: Belief
    caveats: tuple[Caveat, ...] = ()
    estimated: bool = False  # the start comes from sensors, as the twin reads them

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
    """From arrays, or from a record in place of `time`."""
    model, shape = found.nominal, input_shape or found.input_shape
    if not isinstance(time, (Record, str, os.PathLike)):
        return given_scenario(model, time, inputs, initial, initial_sd, shape)
    if inputs is not None:
        raise InputError("The record gives the inputs. Leave out either the record or inputs.")
    observations = observe(model, [prepared(model, time, span=False)], need_sensors=False)
    (series,) = observations.series
    given = given_scenario(model, series.time, series.inputs, initial, initial_sd, shape)
    # The record's input is taken to be as noisy as the twin's was, as far as its spectrum allows.
    spectra = [InputSpectrum.of(samples) for samples in series.inputs.T]
    noise = [
        min(found.input_noise.get(n, 0.0) ** 2, s.floor)
        for n, s in zip(model.inputs, spectra, strict=True)
    ]
    cleaned = np.array(series.inputs)
    for column, (variance, spectrum) in enumerate(zip(noise, spectra, strict=True)):
        cleaned[:, column] -= variance * spectrum.whitened
    error = np.array([max(v * (1 - v / s.level), 0.0) for v, s in zip(noise, spectra, strict=True)])
    start, caveats = given.start, observations.caveats
    if estimated := bool(initial is None and np.isfinite(series.values[:START_SAMPLES]).any()):
        start = _estimated_start(found, observations, cleaned, error, shape)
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


def flaws_for(found: Findings, sensors: Mapping[str, Any]) -> dict[Flaw, float]:
    """An offset of each sensor and then the twin's other flaws of them, with their values."""
    flaws = {offset(name, 0.0): 0.0 for name in sensors}
    for flaw, value in zip(found.flaws, found.flaw_values.tolist(), strict=True):
        if flaw.sensor in sensors:
            flaws[dataclasses.replace(flaw, cost=0.0)] = value
    return flaws


def state_space(
    found: Findings, sensors: Mapping[str, Any], spreads: Iterable[float], input_error: np.ndarray
) -> StateSpace:
    """The twin as the Kalman filter takes it; `spreads` is the noise of sensors new to it."""
    model, flaws = found.nominal, flaws_for(found, sensors)
    spreads = [found.sensor_noise.get(n, s) for n, s in zip(sensors, spreads, strict=True)]
    terms = plausible_diffusion(layout_of(model))
    weights = [found.diffusion[term.first] ** 2 * (term.expression == 1) for term in terms]
    table = np.reshape(weights, (len(model.equations), -1))
    return StateSpace(
        System.of(model, [*found.terms, *flaws], found.unknowns, sensors, terms),
        np.concatenate([found.coefficients, list(flaws.values())]),
        found.unknown_values,
        Noise(np.square(spreads), 0 * input_error, input_error, np.zeros(len(table)), table),
        np.float64(found.longest_step),
    )


def _estimated_start(
    found: Findings, observations: Observations, inputs: np.ndarray, error: np.ndarray, shape: str
) -> Belief:
    """The smoothed state at the first sample, by Gauss-Newton steps on the filter."""
    model, sensors, whole = found.nominal, observations.sensors, observations.series[0]
    # A few more inputs than sensor values, so that interpolation holds to the last of these.
    head = Series(whole.source, whole.time, inputs, whole.values.copy())[: START_SAMPLES + 8]
    head.values[START_SAMPLES:] = np.nan
    rough = guess(model, sensors, [head])
    space = state_space(found, sensors, rough.sensor_noise + 1e-5 * rough.sensor_size, error)
    low, high = np.array([found.ranges[name] for name in model.states]).T
    sizes = np.where(high > low, high - low, rough.state_size)
    mean = first_state(model, sensors, head.values, (low + high) / 2)
    prior = stacked([Belief(mean, np.diag((3 * sizes) ** 2))])
    start, covariance = stacked([Belief(mean, np.diag((0.1 * sizes) ** 2))]), prior.covariance
    blocks = [Segment(head, np.zeros_like(head.inputs)).blocks(shape)]
    for _ in range(6):
        fitted = Filter(space, start, blocks, (len(head),)).tracked()
        weights, covariance = regression_of(fitted, np.zeros(len(found.terms), bool), prior).starts
        if not np.isfinite(fitted.misfit + weights[..., 0].sum()):
            raise InputError(
                f"The twin cannot follow the first samples of {whole.source}. Check that the "
                "record is in the units of the one the twin was made from."
            )
        start = Belief(start.mean + weights[..., 0], np.zeros_like(covariance))
    return Belief(start.mean[0], covariance[0])
