"""Offer the regression forces that are computed along the filter's path, with no new program."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._candidates import Term
from ..._inputs import polynomial_at
from ..._kalman.arrays import Corrected, Probes, Slopes
from ..._kalman.passes import Filter
from ..._model import Layout
from ..._subsets import Constraints
from ..._system import load_matrix
from .selection import Priors, Selection, select, shortlist

Along = Float[np.ndarray, "4 sample"]  # as predicted; then at the start, middle and end of the step


class Probe(NamedTuple):
    term: Term  # for its loads and its cost
    values: Along


def along(fitted: Filter, layout: Layout) -> dict[str, Along]:
    """Each variable. None has seen a later sample, whose noise a probe would seem to explain."""
    predicted, step = fitted.gathered("predicted"), fitted.gathered("step")
    start, last = fitted.points[:, 1 : 1 + len(layout.states)], np.cumsum(fitted.lengths) - 1
    end = np.roll(predicted, -1, axis=0)
    end[last] = start[last]
    table = np.array([predicted, start, (start + end) / 2, end]).transpose(2, 0, 1)
    values = dict(zip(layout.states, table, strict=True))
    for name, rate in layout.rates.items():
        values[name][2] += step * (values[rate][1] - values[rate][3]) / 8
    cleaned = fitted.gathered("inputs") - fitted.space.noise.input * fitted.gathered("whitened")
    shares, powers = (0.0, 0.0, 0.5, 1.0), cleaned.transpose(1, 2, 0)
    inputs = np.stack([polynomial_at(powers, share) for share in shares], axis=1)
    time = fitted.gathered("time") + np.outer(shares, step)
    return {**values, **dict(zip(layout.inputs, inputs, strict=True)), "t": time}


def probed(
    selection: Selection,
    priors: Priors,
    layout: Layout,
    probes: Sequence[Probe],
    beside: Bool[np.ndarray, " column"] | None = None,
) -> Selection:
    """With the probes as the last columns, to be selected with all others.

    Given `beside`, only those columns and the selected ones are computed, and all stays as it is.
    """
    fitted, given, count = selection.fitted, selection.constraints, len(probes)
    assert fitted.data is not None
    loads = load_matrix([probe.term for probe in probes], layout.coordinates)
    edges = itertools.pairwise(np.cumsum([0, *fitted.lengths]))
    segments = [[probe.values[:, first:stop] for probe in probes] for first, stop in edges]
    free = beside is None
    added = Constraints.of([probe.term for probe in probes], free)
    given = (
        given if free else given.only(beside | selection.best.active | (fitted.coefficients != 0))
    )
    joined: Mapping[str, Any] = {
        name: np.append(getattr(given, name), getattr(added, name))
        for name in ("cost", "forced", "allowed", "sign", "physical")
    }
    return select(
        dataclasses.replace(fitted, data=_Probed(fitted.data, segments, loads)),
        dataclasses.replace(given, **joined),
        priors._replace(
            precision=np.pad(priors.precision, (0, count)),
            limiting=np.pad(priors.limiting, (0, count)),
            masses=np.pad(priors.masses, (0, count)),
            pause=np.pad(priors.pause, ((0, 0), (0, count))),
        ),
        1.0 if free else selection.variance,
        np.append(shortlist(selection), np.ones(count, bool)) if free else True,
    )


@dataclass(frozen=True)
class _Probed:
    """Corrected data, and forces whose coefficients stay 0."""

    data: Corrected
    values: Sequence[Sequence[Along]]  # by segment and probe
    loads: Float[np.ndarray, "equation probe"]

    @property
    def coefficients(self) -> Float[np.ndarray, " column"]:
        return np.append(self.data.coefficients, np.zeros(self.loads.shape[1]))

    @property
    def held(self) -> bool:
        return self.data.held

    def slopes(
        self, segment: int, input_noise: np.ndarray, wanted: Bool[np.ndarray, " column"]
    ) -> Slopes:
        own = self.data.slopes(segment, input_noise, wanted[: -self.loads.shape[1]])
        moments = functools.partial(_moments, self.values[segment])
        return own._replace(probes=Probes(moments, self.loads))


def _moments(values: Sequence[Along], rows: slice) -> Float[np.ndarray, "3 sample probe"]:
    """A few samples at a time, so that a long record's probes are never copied whole."""
    table = np.array([each[:, rows] for each in values])
    table = table if np.isfinite(table).all() else np.nan_to_num(table)
    predicted, start, middle, end = table.transpose(1, 2, 0)
    return np.array([predicted, (start + 4 * middle + end) / 6, (end - start) / np.sqrt(12)])
