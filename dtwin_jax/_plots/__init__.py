"""Figures. They use no pyplot state, so they work in any thread and without a display."""

from .forecast import forecast_figure
from .twin import twin_figure
