"""Open what was saved."""

import os
from typing import TYPE_CHECKING

from ._findings import Findings, schema
from ._fleet import fleet
from ._service.ledger import read_any
from ._twin import Twin

if TYPE_CHECKING:
    from ._history.history import History


def load(path: str | os.PathLike[str]) -> "Twin | History | fleet.Fleet":
    """Open a saved twin, history or fleet. Nothing in the file is executed."""
    stored = read_any(path, {schema.TWIN: schema.unpacked, fleet.FLEET: fleet.unpacked})
    if isinstance(stored, fleet.Fleet):
        return stored
    if isinstance(stored, Findings):
        return Twin(stored)
    from ._history.history import history_of

    return history_of(stored)
