"""One machine's terms in the light of how they scatter across its fleet."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._candidates import Term
from .._formulations.common import Part
from .._pace.posterior import STRAY
from .._sampler import Posterior
from .._service.coefficients import size_in
from .._subsets import Constraints
from .fleet import Scatter

_WIDE = 30.0  # standard errors: the sampler's own slab for a record of about 1,000 samples
_SWEEPS = 400


class _Slab(NamedTuple):
    """One way for a column to be present, with its prior odds against absence."""

    column: int
    log_odds: float
    mean: float
    sd: float


def informed(
    posterior: Posterior,
    part: Part,
    terms: Sequence[Term],
    scatters: Sequence[Scatter],
    rng: np.random.Generator,
) -> Posterior:
    """The posterior of one regression, with the fleet as the prior of the terms that it knows."""
    known, slabs = {scatter.term.identity: scatter for scatter in scatters}, {}
    for column, index in enumerate(np.asarray(part.columns).tolist()):
        scatter = known.get(terms[index].identity) if index < len(terms) else None
        if scatter and part.constraints.allowed[column]:
            equation = scatter.term.equations[0]
            ratio = size_in(scatter.term, equation) / size_in(terms[index], equation)
            odds = math.log(scatter.share / (1 - scatter.share))
            slabs[column] = _Slab(column, odds, ratio * scatter.mean, abs(ratio) * scatter.sd)
    if not slabs:
        return posterior
    variance, before = posterior.noise_variance.mean(), posterior.coefficients
    gram, moment = (
        np.asarray(each) / variance for each in (part.problem.gram, part.problem.moment)
    )
    draws = _draws(gram, moment, before.reshape(-1, len(gram)), part.constraints, slabs, rng)
    draws = draws.reshape(before.shape)
    places = np.where(draws != 0, np.arange(len(gram)), len(gram))
    return Posterior(len(gram), places, draws, posterior.noise_variance)


def _draws(
    gram: Float[np.ndarray, "column column"],
    moment: Float[np.ndarray, " column"],
    before: Float[np.ndarray, "draw column"],
    constraints: Constraints,
    slabs: Mapping[int, _Slab],
    rng: np.random.Generator,
) -> Float[np.ndarray, "draw column"]:
    """By Gibbs sampling, with the sizes integrated out.

    Any term may also be present at a size that the fleet has not seen, if the record alone made
    it plausible.
    """
    shares, options = (before != 0).mean(axis=0), {}
    for column in sorted({*np.flatnonzero(shares > 0.01).tolist(), *slabs}):
        size = np.linalg.norm(before[:, column]) / math.sqrt(max(shares[column] * len(before), 1))
        width = max(_WIDE / math.sqrt(gram[column, column]), float(size))
        wide = _Slab(column, math.log(STRAY) - constraints.cost[column], 0.0, width)
        options[column] = [None] * (not constraints.forced[column]) + [wide]
        options[column] += [slabs[column]] if column in slabs else []

    @functools.cache
    def fit(held: tuple[_Slab, ...]) -> tuple[float, np.ndarray, np.ndarray]:
        """The log probability, the mean of the sizes, and a root of their covariance."""
        columns, (odds, mean, sd) = [s.column for s in held], np.reshape(held, (-1, 4)).T[1:]
        square = gram[np.ix_(columns, columns)]
        sizes, directions = np.linalg.eigh(square * np.outer(sd, sd))
        sizes = 1 + np.maximum(sizes, 0)
        root = directions.T / np.sqrt(sizes)[:, None] * sd
        pull = root @ (moment[columns] - square @ mean)
        score = mean @ (moment[columns] - square @ mean / 2) + pull @ pull / 2
        centre = mean + pull @ root
        allowed = (centre * constraints.sign[columns] >= 0).all()
        return score + odds.sum() - np.log(sizes).sum() / 2 - 1e30 * (not allowed), centre, root

    def present(state: Mapping[int, _Slab | None]) -> tuple[_Slab, ...]:
        return tuple(slab for slab in state.values() if slab)

    state = {c: each[-1] if shares[c] > 0.5 else each[0] for c, each in options.items()}
    draws, rows = np.zeros_like(before), np.array_split(rng.permutation(len(before)), _SWEEPS)
    for kept in [rows[0][:0]] * (_SWEEPS // 8) + rows:
        # A look-alike must be able to take over in one move, so two columns change at once.
        for column, other in zip(options, rng.choice(list(options), len(options)), strict=True):
            trials = [
                state | {other: b, column: a} for a in options[column] for b in options[other]
            ]
            scores = np.array([fit(present(trial))[0] for trial in trials])
            state = trials[np.argmax(scores + rng.gumbel(size=len(trials)))]
        columns, (_, mean, root) = [slab.column for slab in present(state)], fit(present(state))
        sizes, signs = (
            mean + rng.normal(size=(len(kept), len(mean))) @ root,
            constraints.sign[columns],
        )
        draws[kept[:, None], columns] = np.where(signs, signs * np.abs(sizes), sizes)
    return draws
