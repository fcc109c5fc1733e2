"""The entry point: check the settings, and run chunk after chunk."""

import math
import os
from collections.abc import Callable, Sequence

import jax
import numpy as np

from .._devices import device, device_for
from .._errors import InputError, one_of, whole_number
from .._formulations import METHODS
from .._formulations.task import Task, task_of
from .._library import Library
from .._precision import double_precision
from .._sampler import Prior, checked_prior
from .._sampler.driver import FIRST_SLOTS
from .._version import __version__
from ..examples import Example
from .checkpoint import Checkpoint, Table, digest
from .noise import channels_of
from .posterior import Sampling
from .program import Program
from .result import Sweep
from .truth import true_coefficients

PROTOCOLS = ("sensors", "target")


@double_precision
@device_for(math.inf)
def sweep(
    example: Example,
    levels: Sequence[float] | np.ndarray,
    seeds: int = 20,
    *,
    method: str = "filter",
    protocol: str = "sensors",
    library: Library | None = None,
    prior: Prior | None = None,
    draws: int = 3000,
    chains: int = 2,
    chunk: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Sweep:
    """Add noise to the clean records of `example`, `seeds` times per level, and find its change.

    A level is the noise's standard deviation over the channel's. The protocol `sensors` puts it on
    every sensor and input, and `target` on the regressed derivative alone. `chunk` runs go to the
    devices at a time; with a `checkpoint` folder each chunk is kept, and the same call resumes.
    """
    one_of(method, METHODS, "method")
    if one_of(protocol, PROTOCOLS, "protocol") == "target" and method == "filter":
        raise InputError(
            'The filter has no regression target to add noise to. Use protocol="sensors", or the '
            "derivative or kramers-moyal method."
        )
    shares, seeds = _checked_levels(levels), whole_number(seeds, "seeds", 1, 10**6)
    draws, chains = whole_number(draws, "draws", 60), whole_number(chains, "chains", 1, 1024)
    chunk = None if chunk is None else whole_number(chunk, "chunk", 1)
    seed = whole_number(seed, "seed", 0)
    prior = checked_prior(prior, draws, draws // 6, chains, seed)
    numbers, report = jax.tree.map(np.float64, prior), progress or (lambda stage: None)
    task = _task(example, library)
    channels_of(task.observations)  # refuses records that cannot be swept
    truth = true_coefficients(task.model, task.terms, example.change)

    total = len(shares) * seeds
    table, store = Table(np.zeros(total, bool), *np.zeros((2, total, len(truth)))), None
    if checkpoint is not None:
        settings = {"version": __version__, "levels": shares.tolist(), "seeds": seeds, "seed": seed}
        settings |= {"method": method, "protocol": protocol, "draws": draws, "chains": chains}
        settings["prior"] = digest(*map(float, jax.tree.leaves(numbers)))
        store = Checkpoint(checkpoint, settings | _digests(task, example))
        table = store.restored(table)
    report(f"{table.done.sum()} of {total} runs")
    if (pending := np.flatnonzero(~table.done)).size:
        signed, lockstep = any(term.sign for term in task.terms), device().platform != "cpu"
        sampling = Sampling(len(truth), draws, chains, FIRST_SLOTS, signed, lockstep)
        program = Program(task, method, protocol, numbers, seed, sampling)
        chunk = program.chunk_for(total) if chunk is None else min(chunk, total)
        for runs in np.split(pending, range(chunk, len(pending), chunk)):
            outcome = program(shares[runs // seeds], runs % seeds, chunk)
            table.enter(runs, outcome.pip, outcome.coefficients)
            if store is not None:
                store.save(runs, table)
            report(f"{table.done.sum()} of {total} runs")
    return Sweep(
        method=method,
        protocol=protocol,
        levels=shares,
        terms=tuple(term.name for term in task.terms),
        equations=tuple(term.equations for term in task.terms),
        truth=truth,
        pip=table.pip.reshape(len(shares), seeds, -1),
        coefficients=table.coefficients.reshape(len(shares), seeds, -1),
    )


def _checked_levels(levels: Sequence[float] | np.ndarray) -> np.ndarray:
    try:
        shares = np.array(levels, float) + 0.0  # without a negative zero, which has other bits
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.ndim != 1 or not shares.size or not all(0 <= share < math.inf for share in shares):
        raise InputError(
            f"levels must be a list of shares of 0 or more, such as [0, 0.05, 0.2], not {levels!r}."
        )
    return shares


def _task(example: Example, library: Library | None) -> Task:
    if not isinstance(example, Example):
        raise InputError(
            f"A sweep needs an Example, not {type(example).__name__}. Take one with clean records, "
            "such as dt.examples.duffing(noise=0), or build a dt.examples.Example."
        )
    task = task_of(example.nominal, example.records, library, None, {}, lambda stage: None)
    if task.unknowns:
        raise InputError(
            f"A sweep cannot fit unknowns inside terms, such as {task.unknowns[0].name}. Write "
            "their values into the terms, or call dt.update in a loop."
        )
    if task.sensor_noise or task.input_noise or task.diffusion:
        raise InputError(
            "A sweep sets the noise and lets each run estimate it. Remove sensor_noise, "
            "input_noise and diffusion from the model's [filter] table."
        )
    return task


def _digests(task: Task, example: Example) -> dict[str, str]:
    physics, observations = task.physics, task.observations
    times = [series.time for series in observations.series]
    return {
        "nominal model": digest(physics.mass, physics.forces, task.input_shape, task.substeps),
        "records": digest(observations.sensors, channels_of(observations), *times),
        "change": digest(example.change),
        "library": digest(task.terms),
    }
