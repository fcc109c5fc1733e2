"""What a record holds, in figures that show whether it was read and measured well."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from .clock import Samples, usual_step
from .record import Record

_GAP = 1.5  # times the usual step
_LISTED_GAPS = 10


@dataclass(frozen=True)
class ChannelSummary:
    """`frequencies` are in Hz, or in cycles per sample if the record has no time."""

    name: str
    unit: str
    minimum: float | None
    maximum: float | None
    missing: int
    clipped: int
    frequencies: tuple[float, ...]


@dataclass(frozen=True)
class Description:
    """`gaps` holds the start and stop of the first ten of `gap_count` gaps, in seconds."""

    source: str
    samples: int
    channels: tuple[ChannelSummary, ...]
    constants: dict[str, float]
    notes: tuple[str, ...]
    start: float | None = None
    duration: float | None = None
    rate: float | None = None
    even: bool | None = None
    gap_count: int = 0
    gaps: tuple[tuple[float, float], ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The description in JSON's types."""
        channels = [{**vars(c), "frequencies": list(c.frequencies)} for c in self.channels]
        lists = {"channels": channels, "gaps": [*map(list, self.gaps)], "notes": list(self.notes)}
        return dataclasses.asdict(self) | lists

    def __str__(self) -> str:
        title = f"{self.source or 'Record'}: {self.samples:,} samples"
        if self.start is None:
            title += ", no time (give the rate with --rate HZ)"
        elif self.rate is not None:
            title += f" at {self.rate:.7g} Hz{'' if self.even else ' (uneven)'}"
            title += f", {self.duration:.6g} s from {self.start:.6g} s"
        peaks = f"dominant ({'cycles/sample' if self.rate is None else 'Hz'})"
        rows = [["channel", "unit", "min", "max", "missing", "clipped", peaks]]
        for c in self.channels:
            extremes = (
                "-" if value is None else f"{value:.5g}" for value in (c.minimum, c.maximum)
            )
            frequencies = ", ".join(f"{value:.4g}" for value in c.frequencies) or "-"
            rows.append(
                [c.name, c.unit or "-", *extremes, f"{c.missing}", f"{c.clipped}", frequencies]
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = [
            "  ".join(
                f"{cell:{side}{n}}" for cell, side, n in zip(row, "<<>>>><", widths, strict=True)
            )
            for row in rows
        ]
        remarks = [f"Note: {note}" for note in self.notes]
        if self.constants:
            pairs = ", ".join(f"{name} = {value:.7g}" for name, value in self.constants.items())
            remarks.insert(0, f"Constants: {pairs}")
        if self.gaps:
            spans = ", ".join(f"{start:.9g} to {stop:.9g} s" for start, stop in self.gaps)
            more = ", ..." if self.gap_count > len(self.gaps) else ""
            remarks.insert(0, f"Gaps ({self.gap_count}): {spans}{more}")
        lines = [title, "", *map(str.rstrip, table), "", *remarks]
        # Names come from the file, and must not steer the terminal.
        return "\n".join("".join(filter(str.isprintable, line)) for line in lines).rstrip()


def describe(record: Record) -> Description:
    """Summarise the sampling and each channel of a record, timed or not."""
    time = record.time
    timing: dict[str, Any] = {}
    axis, step = np.arange(len(record), dtype=float), 1.0
    if time is not None:
        timing = {"start": float(time[0]), "duration": float(time[-1] - time[0])}
    if time is not None and len(time) > 1:
        steps = np.diff(time)
        gap = steps > _GAP * usual_step(time, record.channels.values())
        step = float(steps[~gap].mean())
        # Closing the gaps keeps the spectrum's grid as small as the record.
        axis = np.cumsum(np.r_[0.0, np.where(gap, step, steps)]) / step
        timing |= {
            "rate": 1 / step,
            "even": bool(np.ptp(steps) <= 0.01 * step),
            "gap_count": int(gap.sum()),
            "gaps": tuple(
                (float(time[n]), float(time[n + 1])) for n in np.flatnonzero(gap)[:_LISTED_GAPS]
            ),
        }
    channels = []
    for name, values in record.channels.items():
        known = ~np.isnan(values)
        present, unit = values[known], record.units.get(name, "")
        if not len(present):
            channels.append(ChannelSummary(name, unit, None, None, len(values), 0, ()))
            continue
        peaks = _peaks(np.interp(np.arange(len(values)), axis[known], present))
        channels.append(
            ChannelSummary(
                name,
                unit,
                float(present.min()),
                float(present.max()),
                len(values) - len(present),
                _clipped(present),
                tuple(peak / step for peak in peaks),
            )
        )
    constants = {name: value for name, value in record.constants.items() if np.isfinite(value)}
    return Description(
        record.source, len(record), tuple(channels), constants, record.notes, **timing
    )


def _clipped(values: Samples) -> int:
    """How many samples rest on an extreme value, more often than a smooth peak would."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 8:  # a switch or a step lives at its extremes
        return 0
    total = 0
    for edge, inner in ((0, slice(1, 4)), (-1, slice(-4, -1))):
        at = values == levels[edge]
        # A quantised sine visits its top level up to 2.4 times as often as the next.
        often = counts[edge] > max(3 * counts[inner].max(), len(values) / 1000)
        if often and (at[2:] & at[1:-1] & at[:-2]).any():
            total += int(counts[edge])
    return total


def _peaks(values: Samples) -> list[float]:
    """Up to three spectral peaks that stand out of the noise, strongest first, per sample."""
    from scipy import signal

    if len(values) < 16 or values.min() == values.max():
        return []
    length = min(max(len(values) // 2, min(len(values), 256)), 1 << 16)
    _, power = signal.welch(values / np.abs(values).max(), nperseg=length)
    level = np.log(power + 1e-24)
    floor = max(level.max() - np.log(100), np.median(level) + np.log(30))
    peaks, _ = signal.find_peaks(level, height=floor, prominence=np.log(10))
    peaks = peaks[np.argsort(-level[peaks])][:100]
    # The ripple on one resonance is not several frequencies.
    peaks = peaks[[not (abs(peaks[:n] - peak) < 0.1 * peak).any() for n, peak in enumerate(peaks)]][
        :3
    ]
    # The vertex of a parabola through three bins places a peak between them.
    before, top, after = level[peaks - 1], level[peaks], level[peaks + 1]
    return ((peaks + 0.5 * (before - after) / (before - 2 * top + after - 1e-12)) / length).tolist()
