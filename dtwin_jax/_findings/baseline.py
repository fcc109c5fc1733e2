"""Compare a record with the machine as it was in another one, and not with the drawings."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from .._errors import InputError
from .._formulations.common import Part
from .._formulations.task import Task
from .._model import Model, physics_of, tables_of
from .._problem import RegressionProblem
from . import summaries
from .findings import Findings
from .meaning import moves
from .verdict import clearly_worse

# Of each column's information. It keeps terms that look alike from cancelling at huge sizes.
_RIDGE = 1e-6


def check_baseline(base: Findings, task: Task) -> None:
    same = [term.identity for term in base.terms] == [term.identity for term in task.terms]
    if not (same and physics_of(base.nominal).same_as(task.physics)) or base.as_built is not None:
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
    for index, move in moves(base).items():
        if move.name in parameters:
            parameters[move.name] += float(move.change)
            selected[index] = False
    equations = summaries.equations(dataclasses.replace(base, selected=selected))
    return Model({**tables_of(base.nominal), "equations": equations, "parameters": parameters})


def relative(parts: Sequence[Part], base: Findings) -> list[Part]:
    """Regressions about the as-built model, in which only a difference between records counts.

    Every term may be in both records at one size, whether or not the baseline selected it. Those
    sizes are integrated out, with all that the baseline knows of them.
    """
    return [_relative(part, base) for part in parts]


def _relative(part: Part, base: Findings) -> Part:
    problem = part.problem
    gram, moment = np.nan_to_num(problem.gram), np.nan_to_num(problem.moment)
    usable = (part.columns < len(base.terms)) & part.constraints.allowed & (np.diag(gram) > 0)
    shared, terms = np.flatnonzero(usable), part.columns[usable]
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
