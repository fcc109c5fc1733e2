"""The figure of a forecast."""

from typing import Any

from matplotlib.figure import Figure

from .._records import Record
from .style import ORANGE, band, legend, panels

_MOST_STATES = 6


def forecast_figure(forecast: Any, measured: Record | None) -> Figure:
    names = list(forecast.mean)[:_MOST_STATES]
    figure, axes = panels(len(names), height=2.0, sharex=True)
    for name, panel in zip(names, axes[:, 0], strict=True):
        curves = (forecast.mean[name], forecast.lower[name], forecast.upper[name])
        band(panel, forecast.time, *curves, "forecast")
        if measured is not None and name in measured.channels:
            panel.plot(
                measured.time, measured[name], "--", color=ORANGE, linewidth=0.8, label="record"
            )
        panel.set_ylabel(name)
    legend(axes[0, 0])
    axes[-1, 0].set_xlabel("time")
    return figure
