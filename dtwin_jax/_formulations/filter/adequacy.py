"""Ask whether the library can explain the record, by offering it shapes that it lacks."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from jaxtyping import Bool
from scipy import special

from ..._candidates import Parameter, Term
from ..._errors import Caveat
from ..._subsets import projected
from ..._terms import FUNCTIONS, TIME, affine_form, evaluate, show, symbol
from ..task import Task
from .probes import Probe, along, probed
from .selection import Selection
from .setting import Setting

_PROBE_COST = 4.0
_PATCHWORK_COST = 9.0
_MOST_VARIABLES = 8  # that get the full set of probes


def adequacy_caveats(
    task: Task,
    setting: Setting,
    selection: Selection,
    probes: Sequence[tuple[Term, str]],
) -> list[Caveat]:
    count, path = len(selection.best.active), along(selection.fitted, task.layout)
    forces = [Probe(term, evaluate(term.expression, path)) for term, _ in probes]
    wider = probed(selection, setting.priors, task.layout, forces) if probes else selection
    suspects = {probes[index][1] for index in np.flatnonzero(wider.best.active[count:]).tolist()}
    if wider.best.score < selection.best.score * selection.variance / wider.variance + 1:
        suspects = set()
    active = np.pad(selection.best.active, (0, len(probes)))
    variables = dict.fromkeys(name for _, name in probes)
    for name in variables:
        own = count + np.flatnonzero([each == name for _, each in probes])
        if _chance(wider, active, own, selection.variance) < 1e-3 / len(variables):
            suspects.add(name)
    if not suspects and not patchwork(setting, selection).any():
        return []
    cause, names = "It takes a patchwork of unusual terms to fit the record", sorted(suspects)
    if suspects:
        cause = f"A dependence on {' and '.join(names)} that no term has fits the record better"
    message = (
        f"{cause}, so the terms shown may only approximate the change, within the data's range. "
        "Add terms of your own, such as a soft stop max(x - a, 0)^1.5 or friction tanh(x'/w)."
    )
    return [Caveat("library_incomplete", message)]


def patchwork(setting: Setting, selection: Selection) -> Bool[Any, " place"]:
    """The places that hold so many unusual terms that they are a curve fit."""
    return setting.place_costs @ (1.0 * selection.best.active) > _PATCHWORK_COST


def probes_of(task: Task, points: Mapping[str, np.ndarray]) -> Iterator[tuple[Term, str]]:
    """Kinks, dead zones, saturations and drifts in each state and along each link."""
    homes = task.layout.coordinate_of
    places = [Term(symbol(state), ((homes[state], 1.0),)) for state in task.model.states]
    links = (t for t in task.terms if len(t.loads) > 1 and not isinstance(t, Parameter))
    places += [term for term in links if affine_form(term.expression) is not None]
    few = len(places) <= _MOST_VARIABLES
    for place in places:
        values = evaluate(place.expression, points)
        if not np.ptp(values) > 0:
            continue
        z, size = place.expression, np.abs(values)
        kinks = np.quantile(values, np.linspace(0.06, 0.94, 8) if few else [0.25, 0.75])
        gaps = np.quantile(size, [0.25, 0.5, 0.7, 0.9] if few else [0.6])
        widths = size.max() * np.array([0.03, 0.1, 0.25, 0.6] if few else [0.2])
        ramp = FUNCTIONS["max"]
        shapes = [ramp(z - float(kink), 0) for kink in kinks]
        shapes += [ramp(z - float(gap), 0) - ramp(-z - float(gap), 0) for gap in gaps + 1e-300]
        shapes += [sympy.tanh(z / float(width), evaluate=False) for width in widths]
        for shape in shapes:
            yield Term(shape, place.loads, _PROBE_COST), show(z)
        yield Term(z * (TIME - float(points["t"].mean())), place.loads, _PROBE_COST), "time"


def _chance(wider: Selection, active: np.ndarray, columns: np.ndarray, variance: float) -> float:
    """The probability that noise alone lets `columns` explain as much as they do."""
    whole = np.nan_to_num(wider.problem.gram)
    gram, moment, _ = projected(whole, np.nan_to_num(wider.problem.moment), np.flatnonzero(active))
    columns = columns[np.diag(whole)[columns] > 0]
    norms = np.sqrt(np.diag(whole)[columns])
    sizes, directions = np.linalg.eigh(gram[np.ix_(columns, columns)] / np.outer(norms, norms))
    real = sizes > 1e-8
    scores = moment[columns] / norms @ directions[:, real]
    statistic = np.sum(scores**2 / sizes[real]) / variance
    return float(special.chdtrc(real.sum(), statistic)) if real.any() else 1.0
