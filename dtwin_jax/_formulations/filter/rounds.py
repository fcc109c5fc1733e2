"""Alternate between fitting the noise, selecting terms and relinearising, until all settle."""

import copy
import math

import numpy as np

from ..._errors import Caveat, InputError
from ..._inputs import SHAPES
from ..._kalman.arrays import Belief, Block, Parameters
from ..._kalman.guess import first_belief, guess
from ..._kalman.noise import Levels, fit_noise, misfit_and_gradient, noise_of, revived
from ..._kalman.passes import Filter
from ..._kalman.segments import segments_of
from ..._model import Dynamics, physics_of
from ..._subsets import Constraints
from ..common import screen
from ..task import Task
from ..whiteness import whiteness_caveats
from .adequacy import patchwork
from .disturbance import first_levels, sparse_diffusion, with_given_diffusion
from .selection import Selection, columns_of, select

_MOST_ROUNDS = 25
OFFSET_COST = 0.5
WIDE = 10.0  # prior deviation of an initial state, in its typical sizes
MOST_SUBSTEPS = 64
_SHAPE_MARGIN, _DECISIVE, _LOST_TRACK = 3.0, 500.0, 20.0  # in log-likelihood
_NOTICEABLE_SHRINK = 0.01  # of an input's gain
_FORGETFUL = 100.0  # decay times in the data, from which a free run can be fitted safely
_CLEARLY_BETTER = 0.85  # ratio of free-run errors


class Rounds:
    """The state of the iteration. `run` leaves its last regression in `selection`."""

    def __init__(self, task: Task) -> None:
        self.task, self.unknowns = task, tuple(task.unknowns)
        model, sensors = task.model, task.observations.sensors
        self.segments = segments_of(task.observations.series)
        series = [segment.series for segment in self.segments]
        self.rough = guess(model, sensors, series)
        self.step = float(np.median(np.concatenate([np.diff(each.time) for each in series])))
        self.levels, self.free, self.limits = first_levels(task, self.segments, self.rough)
        white = np.any(self.limits.input_level < 4 * self.limits.input_floor)
        self.shape = task.input_shape or ("held" if white or not model.inputs else "smooth")
        self.substeps = task.substeps or math.ceil(self.rough.frequency * self.step / 0.3)
        starts = [first_belief(model, list(sensors), each, self.rough) for each in series]
        self.start_priors = [Belief(s.mean, WIDE**2 * s.covariance) for s in starts]
        self.fitted = Filter(
            Dynamics.of(model, task.terms, task.unknowns, list(sensors.values())),
            Parameters(
                np.zeros(len(task.terms)),
                np.array([unknown.centre for unknown in task.unknowns]),
                np.zeros(len(sensors)),
            ),
            noise_of(self.levels, self.limits),
            starts,
            self.blocks(self.shape),
            [len(each) for each in series],
        )
        self.caveats: list[Caveat] = []
        self.narrower = [start.covariance for start in starts]
        # A coordinate that the nominal model does not depend on has its origin from its sensor.
        felt = {
            variable.name for force in physics_of(model).forces for variable in force.free_symbols
        }
        self.anchored = set(model.equations) - felt
        self.open_shapes = list(SHAPES)[::-1] if model.inputs and not task.input_shape else []
        self.count = 0
        self.selection: Selection

    def run(self) -> bool:
        """Whether the iteration settled."""
        self._start()
        self._settle()
        if self._choose_shape():
            self._settle()
        self._doubt_input_noise()
        # Only the shape of the terms tells a sensor's offset from a shifted equilibrium, so where
        # they are a mere curve fit, the sensor defines the origin.
        self.anchored |= patchwork(self.task.terms, self.selection.best.active)
        self._choose_diffusion()
        return self._settle()

    def _start(self) -> None:
        """Fit initial states and noise to the nominal model, before any term is read off."""
        for _ in range(4):
            if np.isfinite(self.fitted.misfit) or self.task.substeps:
                break
            self._set_substeps(4 * self.substeps)
        if not np.isfinite(self.fitted.misfit):
            raise InputError(
                "The filter cannot follow the record with the nominal model: its states overflow. "
                "Check the units of time and of the columns against the model's, and its signs."
            )
        self._choose_substeps()
        for _ in range(2):
            self._fit_noise()
            selection = self._select(self.fitted, with_terms=False)
            self._adopt(selection.moved(0 * selection.change, 1.0, self.unknowns), selection)

    def _settle(self) -> bool:
        supports = [columns_of(self.fitted.parameters) != 0]
        for _ in range(_MOST_ROUNDS):
            self.count += 1
            self.task.progress(f"filtering, round {self.count}")
            self._choose_substeps()
            gain = self._fit_noise()
            self.selection = self._select(self.fitted)
            self._search_unknowns()
            if self.count == 2:
                self._choose_shape()
            selection = self.selection
            before, after = (selection.squares(share * selection.change) for share in (0, 1))
            size = abs(before - after) + selection.unknowns_lag
            tolerance = selection.variance * (1 + 1e-4 * float(selection.problem.count))
            # Rivals of equal merit may take turns for ever; the sampler weighs them.
            familiar = any(np.array_equal(selection.best.active, old) for old in supports[-4:])
            if familiar and max(size / 2, gain) < tolerance:
                return True
            if not self._step(selection, (before - after) / 2) and gain < tolerance:
                return size < 20 * tolerance
            supports.append(columns_of(self.fitted.parameters) != 0)
        return False

    def _step(self, selection: Selection, promised: float) -> bool:
        """Move to the selected terms, or as far towards them as improves the likelihood."""
        # The sensitivities leave out the gain's own change, so a small step need not go downhill.
        slack = 2 * selection.variance - min(2 * promised, 0.0)
        for share in (1.0, 0.5, 0.2, 0.05):
            trial = selection.moved(selection.change, share, self.unknowns)
            if trial.misfit < selection.fitted.misfit + slack * share:
                self._adopt(trial, selection)
                return True
        return False

    def _adopt(self, trial: Filter, selection: Selection) -> None:
        # The regression's covariance is the filter's initial one plus the smoothed one. Halving
        # it tends to the smoothed one, and the path then starts where the record says it did.
        self.narrower = [taken.covariance / 2 for taken in selection.regression.starts]
        if np.isfinite(trial.misfit):
            self.fitted = trial

    def _fit_noise(self) -> float:
        before, slope = misfit_and_gradient(self.fitted, self.fitted.noise)
        levels = revived(self.fitted, self.levels, self.free, slope)
        target, after = fit_noise(self.fitted, levels, self.free, self.limits)
        # The fit holds the filter's path fixed, and less noise may make the filter lose the track.
        ceiling = self.fitted.misfit + _LOST_TRACK
        for share in (1.0, 0.5, 0.2):
            between = (
                np.where(
                    np.isfinite(old), old + share * (np.nan_to_num(new) - np.nan_to_num(old)), old
                )
                for old, new in zip(levels, target, strict=True)
            )
            if self._set_levels(Levels(*between), ceiling):
                return share * (before - after)
        return 0.0

    def _set_levels(self, levels: Levels, ceiling: float = np.inf) -> bool:
        starts = [
            Belief(start.mean, _within(covariance, self.rough.state_size))
            for start, covariance in zip(self.fitted.starts, self.narrower, strict=True)
        ]
        trial = self.fitted.replace(noise=noise_of(levels, self.limits), starts=starts)
        if trial.misfit < ceiling:
            self.levels, self.fitted = levels, trial
        return self.fitted is trial

    def _select(self, fitted: Filter, with_terms: bool = True) -> Selection:
        names = [unknown.name for unknown in self.unknowns]
        values = dict(zip(names, fitted.parameters.unknowns, strict=True))
        usable, self.caveats = screen(self.task.terms, {**self.points(fitted), **values})
        costs = [
            OFFSET_COST if with_terms and name not in self.anchored else np.inf
            for name in self.task.observations.sensors
        ]
        constraints = Constraints.of(self.task.terms, usable & with_terms, costs)
        return select(fitted, constraints, self.start_priors, self.unknowns)

    def points(self, fitted: Filter) -> dict[str, np.ndarray]:
        """Time, filtered states and inputs at every sample."""
        columns = [fitted.gathered("time"), *fitted.states.T, *fitted.gathered("inputs")[:, 0].T]
        return dict(zip(self.task.layout.variables, columns, strict=True))

    def _search_unknowns(self) -> None:
        """Scan the ranges of unknowns whose terms are not in yet: no slope leads them there."""
        parameters = self.fitted.parameters
        present = [t for t, c in zip(self.task.terms, parameters.coefficients, strict=True) if c]
        taken = {variable.name for term in present for variable in term.expression.free_symbols}
        idle = np.array([unknown.name not in taken for unknown in self.unknowns], bool)
        if not idle.any() or self.count > 6:
            return
        from scipy.stats import qmc

        rng = np.random.default_rng(self.count)
        for shares in qmc.Halton(len(idle), rng=rng).random(min(12 * idle.sum(), 48)):
            values = [u.at(share) for u, share in zip(self.unknowns, shares, strict=True)]
            moved = parameters._replace(unknowns=np.where(idle, values, parameters.unknowns))
            self._consider(self.fitted.replace(parameters=moved), margin=0.0)

    def _consider(self, rival: Filter, margin: float) -> float:
        """By how much the best terms of `rival` explain the record better; switch past `margin`."""
        if not np.isfinite(rival.misfit):
            return -np.inf
        selection = self._select(rival)
        variance = min(selection.variance, self.selection.variance)
        lead = self.selection.loss(variance) - selection.loss(variance)
        if lead > margin:
            self.fitted, self.selection = rival, selection
        return lead

    def _choose_shape(self) -> bool:
        first = self.shape
        for shape in [each for each in self.open_shapes if each != first]:
            self.task.progress("choosing the input's shape between samples")
            lead = self._consider(self.fitted.replace(blocks=self.blocks(shape)), _SHAPE_MARGIN)
            if lead > _SHAPE_MARGIN:
                self.shape = shape
            elif lead < -_DECISIVE:
                self.open_shapes.remove(shape)
        return self.shape != first

    def _doubt_input_noise(self) -> None:
        """A weaker actuator looks like noise on a white input, but does not shake the system."""
        shares = np.asarray(self.fitted.noise.input) / self.limits.input_level
        doubted = self.free.input & (shares > _NOTICEABLE_SHRINK)
        if not doubted.any():
            return
        rival, held = copy.copy(self), self.selection
        rival._set_levels(self.levels._replace(input=self.levels.input - 5 * doubted))
        rival.selection = rival._select(rival.fitted)
        gains = np.array([term.name in self.task.model.inputs for term in self.task.terms])
        if not (rival.selection.best.active & ~held.best.active)[: len(gains)][gains].any():
            return
        rival._step(rival.selection, 0.0)
        rival._settle()
        if rival.selection.loss(held.variance) < held.loss(held.variance):
            vars(self).update(vars(rival))

    def _choose_diffusion(self) -> None:
        self.task.progress("selecting the diffusion")
        if not self.task.diffusion and self._fits_better_running_free():
            return
        levels, self.free = with_given_diffusion(self.task, self.levels, self.free)
        variance = self.selection.variance
        levels = sparse_diffusion(self.fitted, levels, self.free, self.limits, variance)
        # The user's levels hold whatever they cost.
        allowance = np.inf if self.task.diffusion else _LOST_TRACK * variance
        self._set_levels(levels, self.fitted.misfit + allowance)

    def _fits_better_running_free(self) -> bool:
        """Drop the diffusion if it only stands in for coloured sensor noise, which biases terms.

        The signs are residuals that are not white, and a fit without it that predicts clearly
        better. An unmeasured force would leave both fits with the same error.
        """
        selection, fitted = self.selection, self.fitted
        innovations = np.where(fitted.gathered("seen"), selection.regression.innovations, np.nan)
        residuals = dict(zip(self.task.observations.sensors, innovations.T, strict=True))
        decay = -np.median(np.real(self.rates()).max(axis=1))
        if decay * self.step * sum(fitted.lengths) < _FORGETFUL * len(fitted.lengths):
            return False
        if not self.task.model.inputs or not whiteness_caveats(residuals, selection.variance):
            return False
        felt, diffusion = (np.full(np.shape(part), -np.inf) for part in self.levels[2:])
        levels = self.levels._replace(felt=felt, diffusion=diffusion)
        squares = fitted.replace(noise=noise_of(levels, self.limits)).innovation_variance
        if not np.isfinite(squares).all():
            return False
        levels = levels._replace(sensor=np.where(self.free.sensor, np.log(squares), levels.sensor))
        free = self._select(fitted.replace(noise=noise_of(levels, self.limits)))
        if not free.squares(free.change) < _CLEARLY_BETTER**2 * free.squares(0 * free.change):
            return False
        return self._set_levels(levels)

    def rates(self) -> np.ndarray:
        """The eigenvalues of the linearised model, at a hundred samples along the path."""
        steps = self.fitted.gathered("step")
        rows = np.flatnonzero(steps)
        rows = rows[:: max(1, len(rows) // 100)]
        growth = np.linalg.eigvals(np.nan_to_num(self.fitted.gathered("transition")[rows])) + 0j
        return np.log(growth + 1e-300) / steps[rows, None]

    def _choose_substeps(self) -> None:
        """Short enough that Runge-Kutta's error in frequency is far below what the data resolve."""
        if self.task.substeps:
            return
        fitted = self.fitted
        rate = np.abs(self.rates()).max()
        blur = np.min(np.sqrt(fitted.innovation_variance) / self.rough.sensor_size)
        tolerance = np.clip(
            max(0.03 * blur / math.sqrt(sum(fitted.lengths)), min(3e-3 * blur, 2e-6)), 1e-8, 1e-4
        )
        needed = math.ceil(rate * self.step / (120 * tolerance) ** 0.25)
        needed = min(max(needed, 1), MOST_SUBSTEPS)
        if not self.substeps / 2 < needed <= self.substeps:
            before = self.substeps
            self._set_substeps(needed)
            if not np.isfinite(self.fitted.misfit):
                self.substeps, self.fitted = before, fitted

    def _set_substeps(self, substeps: int) -> None:
        self.substeps = substeps
        self.fitted = self.fitted.replace(blocks=self.blocks(self.shape))

    @property
    def longest_step(self) -> float:
        return 1.02 * self.step / self.substeps

    def blocks(self, shape: str) -> list[list[Block]]:
        return [segment.blocks(shape, self.longest_step) for segment in self.segments]


def _within(covariance: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Scaled so that no state is more uncertain than its typical size."""
    scale = np.minimum(1.0, sizes / np.sqrt(np.abs(np.diag(covariance))))
    return covariance * np.outer(scale, scale)
