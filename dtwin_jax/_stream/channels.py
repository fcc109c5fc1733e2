"""The columns of a stream's blocks as inputs and sensors, matched once for all blocks alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import Caveat
from .._model import Model
from .._observations import observe
from .._records import Record


@dataclass(frozen=True)
class Channels:
    """Each input, then each sensor, is `scale` times the column `sources` plus `shift`."""

    sensors: dict[str, Any]
    sources: list[str]
    scale: Float[np.ndarray, " channel"]
    shift: Float[np.ndarray, " channel"]
    caveats: tuple[Caveat, ...]

    @classmethod
    def of(cls, model: Model, record: Record) -> "Channels":
        """Calibrations are affine, so the record's columns with unit values show them all."""
        names = list(record.channels)
        units = np.eye(len(names), len(names) + 1, k=1)
        labels = {"units": record.units, "constants": record.constants, "source": record.source}
        probe = Record(np.arange(len(names) + 1), dict(zip(names, units, strict=True)), **labels)
        observations = observe(model, [probe])
        table = np.hstack([observations.series[0].inputs, observations.series[0].values])
        slopes = table[1:] - table[0]
        sources = [names[row] for row in np.abs(slopes).argmax(axis=0)]
        return cls(
            observations.sensors, sources, slopes.sum(axis=0), table[0], observations.caveats
        )

    def table(self, record: Record) -> Float[np.ndarray, "sample channel"]:
        """A column that this block lacks is missing throughout it."""
        table, channels = np.empty((len(record), len(self.sources))), record.channels
        for column, name in enumerate(self.sources):
            table[:, column] = channels.get(name, np.nan)
        return table * self.scale + self.shift
