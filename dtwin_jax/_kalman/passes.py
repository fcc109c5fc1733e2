"""Run the kernels over all blocks of all segments, and gather their regression."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from .._model import Dynamics
from . import kernels
from .arrays import Belief, Block, Linearisation, Noise, Parameters

GROUPS = 20  # stretches of the data whose scores are compared
_FREE_BLOCKS = 4

Gram = Float[np.ndarray, "column column"]


@dataclass(frozen=True)
class Filter:
    """A model with values for everything, and the data to run it on."""

    dynamics: Dynamics
    parameters: Parameters
    noise: Noise
    starts: Sequence[Belief]
    blocks: Sequence[Sequence[Block]]
    lengths: Sequence[int]

    def replace(self, **changes: object) -> "Filter":
        return dataclasses.replace(self, **changes)

    def along_same_path(self, **changes: object) -> "Filter":
        """For changes that do not move the filter, such as more terms with coefficients of 0."""
        changed = self.replace(**changes)
        vars(changed)["_tracked"] = self._tracked
        return changed

    @functools.cached_property
    def _tracked(self) -> tuple[list[list[Linearisation]], Belief]:
        paths, belief = [], self.starts[0]
        for belief, blocks in zip(self.starts, self.blocks, strict=True):
            paths.append([])
            for block in blocks:
                belief, path = kernels.track(
                    self.dynamics, self.parameters, self.noise, belief, block
                )
                paths[-1].append(path)
        return paths, belief

    @property
    def paths(self) -> list[list[Linearisation]]:
        return self._tracked[0]

    @property
    def final(self) -> Belief:
        """The state at the last sample."""
        return self._tracked[1]

    def gathered(self, field: str) -> np.ndarray:
        """One field of the path or of the data, over all samples."""
        source = self.paths if field in Linearisation._fields else self.blocks
        return np.concatenate(
            [
                np.concatenate([getattr(part, field) for part in parts])[:length]
                for parts, length in zip(source, self.lengths, strict=True)
            ]
        )

    @functools.cached_property
    def misfit(self) -> float:
        """Minus the log-likelihood; infinite if the filter diverged."""
        total = float(self.gathered("misfit").sum())
        return total if np.isfinite(total) else np.inf

    @property
    def innovation_variance(self) -> Float[np.ndarray, " sensor"]:
        seen = self.gathered("seen")
        return (np.where(seen, self.gathered("innovation"), 0.0) ** 2).sum(axis=0) / seen.sum(
            axis=0
        )

    @property
    def states(self) -> Float[np.ndarray, "sample state"]:
        predicted = self.gathered("predicted")
        return predicted + self.gathered("correction")[:, : predicted.shape[1]]

    def free_run_error(self, columns: Float[np.ndarray, " column"]) -> float:
        """The error of a run that is blind to the sensors, as a share of their deviations.

        `columns` holds the terms' coefficients, then any offsets. Only the data's start counts.
        """
        terms = len(self.parameters.coefficients)
        offsets = columns[terms:] if len(columns) > terms else self.parameters.offsets
        blocks = [blocks[:_FREE_BLOCKS] for blocks in self.blocks[:_FREE_BLOCKS]]
        seeing = self.replace(blocks=blocks, lengths=self.lengths[:_FREE_BLOCKS])
        silent = Noise(*map(np.zeros_like, self.noise))
        blind = seeing.replace(
            parameters=Parameters(columns[:terms], self.parameters.unknowns, offsets),
            noise=silent._replace(input=self.noise.input),
            starts=[Belief(s.mean, 0 * s.covariance) for s in self.starts[:_FREE_BLOCKS]],
            blocks=[[b._replace(seen=np.zeros(b.seen.shape, bool)) for b in s] for s in blocks],
        )
        fields = (seeing.gathered("values"), seeing.gathered("seen"), blind.gathered("innovation"))
        with np.errstate(all="ignore"):
            shares = [
                np.mean(errors[seen] ** 2) / values[seen].var()
                for values, seen, errors in zip(*(field.T for field in fields), strict=True)
                if seen.any() and values[seen].var() > 0
            ]
        error = float(np.sqrt(np.mean(shares))) if shares else np.inf
        return error if np.isfinite(error) else np.inf

    def regression(
        self, usable: Bool[np.ndarray, " term"], start_priors: Sequence[Belief]
    ) -> "Regression":
        """Innovations against all parameters, with each segment's initial state taken out."""
        size = len(self.starts[0].mean)
        kept = 1 + sum(map(len, self.parameters)) + len(self.noise.input)
        groups, prior = np.zeros((GROUPS, kept, kept)), np.zeros((kept, kept))
        starts, innovations, misfit, done = [], [], 0.0, 0
        for start, known, blocks, paths, length in zip(
            self.starts, start_priors, self.blocks, self.paths, self.lengths, strict=True
        ):
            belief = Belief(np.hstack([np.zeros((size, kept)), -np.eye(size)]), start.covariance)
            grams: dict[int, Gram] = {}
            for index, (block, path) in enumerate(zip(blocks, paths, strict=True)):
                belief, white = kernels.whiten(
                    self.dynamics, self.parameters, usable, self.noise, belief, block, path
                )
                for part, gram in enumerate(np.asarray(white.grams)):
                    first = int((index + part / kernels.PARTS) * len(block.time))
                    if first < length:
                        group = (done + first) * GROUPS // sum(self.lengths)
                        grams[group] = grams.get(group, 0.0) + gram
                innovations.append(
                    np.asarray(white.innovations)[: length - index * len(block.time)]
                )
                misfit += float(white.misfit) - 0.5 * float(np.sum(innovations[-1] ** 2))
            spread = np.sqrt(np.diag(known.covariance))
            own = _prior_gram(kept, known.mean - start.mean, spread)
            reduced, own, taken = _eliminate(np.array(list(grams.values())), own, size)
            groups[list(grams)] += reduced
            prior += own
            starts.append(taken)
            done += length
        return Regression(groups, prior, misfit, starts, np.concatenate(innovations))


@dataclass(frozen=True)
class Eliminated:
    """Parameters taken out of a regression: their best change, given the others'."""

    weights: Float[np.ndarray, "eliminated column"]
    covariance: Float[np.ndarray, "eliminated eliminated"]

    def change(self, others: Float[np.ndarray, " other"]) -> Float[np.ndarray, " eliminated"]:
        return self.weights[:, 0] - self.weights[:, 1:] @ others


@dataclass(frozen=True)
class Regression:
    """Gram matrices of the innovations (column 0) and their slopes in the parameters."""

    groups: Float[np.ndarray, "group column column"]
    prior: Gram
    log_scale: float  # the part of the misfit that is not a sum of squares
    starts: list[Eliminated]
    innovations: Float[np.ndarray, "sample sensor"]

    @functools.cached_property
    def gram(self) -> Gram:
        return self.groups.sum(axis=0) + self.prior

    def without(
        self, columns: np.ndarray, pull: np.ndarray, spread: np.ndarray
    ) -> tuple["Regression", Eliminated]:
        """Take out `columns`, whose changes are normal about `pull` beforehand."""
        order = np.concatenate([np.setdiff1d(np.arange(len(self.prior)), columns), columns])
        prior = self.prior[np.ix_(order, order)] + _prior_gram(
            len(order) - len(columns), pull, spread
        )
        groups, prior, taken = _eliminate(self.groups[:, order][:, :, order], prior, len(columns))
        return dataclasses.replace(self, groups=groups, prior=prior), taken


def _prior_gram(leading: int, pull: np.ndarray, spread: np.ndarray) -> Gram:
    rows = np.hstack([pull[:, None], np.zeros((len(pull), leading - 1)), np.eye(len(pull))])
    rows /= spread[:, None]
    return rows.T @ rows


def _eliminate(grams: np.ndarray, prior: Gram, count: int) -> tuple[np.ndarray, Gram, Eliminated]:
    """Project the last `count` columns out of every Gram matrix."""
    total = np.nan_to_num(grams.sum(axis=0)) + prior
    kept = len(total) - count
    scale = np.sqrt(np.abs(np.diag(total)[kept:]))
    scales = np.outer(scale, scale)
    covariance = np.linalg.inv(total[kept:, kept:] / scales + 1e-14 * np.eye(count)) / scales
    weights = covariance @ total[kept:, :kept]
    projection = np.vstack([np.eye(kept), -weights])
    return (
        projection.T @ grams @ projection,
        projection.T @ prior @ projection,
        Eliminated(weights, covariance),
    )
