"""Figures over time: a forecast, and a history."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from .._history.coefficients import Coefficient, parameter_terms
from .._history.times import is_date, shown
from .._history.trend import can_have_trend
from .._records import Record
from .style import BLUE, GREY, ORANGE, band, legend, panels

if TYPE_CHECKING:
    from .._forecast import Forecast
    from .._history import History

_MOST_STATES = 6
_MOST_TERMS = 4


def forecast_figure(forecast: "Forecast", measured: Record | None) -> Figure:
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


def history_figure(history: "History") -> Figure:
    inspections, series = history.inspections, followed(history)[:_MOST_TERMS]
    figure, axes = panels(1 + len(series), height=2.2, sharex=True)
    time = np.array([inspection.time for inspection in inspections])
    for each, panel in zip(series, axes[:, 0], strict=False):
        if can_have_trend(each):
            trend, ahead = (
                history._trend(each),
                np.linspace(time[0], time[-1] + np.ptp(time) / 5, 200),
            )
            band(panel, ahead, *trend.band(ahead), f"trend (most likely: {trend.best})")
        errors = np.abs([each.mean - each.lower, each.upper - each.mean])
        panel.errorbar(
            each.time,
            each.mean,
            errors,
            fmt="o",
            color="black",
            markersize=3,
            linewidth=0.8,
            label="inspection, 95%",
        )
        panel.set_ylabel(each.label)
        legend(panel)
    panel, alarm = axes[-1, 0], np.array([inspection.alarm for inspection in inspections])
    changed = np.array([inspection.changed for inspection in inspections])
    since = [inspection.changed_since_previous for inspection in inspections[1:]]
    panel.plot(time, changed, "o-", color=BLUE, markersize=4, label="against the nominal model")
    panel.plot(time[1:], since, "s:", color=GREY, markersize=3, label="against the previous one")
    panel.plot(
        time[alarm],
        changed[alarm],
        "o",
        color=ORANGE,
        markersize=9,
        fillstyle="none",
        label="alarm",
    )
    first = inspections[0].at
    unit = f" (days since {shown(first)})" if is_date(first) else ""
    panel.set(ylim=(-0.08, 1.08), ylabel="probability of a change", xlabel=f"service time{unit}")
    legend(panel)
    return figure


def followed(history: "History") -> list[Coefficient]:
    """Each term that has appeared; as the nominal parameter that it moves, where there is one."""
    findings = history.inspections[-1].twin._findings
    names = {term.identity: name for name, (term, _) in parameter_terms(findings).items()}
    return [
        history.coefficient(names.get(term.identity, term.name), term.equations[0])
        for term in history._appeared
    ]
