"""The changes that compete: each part alone, and the families of parts that may move together."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from ..._model.variation import ALL_STIFFNESS
from ..._structure import Structure


@dataclass(frozen=True)
class Changes:
    """The parts come first. `growth` says which parts each change moves.

    The size of a `relative` change is the logarithm of its factor, so that a family's change is
    exactly the sum of its parts', however large. That of a new term is its value.
    """

    names: tuple[str, ...]
    growth: Float[np.ndarray, "part change"]
    relative: Bool[np.ndarray, " change"]

    @classmethod
    def of(cls, structure: Structure) -> "Changes":
        parts = structure.parts
        families = {
            name: [part.family == name for part in parts]
            for name in dict.fromkeys(part.family for part in parts if part.family)
        }
        stiff = structure.stiff.tolist()
        if sum(stiff) > 1 and stiff not in families.values():
            families[ALL_STIFFNESS] = stiff
        names = (*(part.name for part in parts), *families)
        relative = np.array([part.nominal != 0 for part in parts] + [True] * len(families))
        return cls(names, np.vstack([np.eye(len(parts)), *families.values()]).T, relative)

    @property
    def members(self) -> list[list[int]]:
        return [np.flatnonzero(column).tolist() for column in self.growth.T]

    def as_shares(
        self, sizes: Float[np.ndarray, " change"]
    ) -> tuple[Float[np.ndarray, " change"], Float[np.ndarray, " change"]]:
        """Also their slopes by the sizes."""
        factor = np.exp(sizes * self.relative)
        return np.where(self.relative, factor - 1, sizes), factor

    def compounded(
        self, sizes: Float[np.ndarray, " change"]
    ) -> tuple[Float[np.ndarray, " part"], Float[np.ndarray, "part change"]]:
        """Each part's growth, and its slopes by the sizes."""
        total, relative = self.growth @ sizes, self.relative[: len(self.growth)]
        factor = np.exp(total * relative)
        return np.where(relative, factor - 1, total), self.growth * factor[:, None]

    def uniform(self, structure: Structure) -> int:
        """The change that scales all stiffness."""
        return int(np.argmax((self.growth == structure.stiff[:, None]).all(axis=0)))
