"""The regression of one run of the `filter` formulation, by the rounds of `update`."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._formulations.filter.rounds import run_rounds
from .._formulations.filter.setting import SHAPE_NAMES, Setting, State, prepared
from .._formulations.task import Task
from .._kalman.arrays import Block
from .._kalman.passes import PART
from .._kalman.segments import segments_of
from .._loops import COMPILED, stacked
from .._problem import RegressionProblem
from .posterior import Regressions


class FilterRun(NamedTuple):
    """Prepared from the run's noisy records, for rounds inside the compiled program."""

    setting: Setting
    first: State
    blocks: Block  # by the inputs' shape and by record

    @classmethod
    def of(cls, task: Task) -> "FilterRun":
        segments = segments_of(task.observations.series)
        setting, first = prepared(task, segments)
        length = PART * math.ceil(len(segments[0].series) / PART)
        shaped = [stacked([s.blocks(name, length)[0] for s in segments]) for name in SHAPE_NAMES]
        first = first._replace(fitted=first.fitted.replace(loop=COMPILED))
        return cls(dataclasses.replace(setting, blocks=None), first, stacked(shaped))

    def numbers(self, _: Any) -> int:
        """Roughly how many it holds at once: some paths, and one record's regression."""
        _, records, samples, sensors = self.blocks.values.shape
        joint = self.first.fitted.space.system.size + sensors + self.blocks.inputs.shape[-1]
        return samples * (40 * records * joint**2 + 3 * sensors * (len(self.first.offered) + joint))

    def regressions(self, _: Any = None) -> Regressions:
        def blocks(shape: Array) -> Any:
            return [jax.tree.map(lambda leaf: leaf[shape], self.blocks)]

        return _last(dataclasses.replace(self.setting, blocks=blocks), self.first)


class SettledRun(NamedTuple):
    """After rounds from Python. One CPU runs them as fast so, and has far less to compile."""

    last: Regressions

    @classmethod
    def of(cls, task: Task) -> "SettledRun":
        return cls(_last(*prepared(task, segments_of(task.observations.series))))

    def regressions(self, _: Any = None) -> Regressions:
        return self.last


def _last(setting: Setting, first: State) -> Regressions:
    state, loop, count = run_rounds(setting, first), first.fitted.loop, len(first.offered)
    last = state.selection
    diverged = RegressionProblem(*(np.full((count,) * axes, np.nan) for axes in (2, 1, 0, 0)))
    followed, nothing = loop.xp.isfinite(state.fitted.misfit), (diverged, setting.constraints)
    parts = loop.either(followed, lambda: (last.tempered, last.constraints), nothing)
    return Regressions(*jax.tree.map(lambda leaf: leaf[None], (*parts, np.arange(count))))
