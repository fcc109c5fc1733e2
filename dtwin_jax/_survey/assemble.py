"""From a settled spectral fit and the sampler's draws to the findings of a twin."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._errors import Caveat
from .._findings import Z95, Findings
from .._findings.pooled import point_estimate
from .._findings.survey import Survey
from .._formulations.spectral import SLAB, Settled, SpectralTask
from .._formulations.spectral.changes import ALL_STIFFNESS
from .._formulations.spectral.task import kept_records
from .._surroundings import Colour
from . import estimates, parts
from .equations import motion, terms_of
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
    survey = _survey(task, fit, draws, covariance)
    verdict, advice, doubts, has_sizes = judged(task, fit, survey, changed)
    if not has_sizes:
        survey = dataclasses.replace(
            survey, selected=np.zeros_like(survey.selected), parameters={}, groups=[]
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
        survey=survey,
    )


def _survey(
    task: SpectralTask,
    fit: Settled,
    draws: Float[np.ndarray, "draw column"],
    covariance: np.ndarray,
) -> Survey:
    changes, own, values = fit.stage.changes, task.structure.parts, point_estimate(draws)
    count, held = len(changes.names), values != 0
    selected, (sizes, sd) = held[:count], SLAB * parts.sizes(fit.part, draws, values)[:, :count]
    limits = SLAB * parts.detectable(fit.part, held)[:count]
    mean, slope = np.where(changes.relative, [np.expm1(sizes), np.exp(sizes)], [sizes, sizes**0])
    # The likelihood of the shares, linearised where the selected ones are.
    gram, moment = parts.alone(fit.part, held & (np.arange(len(held)) >= count))
    gram, moment, scale = gram[:count, :count] / SLAB**2, moment[:count] / SLAB, slope**selected
    moment = (moment - gram @ (selected * (sizes - mean / slope))) / scale
    members = [np.flatnonzero(column).tolist() for column in changes.growth.T]
    built, level = estimates.built_values(task, fit)[0], fit.stage.setting.level
    units = np.array(
        [value if p.nominal else level * p.unit for p, value in zip(own, built, strict=True)]
    )
    families = [
        built[each].mean() if own[each[0]].family == name else 1.0
        for name, each in zip(changes.names[len(own) :], members[len(own) :], strict=True)
    ]
    updated = built + units * changes.compounded(sizes * selected)[0]
    unit = np.concatenate([units, families])
    nominal, moved = unit * changes.relative, np.flatnonzero(selected).tolist()
    # Where a family has changed, but unevenly, each of its parts is listed with its whole change.
    spread = [k for k in moved if k >= len(own) and selected[members[k]].any()]
    for family in (k for k in moved[:] if k in spread or changes.names[k] == ALL_STIFFNESS):
        moved = [*(k for k in moved if k != family and k not in members[family]), *members[family]]
    frequency, measured, fitted = estimates.spectra(fit)
    return Survey(
        names=list(changes.names),
        members=members,
        spans=[None if p.span is None else list(p.span) for p in own] + [None] * len(families),
        terms=[part.term for part in own] + [""] * len(families),
        nominal=nominal,
        unit=unit,
        selected=selected,
        pip=(draws[:, :count] != 0).mean(axis=0),
        mean=mean,
        sd=slope * sd,
        detectable=np.where(changes.relative, -np.expm1(-limits), limits),
        cost=fit.part.constraints.cost[:count],
        gram=gram / np.outer(scale, scale),
        moment=moment,
        parameters=parts.parameters(
            changes, moved, nominal, unit, SLAB * draws[:, :count], sizes * selected
        ),
        groups=[] if spread else parts.groups(fit.part, draws, held, count),
        values={part.name: value for part, value in zip(own, updated.tolist(), strict=True)},
        modes=estimates.modes(task, fit, covariance),
        tones=list(fit.stage.setting.visits[-1].tones),
        records=[] if fit.stage.setting.has_baseline else kept_records(task),
        weather=estimates.weather(fit),
        dispersion=fit.misfit.dispersion,
        channels=list(task.sensors.channels),
        frequency=frequency,
        measured=measured,
        fitted=fitted,
    )
