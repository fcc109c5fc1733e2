"""The compiled program of a chunk of runs, and its layout over all devices of all hosts."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool

from .._compute import kernel
from .._devices import device
from .._formulations.task import Task
from .._loops import stacked
from .._sampler import Prior
from .direct import DirectPlan, DirectRun
from .filter import FilterRun, SettledRun
from .noise import Seed, key_of, keys_of, noise_on, noisy
from .posterior import Outcome, Sampling, outcome_of

_AXIS = "runs"
_RUNS_PER_CPU = 16  # they follow one another there, so this only spaces checkpoints and progress
_USUAL_MEMORY = 2**32  # bytes, for a device that does not tell
_MEMORY_SHARE = 0.25  # of a device; the rest allows for the compiler's temporaries

Shared = tuple[DirectPlan | None, Prior]  # by all runs


class Run(NamedTuple):
    """One, or a chunk of them along a first axis."""

    data: DirectRun | FilterRun | SettledRun
    seed: Seed  # of the sampler
    wanted: Bool[Any, " *run"]  # the others only fill the chunk


def run_chunk(shared: Shared, runs: Run, sampling: Sampling, mesh: Mesh) -> Outcome:
    """Each device takes its share of the runs, and all of them receive all outcomes."""

    def one(shared: Shared, run: Run) -> Outcome:
        def compute() -> Outcome:
            plan, prior = shared
            return outcome_of(key_of(run.seed), run.data.regressions(plan), prior, sampling)

        nothing = Outcome(jnp.zeros(sampling.terms), jnp.zeros(sampling.terms), jnp.array(False))
        return jax.lax.cond(run.wanted, compute, lambda: nothing)

    def on_device(shared: Shared, runs: Run) -> Outcome:
        each = functools.partial(one, shared)
        # In lockstep every run waits for the longest loop, which pays only on a wide device.
        own = jax.vmap(each)(runs) if sampling.lockstep else jax.lax.map(each, runs)
        return jax.lax.all_gather(own, _AXIS, tiled=True)

    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
    )
    return sharded(shared, runs)


compiled_chunk = kernel(run_chunk, static_argnames=("sampling", "mesh"))


class Program:
    """The host's side. Every process of a cluster makes the same calls."""

    def __init__(
        self, task: Task, method: str, protocol: str, prior: Prior, seed: int, sampling: Sampling
    ) -> None:
        self.mesh = Mesh(np.array(jax.devices(device().platform)), (_AXIS,))
        self.on_target = protocol == "target"
        self.plan = None if method == "filter" else DirectPlan.of(task, method)
        self.task, self.seed, self.sampling = task, np.uint32(seed), sampling
        self.shared = self._placed((self.plan, prior), PartitionSpec())

    def run(self, level: float, replicate: int) -> Run:
        for_noise, for_sampler = keys_of(self.seed, np.float64(level), np.uint32(replicate))
        on_target, on_sensors = level * np.array([self.on_target, not self.on_target], float)
        alone = self.mesh.size == 1 and not self.sampling.lockstep
        with np.errstate(all="ignore"):  # noise that overflows fails its own run only
            seen = noisy(self.task.observations, for_noise, on_sensors)
            task = dataclasses.replace(self.task, observations=seen)
            if self.plan:
                data = DirectRun.of(task, self.plan, lambda a: noise_on(a, for_noise, on_target))
                return Run(data, for_sampler, True)
            return Run((SettledRun if alone else FilterRun).of(task), for_sampler, True)

    def chunk_for(self, total: int) -> int:
        """Chunks of equal size, as large as the devices' memory allows."""
        if not self.sampling.lockstep:
            return min(total, _RUNS_PER_CPU * self.mesh.size)
        limit = (device().memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
        terms, draws, chains, slots, *_ = self.sampling
        own = self.run(0.0, 0).data.numbers(self.plan)  # pyright: ignore[reportAttributeAccessIssue]
        parts = len(self.plan.terms) if self.plan else 1
        numbers = own + parts * (4 * terms**2 + chains * draws * (4 * slots + 2 * terms))
        most = max(1, int(_MEMORY_SHARE * limit / (8 * numbers))) * self.mesh.size
        # Hosts may have different devices, and must agree on the chunk.
        most = int(multihost_utils.process_allgather(np.array(most)).min())
        return math.ceil(total / math.ceil(total / most))

    def __call__(self, levels: np.ndarray, replicates: np.ndarray, chunk: int) -> Outcome:
        """Runs that fill the sampler's slots, and only those, are repeated with more."""
        devices = self.mesh.size
        # A CPU skips the filling, so there one program serves many sizes of chunk.
        unit = devices * (1 if self.sampling.lockstep else _RUNS_PER_CPU)
        # Dealt like cards, so that the devices share a short chunk evenly.
        dealt = np.arange(math.ceil(chunk / unit) * unit).reshape(-1, devices).T.ravel()
        source, places = np.minimum(dealt, len(levels) - 1), np.argsort(dealt)[: len(levels)]
        pip, coefficients = np.zeros((2, len(levels), self.sampling.terms))
        pending, sampling = np.ones(len(levels), bool), self.sampling
        each = [self.run(*pair) for pair in zip(levels, replicates, strict=True)]
        runs = stacked([each[k] for k in source])
        while pending.any():
            wanted = pending[source] & (dealt < len(levels))
            placed = self._placed(runs._replace(wanted=wanted), PartitionSpec(_AXIS))
            outcome = compiled_chunk(self.shared, placed, sampling, self.mesh)
            outcome = Outcome(*(np.asarray(leaf)[places] for leaf in outcome))
            pip[pending], coefficients[pending] = (each[pending] for each in outcome[:2])
            pending &= outcome.overflowed
            sampling = sampling._replace(slots=2 * sampling.slots)
        return Outcome(pip, coefficients, pending)

    def _placed(self, tree: Any, spec: PartitionSpec) -> Any:
        sharding = NamedSharding(self.mesh, spec)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__),
            jax.tree.map(np.asarray, tree),
        )
