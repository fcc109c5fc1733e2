"""A fit and its draws as an assessment, with each change as a share of its part."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from .._findings.assessment import Assessment
from .._findings.pooled import point_estimate
from .._formulations.spectral import SLAB, Settled, SpectralTask
from .._formulations.spectral.changes import Changes
from .._formulations.spectral.task import kept_records
from .._model.variation import ALL_STIFFNESS
from . import estimates, parts


def assessment_of(
    task: SpectralTask,
    fit: Settled,
    draws: Float[np.ndarray, "draw column"],
    covariance: Float[np.ndarray, "modal modal"],
) -> Assessment:
    changes, own, setting = fit.stage.changes, task.structure.parts, fit.stage.setting
    values, count = point_estimate(draws), len(changes.names)
    held = values != 0  # with the sensors' drifts, which follow the changes
    selected, families = held[:count], count - len(own)
    sizes, sd = SLAB * parts.sizes(fit.part, draws, values)[:, :count]
    shares, slopes = changes.as_shares(sizes)
    limits = SLAB * parts.detectable(fit.part, held)[:count]
    gram, moment = _likelihood_of_shares(fit, held, sizes * selected)

    built = estimates.built_values(task, fit)[0]
    unit = _units(task, fit, built)
    nominal = unit * changes.relative
    updated = built + unit[: len(own)] * changes.compounded(sizes * selected)[0]
    # Where a family has changed unevenly, which of its parts stands out is a matter of convention.
    uneven = [
        k for k in range(len(own), count) if selected[k] and selected[changes.members[k]].any()
    ]
    listed = _listed(changes, selected, uneven)
    frequency, measured, fitted = estimates.spectra(fit)
    return Assessment(
        names=list(changes.names),
        members=changes.members,
        spans=[None if part.span is None else list(part.span) for part in own] + [None] * families,
        terms=[part.term for part in own] + [""] * families,
        nominal=nominal,
        unit=unit,
        selected=selected,
        pip=(draws[:, :count] != 0).mean(axis=0),
        mean=shares,
        sd=slopes * sd,
        detectable=-changes.as_shares(-limits)[0],
        cost=fit.part.constraints.cost[:count],
        gram=gram,
        moment=moment,
        parameters=parts.parameters(
            changes, listed, nominal, unit, SLAB * draws[:, :count], sizes * selected
        ),
        groups=[] if uneven else parts.groups(fit.part, draws, held, count),
        values={part.name: value for part, value in zip(own, updated.tolist(), strict=True)},
        modes=estimates.modes(task, fit, covariance),
        tones=list(setting.visits[-1].tones),
        records=[] if setting.has_baseline else kept_records(task),
        weather=estimates.weather(fit),
        dispersion=fit.misfit.dispersion,
        channels=list(task.sensors.channels),
        frequency=frequency,
        measured=measured,
        fitted=fitted,
    )


def _likelihood_of_shares(
    fit: Settled, held: Bool[np.ndarray, " column"], sizes: Float[np.ndarray, " change"]
) -> tuple[Float[np.ndarray, "change change"], Float[np.ndarray, " change"]]:
    """The Gram matrix and the moment, linearised at these sizes and without the drifts."""
    count, (shares, slopes) = len(sizes), fit.stage.changes.as_shares(sizes)
    gram, moment = parts.alone(fit.part, held & (np.arange(len(held)) >= count))
    gram, moment = gram[:count, :count] / SLAB**2, moment[:count] / SLAB
    return gram / np.outer(slopes, slopes), (moment - gram @ (sizes - shares / slopes)) / slopes


def _units(
    task: SpectralTask, fit: Settled, built: Float[np.ndarray, " part"]
) -> Float[np.ndarray, " change"]:
    """What each change is a share of."""
    changes, own, level = fit.stage.changes, task.structure.parts, fit.stage.setting.level
    units = [value if p.nominal else level * p.unit for p, value in zip(own, built, strict=True)]
    for name, members in zip(changes.names[len(own) :], changes.members[len(own) :], strict=True):
        units.append(1.0 if name == ALL_STIFFNESS else built[members].mean())
    return np.array(units)


def _listed(
    changes: Changes, selected: Bool[np.ndarray, " change"], uneven: Sequence[int]
) -> list[int]:
    """A family is listed by its parts if it changed unevenly, or is no parameter of the model."""
    listed = set()
    for change in np.flatnonzero(selected).tolist():
        by_parts = change in uneven or changes.names[change] == ALL_STIFFNESS
        listed.update(changes.members[change] if by_parts else [change])
    return sorted(listed)
