"""The probability of first passage, for a twin or a plain model."""

import math
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy import special

from .._errors import Caveat, InputError, whole_number
from .._findings import Z95, Findings, HasFindings, findings_of
from .._findings.elements import after_switches
from .._findings.unexplained import unexplained_caveats
from .._forecast.doubt import Doubt
from .._forecast.loads import continues
from .._forecast.scenario import given_scenario
from .._forecast.synthetic import plain_system
from .._kalman.arrays import Belief
from .._model import Model, layout_of
from .._precision import double_precision
from .._system import System
from .._terms import evaluate
from .limits import parse_limit
from .loads import Loading, resolve_load
from .passage import BATCH, Passage, largest_margins
from .result import Reliability
from .subset import CHAIN_LENGTH, Level, SubsetSimulation, log_variance

_MOST_NORMALS = 3 * 10**7  # in one set of chains, of which a few are held at a time
_TURN = 0.5  # radians of a plain model's fastest mode in one step
_FEW_DRAWS = 10


@double_precision
def failure_probability(
    twin: HasFindings | Model,
    limit: str,
    horizon: float | None = None,
    *,
    load: Any = None,
    initial: Mapping[str, float] | str | None = None,
    samples: int = 2000,
    seed: int = 0,
    diffusion: Mapping[str, float | str] | None = None,
    rate: float | None = None,
    substeps: int = 1,
) -> Reliability:
    """The probability that `limit`, as "abs(x) > 0.12", is passed within `horizon` seconds.

    It is taken over the posterior, the unmeasured force and the load. `load` is a record, whose
    length is the default horizon, or maps each input to a `WhiteLoad`, `SpectrumLoad` or number.
    `initial` maps states to values (0 where silent), or is "final" for the twin's last estimate.
    `samples` paths are simulated per level, and each level reaches a tenth of the probability.
    A plain model takes its white force from `diffusion`, as in `simulate`, and a `rate` in Hz.
    `substeps` splits every step of the solver, and never changes the load.
    """
    found = twin if isinstance(twin, Model) else findings_of(twin)
    if found is None:
        raise InputError(
            f"failure_probability takes a Twin or a Model, not {type(twin).__name__}. "
            "Make one with update, load or Model.from_file."
        )
    model = found if isinstance(found, Model) else found.nominal
    margin = parse_limit(model, limit)
    samples, seed = whole_number(samples, "samples", 200, 10**7), whole_number(seed, "seed", 0)
    substeps = whole_number(substeps, "substeps", 1, 1000)
    doubt = (
        None
        if isinstance(found, Model)
        else Doubt.of(after_switches(found), np.random.default_rng([seed, 1]))
    )
    loading, start = resolve_load(found, load, horizon, rate), _start(doubt, model, initial)
    horizon, caveats = float(loading.time[-1] - loading.time[0]), list(loading.caveats)
    if doubt is None:
        simulator, draws = plain_system(model, diffusion or {}, "runge-kutta", 1)
        longest = _longest_step(simulator.system, loading, start)
    elif diffusion is not None:
        raise InputError("A twin has its own diffusion. Leave it out, or pass twin.to_model().")
    else:
        found, model = doubt.found, doubt.found.nominal
        simulator, draws = doubt.simulator(np.arange(len(found.draws)))
        longest = found.longest_step * simulator.stepper.reach
        caveats = [*unexplained_caveats(found), *caveats, *doubt.caveats]
        caveats += _range_caveats(found, margin)
        if isinstance(initial, str) and (load is None or isinstance(load, Mapping)):
            # Forces that depend on t must go on in phase.
            later = loading.time + found.points["t"][-1]
            loading = eqx.tree_at(lambda each: each.time, loading, later)
        elif isinstance(initial, str) and not continues(found, loading.time[0]):
            start = doubt.loads.restarted(start)
    longest = min(longest, 1 / (rate or 1e-300), float(np.diff(loading.time).max())) / substeps
    passage = Passage.of(simulator, margin, layout_of(model).variables, loading, start, longest)
    chains = BATCH * math.ceil(samples / (CHAIN_LENGTH * BATCH))
    if chains * passage.dimension > _MOST_NORMALS:
        raise InputError(
            f"Each path takes {passage.dimension:,} random numbers, too many to hold for "
            f"{samples:,} samples. Take fewer samples or a shorter horizon: under a steady load, a "
            "small probability grows in proportion to the horizon."
        )
    placed, blown = jax.device_put(passage), []

    def peaks(normals: np.ndarray, rows: np.ndarray) -> np.ndarray:
        batches = [
            largest_margins(placed, jax.tree.map(itemgetter(rows[cut]), draws), normals[cut])
            for cut in (slice(first, first + BATCH) for first in range(0, chains, BATCH))
        ]
        margins = np.concatenate(batches)
        if np.isneginf(margins).any():
            raise InputError(
                f"The limit {limit!r} is undefined along a whole path. Look for the logarithm of a "
                "negative value, or a division by 0."
            )
        blown.append(int(np.isposinf(margins).sum()))
        return margins

    count = len(draws.coefficients)
    rng = np.random.default_rng(seed)
    levels = SubsetSimulation(peaks, passage.dimension, count, chains, rng).run()
    size = levels[0].peaks.size
    # With nothing else random, more paths than posterior draws only repeat them.
    independent = min(size, count) if count > 1 and not passage.dimension else size
    caveats += _simulation_caveats(levels[-1], count, sum(blown), size * len(levels))
    return Reliability(
        limit.strip(),
        horizon,
        *_estimate(levels, independent),
        len(levels),
        size * len(levels),
        sum(blown),
        tuple(caveats),
    )


def _start(doubt: Doubt | None, model: Model, initial: Any) -> Belief:
    if not isinstance(initial, str):
        given = given_scenario(model, [0, 1], dict.fromkeys(model.inputs, 0), initial, None, "held")
        return given.start if doubt is None else doubt.loads.start(given.start, continued=False)
    if initial != "final" or doubt is None:
        raise InputError(
            f'initial must map states to values or, for a twin, be "final"; it is {initial!r}.'
        )
    return doubt.final


@jax.jit
def _jacobian(system: System, point: jax.Array) -> jax.Array:
    return jax.jacfwd(system.rate)(point)


def _longest_step(system: System, loading: Loading, start: Belief) -> float:
    """Short enough for the model as linearised at the start, whatever rate was given."""
    point = np.concatenate([loading.time[:1], start.mean, loading.known[0, 0]])
    slopes = np.asarray(_jacobian(system, point))[:, 1 : 1 + len(start.mean)]
    fastest = np.abs(np.linalg.eigvals(np.where(np.isfinite(slopes), slopes, 0.0))).max()
    return float(_TURN / max(fastest, _TURN / np.ptp(loading.time)))


def _estimate(levels: Sequence[Level], independent: int) -> tuple[float, float, float, float]:
    """The probability, its standard error, and its 95% interval."""
    shares = [float(level.passed.mean()) for level in levels]
    probability = math.prod(shares)
    if len(levels) == 1:
        failed, safe = probability * independent, (1 - probability) * independent
        lower = special.betaincinv(failed, safe + 1, 0.025) if failed else 0.0
        upper = special.betaincinv(failed + 1, safe, 0.975) if safe else 1.0
        error = math.sqrt(probability * (1 - probability) / independent)
        return probability, error, float(lower), float(upper)
    if not probability:
        # Chains that stalled say nothing of what lies beyond, so the last level lowers no bound.
        spread = math.sqrt(log_variance(levels[:-1]))
        return 0.0, 0.0, 0.0, min(math.prod(shares[:-1]) * math.exp(Z95 * spread), 1.0)
    spread = math.sqrt(log_variance(levels))
    factor = math.exp(Z95 * spread)
    return probability, probability * spread, probability / factor, min(probability * factor, 1.0)


def _range_caveats(found: Findings, margin: Any) -> list[Caveat]:
    names = sorted(variable.name for variable in margin.free_symbols)
    points = found.points
    if len(names) == 1:
        # Thinning may have lost the extremes.
        points = {names[0]: np.append(points[names[0]], found.ranges[names[0]])}
    if (evaluate(margin, points) >= 0).any():
        return []
    spans = [f"{n} from {found.ranges[n][0]:.3g} to {found.ranges[n][1]:.3g}" for n in names]
    message = (
        f"The data never reached the limit ({'; '.join(spans)}). The probability cannot allow for "
        "physics that the record did not show; update from larger motion if you can."
    )
    return [Caveat("extrapolation", message)]


def _simulation_caveats(last: Level, draws: int, diverged: int, paths: int) -> list[Caveat]:
    caveats = []
    if diverged:
        message = (
            f"{diverged:,} of {paths:,} paths diverged and count as failures. The equations are "
            "unstable for this load or start, or too stiff for the step: check with more substeps."
        )
        caveats.append(Caveat("diverged", message))
    failing = len(np.unique(last.rows[last.passed]))
    if not failing:
        message = (
            "No path passed the limit, so only the upper bound is known. "
            "Check the limit's units; more samples lower the bound."
        )
        caveats.append(Caveat("limit_not_reached", message))
    elif failing < _FEW_DRAWS < draws:
        message = (
            f"All failures come from {failing} of the {draws:,} posterior draws, so the "
            "probability is rougher than its interval. Update from more data to settle their terms."
        )
        caveats.append(Caveat("few_draws", message))
    return caveats
