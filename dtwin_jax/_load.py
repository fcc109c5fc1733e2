"""Open what was saved."""

import os

from ._findings import schema
from ._history.history import History, history_of
from ._service.timeline import HISTORY, Timeline
from ._storage import read_archive
from ._twin import Twin


def load(path: str | os.PathLike[str]) -> Twin | History:
    """Open a saved twin or history. Nothing in the file is executed."""
    stored = read_archive(path, {schema.TWIN: schema.unpacked, HISTORY: Timeline.unpacked})
    return history_of(stored) if isinstance(stored, Timeline) else Twin(stored)
