"""Which of the changes found may be no more than a stiffness that depends on amplitude."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._formulations.spectral import Settled
from .._formulations.spectral.hardening import hardening_of

# Standard errors. With 31 degrees of freedom and four tests, chance gives it to one loss in 170.
_CLEAR = 3.5


class Effect(NamedTuple):
    """Of amplitude on a stiffness, as a share of it."""

    change: int  # whose parts they are
    slope: float  # against the logarithm of the strain's variance, where it is clearest
    apparent: float  # the change since the baseline that it can account for
    is_new: bool  # whether the baseline, shaken about as hard or harder, did not have it


def effects_of(fit: Settled, changed: Sequence[int]) -> list[Effect]:
    """Those that are clear, in these changes' parts and in the structure as a whole.

    With inputs, the fit itself has a load that follows the response, which shows them.
    """
    setting, changes = fit.stage.setting, fit.stage.changes
    if setting.structure.order != 2 or len(setting.force_scale) or not changed:
        return []
    stiff = setting.structure.stiff @ changes.growth > 0
    tested = {*(change for change in changed if stiff[change]), changes.uniform(setting.structure)}
    return [effect for change in sorted(tested) if (effect := _effect(fit, change))]


def _effect(fit: Settled, change: int) -> Effect | None:
    visits, parts = fit.stage.setting.visits, fit.stage.changes.growth[:, change]
    table = np.array([hardening_of(fit.stage, fit.point, k, parts) for k in range(len(visits))])
    earlier = np.array([visit.is_baseline for visit in visits])
    groups = [table[rows] for rows in (earlier, ~earlier) if rows.any()]
    slopes, _, levels = np.transpose([each.mean(axis=0) for each in groups])
    clarity = np.abs(slopes) / [np.linalg.norm(each[:, 1]) / len(each) for each in groups]
    if clarity.max() < _CLEAR:
        return None
    slope = float(slopes[np.argmax(clarity)])
    if len(groups) == 1:
        return Effect(change, slope, abs(slope), True)
    # The first is exact for a cubic spring, and the second for a law that levels off.
    louder = levels[1] - levels[0]
    apparent = max(abs(slopes[1] - slopes[0]), abs(slopes.mean() * louder))
    return Effect(change, slope, apparent, clarity[0] < _CLEAR and louder < np.log(2))
