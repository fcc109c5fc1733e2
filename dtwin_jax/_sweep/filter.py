"""The regression of one run of the `filter` formulation: the rounds of `update`, compiled."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._formulations.filter.rounds import run_rounds
from .._formulations.filter.setting import SHAPE_NAMES, Setting, State, prepared
from .._formulations.task import Task
from .._kalman.arrays import Block
from .._kalman.kernels import PART
from .._kalman.segments import segments_of
from .._loops import COMPILED, stacked
from .noise import noisy
from .posterior import Regressions


class FilterRun(NamedTuple):
    setting: Setting
    first: State
    blocks: Block  # by the inputs' shape and by record

    @classmethod
    def of(cls, task: Task, key: PRNGKeyArray, level: float) -> "FilterRun":
        """Prepared from the run's noisy records, just as `update` would."""
        task = dataclasses.replace(task, observations=noisy(task.observations, key, level))
        segments = segments_of(task.observations.series)
        length = PART * math.ceil(len(segments[0].series) / PART)
        with np.errstate(all="ignore"):
            setting, first = prepared(task, segments)
            shaped = [
                stacked([s.blocks(name, length)[0] for s in segments]) for name in SHAPE_NAMES
            ]
        first = first._replace(fitted=first.fitted.replace(loop=COMPILED))
        return cls(dataclasses.replace(setting, blocks=None), first, stacked(shaped))

    @property
    def numbers(self) -> int:
        """Roughly how many it holds at once: some paths, and one record's regression."""
        _, records, samples, sensors = self.blocks.values.shape
        joint = self.first.fitted.space.system.size + sensors + self.blocks.inputs.shape[-1]
        return samples * (40 * records * joint**2 + 3 * sensors * (len(self.first.offered) + joint))

    def regressions(self, _: Any) -> Regressions:
        def blocks(shape: Array) -> Any:
            return [Block(*(leaf[shape] for leaf in self.blocks))]

        state = run_rounds(dataclasses.replace(self.setting, blocks=blocks), self.first)
        # Where the filter diverged, the selection is blank, and its problem is not finite.
        parts = state.selection.tempered, state.selection.constraints, np.arange(len(state.offered))
        return Regressions(*jax.tree.map(lambda leaf: leaf[None], parts))
