"""The main job: a nominal model and records in, a twin out."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from ._assessment import SPECTRAL, assessed, checked_task, chosen
from ._errors import one_of, whole_number
from ._findings.assemble import assemble
from ._findings.baseline import as_built_task, check_baseline, judged_against, relative
from ._findings.elements import kind_of
from ._findings.findings import Findings, findings_of
from ._findings.meaning import parameters
from ._findings.spectra import spectra_of
from ._fleet.fleet import Fleet, checked_fleet
from ._fleet.prior import informed
from ._formulations import METHODS
from ._formulations.common import preferences_of
from ._formulations.task import SETTINGS, Task, task_of, widened, with_parameters
from ._library import Library
from ._model import Model, checked_model
from ._observations import Source
from ._precision import double_precision
from ._sampler import Prior, checked_prior, expect, sample
from ._twin import Twin


@double_precision
def update(
    nominal: Model,
    records: Source | Sequence[Source],
    *,
    method: str | None = None,
    library: Library | None = None,
    sensor_noise: Mapping[str, float] | None = None,
    input_noise: Mapping[str, float] | None = None,
    diffusion: Mapping[str, float] | None = None,
    input_shape: str | None = None,
    substeps: int | None = None,
    rate: float | None = None,
    prior: Prior | None = None,
    fleet: Fleet | str | os.PathLike[str] | None = None,
    baseline: Source | Sequence[Source] | Twin | None = None,
    draws: int = 3000,
    chains: int = 4,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Twin:
    """Find what has changed in `nominal`, from a record, a file or a list of them.

    Noise levels (standard deviations, by name), the input's shape between samples and the
    substeps come from the data unless they are given here or in the model file. `draws` counts
    the sweeps of each chain, of which the first sixth are burn-in. `progress` is told each stage.
    A `fleet`, or its file, gives the prior of what scatters in it, and the course of a damage.
    With a `baseline` (records of the sound machine, or their twin from the same model and library),
    changes count from the machine as it was then. Without a `method`, structures and fields go to
    `spectral`, as do large linear models without inputs, given a baseline or more data than the
    filter can finish. All else goes to `filter`.
    """
    draws, chains = whole_number(draws, "draws", 60), whole_number(chains, "chains", 1, 1024)
    seed = whole_number(seed, "seed", 0)
    given_prior, prior = prior, checked_prior(prior, draws, draws // 6, chains, seed)
    stated = sensor_noise, input_noise, diffusion, input_shape, substeps
    settings: dict[str, Any] = dict(zip(SETTINGS, stated, strict=True))
    of_filter = {**settings, "library": library, "fleet": fleet, "prior": given_prior}
    sweeps = {"draws": draws, "burn_in": draws // 6, "chains": chains}
    run = functools.partial(sample, **sweeps, seed=seed)
    spectral = None
    if method is None:
        method, records, baseline, spectral = chosen(
            checked_model(nominal), records, baseline, rate, of_filter
        )
    if one_of(method, [*METHODS, SPECTRAL], "method") == SPECTRAL:
        spectral = spectral or checked_task(
            checked_model(nominal), records, baseline, rate, of_filter
        )
        return Twin(assessed(spectral, run, seed, progress or (lambda stage: None)))
    formulate = METHODS[method]
    task = task_of(nominal, records, library, rate, settings, progress or (lambda stage: None))
    task = with_parameters(task) if method == "filter" else task
    task = dataclasses.replace(
        task, announce=lambda columns: expect(preferences_of(columns, True), prior, **sweeps)
    )
    base = findings_of(baseline)
    if base is None and baseline is not None:
        sampling: dict[str, Any] = {"prior": prior, "draws": draws, "chains": chains, "seed": seed}
        given: dict[str, Any] = {
            "method": method,
            "library": library,
            "rate": rate,
            "progress": progress,
        }
        base = findings_of(update(nominal, baseline, **given, **settings, **sampling))
    if base is not None:
        check_baseline(base, task)
        task = as_built_task(task, base)
    fleet = None if fleet is None else checked_fleet(fleet, nominal)
    scatters, courses = (fleet._scatters, fleet._courses) if fleet else ((), {})

    def explained(task: Task) -> Findings:
        formulated = formulate(task)
        task = formulated.task or task
        if base is not None:
            formulated.parts = relative(formulated.parts, task.terms, base)
        task.progress("sampling")
        posteriors = []
        for parts in (formulated.parts, formulated.diffusion_parts):
            preferences = [
                preferences_of(part.constraints, prior.standardize, part.flawlike) for part in parts
            ]
            posteriors += run([part.problem for part in parts], preferences, prior)
        for k, part in enumerate(formulated.parts if fleet else ()):
            rng = np.random.default_rng([seed, k])
            posteriors[k] = informed(posteriors[k], part, task.terms, scatters, rng)
        findings, pooled = assemble(task, method, formulated, posteriors)
        spectra = spectra_of(task.observations, formulated)
        as_built = None if base is None else parameters(base)
        findings = dataclasses.replace(
            findings, courses=courses, as_built=as_built, spectra=spectra
        )
        if base is not None:
            unmoved = np.append(np.zeros(len(task.terms)), pooled.values[len(task.terms) :])
            findings = judged_against(base, findings, lambda: formulated.free_run(unmoved))
        if any(
            term.unknowns and not kind_of(term) for term in compress(task.terms, findings.selected)
        ):
            from ._findings.unknowns import with_sampled_unknowns

            task.progress("sampling the unknowns inside terms")
            findings = with_sampled_unknowns(findings, formulated.likelihood(pooled.values), seed)
        return findings

    findings = explained(task)
    if findings.verdict == "unexplained" and method == "filter" and (wider := widened(task)):
        task.progress("trying a wider library")
        again = explained(wider)
        patchy = any(caveat.code == "library_incomplete" for caveat in again.caveats)
        if again.verdict == "changed" and not patchy:
            findings = again
    return Twin(findings)
