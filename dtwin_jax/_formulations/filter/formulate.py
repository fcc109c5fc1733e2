"""Run the rounds, check the result, and hand over the last regression."""

import functools

import numpy as np

from ..._errors import Caveat
from ..._problem import RegressionProblem
from ..common import Formulated, Part
from ..task import Task
from ..whiteness import whiteness_caveats
from .adequacy import adequacy_caveats
from .disturbance import diffusion_of
from .likelihood import exact_likelihood
from .rounds import Rounds


def formulate(task: Task) -> Formulated:
    rounds = Rounds(task)
    settled = rounds.run()
    selection, model, sensors = rounds.selection, task.model, list(task.observations.sensors)
    fitted, problem, variance = selection.fitted, selection.problem, selection.variance
    points = rounds.points(fitted)
    seen = fitted.gathered("seen")
    values = fitted.gathered("values")
    layers = (values, values - fitted.gathered("innovation"), selection.regression.innovations)
    fit = dict(
        zip(sensors, np.where(seen, np.array(layers), np.nan).transpose(2, 0, 1), strict=True)
    )
    task.progress("checking the fit")
    caveats = [
        *rounds.caveats,
        *whiteness_caveats({name: rows[2] for name, rows in fit.items()}, variance),
        *adequacy_caveats(task, selection, rounds.start_priors, points),
    ]
    if not settled:
        message = (
            f"The filter had not settled after {rounds.count} rounds, so terms and intervals may "
            "be wrong. Bring the nominal model closer, add a sensor, or use a smaller library."
        )
        caveats.append(Caveat("no_convergence", message))
    # Data cleaner than the noise floor must not make the sampler trust them more than that.
    energy = max(float(problem.energy), selection.best.explained + float(problem.count))
    tempered = RegressionProblem(
        problem.gram / variance,
        problem.moment / variance,
        np.asarray(selection.best.explained / variance + energy - selection.best.explained),
        problem.count,
    )
    columns = np.arange(len(problem.moment))
    terms, diffusion = diffusion_of(model, rounds.levels)
    arrived = selection.moved(selection.change, 1.0, rounds.unknowns)
    return Formulated(
        parts=[Part(tempered, selection.constraints, columns)],
        points=points,
        lengths=list(fitted.lengths),
        input_shape=rounds.shape,
        longest_step=rounds.longest_step,
        caveats=caveats,
        free_run=arrived.free_run_error,
        fit=fit,
        final=fitted.final,
        offsets=sensors,
        sensor_noise=dict(zip(sensors, np.sqrt(fitted.noise.sensor).tolist(), strict=True)),
        input_noise=dict(zip(model.inputs, np.sqrt(fitted.noise.input).tolist(), strict=True)),
        diffusion_terms=terms,
        diffusion=diffusion,
        unknowns=np.asarray(arrived.parameters.unknowns),
        likelihood=functools.partial(exact_likelihood, task, selection),
    )
