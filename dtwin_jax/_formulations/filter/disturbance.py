"""Where the noise levels start, and which terms the diffusion keeps."""

import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import sympy

from ..._kalman.arrays import diffusion_features
from ..._kalman.guess import Guess
from ..._kalman.noise import Levels, Limits, fit_noise, misfit_and_gradient, noise_of
from ..._kalman.passes import Filter
from ..._kalman.segments import Segment
from ..._model import Model, layout_of
from ..._terms import DiffusionTerm, symbol
from ..task import Task

_CLEANEST = 1e-5  # sensor noise as a share of the signal, below which rounding would be fitted
_NEGLIGIBLE = 2.5  # loss of log-likelihood for which a diffusion term is let go


def first_levels(
    task: Task, segments: Sequence[Segment], rough: Guess
) -> tuple[Levels, Levels, Limits]:
    """The levels, which of them are free, and their limits.

    The unmeasured force starts as large as the forces at work, so the filter follows the sensors
    however wrong the model is; with an accelerometer, it then integrates the measurement.
    """
    model, sensors = task.model, task.observations.sensors
    sensor, sensor_free = _given(task.sensor_noise, list(sensors), rough.sensor_noise)
    spectra = np.array([[(s.floor, s.level) for s in segment.spectra] for segment in segments])
    spectra = spectra.reshape(len(segments), len(model.inputs), 2)
    floor, level = spectra[:, :, 0].min(axis=0), np.median(spectra[:, :, 1], axis=0)
    on_input, input_free = _given(task.input_noise, model.inputs, np.sqrt(floor))
    sensor_floor = (_CLEANEST * rough.sensor_size) ** 2
    force = np.log(0.1 * rough.force_size**2 / rough.frequency)
    measured = {variable.name for each in sensors.values() for variable in each.free_symbols}
    felt = np.array([name in measured for name in layout_of(model).highest])
    diffusion = np.full((len(force), 1 + 2 * len(model.states)), -np.inf)
    diffusion[:, 0] = force - 8 * felt
    levels = Levels(
        np.log(np.maximum(sensor**2, sensor_floor)),
        np.where(input_free, np.where(level < 4 * floor, -4.0, 1.0), np.inf),
        np.where(felt, force - 2, -np.inf),
        diffusion,
    )
    free = Levels(
        sensor_free, input_free, np.ones(len(force), bool), np.ones(diffusion.shape, bool)
    )
    return levels, free, Limits(sensor_floor, np.minimum(on_input**2, floor), level)


def _given(
    given: Mapping[str, float], names: Sequence[str], guesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values = [given.get(name, guess) for name, guess in zip(names, guesses, strict=True)]
    return np.array(values, float), np.array([name not in given for name in names], bool)


def with_given_diffusion(task: Task, levels: Levels, free: Levels) -> tuple[Levels, Levels]:
    """The user's diffusion comes in last: until the terms are right, the filter needs more."""
    levels, free = jax.tree.map(np.array, (levels, free))
    for row, name in enumerate(task.model.equations):
        if name in task.diffusion:
            free.diffusion[row] = free.felt[row] = False
            # It goes to whichever of the two kinds of force the data favoured.
            felt = levels.felt[row] > levels.diffusion[row, 0]
            level = 2 * math.log(task.diffusion[name]) if task.diffusion[name] else -np.inf
            levels.felt[row], levels.diffusion[row, 0] = (
                (level, -np.inf) if felt else (-np.inf, level)
            )
    return levels, free


def sparse_diffusion(
    fitted: Filter, levels: Levels, free: Levels, limits: Limits, variance: float
) -> Levels:
    """Add the state-dependent terms that pay for themselves, and drop those that do not."""
    features = np.asarray(_features(fitted.states))
    means, spreads = features.mean(axis=0) + 1e-300, features.std(axis=0) + 1e-300
    toll = variance * (0.5 * math.log(len(features)) + math.log(levels.diffusion.size) + 2)
    best = fit_noise(fitted, levels, free, limits)
    for _ in range(2 * len(levels.felt)):
        weights = np.exp(best.levels.diffusion)
        slope = misfit_and_gradient(fitted, noise_of(best.levels, limits))[1].diffusion
        typical = (weights @ means)[:, None]
        promise = (
            -(slope - slope[:, :1] * means) * typical / spreads * (weights == 0) * free.diffusion
        )
        trials = []
        for flat in np.argsort(-promise, axis=None)[:3]:
            row, column = np.unravel_index(flat, promise.shape)
            if promise[row, column] > 4:
                trial = best.levels.diffusion.copy()
                trial[row] -= math.log(2)
                trial[row, column] = math.log(typical[row, 0] / means[column] / 2)
                trials.append(
                    fit_noise(fitted, best.levels._replace(diffusion=trial), free, limits)
                )
        winner = min(trials, key=lambda each: each.misfit, default=best)
        if not winner.misfit < best.misfit - toll:
            break
        best = winner

    def without(levels: Levels, dropped: np.ndarray) -> Levels:
        table = np.where(dropped, -np.inf, np.column_stack([levels.felt, levels.diffusion]))
        return levels._replace(felt=table[:, 0], diffusion=table[:, 1:])

    present = np.isfinite(np.column_stack([best.levels.felt, best.levels.diffusion]))
    present &= np.column_stack([free.felt, free.diffusion])
    none = fit_noise(fitted, without(best.levels, present), free, limits)
    if none.misfit < best.misfit + variance * (_NEGLIGIBLE + 0.5 * (present.sum() - 1)):
        return none.levels
    levels, misfit = best.levels, best.misfit
    for place in np.flatnonzero(present) if present.sum() > 1 else ():
        trial = without(levels, np.arange(present.size).reshape(present.shape) == place)
        loss = misfit_and_gradient(fitted, noise_of(trial, limits))[0]
        if loss < misfit + variance * _NEGLIGIBLE:
            levels, misfit = trial, loss
    return levels


_features = jax.jit(jax.vmap(diffusion_features))


def diffusion_of(model: Model, levels: Levels) -> tuple[list[DiffusionTerm], np.ndarray]:
    """The fitted diffusion as terms and coefficients."""
    states = [symbol(name) for name in model.states]
    expressions = [sympy.S.One, *(z**2 for z in states), *map(sympy.Abs, states)]
    weights = np.exp(levels.diffusion)
    weights[:, 0] += np.exp(levels.felt)
    names = list(model.equations)
    terms = [DiffusionTerm(names[r], names[r], expressions[c]) for r, c in np.argwhere(weights > 0)]
    return terms, weights[weights > 0]
