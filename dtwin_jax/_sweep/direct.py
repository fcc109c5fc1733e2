"""The regressions of one run of the `derivative` or the `kramers-moyal` formulation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._formulations import derivative, direct, kramers_moyal
from .._formulations.task import Task
from .._loops import COMPILED
from .._observations import Series
from .._problem import RegressionProblem
from .._subsets import Constraints
from .._system import load_matrix
from .._terms import Basis
from .noise import Banded, channels_of, noise_on
from .posterior import Regressions, finite_part

Rows = tuple[Float[Array, "sample variable"], Float[Array, "sample equation"]]
Channels = Float[Array, "sample channel"]


class Differentiated(eqx.Module):
    """Variables and highest derivatives, each a linear function of one channel."""

    completion: Banded
    sources: Int[np.ndarray, " column"]
    variables: int = eqx.field(static=True)
    edge: int = eqx.field(static=True)

    @classmethod
    def of(cls, task: Task, shape: str) -> "Differentiated":
        model, sensors = task.model, list(task.observations.sensors)
        time, channels = task.observations.series[0].time, [*sensors, *model.inputs]
        names = [*task.layout.variables[1:], *task.layout.highest]

        def completed(samples: np.ndarray) -> np.ndarray:
            inputs = np.tile(samples[:, None], len(model.inputs))
            series = Series("", time, inputs, np.zeros((len(time), 0)))
            columns = derivative.completed(model, series, dict.fromkeys(sensors, samples), shape)
            return np.stack([columns[name] for name in names], axis=1)

        def source(name: str) -> int:
            if name in channels:
                return channels.index(name)
            layout = task.layout
            return source(layout.chains[layout.coordinate_of[name]][layout.order_of[name] - 1])

        edge = (len(time) - len(completed(time))) // 2
        sources = np.array([source(name) for name in names])
        return cls(Banded.of(completed, len(time), edge), sources, len(task.layout.variables), edge)

    def __call__(self, time: Float[Array, " sample"], channels: Channels) -> Rows:
        inner = time[self.edge : len(time) - self.edge, None]
        table = jnp.hstack([inner, self.completion(channels[:, self.sources])])
        return table[:, : self.variables], table[:, self.variables :]


class Increments(eqx.Module):
    """Variables where the drift is taken, and the increments of the last states per unit time."""

    sources: Int[np.ndarray, " variable"]
    lead: Bool[np.ndarray, " variable"]  # moved on by half a step
    last: Int[np.ndarray, " equation"]

    @classmethod
    def of(cls, task: Task, channels: np.ndarray) -> "Increments":
        model = task.model
        names = ["t", *task.observations.sensors, *model.inputs]
        times = np.array([series.time for series in task.observations.series])
        table = np.concatenate([times[..., None], channels], axis=2)
        start, change = (
            dict(zip(names, rows.reshape(-1, len(names)).T, strict=True))
            for rows in (table[:, :-1], np.diff(table, axis=1))
        )
        led = kramers_moyal.led_points(model, start, change)
        return cls(
            np.array([names.index(name) for name in task.layout.variables]),
            np.array([led[name] is not start[name] for name in task.layout.variables]),
            np.array([task.layout.variables.index(name) for name in task.layout.last_states]),
        )

    def __call__(self, time: Float[Array, " sample"], channels: Channels) -> Rows:
        table, steps = jnp.column_stack([time, channels])[:, self.sources], jnp.diff(time)[:, None]
        # A state's rate is the next variable.
        points = table[:-1] + self.lead * steps / 2 * jnp.roll(table[:-1], -1, axis=1)
        return points, jnp.diff(table[:, self.last], axis=0) / steps


class DirectPlan(eqx.Module):
    """What the runs share. Equations with a term in common are one regression, called a part."""

    time: Float[np.ndarray, "record sample"]
    channels: Float[np.ndarray, "record sample channel"]
    rows: Differentiated | Increments
    forces: Basis
    mass: Basis
    expressions: Basis
    usable: Bool[np.ndarray, " expression"]
    which: Int[np.ndarray, "part column"]  # expression
    loads: Float[np.ndarray, "equation column"]
    part: Int[np.ndarray, " equation"]
    terms: Int[np.ndarray, "part column"]
    constraints: Constraints
    on_target: Bool[np.ndarray, ""]  # traced, so that the protocols share a program
    coupled: bool = eqx.field(static=True)

    @classmethod
    def of(cls, task: Task, method: str, on_target: bool) -> "DirectPlan":
        terms, channels = task.terms, channels_of(task.observations)
        if method == "derivative":
            clean = derivative.formulate(task)
            rows = Differentiated.of(task, clean.input_shape)
        else:
            clean, rows = kramers_moyal.formulate(task), Increments.of(task, channels)
        width = max(len(part.columns) for part in clean.parts)

        def stacked(*arrays: Any, fill: int = 0) -> np.ndarray:
            return np.array([np.pad(a, (0, width - len(a)), constant_values=fill) for a in arrays])

        columns = stacked(*(part.columns for part in clean.parts), fill=len(terms))
        constraints = jax.tree.map(stacked, *(part.constraints for part in clean.parts))
        expressions = list(dict.fromkeys(term.expression for term in terms))
        which = np.array([*(expressions.index(term.expression) for term in terms), 0])[columns]
        loads = np.pad(load_matrix(terms, task.layout.coordinates), ((0, 0), (0, 1)))[:, columns]
        part = loads.any(axis=2).argmax(axis=1)

        def basis(of: Sequence[Any]) -> Basis:
            return Basis.of(of, task.layout.variables)

        return cls(
            np.array([series.time for series in task.observations.series]),
            channels,
            rows,
            basis(task.physics.forces),
            basis([entry for row in task.physics.mass for entry in row]),
            basis(expressions),
            np.isin(np.arange(len(expressions)), which[constraints.allowed]),
            which,
            loads[np.arange(len(part)), part],
            part,
            columns,
            constraints,
            np.array(on_target),
            bool((loads.any(axis=2).sum(axis=0) > 1).any()),
        )

    @property
    def numbers(self) -> int:
        """Roughly how many a run holds at once."""
        return 3 * self.channels.size + 4 * self.time.shape[1] * len(self.usable)

    def regressions(self, key: PRNGKeyArray, level: Array) -> Regressions:
        channels = self.channels + noise_on(self.channels, key, level * ~self.on_target)
        points, highest = jax.lax.map(lambda record: self.rows(*record), (self.time, channels))
        highest += noise_on(highest, key, level * self.on_target)
        size, equations = len(self.usable), len(self.part)

        def add(totals: tuple[Array, Array], record: Rows) -> tuple[tuple[Array, Array], None]:
            points, highest = record
            mass = jax.vmap(self.mass.in_order)(points).reshape(-1, equations, equations)
            inertia = (mass * highest[:, None]).sum(axis=2)
            targets = inertia - jax.vmap(self.forces.in_order)(points)
            sums = direct.moments(
                self.expressions, jnp.asarray(self.usable), points, targets, jnp.ones(len(points))
            )
            return (totals[0] + sums, totals[1] + (inertia**2).sum(axis=0)), None

        nothing = jnp.zeros((size + equations, size + equations)), jnp.zeros(equations)
        (sums, inertia), _ = jax.lax.scan(add, nothing, (points, highest))
        count = jnp.asarray(points.shape[0] * points.shape[1], float)

        def of_equation(row: Array, which: Any, load: Any) -> RegressionProblem:
            return RegressionProblem(
                sums[which][:, which] * jnp.outer(load, load),
                sums[which, size + row] * load,
                sums[size + row, size + row] + direct.ACCURACY**2 * inertia[row],
                count,
            )

        pieces = jax.vmap(of_equation)(jnp.arange(equations), self.which[self.part], self.loads)
        pieces = jax.vmap(finite_part)(pieces)
        member = (self.part == jnp.arange(len(self.which))[:, None]) & self.loads.any(axis=1)
        weights = 1.0 * member
        if self.coupled:
            own = jax.tree.map(lambda leaf: leaf[self.part], self.constraints)
            variances = jax.lax.map(
                lambda each: direct.least_squares_start(each[0], each[1], COMPILED)[1],
                (pieces, own),
            )
            weights /= jnp.where(member.sum(axis=1, keepdims=True) > 1, variances, 1.0)
        problems = RegressionProblem(
            jnp.tensordot(weights, pieces.gram, 1),
            weights @ pieces.moment,
            weights @ pieces.energy,
            member.sum(axis=1) * count,
        )
        return Regressions(problems, self.constraints, self.terms)


class DirectRun(NamedTuple):
    seed: Any  # the data of the key of its noise
    level: Float[Any, ""]

    def regressions(self, plan: Any) -> Regressions:
        return plan.regressions(
            jax.random.wrap_key_data(self.seed, impl="threefry2x32"), self.level
        )
