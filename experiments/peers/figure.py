"""The exact-term rate against noise, a panel for each case."""

import math
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

# Shares of exact runs, by case, method and noise level.
Rates = Mapping[str, Mapping[str, Mapping[float, float]]]

# Each marker is smaller than the one beneath it, so that ties stay visible.
_STYLES = {
    "dtwin": {"color": "#0072b2", "marker": "o", "ms": 14, "lw": 3},
    "PySINDy STLSQ": {"color": "#d55e00", "marker": "s", "ms": 8, "ls": "--"},
    "PySINDy weak": {"color": "#f0b400", "marker": "D", "ms": 5, "ls": "-."},
    "PySINDy ensemble": {"color": "#222222", "marker": "o", "ms": 3, "ls": ":"},
    "SFI": {"color": "#cc79a7", "marker": "^", "ms": 8, "ls": "--"},
}


def draw(rates: Rates, seeds: int, path: Path) -> None:
    columns = min(len(rates) + 1, 4)
    rows = math.ceil((len(rates) + 1) / columns)
    figure = Figure(figsize=(2.9 * columns, 2.7 * rows), layout="constrained")
    panels, lines = list(figure.subplots(rows, columns, squeeze=False).flat), {}
    for panel, (case, methods) in zip(panels, rates.items(), strict=False):
        for method, shares in methods.items():
            (lines[method],) = panel.plot(list(shares), list(shares.values()), **_STYLES[method])
        levels = list(methods["dtwin"])
        panel.set(title=case, xlabel="noise on every channel", ylim=(-0.09, 1.09))
        panel.set_xticks(levels, [f"{level:.0%}" for level in levels])
        panel.set_yticks([0, 0.5, 1], ["0%", "50%", "100%"])
        panel.margins(x=0.1)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(axis="y", alpha=0.3)
    for panel in panels[: len(rates) : columns]:
        panel.set_ylabel("runs with exactly the right terms")
    for panel in panels[len(rates) :]:
        panel.set_axis_off()
    title = f"{seeds} seeds a point;\npeers tuned in hindsight"
    panels[-1].legend(lines.values(), lines, loc="center", frameon=False, title=title)
    figure.savefig(path, dpi=110)
