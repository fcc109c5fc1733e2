"""What stays fixed during a fit: the band, the reduced structure, and the records' lines."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._errors import Caveat, InputError
from ..._observations import Series
from ..._structure import MOST_IN_BAND, Reduced, Structure, lowest_modes, reduced
from .likelihood import Sensing
from .lines import Lines, excited, lines_of, without_tones
from .scan import stiffness_factors

USABLE = 0.8  # of the Nyquist frequency, where anti-alias filters begin to let aliases through
TRANSIENTS = 2  # a displacement and a velocity
_BELOW_FIRST = 0.4  # of the first mode's frequency, under which it moves quasi-statically
_BEYOND = 2.0  # modes up to this times the top of the band are resolved, and the rest are static
_RESOLVED = 8.0  # lines to each side of a resonance, from which it cannot be taken for a tone
_FEWEST_LINES = 16
_PERIODS = 100  # of the first mode; at 2% damping its resonance is then four lines wide
_USUAL_DAMPING = 0.02  # the first guess for a mode that the model leaves undamped


class Sensors(NamedTuple):
    """Each reads a `derivative` of `rows @ x`, plus `direct @ inputs`."""

    names: tuple[str, ...]  # in the model's terms
    channels: tuple[str, ...]  # their columns
    rows: Float[np.ndarray, "sensor row"]
    derivative: Int[np.ndarray, " sensor"]
    direct: Float[np.ndarray, "sensor input"]


class Recording(NamedTuple):
    series: Series
    is_baseline: bool
    temperature: float | None


@dataclass(frozen=True, eq=False)
class Visit:
    """One record. Its inputs are followed by those that stand for its transient."""

    lines: Lines
    is_baseline: bool
    warmth: float  # degrees above the mean of the baselines
    factor: float  # on all stiffness, as a first guess
    tones: tuple[float, ...]  # in Hz


@dataclass(frozen=True)
class Setting:
    """Frequencies are in units of `top`, and each channel in units of its standard deviation."""

    structure: Structure
    reduced: Reduced
    visits: tuple[Visit, ...]
    sensing: Sensing
    rows: Float[np.ndarray, "sensor vector"]  # give shapes of about 1
    sensor_scale: Float[np.ndarray, " sensor"]
    force_scale: Float[np.ndarray, " input"]
    motion_scale: float  # of the modes' amplitudes
    static: Float[np.ndarray, "sensor input"]  # of the modes left out
    start: Float[np.ndarray, "vector mode"]  # the nominal shapes
    damping: Float[np.ndarray, " mode"]
    level: float  # the factor on the nominal stiffness about which the parts are as built
    top: float  # in rad/s
    low: float
    patterns: int  # in which the unmeasured load acts on all modes at once

    @property
    def has_baseline(self) -> bool:
        return any(visit.is_baseline for visit in self.visits)


class Heard(NamedTuple):
    """A record's lines in rad/s, and the factors on stiffness that they suggest."""

    recording: Recording
    lines: Lines
    factors: list[float]
    tones: tuple[float, ...]


@dataclass(frozen=True)
class Hearing:
    """All records, each channel in units of its standard deviation. `band` is in Hz."""

    structure: Structure
    sensors: Sensors
    band: tuple[float, float] | None
    sensor_scale: Float[np.ndarray, " sensor"]
    input_scale: Float[np.ndarray, " input"]
    records: tuple[Heard, ...]
    caveats: tuple[Caveat, ...]

    @property
    def is_short(self) -> bool:
        """Whether some record hardly resolves the first mode."""
        first = lowest_modes(self.structure)[0][0] ** (1 / self.structure.order) / (2 * np.pi)
        return bool(min(heard.lines.duration for heard in self.records) * first < _PERIODS)


def hearing_of(
    structure: Structure,
    sensors: Sensors,
    recordings: Sequence[Recording],
    band: tuple[float, float] | None,
) -> Hearing:
    squares, shapes = lowest_modes(structure)
    natural, order = squares ** (1 / structure.order), structure.order
    sensor_scale = _deviations([each.series.values for each in recordings])
    input_scale = _deviations([each.series.inputs for each in recordings])
    read = sensors.rows @ shapes / sensor_scale[:, None] * natural ** sensors.derivative[:, None]
    records, caveats = [], []
    for recording in recordings:
        lines = lines_of(recording.series, caveats)
        lines = dataclasses.replace(
            lines, sensors=lines.sensors / sensor_scale, inputs=lines.inputs / input_scale
        )
        lines = lines[lines.frequency <= USABLE * np.pi / lines.step]
        half_width = guessed_damping(structure) * natural * lines.duration / (2 * np.pi)
        lines, tones = without_tones(lines, natural[(half_width < _RESOLVED) & (order == 2)])
        lines = excited(lines)
        _check_lines(lines, recording)
        factors = stiffness_factors(lines, squares, read) if order == 2 else [1.0]
        records.append(Heard(recording, lines, factors, tuple(t / (2 * np.pi) for t in tones)))
    return Hearing(
        structure, sensors, band, sensor_scale, input_scale, tuple(records), tuple(caveats)
    )


def guessed_damping(structure: Structure) -> Float[np.ndarray, " mode"]:
    ratios = structure.damping_ratios(*lowest_modes(structure))
    return np.where(ratios > 1e-6, ratios, _USUAL_DAMPING)


def setting_of(hearing: Hearing, factors: Sequence[float], least: float, patterns: int) -> Setting:
    """With one factor for each record, and a band that suits any down to the `least`."""
    structure, sensors, order = hearing.structure, hearing.sensors, hearing.structure.order
    sensor_scale, input_scale = hearing.sensor_scale, hearing.input_scale
    recordings = [heard.recording for heard in hearing.records]
    squares = lowest_modes(structure)[0]
    lowest = (squares * min(least, 1.0)) ** (1 / order)
    step = max(heard.lines.step for heard in hearing.records)
    low, top = limits(lowest, order, step, hearing.band)
    count = resolved(lowest, top, order)
    small = reduced(structure, count)
    start = np.eye(len(small.mass), count) * np.sqrt(squares[:count])
    rows = sensors.rows @ small.basis * (top**sensors.derivative / sensor_scale)[:, None]
    size = np.sqrt(np.mean((rows @ start) ** 2))
    force_scale = input_scale * size / top**order
    baselines = np.array([each.is_baseline for each in recordings])
    level = float(np.exp(np.log(factors)[baselines].mean())) if baselines.any() else 1.0

    visits = []
    for (recording, lines, _, tones), factor, warmth in zip(
        hearing.records, factors, _warmths(recordings), strict=True
    ):
        lines = lines[(lines.frequency >= low) & (lines.frequency < top)]
        _check_lines(lines, recording, (low, top))
        if order == 2:
            _check_broad(lines, recording)
        lines = _scaled(lines, top, int(sensors.derivative.max()))
        visits.append(Visit(lines, recording.is_baseline, warmth, factor / level, tones))
    direct = sensors.direct * input_scale / sensor_scale[:, None]
    extra = TRANSIENTS if len(input_scale) else 0
    return Setting(
        structure,
        small,
        tuple(visits),
        Sensing(sensors.derivative, np.pad(direct, ((0, 0), (0, extra))), np.asarray(order - 1.0)),
        rows / size,
        sensor_scale,
        force_scale,
        float(1 / size),
        rows[:, count:] @ small.forces[count:] * input_scale / level,
        start,
        guessed_damping(structure)[:count],
        level,
        top,
        min(visit.lines.frequency[0] for visit in visits),
        patterns,
    )


def limits(
    natural: Float[np.ndarray, " mode"], order: int, step: float, band: tuple[float, float] | None
) -> tuple[float, float]:
    """Of the band that is fitted, in rad/s."""
    low, top = _BELOW_FIRST * natural[0] * (order == 2), USABLE * np.pi / step
    if len(natural) > MOST_IN_BAND:
        top = min(top, natural[MOST_IN_BAND - 1 : MOST_IN_BAND + 1].mean())
    if band is not None:
        low, top = 2 * np.pi * band[0], min(top, 2 * np.pi * band[1])
    if order == 2 and not np.any((natural > low) & (natural < top)):
        raise InputError(
            f"The model has no mode between {low / 2 / np.pi:.3g} and {top / 2 / np.pi:.3g} Hz, "
            f"the band that can be used; its first is at {natural[0] / 2 / np.pi:.3g} Hz. Sample "
            "faster, and check the model's units and any band under [spectral]."
        )
    return float(low), float(top)


def resolved(natural: Float[np.ndarray, " mode"], top: float, order: int) -> int:
    """How many modes are followed: a multiple of four, so that like records compile once."""
    # Of first order, a mode turns static only slowly above its rate.
    count = max(np.sum(natural < _BEYOND * top) + 1, 12 if order == 1 else 0)
    return int(min(-(-count // 4) * 4, MOST_IN_BAND + 8, len(natural)))


def _deviations(tables: Sequence[np.ndarray]) -> Float[np.ndarray, " channel"]:
    return np.sqrt(np.mean([np.nanvar(table, axis=0) for table in tables], axis=0))


def _warmths(recordings: Sequence[Recording]) -> list[float]:
    known = [each.temperature for each in recordings if each.temperature is not None]
    usual = [each.temperature for each in recordings if each.is_baseline] or known
    if len(known) < len(recordings):
        return [0.0] * len(recordings)
    return (np.array(known) - np.array(usual, float).mean()).tolist()


def _check_lines(
    lines: Lines, recording: Recording, band: tuple[float, float] | None = None
) -> None:
    if len(lines.frequency) < _FEWEST_LINES:
        where = (
            "" if band is None else " from {:.3g} to {:.3g} Hz".format(*np.divide(band, 2 * np.pi))
        )
        raise InputError(
            f"{recording.series.source} has {len(lines.frequency)} usable spectral lines{where}, "
            f"and {_FEWEST_LINES} are needed. Record for longer, excite a wider band, or use "
            "--method filter."
        )


def _check_broad(lines: Lines, recording: Recording) -> None:
    """One frequency fixes two numbers, which any mass and stiffness can give."""
    power = np.sort(np.sum(np.abs(lines.inputs) ** 2, axis=1))
    if power[-_FEWEST_LINES // 2 :].sum() > 0.9 * power.sum():
        raise InputError(
            f"{recording.series.source}: the input is hardly more than a sine, and the spectral "
            "method needs a broad band. Excite with noise, a sweep or blows, or use the filter."
        )


def _scaled(lines: Lines, top: float, derivative: int) -> Lines:
    """A stretch that does not end as it began acts as if struck, and as if struck by a doublet."""
    frequency, inputs = lines.frequency / top, lines.inputs
    if inputs.size:
        powers = np.arange(TRANSIENTS) - derivative
        size = lines.longest / (top * np.sqrt(lines.duration * lines.step))
        inputs = np.hstack([inputs, size[:, None] * (1j * frequency[:, None]) ** powers])
    return dataclasses.replace(lines, frequency=frequency, inputs=inputs)
