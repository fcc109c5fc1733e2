"""Run every study, and write its tables and figures to one folder."""

from . import (
    accuracy,
    calibration,
    faults,
    field,
    fleets,
    noise_sweep,
    paper,
    peers,
    real_data,
    reliability,
    service_life,
    structures,
    zoo,
)
from .common import options

settings = options(__doc__)
for study in (
    real_data,
    paper,
    accuracy,
    calibration,
    noise_sweep,
    peers,
    reliability,
    service_life,
    faults,
    field,
    fleets,
    structures,
    zoo,
):
    study.main(settings)
