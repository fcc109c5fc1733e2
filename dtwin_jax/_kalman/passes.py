"""Run the kernels over all blocks of all segments."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._compute import Kernel
from .._loops import EAGER, Loop
from . import kernels
from .abreast import FEWEST, LANES, pays, tracked_abreast
from .arrays import Belief, Block, Corrected, Linearisation, Noise, StateSpace

PART = 64  # samples that go into a group together
_CACHED = 400_000  # numbers
_SMALL = 12  # states
_FREE_BLOCKS = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Filter:
    """A state space, and the data to run it on. `tracked` fills in the last three fields."""

    space: StateSpace
    starts: Belief  # of each segment
    blocks: Any  # of each segment, as `loop` holds records
    lengths: tuple[int, ...] = field(metadata={"static": True})
    loop: Loop = field(default=EAGER, metadata={"static": True})
    # Where the blocks come from, if they depend on coefficients that follow those of the space.
    data: Corrected | None = field(default=None, metadata={"static": True})
    column_step: Float[Any, ""] = 0.0  # the longest for sensitivities, if it is longer
    # Whether blocks may run side by side. It ends once that has failed.
    forgetful: bool = field(default=True, metadata={"static": True})
    paths: Any = None
    final: Any = None  # the belief at the last sample
    misfit: Any = None  # minus the log-likelihood; infinite if the filter diverged

    @property
    def coefficients(self) -> Float[Any, " candidate"]:
        own = self.space.coefficients
        return own if self.data is None else np.concatenate([own, self.data.coefficients])

    def replace(self, **changes: Any) -> "Filter":
        """With other fields, its own or those of its space, and the path left as it is."""
        data = changes.get("data", self.data)
        if data is not None and "coefficients" in changes:
            changes["coefficients"], own = np.split(
                changes["coefficients"], [len(changes["coefficients"]) - len(data.coefficients)]
            )
            changes["data"] = data = data.at(own)
        if data is not None and data is not self.data:
            changes["blocks"] = data.blocks
        of_space = {name: changes.pop(name) for name in StateSpace._fields if name in changes}
        return dataclasses.replace(self, space=self.space._replace(**of_space), **changes)

    def call(self, kernel: Kernel, *arguments: Any) -> Any:
        return self.loop.call(
            kernel.light if self.space.system.size <= _SMALL else kernel, *arguments
        )

    def tracked(self, **changes: Any) -> "Filter":
        """With these changes, and the path that they give."""
        new, loop, xp = self.replace(**changes), self.loop, self.loop.xp
        space, forgetful = new.space, new.forgetful

        def segment(_: Belief, belief: Belief, blocks: list[Block]) -> tuple[Belief, Any]:
            nonlocal forgetful
            paths, long = [], pays(space, blocks)
            while rest := blocks[len(paths) :][:LANES]:
                if long and forgetful and len(rest) >= FEWEST:
                    if found := tracked_abreast(space, belief, rest):
                        belief, paths = found[0], paths + found[1]
                    forgetful = found is not None
                else:
                    belief, path = new.call(kernels.track, space, belief, rest[0])
                    paths.append(path)
            return belief, paths

        first = Belief(*(part[0] for part in new.starts))
        final, paths = loop.scan(segment, first, new.starts, new.blocks)
        total = loop.joined(paths, lambda path: path.misfit, new.lengths).sum()
        misfit = xp.where(xp.isfinite(total), total, xp.inf)
        return dataclasses.replace(
            new, forgetful=forgetful, paths=paths, final=final, misfit=misfit
        )

    def pieces(self, blocks: Any, paths: Any) -> Iterator[tuple[Block, Linearisation]]:
        """A segment's blocks, cut so that the rows of a regression stay in a processor's cache."""
        for whole in zip(blocks, paths, strict=True):
            length, sensors = whole[0].values.shape
            step, width = length, sensors * len(self.space.coefficients)
            while self.loop.xp is np and step * width > _CACHED and step % (2 * PART) == 0:
                step //= 2
            if step == length:
                yield whole
                continue
            whole = jax.tree.map(np.asarray, whole)
            for first in range(0, length, step):
                yield jax.tree.map(itemgetter(slice(first, first + step)), whole)

    def gathered(self, name: str) -> Any:
        """One field of the path or of the data, over all samples."""
        source = self.paths if name in Linearisation._fields else self.blocks
        return self.loop.joined(source, lambda part: getattr(part, name), self.lengths)

    @property
    def innovation_variance(self) -> Float[Any, " sensor"]:
        seen = self.gathered("seen")
        errors = self.loop.xp.where(seen, self.gathered("innovation"), 0.0)
        return (errors**2).sum(axis=0) / seen.sum(axis=0)

    @property
    def points(self) -> Float[Any, "sample variable"]:
        """Time, filtered states and inputs."""
        predicted = self.gathered("predicted")
        states = predicted + self.gathered("correction")[:, : predicted.shape[1]]
        parts = [self.gathered("time"), states, self.gathered("inputs")[:, 0]]
        return self.loop.xp.column_stack(parts)

    @property
    def rates(self) -> Any:
        """The eigenvalues of the linearised model, at a hundred samples along the path."""
        rows = np.delete(np.arange(sum(self.lengths)), np.cumsum(self.lengths) - 1)
        xp, rows = self.loop.xp, rows[:: max(1, len(rows) // 100)]
        growth = xp.linalg.eigvals(xp.nan_to_num(self.gathered("transition")[rows])) + 0j
        return xp.log(growth + 1e-300) / self.gathered("step")[rows, None]

    def blind(self) -> "Filter":
        """Tracked without the sensors, from the initial states."""
        noise, (mean, covariance) = self.space.noise, self.starts
        return self.tracked(
            noise=Noise(*map(np.zeros_like, noise))._replace(input=noise.input),
            starts=Belief(mean, 0 * covariance),
            forgetful=False,
            blocks=[
                [b._replace(seen=np.zeros(b.seen.shape, bool)) for b in s] for s in self.blocks
            ],
        )

    @property
    def expected(self) -> list[Float[np.ndarray, "sample sensor"]]:
        """What each segment's sensors were predicted to read."""
        whole = self.gathered("values") - self.gathered("innovation")
        return np.split(whole, np.cumsum(self.lengths)[:-1])

    def free_run_error(self, coefficients: Float[np.ndarray, " candidate"]) -> float:
        """The error of a run that is blind to the sensors, as a share of their deviations.

        Only the data's start counts.
        """
        whole = self.replace(coefficients=coefficients)
        blocks = [blocks[:_FREE_BLOCKS] for blocks in whole.blocks[:_FREE_BLOCKS]]
        seeing = whole.replace(data=None, blocks=blocks, lengths=self.lengths[:_FREE_BLOCKS])
        starts = Belief(*(part[:_FREE_BLOCKS] for part in self.starts))
        with np.errstate(all="ignore"):
            blind = seeing.replace(starts=starts).blind()
            fields = (*map(seeing.gathered, ("values", "seen")), blind.gathered("innovation"))
            shares = [
                np.mean(errors[seen] ** 2) / values[seen].var()
                for values, seen, errors in zip(*(each.T for each in fields), strict=True)
                if seen.any() and values[seen].var() > 0
            ]
        error = float(np.sqrt(np.mean(shares))) if shares else np.inf
        return error if np.isfinite(error) else np.inf
