"""Gather the regression of a filter's innovations on their sensitivities."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._loops import namespace, put, stacked
from . import kernels
from .arrays import Belief
from .grams import Eliminated, Grams
from .passes import PART, Filter
from .signals import DataRows

GROUPS = 20  # stretches of the data whose scores are compared
NARROW, _LARGE = 32, 256  # terms in the program for a few, and in a library that has one


class Regression(NamedTuple):
    """Gram matrices, with the columns innovation, candidates, unknowns and input noise."""

    grams: Grams
    log_scale: Float[Any, ""]  # the part of the misfit that is not a sum of squares
    starts: Eliminated
    innovations: Float[Any, "sample sensor"]


class _Segment(NamedTuple):
    grams: Grams
    log_scale: Any
    start: Eliminated
    groups: Int[Any, " own"]  # those that it reaches
    innovations: list[Any]


def regression_of(fitted: Filter, allowed: Bool[Any, " column"], priors: Belief) -> Regression:
    """With each segment's initial state taken out, which is as in `priors` beforehand.

    `allowed` starts with the terms, and ends with the coefficients of the data if there are any.
    """
    loop, xp, space, total = fitted.loop, fitted.loop.xp, fitted.space, sum(fitted.lengths)
    size, usable = space.system.size, allowed[: space.system.loads.shape[1]]
    kept = 1 + len(fitted.coefficients) + len(space.unknowns) + len(space.noise.input)
    place, more = 1 + len(space.coefficients), len(fitted.coefficients) - len(space.coefficients)
    reach = min(math.ceil(max(fitted.lengths) * GROUPS / total) + 1, GROUPS)  # of one segment
    chosen, order, width = _layout(fitted, usable, kept - more + size)
    order = xp.concatenate([order[:place], width + np.arange(more), order[place:]])

    def gathered(start: Belief, prior: Belief, blocks: Any, paths: Any, k: Any) -> _Segment:
        at = xp.asarray(np.cumsum([0, *fitted.lengths]))[k]
        first = xp.minimum(at * GROUPS // total, GROUPS - reach)
        raw, log_scale, innovations = xp.zeros((reach, width + more, width + more)), 0.0, []
        mean = np.hstack([np.zeros((size, width - size)), -np.eye(size)])
        belief, extra = Belief(mean, start.covariance), None
        if more and fitted.data is not None:
            slopes = fitted.data.slopes(k, space.noise.input, allowed[-more:])
            extra = DataRows(fitted, slopes, fitted.data.held)
        pieces = fitted.pieces(blocks, paths)
        for white, others in _whitened(fitted, (usable, chosen), belief, pieces, extra):
            groups = (at + xp.arange(0, len(white.rows), PART)) * GROUPS // total - first
            raw = _with_rows(raw, [*map(xp.asarray, (white.rows, *others))], groups)
            at, log_scale = at + len(white.rows), log_scale + xp.asarray(white.log_scale)
            innovations.append(white.innovations)
        spread = xp.sqrt(xp.diag(prior.covariance)) + 1e-100  # a load that nothing drives is 0
        grams, taken = Grams.of(raw, order).eliminated(prior.mean - start.mean, spread)
        return _Segment(grams, log_scale, taken, first + xp.arange(reach), innovations)

    def segment(sums: Any, *rows: Any) -> Any:
        (whole, groups, log_scale, starts), own = sums, gathered(*rows)
        groups = _with_groups(groups, own.groups, own.grams.groups.rows(np.arange(kept)))
        starts = Eliminated(*map(put, starts, (rows[-1], rows[-1]), own.start))
        return (whole + own.grams.total, groups, log_scale + own.log_scale, starts), own.innovations

    count = len(fitted.lengths)
    rows = fitted.starts, priors, fitted.blocks, fitted.paths, np.arange(count)
    if count == 1 and xp is np:  # its groups need not be written out
        (own,) = loop.scan(lambda _, *rows: (None, gathered(*rows)), None, *rows)[1]
        grams, log_scale, whites = own.grams, own.log_scale, [own.innovations]
        starts = stacked([own.start])
    else:
        starts = Eliminated(xp.zeros((count, size, kept)), xp.zeros((count, size, size)))
        nothing = xp.zeros((kept, kept)), xp.zeros((GROUPS, kept, kept)), xp.zeros(()), starts
        (whole, groups, log_scale, starts), whites = loop.scan(segment, nothing, *rows)
        grams = Grams.of(groups, np.arange(kept))._replace(total=whole)
    innovations = loop.joined(whites, lambda white: white, fitted.lengths)
    return Regression(grams, log_scale, starts, innovations)


def is_large(fitted: Filter) -> bool:
    """Whether a second program, for a few terms, saves more time than it takes to compile."""
    return fitted.loop.xp is np and fitted.space.system.loads.shape[1] >= _LARGE


def _layout(fitted: Filter, usable: Any, width: int) -> tuple[Any, Int[Any, " width"], int]:
    """The terms that `whiten` is to take, where it puts each of all columns, and its own width."""
    system = fitted.space.system
    order, terms = kernels.library_order(system, width), len(usable)
    if not is_large(fitted) or usable.sum() >= NARROW:
        return None, order, width
    chosen = np.argsort(~usable[np.asarray(system.terms.order)], stable=True)[:NARROW]
    places = np.full(terms, NARROW)  # that of the last, which is not usable and so is empty
    places[chosen] = 1 + np.arange(NARROW)
    width -= terms - NARROW
    return chosen, np.concatenate([[0], places, np.arange(1 + NARROW, width)])[order], width


def _whitened(
    fitted: Filter,
    terms: tuple[Any, Any],
    belief: Belief,
    pieces: Iterator[Any],
    extra: DataRows | None,
) -> Iterator[tuple[kernels.Whitened, list[Any]]]:
    """Each piece's rows and further columns. The next piece runs while the caller sums this one."""
    (usable, chosen), xp, waiting = terms, fitted.loop.xp, []
    longest = xp.maximum(fitted.space.longest_step, fitted.column_step)
    space = fitted.space._replace(longest_step=longest)
    if xp is np and sum(map(len, fitted.blocks)) > 1:  # so that it is handed over only once
        space = jax.device_put(space)
    for block, path in pieces:
        belief, white = fitted.call(kernels.whiten, space, usable, belief, block, path, chosen)
        others = extra.next(path, white.gains) if extra else []
        yield from waiting
        waiting = [(white, others)]
    yield from waiting


def _with_rows(
    grams: Float[Any, "group column column"],
    tables: list[Float[Any, "sample sensor _"]],
    groups: Int[Any, " part"],
) -> Float[Any, "group column column"]:
    """With each part's rows in the Gram matrix of its group. Parts past the last are empty."""
    width = grams.shape[1]
    if namespace(*tables) is not np:
        rows = jnp.concatenate(tables, axis=2).reshape(len(groups), -1, width)
        parts = jnp.einsum("prc,prd->pcd", rows, rows, precision="highest")
        return grams + jnp.tensordot(
            1.0 * (np.arange(len(grams))[:, None] == groups[None]), parts, 1
        )
    # NumPy sees that the product is symmetric, and one group's rows stay in the processor's cache.
    for group in np.unique(groups[groups < len(grams)]):
        first, stop = PART * np.searchsorted(groups, [group, group + 1])
        rows = np.concatenate([table[first:stop] for table in tables], 2)
        rows = rows.reshape(-1, rows.shape[2])[:, :width]  # the last table is filled up with zeros
        live = np.flatnonzero(rows.any(axis=0))  # a column that is not offered is empty
        if 2 * len(live) > width:
            grams[group] += rows.T @ rows
        else:
            rows = rows[:, live]
            grams[group][np.ix_(live, live)] += rows.T @ rows
    return grams


def _with_groups(whole: Any, groups: Int[Any, " own"], own: Any) -> Any:
    if namespace(groups, own) is not np:
        return jnp.asarray(whole).at[groups].add(own)
    whole[groups[0] : groups[-1] + 1] += own  # in place, since it may be large
    return whole
