"""A structure's parts along it, and its measured and fitted spectra."""

import numpy as np
from matplotlib.figure import Figure

from .._findings import Z95
from .._findings.assessment import Assessment
from .style import BLUE, GREY, ORANGE, legend, panels, plain

_MOST_LABELS = 40
_MOST_SPECTRA = 16


def parts_figure(assessment: Assessment) -> Figure:
    """The regions of a field stand at their places, and other parts side by side in their order."""
    families: dict[str, list[int]] = {}
    for part in assessment.nominal_parts:
        families.setdefault(
            assessment.names[part].partition("[")[0] * bool(assessment.spans[part]), []
        ).append(part)
    figure, axes = panels(2 * len(families), height=1.7)
    for (family, parts), (upper, lower) in zip(families.items(), axes.reshape(-1, 2), strict=True):
        left, right = np.transpose([assessment.spans[k] or (n, n + 1) for n, k in enumerate(parts)])
        middle, width, chance = (left + right) / 2, right - left, assessment.pip[parts]
        colours = np.where(assessment.selected[parts], ORANGE, BLUE)
        upper.bar(middle, 1.0, width, color="#f4f5f7", edgecolor=GREY, linewidth=0.5)
        upper.bar(middle, chance, width, color=colours, edgecolor=GREY, linewidth=0.5)
        upper.set(ylim=(0, 1), ylabel="probability")
        upper.set_title(plain(f"{family} by region" if family else "Parts"), loc="left")
        limits = 100 * assessment.detectable[parts]
        lower.bar(middle, -limits, width, color=GREY, alpha=0.25, label="too small to be seen")
        shown = assessment.selected[parts] | (chance >= 0.05)
        mean, sd = 100 * assessment.mean[parts][shown], 100 * assessment.sd[parts][shown]
        lower.errorbar(
            middle[shown], mean, Z95 * sd, fmt="o", color=ORANGE, label="change, if it occurred"
        )
        lower.axhline(0, color=GREY, linewidth=0.8)
        lower.set(ylabel="change, %", xlabel="position" if family else "")
        legend(lower)
        for each in (upper, lower):
            each.set_xlim(left[0], right[-1])
            each.grid(False, axis="x")
        if not family:
            stride = -(-len(parts) // _MOST_LABELS)
            labels = [plain(assessment.names[part]) for part in parts[::stride]]
            upper.set_xticks([])
            lower.set_xticks(
                middle[::stride], labels, rotation=90 * (len(parts) > 8), fontsize="small"
            )
    return figure


def spectra_figure(assessment: Assessment) -> Figure:
    channels = assessment.channels[:_MOST_SPECTRA]
    columns = min(len(channels), 2)
    figure, axes = panels(-(-len(channels) // columns), columns, height=1.9, sharex=True)
    for sensor, (name, own) in enumerate(zip(channels, axes.flat, strict=False)):
        own.semilogy(
            assessment.frequency,
            assessment.measured[:, sensor],
            ".",
            color=GREY,
            markersize=3,
            label="measured",
        )
        own.semilogy(
            assessment.frequency,
            assessment.fitted[:, sensor],
            color=BLUE,
            linewidth=1.2,
            label="fitted",
        )
        own.set_ylabel(plain(f"{name}, density"))
        if assessment.modes and "damping" not in assessment.modes[0]:
            own.set_xscale("log")
    for own in axes.flat[len(channels) :]:
        own.set_visible(False)
    for own in axes[-1]:
        own.set_xlabel("Hz")
    legend(axes[0, -1])
    return figure


FIGURES = {"parts": parts_figure, "spectra": spectra_figure}
