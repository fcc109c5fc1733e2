"""Libraries of candidate terms."""

from .library import Library
from .table import library_of

__all__ = ["Library", "library_of"]
