"""Open what was saved."""

import os

from ._findings import Findings, schema
from ._fleet import fleet
from ._history.history import History, history_of
from ._service.ledger import read_any
from ._twin import Twin


def load(path: str | os.PathLike[str]) -> Twin | History | fleet.Fleet:
    """Open a saved twin, history or fleet. Nothing in the file is executed."""
    stored = read_any(path, {schema.TWIN: schema.unpacked, fleet.FLEET: fleet.unpacked})
    if isinstance(stored, fleet.Fleet):
        return stored
    return Twin(stored) if isinstance(stored, Findings) else history_of(stored)
