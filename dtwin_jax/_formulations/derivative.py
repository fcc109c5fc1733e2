"""The `derivative` formulation: regress the highest derivatives, less the nominal model."""

from collections.abc import Mapping

import numpy as np
from scipy import interpolate

from .._errors import InputError
from .._inputs import InputSpectrum
from .._model import Model, layout_of
from .._observations import Series
from . import direct
from .common import Formulated
from .screening import screen
from .task import Task

_DEGREE = 7
_EDGE = 4  # samples at each end whose differentiated values are too poor to regress on


def formulate(task: Task) -> Formulated:
    model, layout, all_series = task.model, task.layout, task.observations.series
    measured = direct.direct_columns(task, "derivative")
    differenced = any(name not in record for record in measured for name in layout.highest)
    shapes = [task.input_shape] if task.input_shape else _plausible_shapes(all_series, differenced)
    results = []
    for shape in shapes:
        records, points, highest = rows_of(task, shape)
        usable, caveats = screen(task.terms, points)
        inertia = direct.inertia_of(task, points, highest)
        parts, residuals = direct.drift_parts(task, usable, points, inertia)
        misfit = np.log(np.mean(residuals**2, axis=0) + 1e-300).sum()
        results.append((misfit, shape, records, points, caveats, inertia, parts, residuals))
    _, shape, records, points, caveats, inertia, parts, residuals = min(results, key=lambda r: r[0])
    fit = direct.fit_of(task, inertia, residuals)
    caveats += direct.noise_caveats(measured, list(model.equations))
    if not differenced:  # differentiating colours any error, harmlessly
        caveats += direct.colour_caveats(fit, 1e-4)
    raw = [{**r, **{u: r[f"{u} as sampled"] for u in model.inputs}} for r in records]
    steps, lengths = np.diff(all_series[0].time), [len(record["t"]) for record in records]
    following = direct.following(task, raw, points, shape, steps)
    return Formulated(parts, points, lengths, caveats, fit, *following)


def rows_of(task: Task, shape: str) -> tuple[list[direct.Points], direct.Points, np.ndarray]:
    """Each record completed, and the variables and the highest derivatives of all of them."""
    pairs = zip(task.observations.series, direct.direct_columns(task, "derivative"), strict=True)
    records = [_completed(task.model, series, measured, shape) for series, measured in pairs]
    rows, layout = direct.joined(records), task.layout
    highest = np.stack([rows[name] for name in layout.highest], axis=1)
    return records, {name: rows[name] for name in layout.variables}, highest


def _plausible_shapes(all_series: tuple[Series, ...], differenced: bool) -> list[str]:
    spectra = [InputSpectrum.of(samples) for samples in all_series[0].inputs.T]
    if differenced and spectra:
        return ["held", "smooth"]
    # Measured derivatives say nothing of what happens between samples.
    return ["held" if all(s.level < 4 * s.floor for s in spectra) else "smooth"]


def _completed(
    model: Model, series: Series, measured: Mapping[str, np.ndarray], shape: str
) -> direct.Points:
    """Time, states, inputs and highest derivatives, differentiating for those not measured."""
    time = series.time
    step = float(np.median(np.diff(time)))
    elapsed = (time - time[0]) / step

    def differentiated(samples: np.ndarray, times: int) -> np.ndarray:
        spline = interpolate.make_interp_spline(elapsed, samples, k=_DEGREE)
        return spline(elapsed, times) / step**times

    columns, depth = {"t": time, **measured}, 0
    for name, chain in layout_of(model).chains.items():
        if name not in measured:
            raise InputError(
                f"{series.source} has no column for {name}, and the derivative method can only "
                "differentiate what is measured. Add the column, or use the filter method."
            )
        source = 0
        for order, derivative in enumerate(chain):
            if derivative in measured:
                source = order
            else:
                columns[derivative] = differentiated(columns[chain[source]], order - source)
        depth = max(depth, len(chain) - 1 - source)
    for name, samples in zip(model.inputs, series.inputs.T, strict=True):
        columns[name] = columns[f"{name} as sampled"] = samples
        if depth and shape in ("held", "linear"):
            # The differentiator blurs a jump or a kink in the input; blur the input alike.
            mean = samples.mean()
            pieces = [np.diff(samples) / np.diff(time) * (shape == "linear"), samples[:-1] - mean]
            integral = interpolate.PPoly(np.array(pieces), time).antiderivative(depth)
            columns[name] = differentiated(integral(time), depth) + mean
    edge = _EDGE * (len(columns) > 1 + len(measured) + 2 * len(model.inputs))
    return {name: values[edge : len(time) - edge] for name, values in columns.items()}
