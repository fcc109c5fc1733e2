"""Gather the regression of a filter's innovations on their sensitivities."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._loops import namespace, put
from . import kernels
from .arrays import Belief
from .passes import Filter
from .signals import whitened_rows, with_columns

GROUPS = 20  # stretches of the data whose scores are compared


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
    loop, xp, space, total = fitted.loop, fitted.loop.xp, fitted.space, sum(fitted.lengths)
    size, usable = space.system.size, allowed[: space.system.loads.shape[1]]
    kept = 1 + len(fitted.coefficients) + len(space.unknowns) + len(space.noise.input)
    place, added = 1 + len(space.coefficients), len(fitted.coefficients) - len(space.coefficients)
    reach = min(math.ceil(max(fitted.lengths) * GROUPS / total) + 1, GROUPS)  # of one segment

    def segment(sums: Any, start: Belief, prior: Belief, blocks: Any, paths: Any, k: Any) -> Any:
        at = xp.asarray(np.cumsum([0, *fitted.lengths]))[k]
        (whole, log_scale, starts), own, innovations = sums, 0.0, []
        groups = xp.minimum(at * GROUPS // total, GROUPS - reach) + xp.arange(reach)
        mean = np.hstack([np.zeros((size, kept - added)), -np.eye(size)])
        belief, extra = Belief(mean, start.covariance), None
        if added and fitted.data is not None:
            slopes = fitted.data.slopes(k, space.noise.input, allowed[-added:])
            extra = whitened_rows(fitted, k, slopes, fitted.data.held)
        for block, path in zip(blocks, paths, strict=True):
            belief, white = loop.call(kernels.whiten, space, usable, belief, block, path)
            group = (at + kernels.PART * xp.arange(len(white.grams))) * GROUPS // total
            grams = white.grams if extra is None else with_columns(white, next(extra), place)
            own += xp.tensordot(1.0 * (groups[:, None] == group[None]), xp.asarray(grams), 1)
            at, log_scale = at + len(block.time), log_scale + xp.asarray(white.log_scale)
            innovations.append(white.innovations)
        own = xp.pad(own, ((0, 1), (0, 0), (0, 0)))
        own, taken = eliminated(own, prior.mean - start.mean, xp.sqrt(xp.diag(prior.covariance)))
        groups = xp.append(groups, GROUPS)
        starts = Eliminated(*(put(old, k, new) for old, new in zip(starts, taken, strict=True)))
        return (put(whole, groups, whole[groups] + own), log_scale, starts), innovations

    count = len(fitted.lengths)
    starts = Eliminated(xp.zeros((count, size, kept)), xp.zeros((count, size, size)))
    nothing = xp.zeros((GROUPS + 1, kept, kept)), xp.zeros(()), starts
    rows = fitted.starts, priors, fitted.blocks, fitted.paths, np.arange(count)
    (grams, log_scale, starts), whites = loop.scan(segment, nothing, *rows)
    innovations = loop.joined(whites, lambda white: white, fitted.lengths)
    return Regression(grams, log_scale, starts, innovations)


def eliminated(
    grams: Float[Any, "group column column"], pull: Any, spread: Any
) -> tuple[Float[Any, "group kept kept"], Eliminated]:
    """Project out the last columns, whose changes are normal about `pull` beforehand.

    That prior joins the last group. A column that has overflowed is emptied.
    """
    xp, count = namespace(grams), len(pull)
    kept = grams.shape[1] - count
    good = xp.isfinite(xp.diagonal(grams, axis1=1, axis2=2).sum(axis=0))
    grams = xp.where(xp.outer(good, good)[None] | ~good[0], grams, 0.0)
    rows = xp.hstack([pull[:, None], xp.zeros((count, kept - 1)), xp.eye(count)]) / spread[:, None]
    grams = put(grams, -1, grams[-1] + rows.T @ rows)
    total = xp.nan_to_num(grams[:, kept:].sum(axis=0))
    norms = xp.sqrt(xp.abs(xp.diag(total[:, kept:])))
    scales = xp.outer(norms, norms)
    covariance = xp.linalg.inv(total[:, kept:] / scales + 1e-14 * xp.eye(count)) / scales
    weights = covariance @ total[:, :kept]
    # In two steps, so that rounding in the weights enters only to second order.
    left = grams[..., :kept] - grams[..., kept:] @ weights[None]
    return left[:, :kept] - weights.T[None] @ left[:, kept:], Eliminated(weights, covariance)
