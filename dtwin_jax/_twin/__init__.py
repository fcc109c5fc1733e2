"""The twin: what an update found."""

from .findings import Estimate, Findings, Rung
from .twin import Twin

__all__ = ["Estimate", "Findings", "Rung", "Twin"]
