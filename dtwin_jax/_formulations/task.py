"""What a formulation is given: a model, candidates, observations and settings, all checked."""

import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from .._candidates import KINDS, Candidate, Flaw, Term, Unknown, elements, parameters, unknowns_of
from .._errors import InputError, check_keys, one_of, whole_number
from .._inputs import SHAPES
from .._library import Library, barred_by, library_of, terms_of
from .._measurement import Declared
from .._model import Layout, Model, Physics, checked_model, layout_of, physics_of, tables_of
from .._observations import Observations, Source, observe, prepared, sources_of
from .._subsets import Constraints

FEWEST_SAMPLES = 20
_WIDENED_UP_TO = 4  # states; a bound on time, as the cubics of four are 35 in each equation
SETTINGS = ("sensor_noise", "input_noise", "diffusion", "input_shape", "substeps")


@dataclass(frozen=True)
class Task:
    """Noise levels are standard deviations; those left out are estimated."""

    model: Model
    terms: Sequence[Term]
    flaws: Sequence[Flaw]
    observations: Observations
    declared: Declared
    sensor_noise: Mapping[str, float]
    input_noise: Mapping[str, float]
    diffusion: Mapping[str, float]
    input_shape: str | None
    substeps: int | None
    progress: Callable[[str], None]
    # None where only the library's terms are offered; else the numbers and elements that are not.
    barred: frozenset[str] | None = None
    # Is told the likely columns early, so that their sampler can be compiled meanwhile.
    announce: Callable[[Constraints], None] | None = None
    # What the filter has added, and where it starts from.
    added: tuple[str, ...] = ()  # the states of elements, which come last
    sticking: bool = False
    scope: Literal["all", "numbers", "nothing"] = "all"  # what may change, besides forced terms
    start: Mapping[Term, float] = field(default_factory=dict)
    inner: Mapping[str, float] = field(default_factory=dict)

    @property
    def searching(self) -> bool:
        return self.barred is not None

    def seeks(self, name: str) -> bool:
        return self.barred is not None and name not in self.barred

    def in_scope(self, term: Term) -> bool:
        named = term.is_plain or term.meaning in elements.KINDS
        free = self.scope == "all" or (self.scope == "numbers" and named)
        return free or term.forced or not term.is_change

    def with_element(
        self, terms: Sequence[Term], size: float, inner: Mapping[str, float]
    ) -> "Task":
        """The first of its terms starts at `size`."""
        return replace(
            self,
            terms=[*self.terms, *terms],
            start={**self.start, terms[0]: size},
            inner={**self.inner, **inner},
        )

    @property
    def unseen(self) -> list[str]:
        """The coordinates that no sensor shows, in any derivative."""
        seen = {v.name for each in self.observations.sensors.values() for v in each.free_symbols}
        return [name for name, chain in self.layout.chains.items() if seen.isdisjoint(chain)]

    @property
    def candidates(self) -> list[Candidate]:
        return [*self.terms, *self.flaws]

    @functools.cached_property
    def unknowns(self) -> tuple[Unknown, ...]:
        return unknowns_of(self.candidates)

    @property
    def physics(self) -> Physics:
        return physics_of(self.model)

    @property
    def layout(self) -> Layout:
        return layout_of(self.model)


def task_of(
    nominal: Model,
    records: Source | Sequence[Source],
    library: Library | None,
    rate: float | None,
    settings: Mapping[str, Any],
    progress: Callable[[str], None],
) -> Task:
    stored = tables_of(checked_model(nominal)).get("filter") or {}
    check_keys(stored, SETTINGS, "[filter]")
    settings = {**stored, **{key: value for key, value in settings.items() if value is not None}}
    progress("reading")
    sources = sources_of(records)
    if not sources:
        raise InputError("The list of records is empty. Give at least one.")
    observations = observe(nominal, [prepared(nominal, source, rate) for source in sources])
    _check_enough(observations)
    library = library_of(nominal) if library is None else library
    terms = terms_of(library, nominal)
    offered = [*terms, *(c for kind in KINDS for c in kind(physics_of(nominal), observations))]
    channels = {n: observations.labels.get(n, n) for n in (*observations.sensors, *nominal.inputs)}
    declared = Declared.of(tables_of(nominal), channels)
    flaws = [each for each in offered if isinstance(each, Flaw)]
    shape, substeps = settings.get("input_shape"), settings.get("substeps")
    return Task(
        nominal,
        [each for each in offered if isinstance(each, Term)],
        [flaw for flaw in flaws if declared.sought(flaw.sensor, flaw.kind)],
        observations,
        declared,
        _levels(settings, "sensor_noise", list(observations.sensors)),
        _levels(settings, "input_noise", nominal.inputs),
        _levels(settings, "diffusion", list(nominal.equations)),
        None if shape is None else one_of(shape, SHAPES, "input_shape"),
        None if substeps is None else whole_number(substeps, "substeps", 1, 1000),
        progress,
        barred_by(library),
    )


def with_parameters(task: Task) -> Task:
    """With the numbers that no term stands for. Only the filter can fit them."""
    numbers = parameters.offered(task.physics, task.terms) if task.searching else ()
    return replace(task, terms=[*task.terms, *(each for each in numbers if task.seeks(each.name))])


def widened(task: Task) -> Task | None:
    """With all cubics, sines and products with absolute values; None if that is not to be tried."""
    model = task.model
    if not task.searching or len(model.states) > _WIDENED_UP_TO or task.physics.modal:
        return None
    families = (Library.family(model, name) for name in ("trigonometric", "absolute", "sign"))
    known = {term.identity for term in task.terms}
    more = terms_of(sum(families, Library.polynomial(model, 3)), model)
    more = [term for term in more if term.identity not in known and task.seeks(term.name)]
    return replace(task, terms=[*task.terms, *more]) if more else None


def _check_enough(observations: Observations) -> None:
    counts = [int(np.isfinite(each.values).any(axis=1).sum()) for each in observations.series]
    for series, count in zip(observations.series, counts, strict=True):
        if count < 2 or sum(counts) < FEWEST_SAMPLES:
            raise InputError(
                f"{series.source} has too few samples: {count} with a sensor value that is not "
                f"NaN. Each record needs 2, and all together {FEWEST_SAMPLES}. Record for longer."
            )
    values = np.concatenate([series.values for series in observations.series])
    for name, samples in zip(observations.sensors, values.T, strict=True):
        if np.isnan(samples).all():
            raise InputError(
                f"Every sample of the sensor {name} is NaN or empty. Remove its column."
            )
    if not np.any(np.nanmax(values, axis=0) > np.nanmin(values, axis=0)):
        raise InputError(
            f"The sensors ({', '.join(observations.sensors)}) are constant. Check that they were "
            "connected, and record the system in motion."
        )


def _levels(settings: Mapping[str, Any], key: str, names: Sequence[str]) -> dict[str, float]:
    levels = settings.get(key, {})
    if not isinstance(levels, Mapping):
        raise InputError(f"{key} must map names ({', '.join(names)}) to standard deviations.")
    check_keys(levels, names, key)
    for name, value in levels.items():
        if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
            raise InputError(f"{key} of {name} must be a number of 0 or more, not {value!r}.")
    return {name: float(value) for name, value in levels.items()}
