"""What an update found: the data, their stored form, and their words."""

from .findings import Z95, Findings, HasFindings, findings_of
from .summaries import Estimate, Rung

__all__ = ["Z95", "Estimate", "Findings", "HasFindings", "Rung", "findings_of"]
