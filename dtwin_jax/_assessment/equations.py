"""The structure as it was found, as terms in the model's equations, for forecasts."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize

from .._candidates import Term
from .._formulations.spectral import Settled, SpectralTask
from .._formulations.spectral.bands import Bands
from .._formulations.spectral.fit import growth_of
from .._formulations.spectral.unknowns import flattened
from .._model import layout_of, physics_of
from .._terms import evaluate, symbol
from .estimates import in_band

_DRAWS = 200
# Coordinates up to which each mode gets its own damping, which couples them all. Beyond, a
# multiple of the mass and the stiffness keeps the equations sparse.
_EACH_MODE = 12


class Perturbation(NamedTuple):
    terms: tuple[Term, ...]
    values: Float[np.ndarray, " term"]
    draws: Float[np.ndarray, "draw term"]
    fastest: float  # the rate of the highest mode


class State(NamedTuple):
    growth: Float[np.ndarray, " part"]
    factor: float
    squares: Float[np.ndarray, " mode"]  # of those in the band
    ratios: Float[np.ndarray, " mode"]


class Equations:
    """The parts' matrices in the model's coordinates."""

    def __init__(self, task: SpectralTask) -> None:
        self.physics, self.order = physics_of(task.model), task.structure.order
        structure, modal = task.structure, self.physics.modal
        self.truncated = structure.points is not None
        basis = modal.shapes if modal and self.truncated else np.eye(structure.size)
        self.size = basis.shape[1]
        self.true_modes = modal.true_modes if modal and self.truncated else self.size

        def square(matrix: Any) -> np.ndarray:
            return np.zeros((self.size,) * 2) if matrix is None else basis.T @ (matrix @ basis)

        nothing = np.zeros_like(structure.forces)
        pieces = [structure, *structure.parts]
        self.mass = np.array([square(each.mass) for each in pieces])
        self.stiffness = np.array([square(each.stiffness) for each in pieces])
        self.forces = np.array(
            [basis.T @ (nothing if p.forces is None else p.forces) for p in pieces]
        )
        if self.truncated:
            squares = np.diag(self.stiffness[0])
            self.damping = np.diag(2 * structure.damping_ratios(squares, basis) * np.sqrt(squares))
        else:
            self.damping = square(structure.damping if self.order == 2 else None)

    def rates(self, state: State | None) -> Float[np.ndarray, "equation variable"]:
        """The highest derivatives per unit of the coordinates, their rates and the inputs."""
        mass, stiffness, forces, damping = (
            self.mass[0],
            self.stiffness[0],
            self.forces[0],
            self.damping,
        )
        if state is not None:
            weights = np.concatenate([[1.0], state.growth])
            mass, stiffness, forces = (
                np.tensordot(weights, e, 1) for e in (self.mass, self.stiffness, self.forces)
            )
            stiffness, damping = self._with_modes(state, mass, state.factor * stiffness)
        return np.linalg.solve(mass, np.hstack([-stiffness, -damping * (self.order == 2), forces]))

    def _with_modes(
        self, state: State, mass: np.ndarray, stiffness: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.size > _EACH_MODE and not self.truncated:
            natural = np.sqrt(state.squares)
            design = np.column_stack([1 / natural, natural]) / (2 * state.ratios[:, None])
            by_mass, by_stiffness = optimize.nnls(design, np.ones(len(natural)))[0]
            return stiffness, by_mass * mass + by_stiffness * stiffness
        squares, shapes = linalg.eigh(stiffness, mass)
        viscous, pushes = np.diag(shapes.T @ self.damping @ shapes).copy(), mass @ shapes
        known, found = optimize.linear_sum_assignment(
            np.log(np.outer(squares[: self.true_modes], 1 / state.squares)) ** 2
        )
        viscous[known] = (2 * state.ratios * np.sqrt(state.squares))[found]
        if self.truncated:  # its few modes cannot bend at a weak spot, and are too stiff
            squares[known] = state.squares[found]
            stiffness = pushes * squares @ pushes.T
        return stiffness, pushes * viscous @ pushes.T


def terms_of(task: SpectralTask, fit: Settled, seed: int) -> Perturbation:
    """At the last record, and with its damping."""
    equations, layout = Equations(task), layout_of(task.model)
    masses = np.array([[float(evaluate(e, {})) for e in row] for row in equations.physics.mass])
    nominal = equations.rates(None)
    changes = np.array([masses @ (equations.rates(s) - nominal) for s in _states(fit, seed)])
    chains = layout.chains.values()
    names = [*(chain[0] for chain in chains), *(chain[1] for chain in chains), *layout.inputs]
    # Against each variable's weight in the nominal equations, the rest is rounding.
    real = np.abs(changes[0]) > 1e-9 * np.abs(masses @ nominal).max(axis=0, keepdims=True)
    terms = tuple(
        Term(symbol(names[column]), ((layout.coordinates[row], 1.0),))
        for row, column in np.argwhere(real).tolist()
    )
    stiffness = (nominal + np.linalg.solve(masses, changes[0]))[:, : equations.size]
    fastest = np.abs(np.linalg.eigvals(stiffness)).max() ** (1 / equations.order)
    return Perturbation(terms, changes[0][real], changes[1:, real], float(fastest))


def _states(fit: Settled, seed: int) -> list[State]:
    """The most probable one, and then draws."""
    stage, last, modes = fit.stage, fit.visits[-1], in_band(fit)
    setting, places, values = stage.setting, stage.unknowns.places, fit.point.values
    strengths, directions = linalg.eigh(fit.covariance[np.ix_(last.places, last.places)])
    normals = np.random.default_rng(seed).normal(size=(_DRAWS, len(strengths)))
    steps = np.vstack([0 * strengths, normals * np.sqrt(strengths.clip(0)) @ directions.T])
    states = []
    for step, modal in zip(
        steps, flattened(fit.point.modals[-1]) + steps @ last.slopes.T, strict=True
    ):
        drawn = values.copy()
        drawn[last.places] += step
        states.append(
            State(
                growth_of(stage, len(setting.visits) - 1, drawn)[0].clip(-0.99),
                setting.level * float(np.exp(drawn[stage.unknowns.warmth[-1]])),
                np.exp(modal[places.log_square[modes]]) * setting.top**setting.structure.order,
                np.exp(modal[places.log_damping[modes]]),
            )
        )
    return states


def motion(task: SpectralTask, fit: Settled) -> Float[np.ndarray, " state"]:
    """The root mean square of each state over the last record."""
    setting, modes = fit.stage.setting, fit.point.modes[-1]
    widths = np.gradient(Bands.joined(fit.stage.blocks[-1]).nodes[:, 1]) * setting.top
    share = widths * setting.visits[-1].lines.step / np.pi
    variance = share @ fit.point.fits[-1].motion * setting.motion_scale**2
    shapes, modal = setting.reduced.basis @ modes.shapes, physics_of(task.model).modal
    if modal and task.structure.points is not None:
        shapes = modal.shapes.T @ (task.structure.mass @ shapes)
    by_order = [
        shapes**2 @ (variance * (setting.level * modes.squares) ** k)
        for k in range(task.structure.order)
    ]
    return np.sqrt(np.transpose(by_order).ravel())
