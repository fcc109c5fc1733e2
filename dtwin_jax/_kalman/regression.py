"""Gather the regression of a filter's innovations on their sensitivities."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._loops import added, namespace, put
from . import kernels
from .arrays import Belief
from .passes import Filter
from .signals import whitened_rows

GROUPS = 20  # stretches of the data whose scores are compared
PART = 64  # samples that go into a group together


class Eliminated(NamedTuple):
    """Parameters taken out of a regression: their best change, given the others'."""

    weights: Float[Any, "*segment eliminated column"]
    covariance: Float[Any, "*segment eliminated eliminated"]

    def change(self, others: Float[Any, " other"]) -> Float[Any, "*segment eliminated"]:
        return self.weights[..., 0] - self.weights[..., 1:] @ others


class Regression(NamedTuple):
    """Gram matrices, with the columns innovation, candidates, unknowns and input noise."""

    grams: Float[Any, "group+1 column column"]  # of each stretch of the data, and of the priors
    log_scale: Float[Any, ""]  # the part of the misfit that is not a sum of squares
    starts: Eliminated
    innovations: Float[Any, "sample sensor"]


def regression_of(fitted: Filter, allowed: Bool[Any, " column"], priors: Belief) -> Regression:
    """With each segment's initial state taken out, which is as in `priors` beforehand.

    `allowed` starts with the terms, and ends with the coefficients of the data if there are any.
    """
    loop, xp, space, total = fitted.loop, fitted.loop.xp, fitted.space.sparse(), sum(fitted.lengths)
    size, usable = space.system.size, allowed[: space.system.loads.shape[1]]
    kept = 1 + len(fitted.coefficients) + len(space.unknowns) + len(space.noise.input)
    place, more = 1 + len(space.coefficients), len(fitted.coefficients) - len(space.coefficients)
    reach = min(math.ceil(max(fitted.lengths) * GROUPS / total) + 1, GROUPS)  # of one segment
    order = kernels.library_order(space.system, kept - more + size)
    order = xp.concatenate([order[:place], len(order) + np.arange(more), order[place:]])

    def segment(sums: Any, start: Belief, prior: Belief, blocks: Any, paths: Any, k: Any) -> Any:
        at = xp.asarray(np.cumsum([0, *fitted.lengths]))[k]
        (whole, log_scale, starts), innovations = sums, []
        own = xp.zeros((reach + 1, kept + size, kept + size))
        groups = xp.minimum(at * GROUPS // total, GROUPS - reach) + xp.arange(reach)
        mean = np.hstack([np.zeros((size, kept - more)), -np.eye(size)])
        belief, extra = Belief(mean, start.covariance), None
        if more and fitted.data is not None:
            slopes = fitted.data.slopes(k, space.noise.input, allowed[-more:])
            extra = whitened_rows(fitted, k, slopes, fitted.data.held)
        for block, path in zip(blocks, paths, strict=True):
            belief, white = loop.call(kernels.whiten, space, usable, belief, block, path)
            group = (at + xp.arange(0, len(block.time), PART)) * GROUPS // total - groups[0]
            tables = [xp.asarray(white.rows), *([] if extra is None else [next(extra)])]
            own = _with_rows(own, tables, order, group)
            at, log_scale = at + len(block.time), log_scale + xp.asarray(white.log_scale)
            innovations.append(white.innovations)
        own, taken = eliminated(own, prior.mean - start.mean, xp.sqrt(xp.diag(prior.covariance)))
        groups = xp.append(groups, GROUPS)
        starts = Eliminated(*(put(old, k, new) for old, new in zip(starts, taken, strict=True)))
        return (_with_groups(whole, groups, own), log_scale, starts), innovations

    count = len(fitted.lengths)
    starts = Eliminated(xp.zeros((count, size, kept)), xp.zeros((count, size, size)))
    nothing = xp.zeros((GROUPS + 1, kept, kept)), xp.zeros(()), starts
    rows = fitted.starts, priors, fitted.blocks, fitted.paths, np.arange(count)
    (grams, log_scale, starts), whites = loop.scan(segment, nothing, *rows)
    innovations = loop.joined(whites, lambda white: white, fitted.lengths)
    return Regression(grams, log_scale, starts, innovations)


def _with_rows(
    grams: Float[Any, "group+1 column column"],
    tables: list[Float[Any, "sample sensor _"]],
    order: Int[Any, " column"],
    groups: Int[Any, " part"],
) -> Float[Any, "group+1 column column"]:
    """With each part's rows in the Gram matrix of its group. Parts past the last are empty."""
    if namespace(*tables) is not np:
        rows = jnp.concatenate(tables, axis=2).reshape(len(groups), -1, len(order))
        parts = jnp.einsum("prc,prd->pcd", rows, rows, precision="highest")[:, order][..., order]
        return grams + jnp.tensordot(
            1.0 * (np.arange(len(grams))[:, None] == groups[None]), parts, 1
        )
    # NumPy sees that the product is symmetric, and one group's rows stay in the processor's cache.
    for group in np.unique(groups[groups < len(grams) - 1]):
        first, stop = PART * np.searchsorted(groups, [group, group + 1])
        rows = np.concatenate([table[first:stop] for table in tables], 2).reshape(-1, len(order))
        grams[group] += (rows.T @ rows)[order][:, order]
    return grams


def _with_groups(whole: Any, groups: Int[Any, " own"], own: Any) -> Any:
    if namespace(groups, own) is not np:
        return added(whole, groups, own)
    for group, gram in zip(groups, own, strict=True):  # an index array would copy them all twice
        whole[group] += gram
    return whole


def eliminated(
    grams: Float[Any, "group column column"], pull: Any, spread: Any
) -> tuple[Float[Any, "group kept kept"], Eliminated]:
    """Project out the last columns, whose changes are normal about `pull` beforehand.

    That prior joins the last group. A column that has overflowed is emptied.
    """
    xp, count = namespace(grams), len(pull)
    kept = grams.shape[1] - count
    good = xp.isfinite(xp.diagonal(grams, axis1=1, axis2=2).sum(axis=0))
    if xp is not np or not good.all():
        grams = xp.where(xp.outer(good, good)[None] | ~good[0], grams, 0.0)
    rows = xp.hstack([pull[:, None], xp.zeros((count, kept - 1)), xp.eye(count)]) / spread[:, None]
    total = xp.nan_to_num(grams[:, kept:].sum(axis=0) + rows[:, kept:].T @ rows)
    norms = xp.sqrt(xp.abs(xp.diag(total[:, kept:])))
    scales = xp.outer(norms, norms)
    covariance = xp.linalg.inv(total[:, kept:] / scales + 1e-14 * xp.eye(count)) / scales
    weights = covariance @ total[:, :kept]
    # Projected from both sides, so that rounding in the weights enters only to second order.
    left = grams[:, kept:, :kept] - grams[:, kept:, kept:] @ weights[None]
    both = xp.broadcast_to(weights, left.shape)
    first = xp.concatenate([grams[:, kept:, :kept], both], axis=1).transpose(0, 2, 1)
    projected = first @ -xp.concatenate([both, left], axis=1)
    projected += grams[:, :kept, :kept]
    prior = rows[:, :kept] - rows[:, kept:] @ weights
    return added(projected, -1, prior.T @ prior), Eliminated(weights, covariance)
