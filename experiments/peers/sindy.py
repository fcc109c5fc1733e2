"""PySINDy's three methods, each with its best settings in hindsight."""

import functools
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pysindy as ps

from dtwin_jax.examples import Example

from .algebra import Terms, evaluate, forces, rate_of
from .cases import Case
from .runs import Results, timed

WINDOWS = (7, 11, 21, 31, 45, 65, 101)  # samples
SUPPORTS = (20, 40, 60, 90, 140, 200, 300)  # samples
RIDGES = (1e-8, 1e-4, 1e-3, 1e-2, 0.05)
THRESHOLDS = np.geomspace(1e-3, 1, 31)  # of a term's norm over the target's
TEST_FUNCTIONS = 300
BAGS = 20

# From one record's channels, the terms, the step and a width: the terms' columns, the derivatives.
Form = Callable[[Mapping[str, np.ndarray], Sequence[str], float, int], tuple[np.ndarray, ...]]
Regression = tuple[np.ndarray, np.ndarray]


class Setting(NamedTuple):
    width: int
    ridge: float
    threshold: float


def runs(case: Case, examples: Sequence[Example]) -> Results:
    smoothed = _tuned(case, examples, _smoothed, WINDOWS, bagged=False)
    weak = _tuned(case, examples, _weak, SUPPORTS, bagged=False)
    widths = sorted({setting.width for tuning in weak for setting in tuning.values()})
    methods = {
        "PySINDy STLSQ": (_smoothed, smoothed, False),
        "PySINDy weak": (_weak, weak, False),
        "PySINDy ensemble": (_weak, _tuned(case, examples, _weak, widths, bagged=True), True),
    }
    return {
        name: [[timed(_fit, case, e, form, tuning, bagged) for e in examples] for tuning in tunings]
        for name, (form, tunings, bagged) in methods.items()
    }


def _smoothed(
    channels: Mapping[str, np.ndarray], terms: Sequence[str], step: float, width: int
) -> tuple[np.ndarray, np.ndarray]:
    method = ps.SmoothedFiniteDifference(
        smoother_kws={"window_length": width, "polyorder": 5}, order=4, axis=0
    )
    rates = np.asarray(method(np.stack(list(channels.values()), axis=1), step))
    columns = evaluate(terms, dict(zip(channels, np.asarray(method.smoothed_x_).T, strict=True)))
    inner = slice(width // 4 + 1, -(width // 4 + 1))  # the smoother is poor at the ends
    return columns[inner], rates[inner]


def _weak(
    channels: Mapping[str, np.ndarray], terms: Sequence[str], step: float, width: int
) -> tuple[np.ndarray, np.ndarray]:
    values = np.stack(list(channels.values()), axis=1)
    integral, derivative = _test_functions(len(values), width)
    return integral @ evaluate(terms, channels), derivative @ values / step


@functools.cache
def _test_functions(samples: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The weak form's two linear maps as matrices, since PySINDy's own loops are slow to tune."""
    np.random.seed(0)  # PySINDy draws from NumPy's global generator
    library = ps.WeakPDELibrary(
        ps.IdentityLibrary(),
        spatiotemporal_grid=np.arange(float(samples)),
        K=TEST_FUNCTIONS,
        H_xt=width / 2,
    )
    identity = np.eye(samples)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "2 axes labeled")  # about PySINDy's own arrays
        return np.asarray(library.fit_transform(identity)), library.convert_u_dot_integral(identity)


def _regressions(case: Case, example: Example, form: Form, width: int) -> dict[str, Regression]:
    """Per equation, the library and the derivative less the nominal model."""
    model, known = example.nominal, forces(example.nominal)
    terms, blocks = [*case.library, *(term for _, term in known)], []
    for record in example.records:
        channels = {name: record[name] for name in model.states}
        for name in model.inputs:
            # A held input steps at each sample, where a central difference sees the mean.
            channels[name] = (record[name] + np.r_[record[name][0], record[name][:-1]]) / 2
        blocks.append(form(channels, terms, record.time[1] - record.time[0], width))
    columns, rates = map(np.concatenate, zip(*blocks, strict=True))
    design, nominal = np.split(columns, [len(case.library)], axis=1)
    return {
        equation: (
            design,
            rates[:, model.states.index(rate_of(model, equation))]
            - nominal
            @ np.array([value * (name == equation) for (name, _), value in known.items()]),
        )
        for equation in model.equations
    }


def _fit(
    case: Case, example: Example, form: Form, settings: Mapping[str, Setting], bagged: bool
) -> Terms:
    widths = {setting.width for setting in settings.values()}
    regressions = {width: _regressions(case, example, form, width) for width in widths}
    terms: Terms = {}
    for equation, (width, ridge, threshold) in settings.items():
        design, target = regressions[width][equation]
        optimizer = ps.STLSQ(threshold * np.linalg.norm(target), ridge, normalize_columns=True)
        if bagged:
            np.random.seed(0)
            optimizer = ps.EnsembleOptimizer(optimizer, bagging=True, n_models=BAGS)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparsity parameter is too big")
            values = optimizer.fit(design, target).coef_[0]
        terms |= {(equation, case.library[k]): float(values[k]) for k in np.flatnonzero(values)}
    return terms


def _tuned(
    case: Case, examples: Sequence[Example], form: Form, widths: Sequence[int], *, bagged: bool
) -> list[dict[str, Setting]]:
    """Per equation, the setting that is exact on most seeds, and the one with the smallest error
    of the coefficients. They differ, since heavy smoothing can find the terms and bias them."""
    equations = list(examples[0].nominal.equations)
    losses = np.zeros((len(equations), len(widths), len(RIDGES) * len(THRESHOLDS), 3))
    for example, (w, width) in itertools.product(examples, enumerate(widths)):
        regressions = _regressions(case, example, form, width)
        for e, equation in enumerate(equations):
            truth = np.array([example.change[equation].get(term, 0.0) for term in case.library])
            seen = np.array([(equation, term) not in case.unseen for term in case.library])
            regression = regressions[equation]
            values = _bagged_grid(*regression) if bagged else _grid(*regression)
            wrong = ((values != 0) != (truth != 0))[:, seen].sum(axis=1)
            true = seen & (truth != 0)
            error = np.abs(values[:, true] / truth[true] - 1).max(axis=1)
            losses[e, w] += np.stack([wrong > 0, wrong, error], axis=1)
    grid = list(itertools.starmap(Setting, itertools.product(widths, RIDGES, THRESHOLDS)))
    exact, accurate = {}, {}
    for equation, loss in zip(equations, losses, strict=True):
        misses, wrong, error = loss.reshape(-1, 3).T
        exact[equation] = grid[np.lexsort([error, wrong, misses])[0]]
        accurate[equation] = grid[np.argmin(error)]
    return [exact] if exact == accurate else [exact, accurate]


def _bagged_grid(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    rng = np.random.RandomState(0)  # the bags that `_fit` will draw
    bags = [rng.choice(len(target), len(target)) for _ in range(BAGS)]
    scale = np.linalg.norm(target)
    return np.median([_grid(design[rows], target[rows], scale) for rows in bags], axis=0)


def _grid(design: np.ndarray, target: np.ndarray, scale: float | None = None) -> np.ndarray:
    """STLSQ's coefficients for every ridge and threshold at once. This only picks the setting:
    what is scored is PySINDy's own fit."""
    norms = np.linalg.norm(design, axis=0)
    gram, moments = design.T @ design / np.outer(norms, norms), target @ design / norms
    ridges, thresholds = np.array(list(itertools.product(RIDGES, THRESHOLDS))).T
    thresholds = thresholds * (scale or np.linalg.norm(target))

    def solve(active: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        matrices = gram * (active[:, None] & active[..., None])
        matrices += ridge[:, None, None] * np.eye(len(gram))
        return np.linalg.solve(matrices, (moments * active)[..., None])[..., 0]

    active, moving = np.ones((len(ridges), len(gram)), bool), np.arange(len(ridges))
    while len(moving):
        kept = np.abs(solve(active[moving], ridges[moving])) >= thresholds[moving, None]
        changed = (kept != active[moving]).any(axis=1)
        active[moving] = kept
        moving = moving[changed]
    return solve(active, np.full(len(ridges), 1e-12)) / norms
