"""From a formulation's regressions and their posteriors to the findings of a twin."""

import dataclasses
import math
from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import Float

from .._candidates import Flaw
from .._errors import Caveat
from .._formulations.common import Formulated
from .._formulations.task import Task
from .._problem import RegressionProblem
from .._sampler import Posterior
from .._subsets import Constraints, best_of_each_size
from .._surroundings import Colour, Surroundings, white_loads
from .._terms import evaluate
from .findings import Z95, Findings
from .meaning import label
from .pooled import KEPT_DRAWS, Pooled
from .rivals import confusion, rival_caveats, rivals_of
from .verdict import Evidence, verdict_of

_KEPT_SAMPLES = 2000
_FEW_DRAWS = 40
# A rung takes a term that is e times less plausible only if that leaves 1/6 less unexplained.
_RUNG_SHARPNESS = 6.0


def assemble(
    task: Task, method: str, formulated: Formulated, posteriors: Sequence[Posterior]
) -> tuple[Findings, Pooled]:
    count, model, split = len(task.terms), task.model, len(formulated.parts)
    pooled = Pooled.of(formulated.parts, posteriors[:split], count + len(formulated.others))
    others = np.flatnonzero(pooled.selected[count:])
    flaws = [k for k in others.tolist() if isinstance(formulated.others[k], Flaw)]
    gram, moment = pooled.given(count + others)
    gram, moment = gram[:count, :count], moment[:count]
    rungs, explained = _ladder(task, pooled.values[:count], gram, moment)
    errors = [formulated.free_run(np.concatenate([rung, pooled.values[count:]])) for rung in rungs]

    diffusion_values = formulated.diffusion
    diffusion_draws = np.tile(diffusion_values, (KEPT_DRAWS, 1))
    if formulated.diffusion_parts:
        size = len(formulated.diffusion_terms)
        sampled = Pooled.of(formulated.diffusion_parts, posteriors[split:], size)
        diffusion_values, diffusion_draws = sampled.values, sampled.thinned
    used = np.flatnonzero(diffusion_draws.any(axis=0) | (diffusion_values != 0))
    diffusion_terms = tuple(formulated.diffusion_terms[index] for index in used.tolist())
    rates = dict.fromkeys(model.equations, 0.0)
    for term, value in zip(diffusion_terms, diffusion_values[used], strict=True):
        if term.first == term.second:
            rates[term.first] += value * np.mean(evaluate(term.expression, formulated.points))

    names = [*(label(model, term) for term in task.terms), *(c.name for c in formulated.others)]
    rivals = rivals_of(pooled, count)
    caveats = [
        *task.observations.caveats,
        *formulated.caveats,
        *rival_caveats(rivals, pooled, names),
    ]
    if any(posterior.chains_disagree for posterior in posteriors):
        message = (
            "The sampler's chains settled on different terms, so the probabilities are rough. "
            "Take more draws, or a library with fewer terms that look alike."
        )
        caveats.append(Caveat("chains_disagree", message))
    time, shown = formulated.points["t"], min(formulated.lengths[0], _KEPT_SAMPLES)
    spread = np.linspace(0, len(time) - 1, min(len(time), _KEPT_SAMPLES)).astype(int)
    changed = float(pooled.draws[:, :count].any(axis=1).mean())
    around = Surroundings((), (), Colour.none(len(model.equations)), False)
    if formulated.surroundings:
        around = formulated.surroundings(pooled.draws[:, count:], pooled.values[count:])
    diffusion = {name: float(np.sqrt(max(rate, 0.0))) for name, rate in rates.items()}
    unknown_draws = np.tile(formulated.unknowns, (KEPT_DRAWS, 1))
    if task.inner and formulated.unknown_draws:
        of_elements = [unknown.name in task.inner for unknown in task.unknowns]
        unknown_draws = np.where(
            of_elements, formulated.unknown_draws(pooled.thinned), unknown_draws
        )
    found = Findings(
        nominal=model,
        method=method,
        terms=tuple(task.terms),
        unknowns=tuple(task.unknowns),
        changed=changed,
        verdict="undecided",
        advice="",
        selected=pooled.selected[:count],
        pip=(pooled.draws[:, :count] != 0).mean(axis=0),
        summary=_summary(pooled)[:, :count],
        draws=pooled.thinned[:, :count],
        unknown_values=formulated.unknowns,
        unknown_draws=unknown_draws,
        gram=gram,
        moment=moment,
        rungs=rungs,
        rung_scores=np.array([explained, errors]).T,
        diffusion_terms=diffusion_terms,
        diffusion_values=diffusion_values[used],
        diffusion_draws=diffusion_draws[:, used],
        diffusion=diffusion,
        sensor_noise=formulated.sensor_noise,
        flaws=tuple(cast(Flaw, formulated.others[k]) for k in flaws),
        flaw_values=pooled.values[count:][flaws],
        measurement=around.faults,
        loads=(*white_loads(diffusion), *around.loads),
        colour=around.colour,
        feedback=around.feedback,
        input_noise=formulated.input_noise,
        input_shape=formulated.input_shape,
        longest_step=formulated.longest_step,
        sample_step=float(np.median(np.diff(task.observations.series[0].time))),
        sample_count=sum(map(len, task.observations.series)),
        ranges={name: [float(v.min()), float(v.max())] for name, v in formulated.points.items()},
        points={name: values[spread] for name, values in formulated.points.items()},
        fit_time=time[:shown],
        fit={name: rows[:, :shown] for name, rows in formulated.fit.items()},
        final_state=np.asarray(formulated.final.mean),
        final_covariance=np.asarray(formulated.final.covariance),
        caveats=tuple(caveats),
        added=task.added,
        sticking=task.sticking,
    )
    nominal_error = math.nan
    if errors and not around.feedback:  # an unstable plant does not run free
        nominal_error = formulated.free_run(np.append(np.zeros(count), pooled.values[count:]))
    evidence = Evidence(
        nominal_error,
        formulated.one_frequency,
        confusion(pooled, names, count),
        formulated.wanders,
        formulated.leftover,
    )
    verdict, advice = verdict_of(found, evidence)
    return dataclasses.replace(found, verdict=verdict, advice=advice), pooled


def _summary(pooled: Pooled) -> Float[np.ndarray, "4 column"]:
    """From the draws that hold a term; for a term seldom drawn, from adding it to the selected."""
    gram, moment = pooled.given(np.flatnonzero(pooled.selected))
    precision = np.diag(gram)
    precision = np.where(precision > 1e-13 * np.diag(pooled.gram), precision, np.nan)
    mean, sd = moment / precision, 1 / np.sqrt(precision)
    summary = np.array([mean, sd, mean - Z95 * sd, mean + Z95 * sd])
    for column in np.flatnonzero(((pooled.draws != 0).sum(axis=0) >= _FEW_DRAWS) | pooled.selected):
        present = pooled.draws[pooled.draws[:, column] != 0, column]
        centre = pooled.values[column] if pooled.selected[column] else present.mean()
        lower, upper = np.quantile(present, [0.025, 0.975])
        # Not the plain deviation, which a rare draw with a look-alike term would swell.
        summary[:, column] = centre, (upper - lower) / (2 * Z95), lower, upper
    return summary


def _ladder(
    task: Task, full: np.ndarray, gram: np.ndarray, moment: np.ndarray
) -> tuple[Float[np.ndarray, "rung term"], list[float]]:
    size = int(np.count_nonzero(full))
    if size < 2:
        return np.tile(full, (size, 1)), [1.0] * size
    whole = 2 * full @ moment - full @ gram @ full

    def merit(explained: np.ndarray) -> np.ndarray:
        return -_RUNG_SHARPNESS * np.log(np.maximum(whole - explained, 0.0) + 2 * _RUNG_SHARPNESS)

    problem = RegressionProblem(gram, moment, np.asarray(whole), np.asarray(1.0))
    # Without its mass an equation needs no other term, which is no short story of the change.
    masses = np.array([term.mass for term in task.terms])
    usable = (np.diag(gram) > 0) & ((masses == 0) | (full != 0))
    given = dataclasses.replace(Constraints.of(task.terms, usable), largest=size - 1)
    best = best_of_each_size(problem, given, merit, start=full != 0)
    massive = (best.coefficients * masses >= np.minimum(full * masses, 0) - masses**2 / 2).all(
        axis=1
    )
    short = [n for n in range(1, size) if best.active[n].sum() == n and massive[n]]
    shares = np.clip(best.explained[short] / whole, 0, 1)
    return np.vstack([best.coefficients[short], full]), [*shares.tolist(), 1.0]
