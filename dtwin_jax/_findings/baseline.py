"""Compare a record with the machine as it was in another one, and not with the drawings."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._candidates import Parameter, Term
from .._candidates.elements import KINDS, frozen
from .._errors import InputError
from .._formulations.common import Part
from .._formulations.task import Task
from .._free_runs import clearly_worse
from .._model import Model, physics_of, tables_of
from .._problem import RegressionProblem
from . import summaries
from .findings import Findings
from .meaning import moves

# Of each column's information. It keeps terms that look alike from cancelling at huge sizes.
_RIDGE = 1e-6


def check_baseline(base: Findings, task: Task) -> None:
    known = {term.identity for term in base.terms}
    same = all(term.identity in known or isinstance(term, Parameter) for term in task.terms)
    if not (same and physics_of(base.given).same_as(task.physics)) or base.as_built is not None:
        raise InputError(
            "The baseline's twin was made with another model, library or baseline. Give the "
            "baseline's records instead."
        )


def judged_against(
    base: Findings, found: Findings, as_built_error: Callable[[], float]
) -> Findings:
    """Two curve fits of one machine differ too, so a change from one must show in a free run."""
    if base.verdict == "unexplained" != found.verdict:
        advice = f"No model describes the baseline itself. {base.advice}"
    elif (
        found.verdict == "changed"
        and base.selected.any()
        and any(caveat.code == "library_incomplete" for caveat in base.caveats)
        and not clearly_worse(
            as_built_error(), max(base.rung_scores[-1, 1], found.rung_scores[-1, 1])
        )
    ):
        advice = (
            "The baseline's twin only approximates the machine, and predicts this record about as "
            "well as its own. Repeat the baseline's excitation, or add the terms that it lacks."
        )
    else:
        return found
    return dataclasses.replace(found, verdict="undecided", advice=advice)


def as_built_model(base: Findings) -> Model:
    """The baseline's twin, in which the named parameters that moved have their new values."""
    parameters, selected = dict(base.nominal.parameters), base.selected.copy()
    parameters |= {name: value for name, value in base.inner.items() if name in parameters}
    for index, move in moves(base).items():
        if move.name in parameters:
            parameters[move.name] += float(move.change)
            selected[index] = False
    equations = summaries.equations(dataclasses.replace(base, selected=selected))
    return Model({**tables_of(base.nominal), "equations": equations, "parameters": parameters})


def as_built_task(task: Task, base: Findings) -> Task:
    """About the baseline's twin, whose elements may change in strength alone."""
    own = [frozen(term, base.inner) for term in base.terms if term.meaning in KINDS]
    return dataclasses.replace(
        task, model=as_built_model(base), terms=[*task.terms, *own], sticking=base.sticking
    )


def relative(parts: Sequence[Part], terms: Sequence[Term], base: Findings) -> list[Part]:
    """Regressions about the as-built model, in which only a difference between records counts.

    Every term may be in both records at one size, whether or not the baseline selected it. Those
    sizes are integrated out, with all that the baseline knows of them.
    """
    built = (frozen(term, base.inner) if term.meaning in KINDS else term for term in base.terms)
    places = {term.identity: k for k, term in enumerate(built)}
    # Other terms span a shared mass, and with it the whole equation could shrink, change and all.
    shared = ((k, term) for k, term in enumerate(terms) if not term.mass)
    columns = {k: places[term.identity] for k, term in shared if term.identity in places}
    return [_relative(part, columns, base) for part in parts]


def _relative(part: Part, columns: Mapping[int, int], base: Findings) -> Part:
    """`columns` gives the place in the baseline of each term that it has."""
    problem = part.problem
    gram, moment = np.nan_to_num(problem.gram), np.nan_to_num(problem.moment)
    usable = np.isin(part.columns, list(columns)) & part.constraints.allowed & (np.diag(gram) > 0)
    shared, terms = np.flatnonzero(usable), [columns[k] for k in part.columns[usable].tolist()]
    norms = np.sqrt(np.diag(gram)[shared])
    rows = np.column_stack([moment[shared], gram[shared]]) / norms[:, None]
    own = rows[:, 1 + shared] / norms
    fit = np.linalg.solve(own + _RIDGE**2 * np.eye(len(own)), rows[:, 0])
    # The baseline's sums are for errors of unit variance.
    variance = max(float(problem.energy - rows[:, 0] @ fit), 0.0) / float(problem.count)
    known = variance * base.gram[np.ix_(terms, terms)] / np.outer(norms, norms)
    pull = variance * (base.moment - base.gram @ base.coefficients)[terms] / norms
    total = own + known + _RIDGE * np.eye(len(own))
    rows[:, 0] += pull
    taken = rows.T @ np.linalg.solve(total, rows)
    unspent = pull @ np.linalg.solve(known + _RIDGE * np.eye(len(own)), pull)
    left = RegressionProblem(
        gram - taken[1:, 1:],
        moment - taken[0, 1:],
        problem.energy + unspent - taken[0, 0],
        problem.count,
    )
    return dataclasses.replace(part, problem=left)
