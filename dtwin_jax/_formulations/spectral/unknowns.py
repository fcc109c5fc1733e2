"""Which entry of the fit's vector is which unknown, and what is believed of it beforehand."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from .bands import FILTERS, KNOTS, banded, even_edges
from .changes import Changes
from .likelihood import Modal, fit_of
from .setting import Setting, Visit

# Standard deviations. Each is generous, since too narrow a prior would pass its excess on to the
# parts, while too wide a one costs a little sensitivity.
_AS_BUILT, _ALL_AS_BUILT = 0.1, 0.3  # of a part, and of all stiffness together
_MASS_AS_BUILT = 0.03
_GAIN, _GAIN_DRIFT = 0.1, 0.03  # of a sensor, and from one record to the next
_DELAY = 1.0  # radians at the top of the band, or 0.4 samples; the data overrule it with ease
_PER_DEGREE, _ALL_PER_DEGREE = 0.001, 0.004  # steel softens by 0.04% a degree, concrete by 0.4%
_UNMEASURED_WARMTH = 1 / 3  # of temperature's effect, which one thermometer does not tell
_DAMPING, _ALL_DAMPING = 0.5, 1.0  # logarithms, as are the next two
_LOAD, _ALL_LOADS = 1.5, 3.0
_VAGUE = 10.0
_BEND = 1.5  # of a colour's logarithm from knot to knot


class Belief(NamedTuple):
    """A normal prior. `reach` is how far each unknown may move before the fit turns nonlinear."""

    mean: Float[np.ndarray, " unknown"]
    precision: Float[np.ndarray, "unknown unknown"]
    reach: Float[np.ndarray, " unknown"]


_NOTHING = Belief(np.zeros(0), np.zeros((0, 0)), np.zeros(0))


@dataclass(frozen=True)
class Unknowns:
    """The prior of `competing`, `discrepancy` and `remainder` is left to each stage."""

    built: Int[np.ndarray, " part"]
    per_degree: Int[np.ndarray, " part"]
    change: Int[np.ndarray, " change"]
    gain: Int[np.ndarray, " sensor"]
    drift: Int[np.ndarray, " sensor"]  # of the gains since the baseline
    # By what the shapes and then the eigenvalues differ from any that the parts can give: in all
    # records alike, and in those after the baseline.
    discrepancy: Int[np.ndarray, " entry"]
    remainder: Int[np.ndarray, " entry"]
    warmth: Int[np.ndarray, " visit"]  # the logarithm of a factor on all stiffness
    own: Int[np.ndarray, "visit free"]
    places: Modal  # of each entry in the flattened `Modal`
    free: Int[np.ndarray, " free"]  # the places that `own` fills
    shape_size: Float[np.ndarray, "sensor mode"]  # the unit of a shape's discrepancy
    belief: Belief

    @property
    def competing(self) -> Int[np.ndarray, " column"]:
        """Those that are most likely 0. A gain that is free halves what shapes tell of a part."""
        return np.concatenate([self.change, self.drift])

    def filling(self, places: Int[np.ndarray, " place"]) -> Int[np.ndarray, "visit place"]:
        """Each visit's own unknowns at these places of `Modal`."""
        return self.own[:, np.isin(self.free, places)]


def unknowns_of(setting: Setting, changes: Changes, temperature_effect: float) -> Unknowns:
    beliefs: list[Belief] = []

    def added(belief: Belief) -> np.ndarray:
        first = sum(len(each.mean) for each in beliefs)
        beliefs.append(belief)
        return first + np.arange(len(belief.mean))

    shapes = setting.rows @ setting.start
    stiff = setting.structure.stiff
    heavy = [part.stiffness is None for part in setting.structure.parts]
    measured = any(visit.warmth for visit in setting.visits)
    built = _scattered(np.zeros(len(stiff)), np.where(heavy, _MASS_AS_BUILT, _AS_BUILT), 0.1)
    slopes = _scattered(np.zeros(len(stiff)), np.where(heavy, 1e-6, _PER_DEGREE), _ALL_PER_DEGREE)
    built = _together(built, _ALL_AS_BUILT * stiff) if setting.has_baseline else _NOTHING
    slopes = _together(slopes, _ALL_PER_DEGREE * stiff) if measured else _NOTHING
    # The effect is that between two records, so a baseline and a record each have half of it.
    effect = temperature_effect / np.sqrt(1 + setting.has_baseline)
    effect *= _UNMEASURED_WARMTH if measured else 1.0
    entries = shapes.size + shapes.shape[1]
    places = _places(setting)
    fixed = [places.shapes, places.log_square, driven_places(setting, places)]
    free = np.setdiff1d(flattened(places), flattened(fixed))
    by_sensor = np.sqrt(np.mean(shapes**2, axis=1, keepdims=True)) + 1e-12
    return Unknowns(
        built=added(built),
        per_degree=added(slopes),
        change=added(_scattered(np.zeros(len(changes.names)), np.inf, 0.1)),
        gain=added(_scattered(np.zeros(len(shapes)), _GAIN, 0.3)),
        drift=added(_scattered(np.zeros(len(shapes) * setting.has_baseline), np.inf, 0.3)),
        discrepancy=added(_scattered(np.zeros(entries * setting.has_baseline), np.inf, 0.1)),
        remainder=added(_scattered(np.zeros(entries), np.inf, 0.1)),
        warmth=added(_scattered(np.zeros(len(setting.visits)), effect, 0.1)),
        own=np.array([added(_own(setting, visit, places, free)) for visit in setting.visits]),
        places=places,
        free=free,
        shape_size=by_sensor * np.sqrt(np.mean((shapes / by_sensor) ** 2, axis=0)),
        belief=_joined(beliefs),
    )


def flattened(arrays: Any) -> np.ndarray:
    return np.concatenate([np.ravel(each) for each in arrays])


def driven_places(setting: Setting, places: Modal) -> Int[np.ndarray, "mode input"]:
    """Those of the modal forces of the measured inputs."""
    return places.forces[: len(setting.damping), setting.patterns :][:, : len(setting.force_scale)]


def _places(setting: Setting) -> Modal:
    (sensors, inputs), modes = setting.sensing.direct.shape, len(setting.damping)
    sizes = [(sensors, modes), (modes + sensors, setting.patterns + inputs)]
    sizes += [
        *3 * [(modes,)],
        (modes * bool(inputs),),
        *3 * [(sensors,)],
        (inputs, FILTERS),
        (KNOTS,),
        (KNOTS,),
    ]
    ends = np.cumsum([np.prod(size) for size in sizes])
    pieces = np.split(np.arange(ends[-1]), ends[:-1])
    return Modal(*(piece.reshape(size) for piece, size in zip(pieces, sizes, strict=True)))


def _own(setting: Setting, visit: Visit, places: Modal, free: np.ndarray) -> Belief:
    guess = _first_guess(setting, visit, places)
    modes, inputs = len(setting.damping), len(setting.force_scale)
    # The last baseline and the last record define the gains, from which the others may stray.
    lasts = {each.is_baseline: each for each in setting.visits}.values()
    # A mode at three times the top of the band has a ninth of the static response.
    static = np.sqrt(np.mean(guess.shapes**2, axis=1, keepdims=True)) / 9
    forces = np.full(guess.forces.shape, _VAGUE**2)
    forces[:, : setting.patterns] = np.vstack([np.full((modes, 1), _VAGUE / 2), static * _VAGUE])
    driven = guess.forces[:, setting.patterns : setting.patterns + inputs]
    forces[modes:, setting.patterns : setting.patterns + inputs] = np.abs(
        driven[modes:]
    ) + static * np.sqrt(np.mean(driven[:modes] ** 2, axis=0) + 1e-24)
    filters = np.full(guess.filters.shape, 1e-6)  # a transient passes no filter of its own
    filters[:inputs] = _GAIN_DRIFT, 3 * _DELAY, 0.3, 0.3, 0.3, 0.3
    reach = np.minimum(forces, np.where(np.arange(len(forces.T)) < setting.patterns, 1.0, np.inf))
    whole = _joined(
        [
            _scattered(guess.shapes, 1.0, 1.0),
            _scattered(guess.forces, forces, reach),
            _scattered(guess.log_square, 1.0, 1.0),
            _together(_scattered(guess.log_damping, _DAMPING, 1.0), _ALL_DAMPING),
            _together(_scattered(guess.log_load, _LOAD, 1.0), _ALL_LOADS),
            _together(_scattered(guess.log_wander, _LOAD, 1.0), _VAGUE),
            _scattered(guess.log_gain, 1e-6 if visit in lasts else _GAIN_DRIFT, 0.3),
            _scattered(guess.delay, _DELAY, 0.5),
            _scattered(guess.log_noise, _VAGUE / 2, 1.0),
            _scattered(guess.filters, filters, 0.5),
            _smooth(guess.colour),
            _smooth(guess.noise_colour),
        ]
    )
    return Belief(whole.mean[free], whole.precision[np.ix_(free, free)], whole.reach[free])


def _first_guess(setting: Setting, visit: Visit, places: Modal) -> Modal:
    """With the load's colour and the noise that make the spectra about as high as the record's."""
    guess = Modal(*(np.zeros(each.shape) for each in places))
    modes, order = len(setting.damping), setting.structure.order
    squares = np.sum(setting.start**2, axis=0) * setting.level * visit.factor
    guess.shapes[:] = setting.rows @ setting.start
    guess.log_square[:] = np.log(squares / setting.top**order)
    guess.log_damping[:] = np.log(setting.damping)
    # Shapes of 0 would be a saddle of the likelihood, from which no step leads away.
    guess.forces[:modes, : setting.patterns] = np.random.default_rng(0).normal(
        0, 0.3, (modes, setting.patterns)
    )
    guess.log_noise[:] = guess.log_wander[:] = -100.0
    bands = banded(visit.lines, even_edges(setting.low, 0.1), 0.05)
    measured = bands.power(len(setting.rows)) + 1e-30
    silent = bands._replace(cross=1e-30 * bands.cross).blocks()
    modelled = np.vstack([fit_of(guess, setting.sensing, block).power for block in silent])
    splines, ratio = bands.splines[:, 1], np.log(measured / modelled[: len(measured)]).mean(axis=1)
    smooth = _smooth(np.zeros(KNOTS)).precision
    guess.colour[:] = ratio.mean() + np.linalg.solve(
        splines.T @ splines + smooth, splines.T @ (ratio - ratio.mean())
    )
    guess.log_noise[:] = np.log(np.quantile(measured, 0.05, axis=0) / 2)
    # As if each frequency wandered by half its damping ratio.
    guess.log_wander[:] = 2 * (guess.log_square + guess.log_damping)[: len(guess.log_wander)]
    driving = setting.start.T @ setting.reduced.forces * setting.force_scale
    guess.forces[:, setting.patterns : setting.patterns + driving.shape[1]] = np.vstack(
        [driving, setting.static]
    )
    return guess


def _scattered(mean: np.ndarray, sd: Any, reach: Any) -> Belief:
    sd, reach = (np.broadcast_to(each, mean.shape).ravel() for each in (sd, reach))
    return Belief(mean.ravel(), np.diag(1 / sd**2), reach)


def _together(belief: Belief, sd: Any) -> Belief:
    """With a further scatter that all entries share."""
    shared = np.broadcast_to(sd, belief.mean.shape)
    covariance = np.linalg.inv(belief.precision) + np.outer(shared, shared)
    return belief._replace(precision=np.linalg.inv(covariance))


def _smooth(mean: Float[np.ndarray, " knot"]) -> Belief:
    bends = np.diff(np.eye(KNOTS), 2, axis=0) / _BEND
    vague = _scattered(mean, _VAGUE, 1.0)
    return vague._replace(precision=vague.precision + bends.T @ bends)


def _joined(beliefs: list[Belief]) -> Belief:
    means, precisions, reaches = zip(*beliefs, strict=True)
    precision = np.asarray(linalg.block_diag(*precisions))
    return Belief(flattened(means), precision, flattened(reaches))
