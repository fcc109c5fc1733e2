"""All corrections of a set of records, with values for their coefficients."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._inputs import polynomials
from .._kalman.arrays import Block, Slopes
from .._kalman.passes import Filter
from .._kalman.segments import Segment, block_of, blocks_of
from .._observations import Series
from .._surroundings import Fault, Load
from .channels import FreeRun, Stretch
from .correction import RAW, Coefficient, Correction, Draws, Values


@dataclass(frozen=True, eq=False)
class Chain:
    recorded: tuple[Stretch, ...]
    corrections: tuple[Correction, ...]
    coefficients: Values
    shape: str = "held"
    free: tuple[FreeRun, ...] | None = None  # for each stretch
    # Results that no coefficient affects, shared between the chains of one set of corrections.
    _cache: dict[Any, Any] = field(default_factory=dict)
    # Slopes by stretch and column, shared between chains that differ only in the inputs' shape.
    _slopes: dict[tuple[int, int], dict[str, np.ndarray]] = field(default_factory=dict)

    @classmethod
    def of(cls, recorded: Sequence[Stretch], corrections: Sequence[Correction]) -> "Chain":
        count = sum(len(each.coefficients) for each in corrections)
        return cls(tuple(recorded), tuple(corrections), np.zeros(count))

    def having(self, corrections: Sequence[Correction]) -> "Chain":
        """With these corrections; a coefficient that stays keeps its value."""
        old = dict(zip(self.columns, self.coefficients, strict=True))
        values = np.array([old.get(c, 0.0) for each in corrections for c in each.coefficients])
        changes = {"corrections": tuple(corrections), "coefficients": values, "_cache": {}}
        return dataclasses.replace(self, **changes, _slopes={})

    def at(self, coefficients: Values) -> "Chain":
        if np.array_equal(coefficients, self.coefficients):
            return self
        return dataclasses.replace(self, coefficients=np.array(coefficients), _slopes={})

    def shaped(self, shape: str) -> "Chain":
        return dataclasses.replace(self, shape=shape)

    def following(self, fitted: Filter) -> "Chain":
        """With a new run of the model without sensors, if any correction has use for one."""
        if not any(each.looks_back(np.ones(len(values))) for each, _, values in self.parts):
            return self
        system, noise = fitted.space.system, fitted.space.noise.sensor
        of_flaws = fitted.space.coefficients[system.loads.shape[1] :]
        offsets = system.readings @ np.where(system.flaws.varies, 0.0, of_flaws)
        pairs = zip(fitted.blind().expected, self.corrected, strict=True)
        free = tuple(_free(*pair, offsets, noise) for pair in pairs)
        new = dataclasses.replace(self, free=free, _slopes={})
        if not self.looks_back:
            new.__dict__.update(blocks=self.blocks)
        return new

    @property
    def columns(self) -> list[Coefficient]:
        return [column for each in self.corrections for column in each.coefficients]

    @property
    def held(self) -> bool:
        return self.shape == "held"

    @property
    def looks_back(self) -> bool:
        return any(each.looks_back(values) for each, _, values in self.parts)

    @functools.cached_property
    def parts(self) -> list[tuple[Correction, slice, Values]]:
        """Each correction with its columns and their values, in the order in which they act."""
        ends = np.cumsum([0, *(len(each.coefficients) for each in self.corrections)])
        parts = [
            (each, slice(start, end), self.coefficients[start:end])
            for each, start, end in zip(self.corrections, ends, ends[1:], strict=False)
        ]
        return sorted(parts, key=lambda part: (part[0].stage, len(part[2]) > 0))

    @property
    def segments(self) -> list[Segment]:
        """The records with what was added to them taken out, but neither shifted nor filtered."""
        return [segment for _, segment in self._raw]

    @functools.cached_property
    def corrected(self) -> list[Stretch]:
        later = [part for part in self.parts if part[0].stage != RAW]
        return [_through(later, self._prepared(stretch)) for stretch, _ in self._raw]

    @functools.cached_property
    def blocks(self) -> list[list[Block]]:
        if self.coefficients.any():
            return list(map(_blocks, self.corrected))
        if self.shape not in self._cache or self.looks_back:
            self._cache[self.shape] = list(map(_blocks, self.corrected))
        return self._cache[self.shape]

    def slopes(
        self,
        segment: int,
        input_noise: Float[np.ndarray, " input"],
        wanted: Bool[np.ndarray, " column"],
    ) -> Slopes:
        """By differences, and from inputs without their noise, which is no excitation."""
        raw, count = self._raw[segment][0], len(self.coefficients)
        assert raw.whitened is not None
        cleaned = raw.inputs - input_noise[None] * raw.whitened
        stretch = dataclasses.replace(self._prepared(raw), inputs=cleaned, whitened=None)
        later = [part for part in self.parts if part[0].stage != RAW]
        final = _through(later, stretch)
        tables = {
            name: np.zeros((*getattr(final, name).shape, count)) for name in ("values", "inputs")
        }
        if any(column.channel.role == "force" for column in self.columns):
            tables["force"] = np.zeros((*final.force.shape, count))
        needed = wanted | (self.coefficients != 0)
        known = {k: self._slopes[segment, k] for k in range(count) if (segment, k) in self._slopes}
        needed[list(known)] = False
        for column, nudge, moved in self._nudged(stretch, needed):
            known[column] = {
                name: (getattr(moved, name) - getattr(final, name)) / nudge
                for name in tables
                if getattr(moved, name) is not getattr(final, name)
            }
            if self.free and "inputs" not in known[column]:
                self._slopes[segment, column] = known[column]
        for column, changes in known.items():
            for name, change in changes.items():
                tables[name][..., column] = change
        return Slopes(tables["values"], tables["inputs"], tables.get("force"))

    def found(self, values: Values, draws: Draws) -> list[Fault | Load]:
        chain = self.at(values)
        longest = max(chain.corrected, key=lambda stretch: len(stretch.time))
        return [
            finding
            for each, columns, own in chain.parts
            if each.acts(own)
            for finding in each.found(longest, own, draws[:, columns])
        ]

    def _nudged(self, stretch: Stretch, needed: np.ndarray) -> Iterator[tuple[int, float, Stretch]]:
        """Each needed column, its nudge, and the corrected stretch with it."""
        for place, (each, columns, values) in enumerate(self.parts):
            rest = [part for part in self.parts[place + 1 :] if part[0].stage != RAW]
            for index in np.flatnonzero(needed[columns]).tolist():
                nudge = each.nudges(stretch, values)[index]
                change = nudge * (np.arange(len(values)) == index)
                moved = each.applied(stretch, values + change)
                if each.stage == RAW and each.acts(values):  # it is in `stretch` already
                    moved = _less(moved, each.applied(stretch, values), stretch)
                yield columns.start + index, nudge, _through(rest, moved)
            if each.stage != RAW and each.acts(values):
                stretch = each.applied(stretch, values)

    def _prepared(self, stretch: Stretch) -> Stretch:
        free = self.free[stretch.number] if self.free else None
        return dataclasses.replace(stretch, shape=self.shape, free=free)

    @functools.cached_property
    def _raw(self) -> list[tuple[Stretch, Segment]]:
        first = [part for part in self.parts if part[0].stage == RAW]
        key = tuple(np.concatenate([[], *(values for *_, values in first)]).tolist())
        if self._cache.get("key") != key:
            raw = [_with_spectra(_through(first, stretch)) for stretch in self.recorded]
            self._cache.update(key=key, raw=raw)
        return self._cache["raw"]


def _free(run: np.ndarray, stretch: Stretch, offsets: np.ndarray, noise: np.ndarray) -> FreeRun:
    squares = np.where(stretch.seen, (run - stretch.values) ** 2, 0.0)
    errors = squares.sum(axis=0) / np.maximum(stretch.seen.sum(axis=0), 1)
    follows = errors < stretch.values.var(axis=0)
    missed = np.where(follows, 1 - noise / np.maximum(errors, noise), 1.0)
    return FreeRun(np.where(follows[None], run, 0.0), follows * offsets, missed)


def _through(parts: Sequence[tuple[Correction, slice, Values]], stretch: Stretch) -> Stretch:
    for each, _, values in parts:
        stretch = each.applied(stretch, values) if each.acts(values) else stretch
    return stretch


def _less(moved: Stretch, unmoved: Stretch, base: Stretch) -> Stretch:
    return dataclasses.replace(base, inputs=base.inputs + moved.inputs - unmoved.inputs)


def _with_spectra(stretch: Stretch) -> tuple[Stretch, Segment]:
    values = np.where(stretch.seen, stretch.values, np.nan)
    segment = Segment(Series("", stretch.time, stretch.inputs, values), stretch.gap)
    return dataclasses.replace(stretch, whitened=segment.whitened), segment


def _blocks(stretch: Stretch) -> list[Block]:
    assert stretch.whitened is not None
    time, values = stretch.time, np.where(stretch.seen, stretch.values, np.nan)
    both = polynomials(time, np.hstack([stretch.inputs, stretch.whitened]), stretch.shape)
    inputs, whitened = np.split(both, 2, axis=2)
    whole = block_of(time, inputs, whitened, stretch.gap, values)
    if stretch.force.any():
        whole = whole._replace(force=polynomials(time, stretch.force, "smooth"))
    return blocks_of(whole)
