"""What the record hardly tells apart."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._errors import Caveat
from .pooled import Pooled

_MOST_TERMS, _MOST_RIVALS = 4, 3  # that a warning names


def rivals_of(pooled: Pooled, changes: int) -> dict[int, list[int]]:
    """What could stand in for each selected column: by the draws, or by a nearly equal fit.

    The first `changes` columns are changes of the machine. Rivalry among the others is left out.
    """
    included, found = pooled.draws != 0, {}
    chosen = np.flatnonzero(pooled.selected)
    for column in chosen.tolist():
        gram, moment = pooled.given(chosen[chosen != column])
        precision = np.diag(gram)
        real = ~pooled.selected & (precision > 1e-10 * np.diag(pooled.gram))
        real[column] = precision[column] > 0
        gains = np.where(real, moment**2 / np.where(real, precision, 1.0), -np.inf)
        alike = gram[column] ** 2 > 0.5 * precision * precision[column]
        rivals = alike & (gains > gains[column] - 4) & (pooled.cost < pooled.cost[column] + 1.6)
        absent = ~included[:, column]
        if absent.mean() > 0.05:
            rivals |= included[absent].mean(axis=0) > 0.2 + included[~absent].mean(axis=0)
        rivals &= ~pooled.selected & ((column < changes) | (np.arange(len(rivals)) < changes))
        if rivals.any():
            found[column] = np.flatnonzero(rivals).tolist()
    return found


def rival_caveats(
    rivals: Mapping[int, Sequence[int]], pooled: Pooled, names: Sequence[str]
) -> list[Caveat]:
    """One warning for all, with the least certain first."""
    pip, doubts = (pooled.draws != 0).mean(axis=0), []
    for column in sorted(rivals, key=lambda column: pip[column])[:_MOST_TERMS]:
        likeliest = sorted(rivals[column], key=lambda rival: -pip[rival])[:_MOST_RIVALS]
        others = " or ".join(f"{names[k]} ({pip[k]:.2f})" for k in likeliest)
        doubts.append(f"{names[column]} (probability {pip[column]:.2f}) from {others}")
    if not doubts:
        return []
    more = len(rivals) - len(doubts)
    message = (
        f"The record hardly tells {'; nor '.join(doubts)}"
        f"{f'; and likewise for {more} more' if more else ''}. Record larger or more varied "
        "motion, or forbid the one that you can rule out."
    )
    return [Caveat("rival_terms", message)]


def confusion(pooled: Pooled, names: Sequence[str], changes: int) -> tuple[str, str]:
    """The likeliest change, and the flaw that takes its place in draws with no change, if any."""
    included = pooled.draws != 0
    changed = included[:, :changes].any(axis=1)
    term = names[int(np.argmax(included[:, :changes].sum(axis=0)))]
    if changed.all() or not changed.any() or len(names) == changes:
        return term, ""
    swing = included[~changed, changes:].mean(axis=0) - included[changed, changes:].mean(axis=0)
    return term, names[changes + int(np.argmax(swing))] if swing.max() > 0.3 else ""
