"""Open what was saved."""

import os

from ._storage import read_archive
from ._twin import Findings, Twin


def load(path: str | os.PathLike[str]) -> Twin:
    """Open a saved twin. Nothing in the file is executed."""
    return read_archive(path, {"twin": lambda content: Twin(Findings.unpacked(content))})
