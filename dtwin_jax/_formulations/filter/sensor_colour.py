"""Coloured noise of sensors. Taken for an unmeasured force, it makes terms that reshape it pay.

Each such sensor gets two states with fixed memories. The fit of the noise weighs them against each
other and against the white part, which gives any spectrum that falls smoothly.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ..._kalman.passes import Filter
from ..._surroundings import COLOURED_NOISE, Colour, Fault, Surroundings
from ..._terms import symbol
from ..task import Task
from ..whiteness import colour_gain
from .hidden import MOST_STATES, Hidden, free_names
from .setting import Setting, State

# In samples. A shorter memory is nearly white, and one that is far longer is a drift.
_MEMORIES = np.array([2.0, 16.0])


@dataclass(frozen=True)
class ColouredNoise(Hidden):
    sensors: dict[str, str]  # with their columns
    sizes: np.ndarray  # what each sensor reads per unit of its states
    relief = 6.0  # the white forces stood in for all of it

    @classmethod
    def of(cls, task: Task, setting: Setting, state: State) -> "ColouredNoise | None":
        """For the sensors whose errors have the most colour."""
        selection, observations = state.selection, task.observations
        gains = [colour_gain(each[:, None]) for each in selection.innovations.T]
        channels = list(observations.sensors)
        chosen: list[int] = [
            k
            for k in np.argsort(gains)[::-1].tolist()
            if gains[k] > 0 and channels[k] not in task.sensor_noise
            if task.declared.sought(channels[k], COLOURED_NOISE)
        ][: MOST_STATES // len(_MEMORIES)]
        if not chosen:
            return None
        rates = np.tile(1 / (_MEMORIES * setting.step), len(chosen))
        forces = np.zeros((len(task.model.equations), len(rates)))
        sensors = {channels[k]: observations.labels.get(channels[k], channels[k]) for k in chosen}
        sizes = np.sqrt(selection.fitted.innovation_variance[chosen])
        names = free_names(task, len(rates))
        return cls(names, forces, -np.diag(rates), {}, 2 * rates, sensors, sizes)

    def task(self, task: Task) -> Task:
        sensors = dict(task.observations.sensors)
        states = np.reshape(self.names, (len(self.sensors), -1)).tolist()
        for name, size, own in zip(self.sensors, self.sizes.tolist(), states, strict=True):
            sensors[name] += sum(size * symbol(each) for each in own)
        observations = dataclasses.replace(task.observations, sensors=sensors)
        return dataclasses.replace(super().task(task), observations=observations)

    def found(self, values: np.ndarray, fitted: Filter, pip: float) -> Surroundings:
        """The corner is that of the one memory that gives the same variance and the same change."""
        strengths = self.strengths(fitted).reshape(len(self.sensors), -1)
        variances = strengths / -(2 * np.diag(self.drift)).reshape(strengths.shape)
        samples, faults = sum(fitted.lengths), []
        rows = zip(self.sensors.items(), self.sizes, strengths, variances.sum(axis=1), strict=True)
        for (name, column), size, strength, variance in rows:
            if variance > 0:
                rms, corner = size * math.sqrt(variance), strength.sum() / (2 * variance)
                memory = _MEMORIES[0] * -self.drift[0, 0] / corner
                sd, where = rms * math.sqrt(memory / (2 * samples)), float(corner / math.tau)
                faults.append(
                    Fault(name, column, COLOURED_NOISE, pip, float(rms), sd, {"frequency": where})
                )
        return Surroundings(tuple(faults), (), Colour.none(len(self.forces)), False)
