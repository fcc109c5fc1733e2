"""The look that all figures share."""

from typing import Any

from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#1f5fa8", "#d9730d", "#8a8f98"


def panels(rows: int, columns: int = 1, height: float = 2.4, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(8.5, 0.5 + height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(color="#e8eaed", linewidth=0.6)
        each.set_axisbelow(True)
    return figure, axes


def band(axes: Any, x: Any, mean: Any, lower: Any, upper: Any, label: str) -> None:
    axes.fill_between(x, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label="95% band")
    axes.plot(x, mean, color=BLUE, linewidth=1.3, label=label)


def legend(axes: Any) -> None:
    """Above the panel, where it hides no data."""
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small")


def plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")
