"""Open what was saved."""

import os

from ._history import History
from ._storage import read_archive
from ._twin import Findings, Twin


def load(path: str | os.PathLike[str]) -> Twin | History:
    """Open a saved twin or history. Nothing in the file is executed."""
    return read_archive(
        path, {"twin": lambda c: Twin(Findings.unpacked(c)), "history": History._unpacked}
    )
