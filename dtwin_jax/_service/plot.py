"""The figure of a history."""

import numpy as np
from matplotlib.figure import Figure

from .._plots.style import BLUE, GREY, ORANGE, band, legend, panels
from .timeline import Timeline
from .times import is_date, shown
from .trend import can_have_trend

_MOST_TERMS = 4


def history_figure(history: Timeline) -> Figure:
    inspections = history.entries
    series = [each for _, each in history.followed.values()][:_MOST_TERMS]
    figure, axes = panels(1 + len(series), height=2.2, sharex=True)
    time = np.array([inspection.time for inspection in inspections])
    ahead = np.linspace(time[0], time[-1] + np.ptp(time) / 5, 200)
    for each, panel in zip(series, axes[:, 0], strict=False):
        if can_have_trend(each):
            trend = history.trend(each)
            band(panel, ahead, *trend.band(ahead), f"trend (most likely: {trend.best})")
        errors = np.abs([each.mean - each.lower, each.upper - each.mean])
        panel.errorbar(each.time, each.mean, errors, fmt="ok", ms=3, lw=1, label="inspection, 95%")
        panel.set_ylabel(each.label)
        legend(panel)
    panel, alarm = axes[-1, 0], np.array([inspection.alarm for inspection in inspections])
    changed = np.array([each.kept.changed if each.explained else np.nan for each in inspections])
    since = np.array([inspection.changed_since_previous for inspection in inspections[1:]], float)
    against = "the nominal model" if history.baseline is None else "the baseline"
    panel.plot(time, changed, "o-", color=BLUE, markersize=4, label=f"against {against}")
    panel.plot(time[1:], since, "s:", color=GREY, markersize=3, label="against the previous one")
    panel.plot(time[alarm], changed[alarm], "o", color=ORANGE, ms=9, mfc="none", label="alarm")
    for verdict, marker in (("undecided", "D"), ("unexplained", "X")):
        if (own := np.array([each.kept.verdict == verdict for each in inspections])).any():
            heights = np.nan_to_num(changed[own], nan=0.5)
            panel.plot(time[own], heights, marker, color="k", ms=8, mfc="none", label=verdict)
    first = inspections[0].at
    unit = f" (days since {shown(first)})" if is_date(first) else ""
    panel.set(ylim=(-0.08, 1.08), ylabel="probability of a change", xlabel=f"service time{unit}")
    legend(panel)
    return figure
