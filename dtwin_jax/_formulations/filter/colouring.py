"""Rivals to a fit with white errors, in which the loads or the sensors' noise have a colour."""

import numpy as np

from ..whiteness import colour_gain
from .adequacy import patchwork
from .colour import ColouredLoads
from .contests import PATIENCE, TIMING, finished
from .exploration import EPOCH, explored
from .fit import Fit, lead_of, rebuilt, settled
from .hidden import Hidden
from .sensor_colour import ColouredNoise
from .setting import SHAPE_NAMES
from .stories import STRONG, changes, is_white, slight


def with_colour(white: Fit) -> Fit:
    """Loads of the first order, of the second, and noise, each if it pays for its parameters."""
    if white.ample or white.hidden:
        return white
    best, given = white, (white.task, white.setting, white.state)
    for order in (1, 2) if white.task.declared.loads.get("coloured", True) else ():
        hidden = ColouredLoads.of(*given, order)
        if hidden is None or not _has_room(best, white, hidden):
            break
        white.task.progress("trying coloured loads")
        if (best := _better(white, hidden, best)) is white and _least(white):
            break
    # A load may have stood in for the noise, which matters only if it took a term along.
    if changes(best).any() or not (best.state.settled and is_white(best)):
        hidden = ColouredNoise.of(*given)
        if hidden and _has_room(white, white, hidden):
            white.task.progress("trying coloured noise")
            best = _better(white, hidden, best)
    return best


def coloured_instead(sound: Fit, best: Fit) -> Fit | None:
    """The sound machine with a coloured load or noise, if that nearly does what `best` does."""
    given, rivals = (sound.task, sound.setting, sound.state), []
    loads = sound.task.declared.loads.get("coloured", True)
    for hidden in (ColouredLoads.of(*given, 1) if loads else None, ColouredNoise.of(*given)):
        rival = hidden and rebuilt(sound, sound.chain.corrections, hidden)
        if hidden and rival and lead_of(rival := explored(rival, EPOCH), best) > -slight(best):
            toll = hidden.toll(sound.state.selection.problem.count)
            rivals.append(rival._replace(lead=lead_of(rival, sound) - toll))
    return max(rivals, key=lambda rival: rival.lead, default=None)


def _least(white: Fit) -> float:
    """Any real machine's errors have some colour. Beside a patchwork or a contact that sticks,
    only a strong one matters."""
    selection = white.state.selection
    rough = white.task.sticking or patchwork(white.setting, selection).any()
    return float(STRONG * selection.problem.count * rough)


def _has_room(fit: Fit, white: Fit, hidden: Hidden) -> bool:
    selection = white.state.selection
    toll = hidden.toll(selection.problem.count) * selection.variance
    return colour_gain(fit.state.selection.innovations) >= max(toll / 2, _least(white))


def _better(white: Fit, hidden: Hidden, best: Fit) -> Fit:
    """`best`, or the fit with these states."""
    selection = white.state.selection
    least, toll = _least(white) / selection.variance, hidden.toll(selection.problem.count)
    if (rival := rebuilt(_with_first_shape(white), white.chain.corrections, hidden)) is None:
        return best
    if least and lead_of(rival := settled(rival, 1), white) < least / 2:
        return best
    rival = explored(rival, EPOCH)
    if lead_of(rival, white) < max(least, best.lead / 2):
        return best
    rival = explored(rival, PATIENCE)
    if not lead_of(rival, white) - toll > best.lead:
        return best
    rival = finished(rival)
    lead = lead_of(rival, white) - toll
    return rival._replace(lead=lead) if lead > best.lead and hidden.driven(rival.state) else best


def _with_first_shape(fit: Fit) -> Fit:
    """Under the wrong load, another shape and flaws of timing may have won by mimicking it."""
    state, chain, first = fit.state, fit.chain, fit.first
    if state.shape != first.shape:
        timing = [column.kind in TIMING for column in chain.columns]
        chain = chain.at(np.where(timing, 0.0, chain.coefficients)).shaped(SHAPE_NAMES[first.shape])
    fitted = state.fitted.replace(data=chain)
    state = state._replace(fitted=fitted, shape=first.shape, open_shapes=first.open_shapes)
    return fit._replace(state=state)
