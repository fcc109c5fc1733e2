"""One linearised regression of the filter, and the candidates it favours."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._candidates import Candidate, unknowns_of
from ..._kalman.arrays import Belief
from ..._kalman.grams import Eliminated
from ..._kalman.passes import Filter
from ..._kalman.regression import NARROW, is_large, regression_of
from ..._loops import namespace
from ..._problem import RegressionProblem
from ..._subsets import Constraints, Subset, most_probable, projected
from ..whiteness import tempering

_INPUT_NOISE_DOUBT = 0.3  # relative; the share of a white input that is noise is hard to tell
_MOST_SEARCHES = 3
# The usual rate of a hard limit, per sample. Samples cannot tell a steeper one, so without this
# prior its slope would grow for ever.
_HARD = 2.0
# The share by which columns are wrong at such a limit. With a third of it, the rounds of simulated
# tanks do not settle.
_KINKED = 0.1
_DEAREST = 12.0  # the price of an exotic term, in log-likelihood


class Priors(NamedTuple):
    """Of the sizes of things. An unknown that is uniform has the mean NaN."""

    starts: Belief
    lower: Float[Any, " unknown"]
    upper: Float[Any, " unknown"]
    mean: Float[Any, " unknown"]
    spread: Float[Any, " unknown"]
    precision: Float[Any, " candidate"]  # about 0, of a coefficient that has a usual size
    masses: Float[Any, " candidate"]  # the nominal one that a coefficient changes; else 0
    pause: Float[Any, "way candidate"]  # deviations of changes that would be no change
    blur: Float[Any, ""]  # the share by which each column may be wrong
    limiting: Float[Any, " candidate"]  # the rate per sample at which a unit of it holds a limit

    @classmethod
    def of(
        cls, starts: Belief, candidates: Sequence[Candidate], pause: float, limiting: Any
    ) -> "Priors":
        """`pause` is the share of the motion that the model gets wrong, as if a mass were off."""
        rows = [(u.lower, u.upper, u.mean, u.spread) for u in unknowns_of(candidates)]
        lower, upper, mean, spread = np.array(rows, float).reshape(-1, 4).T
        precision, masses = np.array([(c.spread**-2, c.mass) for c in candidates]).T
        ways = np.diag(pause * masses)[pause * masses != 0]
        precision += (limiting / _HARD) ** 2
        return cls(
            starts, lower, upper, mean, spread, precision, masses, ways, np.float64(pause), limiting
        )


class Selection(NamedTuple):
    fitted: Filter
    starts: Eliminated
    nuisance: Eliminated  # unknowns, then input noise
    innovations: Float[Any, "sample sensor"]  # whitened; NaN where not measured
    log_scale: Float[Any, ""]
    gram: Float[Any, "1+candidate 1+candidate"]  # of the innovations and their slopes
    problem: RegressionProblem
    constraints: Constraints
    variance: Float[Any, ""]  # by which the likelihood is tempered
    best: Subset
    surprise: Float[Any, ""]  # minus the log prior of the sizes of `best`
    # Of moves away from the filter's coefficients, in `problem`. A limit's own is not counted: its
    # column holds only near its size, so it must stay damped for the sampler too.
    damping: Float[Any, " candidate"]

    @property
    def change(self) -> Float[Any, " candidate"]:
        return self.best.coefficients - self.fitted.coefficients

    def squares(self, share: float = 1.0) -> Any:
        """The sum of squared innovations that a share of the change would leave."""
        xp = self.fitted.loop.xp
        weights = xp.concatenate([xp.ones(1), -share * self.change])
        return weights @ self.gram @ weights

    @property
    def unknowns_lag(self) -> Any:
        """The squared distance, in deviations, from the unknowns in use to their best values."""
        ratios = self.nuisance.change(self.change) ** 2 / self.nuisance.covariance.diagonal()
        return ratios[: len(self.fitted.space.unknowns)].sum()

    @property
    def gain_change(self) -> Any:
        """The largest, among the sensors."""
        system, xp = self.fitted.space.system, self.fitted.loop.xp
        own = self.change[system.loads.shape[1] :][: len(system.gains)]
        return xp.abs(system.readings @ (system.gains * own)).max(initial=0.0)

    def loss(self, variance: Any) -> Any:
        """The penalised misfit after the change, comparable between linearisations."""
        cost = self.best.explained / (2 * self.variance) - self.best.score
        return (self.log_scale + self.squares() / 2) / variance + cost + self.surprise

    def moved(self, change: Float[Any, " candidate"], share: Any, priors: Priors) -> Filter:
        """After a share of a change, with initial states and unknowns following; not tracked."""
        fitted, space, xp = self.fitted, self.fitted.space, self.fitted.loop.xp
        nuisance = self.nuisance.change(change)
        mean = fitted.starts.mean + share * self.starts.change(xp.concatenate([change, nuisance]))
        unknowns = space.unknowns + share * nuisance[: len(space.unknowns)]
        return fitted.replace(
            coefficients=fitted.coefficients + share * change,
            unknowns=xp.clip(unknowns, priors.lower, priors.upper),
            starts=Belief(mean, fitted.starts.covariance),
        )

    @property
    def tempered(self) -> RegressionProblem:
        """What the sampler gets. The damping must not narrow the selected columns' intervals."""
        problem, variance, explained = self.problem, self.variance, self.best.explained
        # Data cleaner than the noise floor must not make the sampler trust them more than that.
        left = self.fitted.loop.xp.maximum(problem.energy - explained, problem.count)
        undone, sizes = self.damping * self.best.active, self.best.coefficients
        gram = (problem.gram - self.fitted.loop.xp.diag(undone)) / variance
        moment, explained = (
            (problem.moment - undone * sizes) / variance,
            explained - undone @ sizes**2,
        )
        return RegressionProblem(gram, moment, explained / variance + left, problem.count)


def _inertia(priors: Priors, current: Any, constraints: Constraints) -> tuple[Any, Any]:
    """Precision and centre of a prior on each mass: about the nominal, or the present if heavier.

    To first order, an equation without its mass, springs and inputs says 0 = 0 and needs no other
    term. Taking the whole mass away must cost more than those terms' prices, and several times
    more in a long story, where several columns can share the loss.
    """
    xp = namespace(current)
    count = ((current != 0) & constraints.physical).sum()
    others = xp.maximum(count - 2, 2) * xp.maximum(count - 3, 1)
    centre = xp.where(priors.masses * current > 0, current, 0.0)
    mass = xp.where(priors.masses != 0, priors.masses + centre, xp.inf)
    return 2 * _DEAREST * others / mass**2, centre


def shortlist(selection: Selection) -> Bool[np.ndarray, " column"]:
    """Of a large library, only the terms in use and those whose scores come nearest to paying."""
    fitted, given, problem = selection.fitted, selection.constraints, selection.problem
    terms, kept = fitted.space.system.loads.shape[1], np.ones(len(given.cost), bool)
    if not is_large(fitted):
        return kept
    gram, active = np.nan_to_num(problem.gram), selection.best.active
    left, pull, _ = projected(gram, np.nan_to_num(problem.moment), np.flatnonzero(active))
    gains = pull**2 / (np.abs(np.diag(left)) + 1e-10 * np.diag(gram) + 1e-300)
    merit = np.where(given.allowed, gains / (2 * selection.variance) - given.cost, -np.inf)
    held = active | given.forced | (fitted.coefficients != 0)
    kept[np.argsort(-np.where(held, np.inf, merit)[:terms])[NARROW - 1 :]] = False
    return kept | held


def select(
    fitted: Filter, constraints: Constraints, priors: Priors, least: Any = 1.0, among: Any = True
) -> Selection:
    """`least` is a floor for the tempering. Columns not `among` those given are left empty."""
    loop, xp, space = fitted.loop, fitted.loop.xp, fitted.space
    grams, log_scale, starts, innovations = regression_of(
        fitted, constraints.allowed & among, priors.starts
    )
    pull = xp.concatenate([xp.nan_to_num(priors.mean - space.unknowns), 0 * space.noise.input])
    spread = xp.concatenate([priors.spread, _INPUT_NOISE_DOUBT * space.noise.input + 1e-100])
    grams, nuisance = grams.eliminated(pull, spread)
    if len(priors.pause):
        grams = grams.loosened(xp.pad(priors.pause, ((0, 0), (1, 0))))
    gram, current, seen = grams.total, fitted.coefficients, fitted.gathered("seen")
    stay, centre = _inertia(priors, current, constraints)
    # Columns that nearly cancel leave only their errors, which must not pass for a gain.
    blur = xp.where((xp.abs(current) * priors.limiting > 1).any(), _KINKED, priors.blur)
    damping = blur**2 * xp.diag(gram)[1:]
    damped = gram[1:, 1:] + xp.diag(damping)
    moment = gram[0, 1:] + damped @ current
    energy = gram[0, 0] + (gram[0, 1:] + moment) @ current

    def problem_at(variance: Any) -> RegressionProblem:
        """With the priors on sizes, which tempering must not widen."""
        sized = damped + variance * xp.diag(priors.precision + stay)
        held = variance * stay * centre
        return RegressionProblem(sized, moment + held, energy + held @ centre, 1.0 * seen.sum())

    # Below this the sums of squares are lost in rounding.
    least = xp.fmax(least, 1e-13 * energy)

    def search(state: tuple[Any, Any, Subset]) -> tuple[Any, Any, Subset]:
        """The terms and the tempering depend on each other."""
        left, variance, best = state
        best = most_probable(problem_at(variance), constraints, variance, best.active, loop)
        change = best.coefficients - current
        scatter = tempering(grams.groups, change, best.active, constraints.allowed)
        measured = xp.fmax(scatter, least)
        left = xp.where(xp.abs(xp.log(measured / variance)) < 0.2, 0, left - 1)
        return left, xp.where(left > 0, measured, variance), best

    first = np.int64(_MOST_SEARCHES), least, Subset(current, least, least)
    _, variance, best = loop.repeat(lambda state: state[0] > 0, search, first)
    innovations = xp.where(seen, innovations, xp.nan)
    sums = log_scale, gram, problem_at(variance)
    surprise = priors.precision @ best.coefficients**2 / 2
    choice = constraints, variance, best, surprise, damping * (priors.limiting == 0)
    return Selection(fitted, starts, nuisance, innovations, *sums, *choice)
