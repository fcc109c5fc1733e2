"""From a settled spectral fit and the sampler's draws to the findings of a twin."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._errors import Caveat
from .._findings import Z95, Findings
from .._formulations.spectral import Settled, SpectralTask
from .._surroundings import Colour
from . import estimates
from .equations import motion, terms_of
from .summary import assessment_of
from .verdict import judged

_REACH = 4.0  # root mean squares, about the largest value of a long random record
_STEP = 0.5  # radians of the fastest mode in one step of a simulation


def assemble(
    task: SpectralTask,
    fit: Settled,
    draws: Float[np.ndarray, "draw column"],
    caveats: list[Caveat],
    seed: int,
) -> Findings:
    count = len(fit.stage.changes.names)
    changed, covariance = (
        float(draws[:, :count].any(axis=1).mean()),
        estimates.modal_covariance(fit),
    )
    assessment = assessment_of(task, fit, draws, covariance)
    verdict, advice, doubts, has_sizes = judged(task, fit, assessment, changed)
    if not has_sizes:
        assessment = dataclasses.replace(
            assessment, selected=np.zeros_like(assessment.selected), parameters={}, groups=[]
        )
    model, series, last = task.model, task.recordings[-1].series, fit.stage.setting.visits[-1]
    terms, values, term_draws, fastest = terms_of(task, fit, seed)
    spread, sizes = term_draws.std(axis=0), motion(task, fit)
    ranges = {
        n: [-_REACH * size, _REACH * size]
        for n, size in zip(model.states, sizes.tolist(), strict=True)
    }
    measured = zip(["t", *model.inputs], [series.time, *series.inputs.T], strict=True)
    ranges |= {name: [float(samples.min()), float(samples.max())] for name, samples in measured}
    titles = task.sensors.channels if task.structure.points else task.sensors.names
    return Findings(
        nominal=model,
        method="spectral",
        terms=terms,
        unknowns=(),
        changed=changed,
        verdict=verdict,
        advice=advice,
        selected=np.ones(len(terms), bool),
        pip=np.ones(len(terms)),
        summary=np.array([values, spread, values - Z95 * spread, values + Z95 * spread]),
        draws=term_draws,
        unknown_values=np.zeros(0),
        unknown_draws=np.zeros((len(term_draws), 0)),
        gram=np.diag(spread**-2.0),
        moment=values / spread**2,
        rungs=np.zeros((0, len(terms))),
        rung_scores=np.zeros((0, 2)),
        diffusion_terms=(),
        diffusion_values=np.zeros(0),
        diffusion_draws=np.zeros((len(term_draws), 0)),
        diffusion=dict.fromkeys(model.equations, 0.0),
        sensor_noise=dict(zip(titles, estimates.noise(fit).tolist(), strict=True)),
        flaws=(),
        flaw_values=np.zeros(0),
        measurement=tuple(estimates.faults(task, fit, covariance)),
        loads=(),
        colour=Colour.none(len(model.equations)),
        feedback=False,
        input_noise={},
        input_shape="cubic",
        longest_step=_STEP / fastest,
        sample_step=last.lines.step,
        sample_count=sum(len(each.series) for each in task.recordings if not each.is_baseline),
        ranges=ranges,
        points={name: np.array(ends) for name, ends in ranges.items()},
        fit_time=np.zeros(0),
        fit={},
        final_state=np.zeros(len(sizes)),
        final_covariance=np.diag(sizes**2),
        caveats=(*caveats, *doubts),
        as_built=estimates.as_built(task, fit) if fit.stage.setting.has_baseline else None,
        assessment=assessment,
    )
