"""The regressions of one run of the `derivative` or the `kramers-moyal` formulation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._formulations import METHODS, derivative, direct, kramers_moyal
from .._formulations.task import Task
from .._loops import COMPILED
from .._problem import RegressionProblem
from .._subsets import Constraints
from .._system import load_matrix
from .._terms import Basis, evaluated
from .posterior import Regressions, finite_part


class DirectPlan(eqx.Module):
    """What the runs share. Equations with a term in common are one regression, called a part."""

    expressions: Basis
    usable: Bool[np.ndarray, " expression"]
    which: Int[np.ndarray, "part column"]  # expression
    loads: Float[np.ndarray, "equation column"]
    part: Int[np.ndarray, " equation"]
    terms: Int[np.ndarray, "part column"]
    constraints: Constraints
    method: str = eqx.field(static=True)
    input_shape: str = eqx.field(static=True)
    coupled: bool = eqx.field(static=True)

    @classmethod
    def of(cls, task: Task, method: str) -> "DirectPlan":
        terms, clean = task.terms, METHODS[method](task)
        width = max(len(part.columns) for part in clean.parts)

        def stacked(*arrays: Any, fill: int = 0) -> np.ndarray:
            return np.array([np.pad(a, (0, width - len(a)), constant_values=fill) for a in arrays])

        columns = stacked(*(part.columns for part in clean.parts), fill=len(terms))
        constraints = jax.tree.map(stacked, *(part.constraints for part in clean.parts))
        expressions = list(dict.fromkeys(term.expression for term in terms))
        which = np.array([*(expressions.index(term.expression) for term in terms), 0])[columns]
        loads = np.pad(load_matrix(terms, task.layout.coordinates), ((0, 0), (0, 1)))[:, columns]
        part, coupled = loads.any(axis=2).argmax(axis=1), loads.any(axis=2).sum(axis=0).max() > 1
        usable = np.isin(np.arange(len(expressions)), which[constraints.allowed])
        basis, own = Basis.of(expressions, task.layout.variables), loads[np.arange(len(part)), part]
        static = method, clean.input_shape, bool(coupled)
        return cls(basis, usable, which, own, part, columns, constraints, *static)


class DirectRun(NamedTuple):
    """The rows that `update` would regress on."""

    points: Float[Any, "record sample variable"]
    targets: Float[Any, "record sample equation"]
    floors: Float[Any, " equation"]  # of the targets' sums of squares

    @classmethod
    def of(cls, task: Task, plan: DirectPlan, noise: Callable[[np.ndarray], Any]) -> "DirectRun":
        """`noise` gives what is added to the highest derivatives."""
        if plan.method == "derivative":
            *_, points, highest = derivative.rows_of(task, plan.input_shape)
        else:
            *_, points, highest = kramers_moyal.rows_of(task)
        shape = len(task.observations.series), -1, highest.shape[1]
        highest = highest + np.reshape(noise(highest.reshape(shape)), highest.shape)
        inertia = direct.inertia_of(task, points, highest)
        targets = (inertia - evaluated(task.physics.forces, points)).reshape(shape)
        table = np.column_stack(list(points.values())).reshape(*targets.shape[:2], -1)
        return cls(table, targets, direct.ACCURACY**2 * (inertia**2).sum(axis=0))

    def numbers(self, plan: Any) -> int:
        """Roughly how many it holds at once."""
        return 2 * self.points.size + 4 * self.points.shape[1] * len(plan.usable)

    def regressions(self, plan: Any) -> Regressions:
        (records, samples, equations), size = self.targets.shape, len(plan.usable)

        def add(total: Array, rows: tuple[Array, Array]) -> tuple[Array, None]:
            weights = jnp.ones(samples)
            return total + direct.moments(plan.expressions, plan.usable, *rows, weights), None

        sums, _ = jax.lax.scan(add, jnp.zeros((size + equations,) * 2), self[:2])
        count = jnp.asarray(records * samples, float)

        def of_equation(row: Array, which: Any, load: Any, floor: Any) -> RegressionProblem:
            gram, energy = sums[which][:, which] * jnp.outer(load, load), sums[row, row] + floor
            return finite_part(RegressionProblem(gram, sums[which, row] * load, energy, count))

        rows = size + jnp.arange(equations)
        pieces = jax.vmap(of_equation)(rows, plan.which[plan.part], plan.loads, self.floors)
        member = plan.part[None] == jnp.arange(len(plan.which))[:, None]
        member &= plan.loads.any(axis=1)[None]
        weights = 1.0 * member
        if plan.coupled:
            own = pieces, jax.tree.map(lambda leaf: leaf[plan.part], plan.constraints)
            left = jax.lax.map(lambda p: direct.least_squares_start(p[0], p[1], COMPILED)[1], own)
            weights /= jnp.where(member.sum(axis=1, keepdims=True) > 1, left[None], 1.0)
        gram, moment = jnp.tensordot(weights, pieces.gram, 1), weights @ pieces.moment
        problems = RegressionProblem(gram, moment, weights @ pieces.energy, member.sum(1) * count)
        return Regressions(problems, plan.constraints, plan.terms)
