"""Survey the record, check the result, and hand over the last regression."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ..._errors import Caveat, InputError
from ..._kalman.arrays import Belief
from ..._kalman.passes import Filter
from ..._measurement.listing import listed
from ..._subsets import Constraints, projected
from ..._surroundings import Colour, Surroundings
from ..._system import plausible_diffusion
from ..._terms import affine_form
from ..common import Formulated, Part
from ..screening import fault_caveats
from ..task import Task
from ..whiteness import colour_gain, whiteness_caveats
from .adequacy import adequacy_caveats, probes_of
from .fit import Fit
from .likelihood import exact_likelihood
from .moves import term_faults
from .setting import SHAPE_NAMES
from .survey import surveyed

_BLIND = 0.01  # the share of a linear term's evidence that a free gain and delay leave


def formulate(task: Task) -> Formulated:
    fit = surveyed(task)
    if not fit.followed:
        raise InputError(
            "The filter cannot follow the record with the nominal model: its states overflow. "
            "Check the units of time and of the columns against the model's, and its signs."
        )
    task = fit.own
    setting, state, wide, corrections = fit.setting, fit.state, fit.task, fit.chain.columns
    selection, layout, sensors = state.selection, task.layout, list(task.observations.sensors)
    fitted, noise = selection.fitted, selection.fitted.space.noise
    everything = dict(zip(wide.layout.variables, fitted.points.T, strict=True))
    points = {name: everything[name] for name in layout.variables}
    values = np.where(fitted.gathered("seen"), fitted.gathered("values"), np.nan)
    layers = np.array([values, values - fitted.gathered("innovation"), selection.innovations])
    rows = dict(zip(sensors, layers.transpose(2, 0, 1), strict=True))
    task.progress("checking the fit")
    lacking = adequacy_caveats(wide, setting, selection, list(probes_of(task, points)))
    caveats = [
        *fault_caveats(task.terms, term_faults(setting, fitted)[: len(task.terms)]),
        *whiteness_caveats({name: own[2] for name, own in rows.items()}, selection.variance),
        *lacking,
    ]
    if stories := ", or from ".join(dict.fromkeys(fit.doubts)):
        message = (
            f"The record hardly tells what is shown from {stories}. Record larger or more varied "
            "motion, or forbid the one that you can rule out."
        )
        caveats.append(Caveat("rival_terms", message))
    if task.scope == "numbers":
        message = (
            "Only the model's own numbers were fitted: a patchwork of other terms fitted each next "
            "sample better, but predicted worse. The machine has more to it than is shown."
        )
        caveats = [c for c in caveats if c not in lacking] + [Caveat("library_incomplete", message)]
    if not state.steady:
        message = (
            f"The filter had not settled after {state.count} rounds, so terms and intervals may "
            "be wrong. Bring the nominal model closer, add a sensor, or use a smaller library."
        )
        caveats.append(Caveat("no_convergence", message))
    diffusion = noise.diffusion.copy()
    diffusion[:, 0] += noise.felt
    diffusion[len(layout.coordinates) :] = 0
    arrived, size = selection.moved(selection.change, 1.0, setting.priors), len(layout.states)
    decay = -np.median(fitted.rates.real.max(axis=1))
    others = [*wide.candidates[len(task.terms) :], *corrections]
    columns = np.arange(len(task.terms) + len(others))
    sensor_noise = dict(zip(sensors, np.sqrt(noise.sensor).tolist(), strict=True))
    of_hidden = fitted.space.coefficients[len(task.terms) : len(wide.terms)]
    for fault in _coloured(fit, of_hidden).faults:
        sensor_noise[fault.name] = math.hypot(sensor_noise[fault.name], fault.mean)
    flawlike = setting.gains | np.pad([term.is_shift for term in task.terms], (0, len(others)))
    return Formulated(
        parts=[Part(selection.tempered, _sampled(fit), columns, flawlike)],
        points=points,
        lengths=list(fitted.lengths),
        input_shape=SHAPE_NAMES[state.shape],
        longest_step=float(fitted.space.longest_step),
        caveats=caveats,
        free_run=_free_run(fit),
        fit=rows,
        final=Belief(fitted.final.mean[:size], fitted.final.covariance[:size, :size]),
        others=others,
        sensor_noise=sensor_noise,
        input_noise=dict(zip(layout.inputs, np.sqrt(noise.input).tolist(), strict=True)),
        diffusion_terms=list(itertools.compress(plausible_diffusion(wide.layout), diffusion.flat)),
        diffusion=diffusion[diffusion > 0],
        unknowns=arrived.space.unknowns,
        likelihood=functools.partial(exact_likelihood, wide, setting, selection),
        surroundings=functools.partial(_surroundings, fit),
        wanders=bool(diffusion.any() and decay * setting.step * max(fitted.lengths) < 1),
        task=task,
        unknown_draws=functools.partial(_unknown_draws, fit),
        leftover=colour_gain(selection.innovations) / float(selection.variance),
        one_frequency=_one_frequency(task, fit),
    )


def _sampled(fit: Fit) -> Constraints:
    """With the proven elements held in.

    In the regression an inner size's slope stays when its element goes, and would stand in for it.
    """
    selection, terms = fit.state.selection, fit.task.terms
    given, active = selection.constraints, selection.best.active
    proven = np.pad([term in fit.proven for term in terms], (0, len(active) - len(terms)))
    # The other form of an element is a sum of it and a linear term.
    return dataclasses.replace(given, forced=given.forced | proven).only(~proven | active)


def _free_run(fit: Fit) -> Callable[[np.ndarray], float]:
    """The initial states are those of the best terms, with the given offsets and other flaws."""
    selection = fit.state.selection

    @functools.lru_cache(1)
    def moved(*target: float) -> Filter:
        """Kept, and free of the sum's rounding, so that the data are corrected once for all."""
        near = selection.moved(target - selection.fitted.coefficients, 1.0, fit.setting.priors)
        return near.replace(coefficients=np.array(target))

    def error(values: np.ndarray) -> float:
        target = np.where(selection.constraints.physical, selection.best.coefficients, values)
        return moved(*target).free_run_error(values)

    return error


def _unknown_draws(fit: Fit, draws: np.ndarray) -> np.ndarray:
    """For these draws of all columns, from the linearised posterior."""
    selection, priors = fit.state.selection, fit.setting.priors
    values, (weights, covariance) = selection.fitted.space.unknowns, selection.nuisance
    own = slice(len(values))
    means = values + weights[own, 0] - (draws - selection.fitted.coefficients) @ weights[own, 1:].T
    root = np.linalg.cholesky(selection.variance * covariance[own, own])
    errors = np.random.default_rng(0).normal(size=means.shape) @ root.T
    return np.clip(means + errors, priors.lower, priors.upper)


def _surroundings(fit: Fit, draws: np.ndarray, values: np.ndarray) -> Surroundings:
    hidden, flaws = fit.hidden, fit.task.flaws
    first = len(hidden.first_values) if hidden else 0
    faults, loads = listed(flaws, fit.offers, fit.chain, draws[:, first:], values[first:])
    coloured = _coloured(fit, values[:first])
    return coloured._replace(
        faults=(*faults, *coloured.faults), loads=(*coloured.loads, *loads), feedback=fit.feedback
    )


def _coloured(fit: Fit, values: np.ndarray) -> Surroundings:
    """What the hidden states stand for, with these values of their terms."""
    if fit.hidden is None:
        return Surroundings((), (), Colour.none(len(fit.own.model.equations)), False)
    return fit.hidden.found(values, fit.state.selection.fitted, float(special.expit(fit.lead)))


def _one_frequency(task: Task, fit: Fit) -> bool:
    """Whether the inputs are one sine, and nothing else shows the linear terms."""
    spectra = [spectrum for segment in fit.chain.segments for spectrum in segment.spectra]
    if not spectra or any(spectrum.sines != 1 for spectrum in spectra):
        return False
    gram, allowed = fit.state.selection.gram[1:, 1:], fit.state.selection.constraints.allowed
    columns = [*fit.task.candidates, *fit.chain.columns]
    usable = allowed & (np.diag(gram) > 0)
    free = [getattr(column, "kind", "") in ("gain", "delay") for column in columns]
    states = set(task.layout.states)
    linear = [
        index
        for index, term in enumerate(task.terms)
        if usable[index] and affine_form(term.expression)
        if states & {variable.name for variable in term.expression.free_symbols}
    ]
    gram = np.where(np.outer(usable, usable), gram, 0.0)
    left = projected(gram, gram[0], np.flatnonzero(usable & free))[0]
    return bool(linear) and bool((np.diag(left) < _BLIND * np.diag(gram))[linear].all())
