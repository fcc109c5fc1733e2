"""Run the rounds, check the result, and hand over the last regression."""

import functools
import itertools

import numpy as np

from ..._errors import Caveat, InputError
from ..._kalman.segments import segments_of
from ..._system import plausible_diffusion
from ..common import Formulated, Part
from ..screening import fault_caveats
from ..task import Task
from ..whiteness import whiteness_caveats
from .adequacy import adequacy_caveats
from .likelihood import exact_likelihood
from .moves import term_faults
from .rounds import run_rounds
from .setting import SHAPE_NAMES, prepared


def formulate(task: Task) -> Formulated:
    setting, first = prepared(task, segments_of(task.observations.series))
    state = run_rounds(setting, first)
    if not np.isfinite(state.fitted.misfit):
        raise InputError(
            "The filter cannot follow the record with the nominal model: its states overflow. "
            "Check the units of time and of the columns against the model's, and its signs."
        )
    selection, layout, sensors = state.selection, task.layout, list(task.observations.sensors)
    fitted, noise = selection.fitted, selection.fitted.space.noise
    points = dict(zip(layout.variables, fitted.points.T, strict=True))
    values = np.where(fitted.gathered("seen"), fitted.gathered("values"), np.nan)
    layers = np.array([values, values - fitted.gathered("innovation"), selection.innovations])
    fit = dict(zip(sensors, layers.transpose(2, 0, 1), strict=True))
    task.progress("checking the fit")
    caveats = [
        *fault_caveats(task.terms, term_faults(setting, fitted)),
        *whiteness_caveats({name: rows[2] for name, rows in fit.items()}, selection.variance),
        *adequacy_caveats(task, setting, selection, points),
    ]
    if not state.settled:
        message = (
            f"The filter had not settled after {state.count} rounds, so terms and intervals may "
            "be wrong. Bring the nominal model closer, add a sensor, or use a smaller library."
        )
        caveats.append(Caveat("no_convergence", message))
    diffusion = noise.diffusion.copy()
    diffusion[:, 0] += noise.felt
    arrived = selection.moved(selection.change, 1.0, setting.priors)
    return Formulated(
        parts=[Part(selection.tempered, selection.constraints, np.arange(len(task.candidates)))],
        points=points,
        lengths=list(fitted.lengths),
        input_shape=SHAPE_NAMES[state.shape],
        longest_step=float(fitted.space.longest_step),
        caveats=caveats,
        free_run=arrived.free_run_error,
        fit=fit,
        final=fitted.final,
        flaws=task.flaws,
        sensor_noise=dict(zip(sensors, np.sqrt(noise.sensor).tolist(), strict=True)),
        input_noise=dict(zip(layout.inputs, np.sqrt(noise.input).tolist(), strict=True)),
        diffusion_terms=list(itertools.compress(plausible_diffusion(layout), diffusion.flat)),
        diffusion=diffusion[diffusion > 0],
        unknowns=arrived.space.unknowns,
        likelihood=functools.partial(exact_likelihood, task, setting, selection),
    )
