"""The figure of one or several sweeps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "osD^vP"
_LEAST_ERROR = 1e-4  # clean data would otherwise stretch the axis over many empty decades


def plot_sweeps(sweeps: Sequence[Any]) -> Figure:
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    success, error = figure.subplots(1, 2, sharex=True)
    for number, sweep in enumerate(sweeps):
        _draw(sweep, number % len(_COLOURS), success, error)
    success.set(title="Runs with exactly the right terms", ylim=(-0.04, 1.04))
    success.yaxis.set_major_formatter(PercentFormatter(1))
    error.set(title="Error of the worst coefficient (median, quartiles)", yscale="log")
    error.yaxis.set_major_formatter(FuncFormatter(_percent))
    error.tick_params(axis="y", which="minor", labelleft=False)
    low, high = np.log10(error.get_ylim())
    error.set_ylim(max(10 ** np.floor(low), 0.7 * _LEAST_ERROR), 10 ** max(high, np.floor(low) + 1))
    for axes in (success, error):
        axes.set_xlabel("noise, as a share of the signal's standard deviation")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.spines[["top", "right"]].set_visible(False)
        axes.title.set_fontsize(11)
        axes.grid(color="0.9")
    handles, labels = success.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _draw(sweep: Any, style: int, success: Axes, error: Axes) -> None:
    order = np.argsort(sweep.levels)
    levels, colour = sweep.levels[order], _COLOURS[style]
    dashes = "--" if sweep.protocol == "target" else "-"
    line = {"color": colour, "marker": _MARKERS[style], "ms": 5, "mfc": "none", "ls": dashes}
    label = f"{sweep.method}, noise on the {sweep.protocol}"
    success.plot(levels, sweep.success_rate[order], label=label, **line)
    errors = np.maximum(sweep.error[order], _LEAST_ERROR)
    lower, median, upper = np.quantile(errors, [0.25, 0.5, 0.75], axis=1)
    error.plot(levels, median, **line)
    error.fill_between(levels, lower, upper, color=colour, alpha=0.15, linewidth=0)


def _percent(share: float, _: int) -> str:
    return f"{'≤ ' * bool(share < 1.01 * _LEAST_ERROR)}{100 * share:g}%"
