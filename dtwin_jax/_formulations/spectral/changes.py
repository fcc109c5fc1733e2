"""The changes that compete: each part alone, and the families of parts that may move together."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..._structure import Structure

ALL_STIFFNESS = "all stiffness"


@dataclass(frozen=True)
class Changes:
    """The parts come first. A unit of a change makes each part grow by its entry of `growth`."""

    names: tuple[str, ...]
    growth: Float[np.ndarray, "part change"]

    @classmethod
    def of(cls, structure: Structure) -> "Changes":
        parts = structure.parts
        families = {
            name: [part.family == name for part in parts]
            for name in dict.fromkeys(part.family for part in parts if part.family)
        }
        stiff = [part.is_stiffness for part in parts]
        if sum(stiff) > 1 and stiff not in families.values():
            families[ALL_STIFFNESS] = stiff
        names = (*(part.name for part in parts), *families)
        return cls(names, np.vstack([np.eye(len(parts)), *families.values()]).T)

    def compounded(
        self, sizes: Float[np.ndarray, " change"]
    ) -> tuple[Float[np.ndarray, " part"], Float[np.ndarray, "part change"]]:
        """Each part's growth and its slopes. The changes of a part and of its family multiply."""
        factors = 1 + self.growth * sizes
        factors[factors == 0] = 1e-12
        product = factors.prod(axis=1)
        return product - 1, self.growth * product[:, None] / factors

    def uniform(self, structure: Structure) -> int:
        """The change that scales all stiffness."""
        stiff = np.array([part.is_stiffness for part in structure.parts])
        return int(np.argmax((self.growth == stiff[:, None]).all(axis=0)))
