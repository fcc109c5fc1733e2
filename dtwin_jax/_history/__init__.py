"""Service life: inspections over time, their trends, and the time left until a limit."""

from .history import History
from .life import RemainingLife
from .remaining import remaining_life
from .tracking import track

__all__ = ["History", "RemainingLife", "remaining_life", "track"]
