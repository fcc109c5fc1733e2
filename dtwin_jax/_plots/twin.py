"""Figures of one twin."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._errors import one_of
from .._findings import Findings
from .._findings.meaning import label
from .._model import layout_of
from .._terms import evaluate, show, symbol
from .assessment import FIGURES
from .spectra import spectra_figure
from .style import BLUE, GREY, ORANGE, band, legend, panels, plain

_NAMED_STEMS = 40
_MOST_PANELS = 5


def _inclusion(found: Findings) -> Figure:
    names = list(found.nominal.equations)
    selected = np.array(found.terms)[found.selected]
    touched = [name for name in names if any(name in term.equations for term in selected)]
    names = (names if len(names) <= _MOST_PANELS else touched or names)[:_MOST_PANELS]
    figure, axes = panels(len(names), height=2.7)
    for name, panel in zip(names, axes[:, 0], strict=True):
        index = np.array([k for k, term in enumerate(found.terms) if name in term.equations], int)
        pip = found.pip[index]
        named = (pip > 0.1) | (len(index) <= _NAMED_STEMS)
        widths = np.where(named, max(1, len(index) / _NAMED_STEMS), 1)  # room for each name
        places = np.cumsum(widths) - widths / 2
        colours = np.where(found.selected[index], BLUE, GREY)
        panel.vlines(places, 0, pip, colors=colours)
        panel.scatter(places, pip, c=colours, s=16, zorder=3)
        panel.axhline(0.5, color=ORANGE, linestyle="--", linewidth=0.8)
        labels = [found.terms[k].name for k in index[named]]
        panel.set_xticks(places[named], labels, rotation=90, fontsize=8)
        panel.set(ylim=(-0.04, 1.06), ylabel="inclusion probability")
        panel.set_title(
            f"Equation of {name}: {len(index)} candidates", loc="left", fontsize="medium"
        )
    return figure


def _central(draws: np.ndarray) -> np.ndarray:
    """Where a term is present, but for the rare draws whose look-alikes would stretch the axis."""
    low, high = np.quantile(draws[draws != 0], [0.025, 0.975]) if draws.any() else (0, 0)
    return (draws != 0) & (np.abs(draws - (low + high) / 2) <= high - low)


def _posterior(found: Findings) -> Figure:
    shown = np.argsort(-found.pip - found.selected, kind="stable")
    shown = shown[: int(np.clip(found.selected.sum(), 1, _MOST_PANELS))]
    figure, axes = panels(len(shown), len(shown), height=max(1.6, 3.2 / len(shown)))
    for (row, column), panel in np.ndenumerate(axes):
        across, up = found.draws[:, shown[column]], found.draws[:, shown[row]]
        both = _central(across) & _central(up)
        if column > row:
            panel.set_visible(False)
        elif column == row:
            panel.hist(across[both], bins=30, color=BLUE, alpha=0.8)
            panel.set_yticks([])
        else:
            panel.scatter(across[both], up[both], s=2, color=BLUE, alpha=0.25, rasterized=True)
            panel.yaxis.set_major_locator(MaxNLocator(3))
        panel.xaxis.set_major_locator(MaxNLocator(3 if len(shown) < 3 else 2))
        panel.ticklabel_format(useOffset=False)
        panel.tick_params(axis="x", labelrotation=20 * (len(shown) > 2))
        panel.tick_params(labelsize=8, labelbottom=row == len(shown) - 1, labelleft=column == 0)
        if row == len(shown) - 1:
            panel.set_xlabel(label(found.given, found.terms[shown[column]]))
        if column == 0 < row:
            panel.set_ylabel(label(found.given, found.terms[shown[row]]))
    figure.suptitle("Coefficients, in the draws that hold them", fontsize="medium")
    return figure


def _cuts(
    found: Findings, equations: tuple[str, ...], members: list[int]
) -> Iterator[tuple[Any, str]]:
    """Each quantity to plot a force against, and the state that is varied to move it."""
    own, *linked = (list(layout_of(found.nominal).chains[name][:-1]) for name in equations)
    if len(linked) == 1:
        yield from ((symbol(a) - symbol(b), a) for a, b in zip(own, linked[0], strict=False))
        return
    selected = [found.load(found.terms[k], equations[0]) for k in members if found.selected[k]]
    used = {variable.name for each in selected for variable in each.free_symbols}
    others = [
        state
        for state in found.nominal.states
        if state in used and state not in (*own, *found.added)
    ]
    yield from ((symbol(state), state) for state in (own + others)[:3])


def _loops(panel: Any, found: Findings, shapes: Mapping[int, Any], values: np.ndarray) -> None:
    """A force with a memory is no function of the stretch, so it is drawn along the record."""
    points = found.points | found.inner
    force = sum(found.coefficients[k] * evaluate(shape, points) for k, shape in shapes.items())
    style = "-" if len(values) == found.sample_count else "."  # a longer record was thinned
    panel.plot(
        values, force, style, color=BLUE, linewidth=0.4, markersize=2, label="along the record"
    )


def _forces(found: Findings) -> Figure:
    places = list(dict.fromkeys(term.equations for term in np.array(found.terms)[found.selected]))
    places = (places or [(name,) for name in found.nominal.equations])[:_MOST_PANELS]
    drawn = np.flatnonzero(found.draws.any(axis=0))
    members = [[int(k) for k in drawn if found.terms[k].equations == place] for place in places]
    cuts = [list(_cuts(found, *pair)) for pair in zip(places, members, strict=True)]
    figure, axes = panels(len(places), max(map(len, cuts)), height=2.6, sharey="row")
    # Other variables rest at 0 where the record passes through it, and at their median otherwise.
    rest = {n: 0.0 if v.min() <= 0 <= v.max() else np.median(v) for n, v in found.points.items()}
    rest |= dict(zip(found.inner, found.unknown_draws.T[..., None], strict=True))
    for place, indices, own, row in zip(places, members, cuts, axes, strict=True):
        shapes = {k: found.load(found.terms[k], place[0]) for k in indices}
        for (quantity, state), panel in zip(own, row, strict=False):
            values = evaluate(quantity, found.points)
            if any(shape.has(*map(symbol, found.added)) for shape in shapes.values()):
                _loops(panel, found, shapes, values)
            else:
                grid = np.linspace(values.min(), values.max(), 201)
                point = {**rest, state: rest[state] + grid - evaluate(quantity, rest)}
                force = np.zeros((len(found.draws), len(grid)))
                for k in indices:
                    force += found.draws[:, k, None] * evaluate(shapes[k], point)
                lower, upper = np.quantile(force, [0.025, 0.975], axis=0)
                band(panel, grid, force.mean(axis=0), lower, upper, "mean")
            panel.set_xlabel(show(quantity))
            panel.xaxis.set_major_locator(MaxNLocator(5))
        for panel in row[len(own) :]:
            panel.set_visible(False)
        row[0].set_ylabel(f"added to the equation of {place[0]}")
    legend(axes[0, len(cuts[0]) - 1])
    return figure


def _fit(found: Findings) -> Figure:
    names = list(found.fit)[:_MOST_PANELS]
    figure, axes = panels(len(names), 2, height=1.9, sharex=True, width_ratios=[3, 2])
    for name, (left, right) in zip(names, axes, strict=True):
        measured, expected, residual = found.fit[name]
        left.plot(found.fit_time, measured, ".", color=GREY, markersize=2.5, label="measured")
        left.plot(found.fit_time, expected, color=BLUE, linewidth=1, label="expected from the past")
        left.set_ylabel(plain(name))
        right.axhspan(-2, 2, color=BLUE, alpha=0.12, linewidth=0, label="95% of white errors")
        right.plot(found.fit_time, residual, ".", color=GREY, markersize=2.5)
        right.set_ylabel("residual (sd)")
    for top, bottom in zip(axes[0], axes[-1], strict=True):
        legend(top)
        bottom.set_xlabel("time")
    return figure


def _ladder(found: Findings) -> Figure:
    figure, axes = panels(1, 2)
    sizes = np.count_nonzero(found.rungs, axis=1)
    explained, error = 100 * found.rung_scores.reshape(-1, 2).T
    titles = ("explained (%)", "free-run error (%)")
    for panel, values, title in zip(axes[0], (explained, error), titles, strict=True):
        panel.plot(sizes, values, "o-", color=BLUE)
        panel.set(xlabel="terms", ylabel=title)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes[0, 1].set_ylim(bottom=0)
    return figure


_KINDS = {
    "inclusion": _inclusion,
    "posterior": _posterior,
    "forces": _forces,
    "fit": _fit,
    "spectra": spectra_figure,
    "ladder": _ladder,
}


def twin_figure(found: Findings, kind: str) -> Figure:
    if found.assessment:  # its parts are its candidates
        return FIGURES[one_of("parts" if kind == "inclusion" else kind, FIGURES, "kind")](
            found.assessment
        )
    return _KINDS[one_of(kind, _KINDS, "kind")](found)
