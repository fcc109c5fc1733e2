"""From the sampler's draws to each part's change, its rivals, and the least that would be seen."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from .._findings import Z95
from .._findings.assessment import Group
from .._formulations.common import Part
from .._formulations.spectral import SLAB
from .._formulations.spectral.changes import Changes

_FEW_DRAWS = 40
_AS_GOOD = 2.0  # of the sum of squares; such a rival is named whatever its prior odds
_DOUBT = 0.05  # of a change, from which those that take its place in the draws are named
_WORTH_NAMING = 0.1  # share of those draws
_Z90 = 1.2816


def alone(
    part: Part, held: Bool[np.ndarray, " column"]
) -> tuple[Float[np.ndarray, "column column"], Float[np.ndarray, " column"]]:
    """The Gram matrix and the moment, with the `held` changes integrated out."""
    gram, moment = np.asarray(part.problem.gram), np.asarray(part.problem.moment)
    fits = np.linalg.solve(gram[np.ix_(held, held)] + SLAB**2 * np.eye(held.sum()), gram[held])
    return gram - gram[:, held] @ fits, moment - moment[held] @ fits


def sizes(
    part: Part, draws: Float[np.ndarray, "draw column"], values: Float[np.ndarray, " column"]
) -> Float[np.ndarray, "2 column"]:
    """Mean and deviation, from the draws that hold a change, or else from adding it."""
    gram, moment = alone(part, values != 0)
    precision = np.diag(gram).clip(0) + 1
    table = np.array([moment / precision, precision**-0.5])
    for column in np.flatnonzero(((draws != 0).sum(axis=0) >= _FEW_DRAWS) | (values != 0)):
        present = draws[draws[:, column] != 0, column]
        lower, middle, upper = np.quantile(present, [0.025, 0.5, 0.975])
        table[:, column] = values[column] or middle, (upper - lower) / (2 * Z95)
    return table


def parameters(
    changes: Changes,
    listed: Sequence[int],
    nominal: Float[np.ndarray, " change"],
    unit: Float[np.ndarray, " change"],
    draws: Float[np.ndarray, "draw change"],
    sizes: Float[np.ndarray, " change"],
) -> dict[str, dict[str, float]]:
    """A part's whole change holds that of its family, if the family has changed."""
    rows = {}
    for change in listed:
        weights = np.eye(len(sizes))[change]
        if change < len(changes.growth) and (changes.growth[change] * sizes * (1 - weights)).any():
            weights = changes.growth[change]
        totals = draws @ weights
        lower, upper = np.quantile(totals[totals != 0], [0.025, 0.975])
        share, slope = (
            each[change] for each in changes.as_shares(np.full_like(sizes, sizes @ weights))
        )
        rows[changes.names[change]] = {
            "nominal": float(nominal[change]),
            "change": float(unit[change] * share),
            "sd": float(abs(unit[change]) * slope * (upper - lower) / (2 * Z95)),
            "pip": float(np.mean(totals != 0)),
        }
    return rows


def detectable(part: Part, selected: Bool[np.ndarray, " column"]) -> np.ndarray:
    """The change of each that reaches a probability of 0.95 in nine records of ten."""
    given, count = part.constraints, len(selected)
    precision = np.diag(alone(part, selected)[0]).copy()
    for column in np.flatnonzero(selected):
        precision[column] = alone(part, selected & (np.arange(count) != column))[0][column, column]
    error = np.maximum(precision, 1e-12) ** -0.5
    odds, size = np.exp(-given.cost), 5 * error
    for _ in range(3):  # the evidence is exp(z^2 / 2) times this, under a Cauchy slab
        occam = np.sqrt(2 / np.pi) * error / (1 + size**2)
        size = error * np.sqrt(2 * np.log(np.maximum(19 / (odds * occam), 19)))
    return size + _Z90 * error


def groups(
    part: Part,
    draws: Float[np.ndarray, "draw column"],
    selected: Bool[np.ndarray, " column"],
    count: int,
) -> list[Group]:
    """Each selected change with those that fit nearly as well in its place, if there are any.

    The first `count` columns are changes.
    """
    included, found = draws != 0, []
    for column in np.flatnonzero(selected[:count]).tolist():
        gram, moment = alone(part, selected & (np.arange(len(selected)) != column))
        precision = np.diag(gram).clip(0) + SLAB**2
        gains, absent = moment**2 / precision, ~included[:, column]
        rivals = gains > gains[column] - _AS_GOOD
        if absent.mean() > _DOUBT:
            rivals |= included[absent].mean(axis=0) > _WORTH_NAMING
        rivals &= ~selected & (gram[column] ** 2 > 0.5 * precision * precision[column])
        rivals[count:] = False
        if rivals.any():
            members = [column, *np.flatnonzero(rivals).tolist()]
            members.sort(key=lambda member: -included[:, member].mean())
            found.append(Group(members, float(included[:, members].any(axis=1).mean())))
    return found
