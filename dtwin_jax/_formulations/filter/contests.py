"""Explanations that no slope leads to. Each gets rounds of its own, and the likelier one stays."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..._kalman.noise import noise_of
from ..._loops import put
from ..._measurement.alignment import realignments, under_feedback
from ..._measurement.calibration import Gain
from ..._model import variation
from ..whiteness import coloured
from .exploration import EPOCH, explored, revised
from .fit import Fit, begun, lead_of, rebuilt, settled
from .moves import LOST_TRACK, with_input_shape, with_levels
from .rounds import RIVALS, another_shape, origins_and_diffusion, staged
from .setting import SHAPE_NAMES
from .stories import ODDS, is_patchwork, odds_of, slight, weightiest

PATIENCE = 16  # rounds before another start is tried
TRIAL = 8  # rounds that a rival gets
_HOPELESS = 10.0  # slight leads, by which a rival is behind after its first rounds
TIMING = ("delay", "low_pass", "high_pass", "higher_modes")


def pursued(rival: Fit, best: Fit, alive: Callable[[Fit], bool] = lambda fit: True) -> Fit | None:
    """After more rounds; None once it is no longer `alive`, or falls hopelessly behind."""
    behind = 2 * _HOPELESS * slight(best)
    for _ in range(PATIENCE // EPOCH):
        if not rival.followed:
            return None
        last, rival = max(rival.state.count, 0) + EPOCH, explored(rival, EPOCH)
        before, behind = behind, -lead_of(rival, best)
        if behind > max(before / 2, slight(best)) or not alive(rival):
            return None
        if rival.state.settled or rival.state.count < last:
            break
    return rival


def aligned(fit: Fit) -> Fit:
    """With reversed and badly timed channels put right, and with any feedback allowed for."""
    task, offers, stated = fit.task, fit.offers, fit.task.declared.loads.get("feedback")
    fresh = fit
    for _ in offers.channels.recorded:
        chains = realignments(offers, fresh.chain, fresh.state.fitted)
        starts = [begun(task, offers, chain) for chain in chains]
        rivals = [(settled(each, TRIAL), each) for each in starts if each.followed]
        if not rivals:
            break
        fit = settled(fit, TRIAL) if fit is fresh else fit
        # The first is the likelier beforehand. Terms that undo a reversal can at best draw level.
        leads = [lead_of(rival, fit) - k * ODDS for k, (rival, _) in enumerate(rivals)]
        if not max(leads) > -ODDS:
            break
        fit, fresh = rivals[int(np.argmax(leads))]
    if not task.layout.inputs or stated is False:
        return fit
    if not (stated or under_feedback(offers, fresh.chain, fresh.state.fitted)):
        return fit
    # A controller's output is what drove the machine, noise and all, and it is held.
    exact = {**dict.fromkeys(task.layout.inputs, 0.0), **task.input_noise}
    task = dataclasses.replace(task, input_shape=task.input_shape or "held", input_noise=exact)
    closed = begun(task, offers, offers.first(feedback=True, like=fresh.chain), feedback=True)
    return closed if closed.followed else fit


def unreversed(fit: Fit) -> Fit:
    """With an input reversed, where a term turns its effect round. Other flaws can hide that."""
    physics, terms = fit.task.physics, fit.task.terms
    forces = dict(zip(physics.layout.coordinates, physics.forces, strict=True))
    inputs = {each.name: each for each in fit.offers.channels.inputs}
    for term, size in weightiest(fit).items():
        if term.name not in inputs or not fit.task.declared.sought(term.name, "gain"):
            continue
        equation, load = term.loads[0]
        nominal = variation.linear_slopes(forces[equation]).get(term.name, 0.0) / load
        if nominal and size / nominal < -1:
            values = put(fit.state.fitted.coefficients, terms.index(term), -2 * nominal - size)
            state = fit.state._replace(fitted=fit.state.fitted.replace(coefficients=values))
            corrections = [*fit.chain.corrections, Gain(inputs[term.name], -2.0)]
            rival = rebuilt(fit._replace(state=state), corrections)
            if rival and lead_of(rival := explored(rival, PATIENCE), fit) > -ODDS:
                return rival
    return fit


def from_either_start(fit: Fit) -> Fit:
    """From a large unmeasured force, or from none where that start goes astray.

    Under a few sines the misfit is no white force, and terms then gain more by hiding the ringing
    that such a force implies than by fitting the sines.
    """
    if not fit.task.layout.inputs or fit.feedback:
        return explored(fit, PATIENCE)
    spectra = [spectrum for segment in fit.chain.segments for spectrum in segment.spectra]
    free = _without_force(fit) if all(spectrum.sines for spectrum in spectra) else None
    if free and free.state.settled and not coloured(free.state.selection.innovations).any():
        return free
    forced = explored(fit, PATIENCE)
    if not (free or forced.state.settled):
        free = _without_force(fit)
    if free is None:
        return forced
    # Between two curve fits, a slight lead is no reason to believe that nothing else shook it.
    margin = slight(forced) * (is_patchwork(free) and is_patchwork(forced))
    return free if odds_of(free, forced) > margin else forced


def _without_force(fit: Fit) -> Fit | None:
    first = fit.first
    levels = first.levels._replace(force=np.full_like(first.levels.force, -np.inf))
    variance = first.fitted.tracked(noise=noise_of(levels, fit.setting.limits)).innovation_variance
    levels = levels._replace(sensor=np.where(first.free.sensor, np.log(variance), levels.sensor))
    followed, state = with_levels(fit.setting, first, levels, np.inf)
    return explored(fit._replace(state=state), TRIAL) if followed else None


def finished(fit: Fit) -> Fit:
    """With its rivals tried, and only the diffusion that is needed, which may bare a flaw."""
    fit = _with_plain_shape(fit)
    fit = fit._replace(state=staged(fit.setting, fit.state, [*RIVALS, origins_and_diffusion]))
    if (wider := revised(fit, True)) is None:
        return fit
    fit = explored(wider, PATIENCE)
    return fit._replace(state=staged(fit.setting, fit.state, [origins_and_diffusion]))


def _is_mistimed(fit: Fit) -> bool:
    columns = zip(fit.chain.columns, fit.chain.coefficients, strict=True)
    return any(value and column.kind in TIMING for column, value in columns)


def _with_plain_shape(fit: Fit) -> Fit:
    """Holding an input delays it by half a step, which a flaw of timing can make up for.

    So the other shape needs rounds of its own. On a tie the input's spectrum decides, as at first.
    """
    first, held = fit.first.shape, SHAPE_NAMES.index("held")
    if fit.task.input_shape or not fit.task.layout.inputs:
        return fit
    if _is_mistimed(fit) and fit.state.shape != held:  # a spline for a line passes for a flaw too
        shapes = fit.state.open_shapes
        alike = fit.state._replace(open_shapes=put(shapes, held, False))
        state = staged(fit.setting, alike, [another_shape])
        fit = fit._replace(
            state=state._replace(open_shapes=put(state.open_shapes, held, shapes[held]))
        )
    if not _is_mistimed(fit):
        return fit
    state = fit.state
    opposite = SHAPE_NAMES.index("smooth") if first == held else held
    other = opposite if state.shape == first else first
    fitted = with_input_shape(fit.setting, state.fitted, other).tracked()
    rival = fit._replace(state=state._replace(fitted=fitted, shape=other, settled=np.False_))
    if not rival.followed:
        return fit
    # It goes on for as long as it could still catch up.
    for rounds, behind in ((1, np.inf), (3, state.selection.problem.count / 2), (4, LOST_TRACK)):
        if not rival.state.settled and lead_of(rival, fit) > -behind:
            rival = settled(rival, rounds)
    if lead_of(rival, fit) > (-ODDS if other == first else ODDS):
        fit, other = explored(rival, PATIENCE), state.shape
    return fit._replace(state=fit.state._replace(open_shapes=put(state.open_shapes, other, False)))
