"""What an update found: the data, their stored form, and their words."""

from .findings import Z95, Findings, HasFindings, findings_of
from .summaries import Estimate, Rung
