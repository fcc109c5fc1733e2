"""The main job: a nominal model and records in, a twin out."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ._compute import double_precision
from ._errors import InputError, check_keys, one_of, whole_number
from ._formulations import derivative, filter, kramers_moyal
from ._formulations.common import Task
from ._inputs import SHAPES
from ._library import Library, library_of
from ._model import Model
from ._observations import Observations, Source, observe, prepared
from ._sampler import Preferences, Prior, sample
from ._subsets import Constraints
from ._twin import Twin
from ._twin.assemble import assemble

METHODS = {
    "filter": filter.formulate,
    "derivative": derivative.formulate,
    "kramers-moyal": kramers_moyal.formulate,
}
FEWEST_SAMPLES = 20
_SETTINGS = ("sensor_noise", "input_noise", "diffusion", "input_shape", "substeps")


@double_precision
def update(
    nominal: Model,
    records: Source | Sequence[Source],
    *,
    method: str = "filter",
    library: Library | None = None,
    sensor_noise: Mapping[str, float] | None = None,
    input_noise: Mapping[str, float] | None = None,
    diffusion: Mapping[str, float] | None = None,
    input_shape: str | None = None,
    substeps: int | None = None,
    rate: float | None = None,
    prior: Prior | None = None,
    draws: int = 3000,
    chains: int = 4,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Twin:
    """Find what has changed in `nominal`, from a record, a file or a list of them.

    Noise levels (standard deviations, by name), the input's shape between samples and the
    substeps come from the data unless they are given here or in the model file. `draws` counts
    the sweeps of each chain, of which the first sixth are burn-in. `progress` is told each stage.
    """
    formulate = METHODS[one_of(method, METHODS, "method")]
    draws, chains = whole_number(draws, "draws", 60), whole_number(chains, "chains", 1, 1024)
    seed = whole_number(seed, "seed", 0)
    prior = Prior() if prior is None else prior
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be a Prior, such as dt.Prior.paper(), not {prior!r}.")
    settings: dict[str, Any] = dict(
        zip(_SETTINGS, (sensor_noise, input_noise, diffusion, input_shape, substeps), strict=True)
    )
    task = task_of(nominal, records, library, rate, settings, progress or (lambda stage: None))
    formulated = formulate(task)
    task.progress("sampling")
    posteriors = [
        posterior
        for group in (formulated.parts, formulated.diffusion_parts)
        if group
        for posterior in sample(
            [part.problem for part in group],
            [preferences_of(part.constraints, prior.standardize) for part in group],
            prior,
            draws=draws,
            burn_in=draws // 6,
            chains=chains,
            seed=seed,
        )
    ]
    findings, pooled = assemble(task, method, formulated, posteriors)
    if Twin(findings).unknowns:
        from ._twin.unknowns import with_sampled_unknowns

        task.progress("sampling the unknowns inside terms")
        findings = with_sampled_unknowns(findings, formulated.likelihood(pooled.values), seed)
    return Twin(findings)


def preferences_of(given: Constraints, weighted: bool = True) -> Preferences:
    """The paper's prior, which does not standardise, also weighs all terms alike."""
    cost = np.where(given.allowed & weighted, given.cost + math.log(given.mean_weight), 0.0)
    return Preferences(-cost, given.forced, given.allowed, given.sign.astype(int))


def task_of(
    nominal: Model,
    records: Source | Sequence[Source],
    library: Library | None,
    rate: float | None,
    settings: Mapping[str, Any],
    progress: Callable[[str], None],
) -> Task:
    if not isinstance(nominal, Model):
        raise InputError(
            f"The nominal model must be a Model, not {type(nominal).__name__}. "
            "Make one with Model.from_file or Model.from_equations."
        )
    stored = nominal._tables.get("filter") or {}
    check_keys(stored, _SETTINGS, "[filter]")
    settings = {**stored, **{key: value for key, value in settings.items() if value is not None}}
    progress("reading")
    sources = list(records) if isinstance(records, (list, tuple)) else [records]
    if not sources:
        raise InputError("The list of records is empty. Give at least one.")
    observations = observe(nominal, [prepared(nominal, source, rate) for source in sources])
    _check_enough(observations)
    library = library_of(nominal) if library is None else library
    if not isinstance(library, Library):
        raise InputError("library must be a Library. Make one with Library.custom(model, ...).")
    library._check_fits(nominal)
    if not len(library):
        raise InputError("The library is empty. Give it at least one term.")
    shape, substeps = settings.get("input_shape"), settings.get("substeps")
    return Task(
        nominal,
        library._terms,
        library._unknowns,
        observations,
        _levels(settings, "sensor_noise", list(observations.sensors)),
        _levels(settings, "input_noise", nominal.inputs),
        _levels(settings, "diffusion", list(nominal.equations)),
        None if shape is None else one_of(shape, SHAPES, "input_shape"),
        None if substeps is None else whole_number(substeps, "substeps", 1, 1000),
        progress,
    )


def _check_enough(observations: Observations) -> None:
    for series in observations.series:
        count = int(np.isfinite(series.values).any(axis=1).sum())
        if count < FEWEST_SAMPLES:
            raise InputError(
                f"{series.source} has too few samples: {count} with a sensor value that is not "
                f"NaN, and at least {FEWEST_SAMPLES} are needed. Record several periods."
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
