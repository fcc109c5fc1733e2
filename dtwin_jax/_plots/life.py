"""The figure of a remaining life."""

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .style import BLUE, GREY, ORANGE, legend, panels


def life_figure(
    lives: Float[np.ndarray, " draw"],
    horizon: float | None,
    risk: float,
    wait: float | None,
    unit: str,
) -> Figure:
    """The whole distribution, and beside it the tail on which the decision rests."""
    ordered = np.sort(lives)
    shares = np.arange(1, len(ordered) + 1) / len(ordered)
    figure, axes = panels(1, 2, height=2.8)
    for panel, top in zip(axes[0], (0.99, min(10 * risk, 0.99)), strict=True):
        end = min(1.05 * ordered[int(top * len(ordered))], horizon or np.inf) or 1.0
        time = np.concatenate([[0.0], np.minimum(ordered, 2 * end), [2 * end]])
        panel.step(time, [0, *shares, 1], where="post", color=BLUE)
        panel.axhline(risk, color=GREY, linestyle=":", label=f"risk, {100 * risk:g}%")
        if wait is not None:
            panel.axvline(wait, color=ORANGE, label=f"next inspection, {wait:.3g}")
        panel.set(xlim=(0, end), ylim=(0, 1.03 * top), xlabel=f"time ahead ({unit})")
        panel.yaxis.set_major_formatter(PercentFormatter(1.0))
    axes[0, 0].set_ylabel("probability of failure by then")
    legend(axes[0, 1])
    return figure
