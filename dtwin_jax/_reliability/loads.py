"""Loads over a horizon, recorded or random, as functions of standard normal variates."""

import dataclasses
import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import fft

from .._errors import Caveat, InputError, check_keys, positive
from .._findings import Findings
from .._forecast.scenario import scenario
from .._inputs import POWERS, polynomials
from .._model import Model
from .._observations import observe, prepared
from .._records import Record

MAX_SAMPLES = 10**6
_SAMPLES_PER_CYCLE = 8  # of a spectrum's highest frequency, which a cubic then follows to 0.1%


@dataclass(frozen=True)
class WhiteLoad:
    """Independent normal values about 0, each held for 1/`rate` (by default, a twin's sample)."""

    sd: float
    rate: float | None = None

    def __post_init__(self) -> None:
        positive(self.sd, "The sd of a WhiteLoad")
        if self.rate is not None:
            positive(self.rate, "The rate of a WhiteLoad")


@dataclass(frozen=True, init=False, eq=False)
class SpectrumLoad:
    """A stationary normal load about 0, from its one-sided spectral density per Hz.

    The density is linear between `frequencies` (in Hz) and 0 outside them.
    """

    frequencies: Float[np.ndarray, " point"]
    psd: Float[np.ndarray, " point"]

    def __init__(self, frequencies: ArrayLike | list[float], psd: ArrayLike | list[float]) -> None:
        try:
            where = np.array(frequencies, float)
            density = np.array(np.broadcast_to(np.asarray(psd, float), where.shape))
        except (TypeError, ValueError):
            raise InputError(
                "A SpectrumLoad takes an array of frequencies, and a psd with one number for each."
            ) from None
        rising = where.ndim == 1 and len(where) > 1 and (np.diff(where) > 0).all()
        if not (rising and where[0] >= 0 and where[-1] < math.inf):
            raise InputError(
                "The frequencies of a SpectrumLoad must be two or more finite values in Hz that "
                "rise strictly, from 0 or above."
            )
        if not (np.isfinite(density).all() and density.min() >= 0 and density.max() > 0):
            raise InputError(
                "The psd of a SpectrumLoad must be finite, never negative and not all 0. "
                "Give it in units squared per Hz, not in decibels."
            )
        vars(self).update(frequencies=where, psd=density)


class _Held(eqx.Module):
    """White values, of which sample i takes number `slots[i]`."""

    sd: Float[np.ndarray, ""]
    slots: Int[np.ndarray, " sample"]
    dimension: int = eqx.field(static=True)

    def __call__(self, normals: Array) -> Float[Array, "sample 1"]:
        return (normals * self.sd)[self.slots, None]


class _Harmonics(eqx.Module):
    """A Fourier series with a period of `length` steps, as a cubic over each step."""

    amplitudes: Float[np.ndarray, " harmonic"]
    shares: Float[np.ndarray, " sample"]  # of a whole step; the horizon may cut the last one short
    length: int = eqx.field(static=True)

    @property
    def dimension(self) -> int:
        return 2 * len(self.amplitudes)

    def __call__(self, normals: Array) -> Float[Array, "sample 4"]:
        cosines, sines = normals.reshape(2, -1) * self.amplitudes[None]
        harmonic = np.arange(len(cosines))
        series = (cosines + 1j * sines) * np.where(harmonic > 0, 0.5, 1.0) * self.length
        both = jnp.stack([series, series * 2j * np.pi * harmonic / self.length])
        value, slope = jnp.fft.irfft(both, self.length)[:, : len(self.shares) + 1]
        rise, first, last = jnp.diff(value), slope[:-1], slope[1:]
        powers = [value[:-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise]
        return jnp.stack([part * self.shares**k for k, part in enumerate(powers)], axis=1)


class Loading(eqx.Module):
    """The inputs on the grid `time`: a known part, and a random one made of `dimension` normals."""

    time: Float[np.ndarray, " sample"]
    known: Float[np.ndarray, "sample power input"]
    sources: dict[int, _Held | _Harmonics]  # by input
    caveats: tuple[Caveat, ...] = eqx.field(static=True, default=())

    @property
    def dimension(self) -> int:
        return sum(source.dimension for source in self.sources.values())

    def polynomials(self, normals: Float[Any, " dimension"]) -> Float[Array, "sample power input"]:
        """Each input over each step, as `Interval.inputs` takes it."""
        columns, start = [], 0
        for column in range(self.known.shape[2]):
            own = jnp.asarray(self.known[:, :, column])
            if (source := self.sources.get(column)) is not None:
                drawn = source(jnp.asarray(normals[start : start + source.dimension]))
                powers = max(own.shape[1], drawn.shape[1])
                own, start = (
                    _widened(own, powers) + _widened(drawn, powers),
                    start + source.dimension,
                )
            columns.append(own)
        if not columns:
            return jnp.asarray(self.known)
        powers = max(column.shape[1] for column in columns)
        return jnp.stack([_widened(column, powers) for column in columns], axis=2)

    def inputs(self, normals: Float[Any, " dimension"]) -> Float[Array, "sample input"]:
        """The inputs at the times of the grid."""
        return self.polynomials(normals)[:, 0]


def _widened(polynomial: Array, powers: int) -> Array:
    return jnp.pad(polynomial, ((0, 0), (0, powers - polynomial.shape[1])))


def resolve_load(
    findings: Findings | Model, load: Any, horizon: float | None, rate: float | None = None
) -> Loading:
    """`load` is None, a record or its path, or a mapping from inputs to random loads or numbers.

    `rate` is that of the grid. It shapes the load only where nothing else gives that a time.
    """
    model = findings if isinstance(findings, Model) else findings.nominal
    horizon = None if horizon is None else positive(horizon, "horizon")
    rate = None if rate is None else positive(rate, "rate")
    if isinstance(load, (Record, str, os.PathLike)):
        return _recorded(findings, prepared(model, load, rate, span=False, retime=False), horizon)
    if not isinstance(load, Mapping | None):
        raise InputError(
            f"load must be a record, or a mapping from inputs ({', '.join(model.inputs) or 'none'})"
            f" to a WhiteLoad, a SpectrumLoad or a number, not {type(load).__name__}."
        )
    load = load or {}
    check_keys(load, model.inputs, "load")
    for name in model.inputs:
        if name not in load:
            raise InputError(
                f"The model needs a load for the input {name!r}. Pass a record, or "
                f"load={{{name!r}: WhiteLoad(sd)}}, with 0 for none."
            )
        constant = isinstance(load[name], numbers.Real) and math.isfinite(load[name])
        if not (constant or isinstance(load[name], (WhiteLoad, SpectrumLoad))):
            raise InputError(
                f"The load on {name!r} must be a WhiteLoad, a SpectrumLoad or a finite number, not "
                f"{str(load[name])[:40]}. Give samples as a record."
            )
    if horizon is None:
        raise InputError("Give a horizon in seconds. Only a recorded load has a length of its own.")
    loads = [load[name] for name in model.inputs]
    if not isinstance(findings, Model):
        return _drawn(
            loads, horizon, findings.sample_step, 1 / rate if rate else findings.sample_step
        )
    if rate is None:
        raise InputError("A plain model has no sampling rate. Give rate, in samples per second.")
    loading = _drawn(loads, horizon, 1 / rate, 1 / rate)
    if any(isinstance(each, WhiteLoad) and not each.rate for each in loads):
        message = (
            f"A WhiteLoad has no rate of its own, so its values are held for 1/{rate:g} s, and "
            f"another rate would be another load. Write WhiteLoad(sd, rate={rate:g}) to fix it."
        )
        return dataclasses.replace(loading, caveats=(Caveat("load_follows_rate", message),))
    return loading


def _recorded(findings: Findings | Model, record: Record, horizon: float | None) -> Loading:
    if isinstance(findings, Model):
        observations = observe(findings, [record], need_sensors=False)
        time, inputs = observations.series[0].time, observations.series[0].inputs
        shape, errors, caveats = "held", np.zeros(0), observations.caveats
    else:
        setting = scenario(findings, record, None, {}, None, None)
        time, inputs, shape = setting.time, setting.inputs, setting.input_shape
        errors, caveats = setting.input_error, setting.caveats
    if len(time) < 2:
        raise InputError("The recorded load has fewer than two samples. Give a longer record.")
    length, slack = time[-1] - time[0], np.median(np.diff(time))
    # 1,000 samples at 1 kHz serve for a horizon of 1 s.
    if horizon is not None and horizon > length + 1.001 * slack:
        raise InputError(
            f"The horizon is {horizon:g} s, but the recorded load lasts {length:g} s. Shorten the "
            "horizon, or describe the load by a WhiteLoad or a SpectrumLoad."
        )
    end = time[0] + (horizon or length)
    count = max(int(np.searchsorted(time, end - 1e-6 * slack)), 1)
    grid = np.append(time[:count], end)
    shares = np.diff(grid) / np.diff(time, append=time[-1] + slack)[:count]
    known = polynomials(time, inputs, shape)[:count]
    known *= (shares[:, None] ** np.arange(POWERS))[:, :, None]
    known = np.concatenate([known, known[-1:].sum(axis=1, keepdims=True) * np.eye(POWERS, 1)])
    slots = np.minimum(np.arange(count + 1), count - 1)
    sources: dict[int, _Held | _Harmonics] = {
        column: _Held(np.asarray(sd), slots, count) for column, sd in enumerate(errors) if sd > 0
    }
    return Loading(grid, known[:, : 1 if shape == "held" else POWERS], sources, caveats)


def _drawn(loads: list[Any], horizon: float, hold: float, sample_step: float) -> Loading:
    holds = {
        column: 1 / load.rate if load.rate else hold
        for column, load in enumerate(loads)
        if isinstance(load, WhiteLoad)
    }
    cycles = [1 / load.frequencies[-1] for load in loads if isinstance(load, SpectrumLoad)]
    shortest = min(holds.values(), default=sample_step)
    longest = min([sample_step, *(cycle / _SAMPLES_PER_CYCLE for cycle in cycles)])
    step = shortest / math.ceil(shortest / longest * (1 - 1e-6))
    if horizon / step > MAX_SAMPLES:
        raise InputError(
            f"The horizon spans {horizon / step:.2g} samples of {step:.2g} s; the limit is "
            f"{MAX_SAMPLES:.0e}. Check the unit of time, or shorten the horizon."
        )
    count = math.ceil(horizon / step * (1 - 1e-9))
    time = np.append(step * np.arange(count), horizon)
    known = np.zeros((count + 1, 1, len(loads)))
    sources: dict[int, _Held | _Harmonics] = {}
    for column, load in enumerate(loads):
        if isinstance(load, WhiteLoad):
            repeats = round(holds[column] / step)
            if abs(repeats * step / holds[column] - 1) > 1e-6:
                raise InputError(
                    "The white loads do not share a grid. Give them rates that divide the highest."
                )
            slots = np.minimum(np.arange(count + 1), count - 1) // repeats
            sources[column] = _Held(np.asarray(float(load.sd)), slots, int(slots[-1]) + 1)
        elif isinstance(load, SpectrumLoad):
            sources[column] = _harmonics(load, time, step)
        else:
            known[:, 0, column] = load
    return Loading(time, known, sources)


def _harmonics(load: SpectrumLoad, time: np.ndarray, step: float) -> _Harmonics:
    frequencies, psd = load.frequencies, load.psd
    # The period outlasts the horizon by the load's memory, so that the series does not wrap round.
    memory = psd.max() / np.trapezoid(psd, frequencies)
    period = np.clip(time[-1] + 16 * memory, 2 * time[-1], 16 * time[-1])
    length = int(fft.next_fast_len(max(math.ceil(period / step), len(time) + 16), real=True) or 0)
    spacing = 1 / (length * step)
    edges = (np.arange(math.ceil(frequencies[-1] / spacing) + 2) - 0.5) * spacing
    # Each harmonic takes the power of its whole band, so that no narrow peak is lost.
    knots = np.union1d(frequencies, edges.clip(frequencies[0], frequencies[-1]))
    middles = (knots[1:] + knots[:-1]) / 2
    pieces = np.interp(middles, frequencies, psd) * np.diff(knots)
    power = np.bincount(np.searchsorted(edges, middles) - 1, pieces)
    return _Harmonics(np.sqrt(power), np.diff(time, append=time[-1]) / step, length)
