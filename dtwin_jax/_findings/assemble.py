"""From a formulation's regressions and their posteriors to the findings of a twin."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._errors import Caveat
from .._formulations.common import Formulated, Part
from .._formulations.task import Task
from .._loops import namespace
from .._problem import RegressionProblem
from .._sampler import Posterior
from .._subsets import Constraints, best_of_each_size, labels, projected
from .._surroundings import Colour, white_loads
from .._terms import evaluate
from .findings import Z95, Findings
from .verdict import verdict_by_chance

KEPT_DRAWS = 2000
_KEPT_SAMPLES = 2000
_FEW_DRAWS = 40
# A rung takes a term that is e times less plausible only if that leaves 1/6 less unexplained.
_RUNG_SHARPNESS = 6.0


@dataclass(frozen=True)
class Pooled:
    """The posteriors of separate regressions, side by side."""

    draws: Float[np.ndarray, "draw column"]
    selected: Bool[np.ndarray, " column"]
    values: Float[np.ndarray, " column"]
    gram: Float[np.ndarray, "column column"]  # for errors of unit variance
    moment: Float[np.ndarray, " column"]
    cost: Float[np.ndarray, " column"]

    @classmethod
    def of(cls, parts: Sequence[Part], posteriors: Sequence[Posterior], size: int) -> "Pooled":
        count = posteriors[0].noise_variance.size
        draws, gram = np.zeros((count, size)), np.zeros((size, size))
        values, moment, cost = np.zeros((3, size))
        for part, posterior in zip(parts, posteriors, strict=True):
            own = posterior.coefficients.reshape(count, -1)
            draws[:, part.columns], values[part.columns] = own, point_estimate(own)
            allowed, variance = part.constraints.allowed, posterior.noise_variance.mean()
            usable = np.where(np.outer(allowed, allowed), part.problem.gram, 0.0)
            gram[np.ix_(part.columns, part.columns)] = usable / variance
            moment[part.columns] = np.where(allowed, part.problem.moment, 0.0) / variance
            cost[part.columns] = part.constraints.cost
        return cls(draws, values != 0, values, gram, moment, cost)

    @property
    def thinned(self) -> Float[np.ndarray, "kept column"]:
        return self.draws[np.linspace(0, len(self.draws) - 1, KEPT_DRAWS).astype(int)]

    def given(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gram matrix and moment with the columns `held` fitted and projected out."""
        return projected(self.gram, self.moment, held)[:2]


def point_estimate(draws: Float[Any, "draw column"]) -> Float[Any, " column"]:
    """The mean of the draws that hold exactly the terms with a probability above one half.

    Where rivals share the probability, no such model may be plausible; the most visited one is.
    """
    xp, included = namespace(draws), draws != 0
    usual = (included == (included.mean(axis=0, keepdims=True, dtype=float) > 0.5)).all(axis=1)
    models = (included * labels(np.arange(draws.shape[1]))[None]).sum(axis=1)
    ranked = xp.sort(models)
    visits = xp.searchsorted(ranked, models, "right") - xp.searchsorted(ranked, models)
    matches = xp.where(usual.sum() < visits.max() / 2, models == models[xp.argmax(visits)], usual)
    return (1.0 * matches) @ draws / matches.sum()


def assemble(
    task: Task, method: str, formulated: Formulated, posteriors: Sequence[Posterior]
) -> tuple[Findings, Pooled]:
    count, model, split = len(task.terms), task.model, len(formulated.parts)
    pooled = Pooled.of(formulated.parts, posteriors[:split], count + len(formulated.flaws))
    flaws = np.flatnonzero(pooled.selected[count:])
    gram, moment = pooled.given(count + flaws)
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

    names = [each.name for each in (*task.terms, *formulated.flaws)]
    caveats = [*task.observations.caveats, *formulated.caveats, *_rival_caveats(pooled, names)]
    if any(posterior.chains_disagree for posterior in posteriors):
        message = (
            "The sampler's chains settled on different terms, so the probabilities are rough. "
            "Take more draws, or a library with fewer terms that look alike."
        )
        caveats.append(Caveat("chains_disagree", message))
    time, shown = formulated.points["t"], min(formulated.lengths[0], _KEPT_SAMPLES)
    spread = np.linspace(0, len(time) - 1, min(len(time), _KEPT_SAMPLES)).astype(int)
    changed = float(pooled.draws[:, :count].any(axis=1).mean())
    codes = [caveat.code for caveat in caveats]
    verdict, advice = verdict_by_chance(changed, pooled.selected[:count].any(), codes)
    diffusion = {name: float(np.sqrt(max(rate, 0.0))) for name, rate in rates.items()}
    return Findings(
        nominal=model,
        method=method,
        terms=tuple(task.terms),
        unknowns=tuple(task.unknowns),
        changed=changed,
        verdict=verdict,
        advice=advice,
        selected=pooled.selected[:count],
        pip=(pooled.draws[:, :count] != 0).mean(axis=0),
        summary=_summary(pooled)[:, :count],
        draws=pooled.thinned[:, :count],
        unknown_values=formulated.unknowns,
        unknown_draws=np.tile(formulated.unknowns, (KEPT_DRAWS, 1)),
        gram=gram,
        moment=moment,
        rungs=rungs,
        rung_scores=np.array([explained, errors]).T,
        diffusion_terms=diffusion_terms,
        diffusion_values=diffusion_values[used],
        diffusion_draws=diffusion_draws[:, used],
        diffusion=diffusion,
        sensor_noise=formulated.sensor_noise,
        flaws=tuple(formulated.flaws[k] for k in flaws.tolist()),
        flaw_values=pooled.values[count + flaws],
        measurement=(),
        loads=tuple(white_loads(diffusion)),
        colour=Colour.none(len(model.equations)),
        feedback=False,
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
    ), pooled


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
    given = dataclasses.replace(Constraints.of(task.terms, np.diag(gram) > 0), largest=size - 1)
    best = best_of_each_size(problem, given, merit, start=full != 0)
    short = [n for n in range(1, size) if best.active[n].sum() == n]
    shares = np.clip(best.explained[short] / whole, 0, 1)
    return np.vstack([best.coefficients[short], full]), [*shares.tolist(), 1.0]


def _rival_caveats(pooled: Pooled, names: Sequence[str]) -> list[Caveat]:
    """Name what could stand in for a selected term: by the draws, or by a nearly equal fit."""
    included, caveats = pooled.draws != 0, []
    chosen = np.flatnonzero(pooled.selected)
    for column in chosen.tolist():
        gram, moment = pooled.given(chosen[chosen != column])
        precision = np.diag(gram)
        real = ~pooled.selected & (precision > 1e-10 * np.diag(pooled.gram))
        real[column] = precision[column] > 0
        gains = np.where(real, moment**2 / np.where(real, precision, 1.0), -np.inf)
        alike = gram[column] ** 2 > 0.5 * precision * precision[column]
        rivals = alike & (gains > gains[column] - 4) & (pooled.cost < pooled.cost[column] + 1.6)
        absent = ~included[:, column]
        if absent.mean() > 0.05:
            rivals |= included[absent].mean(axis=0) > 0.2 + included[~absent].mean(axis=0)
        rivals &= ~pooled.selected
        if rivals.any():
            others = [
                f"{names[k]} ({included[:, k].mean():.2f})" for k in np.flatnonzero(rivals).tolist()
            ]
            message = (
                f"The record hardly tells {names[column]} (probability {1 - absent.mean():.2f}) "
                f"from {' or '.join(others[:4])}. Record larger or more varied motion, or forbid "
                "the one that you can rule out."
            )
            caveats.append(Caveat("rival_terms", message))
    return caveats
