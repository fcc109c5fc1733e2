"""Changes too small to select, which a forecast's band must still allow for.

The sampler's slab is wide, so that it raises no false term, and it all but rules out a change near
the limit of detection. Without them, a twin that found nothing would forecast with no doubt at all.
"""

import dataclasses

import numpy as np

from .._candidates import Parameter
from .._findings import Findings
from .._subsets import projected

_PRIOR_ODDS = 0.3  # that one plausible term is there at a size near the limit of detection
_SIZE = 3.0  # its prior deviation, in standard errors
_PLAUSIBLE_COST = 1.0
_MOST_TERMS = 8


def with_hidden_changes(found: Findings, rng: np.random.Generator) -> Findings:
    """With one more small term in some draws, and the selected terms adjusted to it."""
    if any(caveat.code == "simplified" for caveat in found.caveats):
        return found
    held = np.flatnonzero(found.selected)
    gram, moment, adjustment = projected(found.gram, found.moment, held)
    cost, precision = np.array([term.cost for term in found.terms], float), np.diag(gram)
    cost[[isinstance(term, Parameter) for term in found.terms]] = np.inf  # terms can stand for one
    (columns,) = np.nonzero((cost <= _PLAUSIBLE_COST) & (precision > 1e-6 * np.diag(found.gram)))
    if not columns.size:
        return found
    errors, trust = precision[columns] ** -0.5, _SIZE**2 / (1 + _SIZE**2)
    scores, weights = moment[columns] * errors, np.exp(-cost[columns])
    evidence = np.sqrt(1 - trust) * np.exp(trust * np.minimum(scores**2, 25) / 2)
    odds = _PRIOR_ODDS * weights / weights.sum() * evidence
    # Each further term slows the simulation, so the likeliest stand for the rest.
    likeliest = np.argsort(-odds)[:_MOST_TERMS]
    picks = rng.choice(likeliest, len(found.draws), p=odds[likeliest] / odds[likeliest].sum())
    sizes = errors[picks] * rng.normal(trust * scores[picks], np.sqrt(trust))
    picks, signs = columns[picks], np.array([term.sign for term in found.terms])
    usual = ((found.draws != 0) == found.selected).all(axis=1) & (sizes * signs[picks] >= 0)
    sizes *= usual & (rng.random(len(picks)) < odds.sum() / (1 + odds.sum()))
    draws = found.draws.copy()
    draws[np.arange(len(picks)), picks] += sizes
    draws[:, held] -= sizes[:, None] * adjustment[:, picks].T
    return dataclasses.replace(found, draws=draws)
