"""What a spectral fit may claim, and the reasons to doubt it."""

from typing import NamedTuple

import numpy as np

from .._errors import Caveat
from .._findings.assessment import Assessment
from .._formulations.spectral import SLAB, Settled, SpectralTask
from .._formulations.spectral.bands import Bands
from .._formulations.spectral.misfit import is_silent, stray_bands
from .._formulations.spectral.nonlinearity import dependence_of, distortion_of
from .amplitude import Effect, effects_of

_SURE, _PRIOR = 0.95, 1 / 3  # probabilities of a change; below the prior, the record speaks against
_GROSS = 0.25  # share of the bands that stray, at which the model is not this structure's
_A_RESONANCE = 4  # stray bands; fewer may be chance, where each holds a line or two
_LEFT_OVER = 0.25  # what remains in the modes, against what the named changes explain
_NOTABLE = 0.01  # remainder of shapes and eigenvalues, about that of a 10% loss in one part of 20
_BEYOND_DOUBT = 50.0  # seven standard errors, which a smaller remainder cannot mimic
_BLIND = 0.5  # the loss that a record must be able to show in most parts, to clear them
_USUAL_LOSS = 2 * SLAB  # the same for a short record; the prior has 70% of changes below it
_POOR = 2.0  # dispersion, beyond which a patchwork of changes more likely mends the fit
_TESTED = 3  # changes, for nonlinearity; each more costs time and may be called so by chance
_MANY = 5  # changed parts, which are more likely errors of the drawings than damage


class Judgement(NamedTuple):
    verdict: str
    advice: str
    caveats: list[Caveat]
    has_sizes: bool  # whether any may be claimed


def judged(task: SpectralTask, fit: Settled, assessment: Assessment, changed: float) -> Judgement:
    caveats: list[Caveat] = []
    sizes = np.where(assessment.selected, assessment.mean, 0.0)
    stiff = np.flatnonzero(task.structure.stiff)
    limit = np.median(assessment.detectable[stiff])
    is_blind = limit > _BLIND
    is_sure = changed >= _SURE and assessment.selected.any()
    # Sums of squares, in which what remains of the modes is about their degrees of freedom.
    explained, remains = sizes @ assessment.gram @ sizes, fit.misfit.freedom
    strays, shift = _strays(task, fit, caveats), _new_nonlinearity(task, fit, caveats)
    mimics = _mimics(fit, assessment, sizes, caveats)
    silent = any(is_silent(fit.stage, fit.point, number) for number in range(len(task.recordings)))
    has_baseline = fit.stage.setting.has_baseline
    if not has_baseline and np.sum(assessment.selected) >= _MANY:
        message = (
            "Many parts differ from the model, as in most structures from the day they were built. "
            "To find damage, give a record of the sound structure as the baseline."
        )
        caveats.append(Caveat("no_baseline", message))
    remedy = (
        "Check that the sensors are where they were, and add parts for masses and supports."
        if has_baseline
        else "Give a record of the sound structure as the baseline, or improve the model."
    )

    verdict = "unexplained"
    if max(strays[False] + strays[True]) > _GROSS:
        advice = (
            "The model's spectra do not fit the record's. Check the sensors' places, directions "
            "and signs, and the model's units; or narrow the band under [spectral]."
        )
    elif silent or (is_blind and not fit.is_stable and not fit.stage.remainder_sd):
        advice = (
            "No mode stands out from the noise. Check that the sensors work, and record for "
            "longer or in stronger motion."
        )
        return Judgement("undecided", advice, caveats, False)
    elif shift > _LEFT_OVER * _frequency_shift(fit, sizes) or any(e.is_new for e in mimics):
        advice = (
            "The structure is not linear. Name the points where a gap or friction may act, and "
            "use --method filter."
        )
    elif mimics:
        advice = (
            "The stiffness depends on amplitude, which may be all that differs. Compare records "
            "in which the structure moves about as much."
        )
        return Judgement("undecided", advice, caveats, False)
    elif fit.stage.remainder_sd >= _NOTABLE and (
        remains > _LEFT_OVER * explained or is_blind or not fit.is_stable
    ):
        advice = f"The modes differ in a way that no part explains. {remedy}"
    elif assessment.selected.sum() >= _MANY and assessment.dispersion > _POOR:
        advice = f"It takes many changes to fit the spectra even poorly. {remedy}"
    elif not is_sure and any(strays[False]) and not any(strays[True]):
        advice = (
            "The record has a resonance that the model lacks. Add it to the model, give a baseline "
            "that has it too, or leave it out with a band under [spectral]."
        )
    elif is_sure and fit.stage.remainder_sd and explained < min(remains, _BEYOND_DOUBT):
        verdict = "undecided"
        advice = f"The modes also differ slightly in a way that no part explains. {remedy}"
    elif is_sure:
        verdict, advice = "changed", ""
    elif is_blind:
        verdict = "undecided"
        advice = (
            f"It would not show a loss of {_BLIND:.0%} in most parts. dtwin plan says which "
            "sensors and what length would."
        )
    elif limit > _USUAL_LOSS and task.hearing.is_short:
        verdict = "undecided"
        advice = (
            f"The record is too short to show a loss under {limit:.0%} in most parts. dtwin plan "
            "says what length would."
        )
    elif changed < _PRIOR:
        verdict, advice = "unchanged", ""
    else:
        verdict = "undecided"
        advice = "A longer record would tell; for a uniform change, one at a known temperature."
    return Judgement(verdict, advice, caveats, verdict != "unexplained")


def _strays(task: SpectralTask, fit: Settled, caveats: list[Caveat]) -> dict[bool, list[float]]:
    """The share of each record's bands that stray, by whether it is a baseline."""
    shares: dict[bool, list[float]] = {True: [], False: []}
    for number, recording in enumerate(task.recordings):
        stray = stray_bands(fit.stage, fit.point, number)
        stray &= stray.sum() >= _A_RESONANCE
        shares[recording.is_baseline].append(float(stray.mean()))
        if stray.any():
            worst = np.argmax(stray * fit.point.fits[number].error)
            place = Bands.joined(fit.stage.blocks[number]).nodes[worst, 1] * fit.stage.setting.top
            message = (
                f"{recording.series.source}: the model misses {stray.sum()} of {len(stray)} bands, "
                f"most at {place / (2 * np.pi):.3g} Hz, so they count for less. Look at the "
                "spectra in the report for a mode that it lacks."
            )
            caveats.append(Caveat("stray_bands", message))
    return shares


def _new_nonlinearity(task: SpectralTask, fit: Settled, caveats: list[Caveat]) -> float:
    """How much further than in the baseline a frequency moves with its amplitude."""
    setting, shifts = fit.stage.setting, {True: 0.0, False: 0.0}
    unknowns, sd = fit.stage.unknowns, np.sqrt(np.diag(fit.covariance))
    doubts = sd[unknowns.filling(unknowns.places.log_wander)]
    records = zip(task.recordings, setting.visits, fit.point.modals, doubts, strict=True)
    for recording, visit, modal, doubt in records if task.structure.order == 2 else ():
        direct = dependence_of(visit.lines, modal, setting.top)
        if found := direct or (distortion_of(modal, doubt) if len(doubt) else None):
            shifts[visit.is_baseline] = max(shifts[visit.is_baseline], abs(found.shift))
            way = "moves" if direct is None else "rises" if found.shift > 0 else "falls"
            message = (
                f"{recording.series.source} is clearly nonlinear: the frequency of mode "
                f"{found.mode} {way} by about "
                f"{abs(found.shift):.1%} from small to large motion, which can pass for a change "
                "of stiffness. Compare records of like amplitude, or use --method filter."
            )
            caveats.append(Caveat("nonlinear", message))
    return max(shifts[False] - 2 * shifts[True], 0.0)


def _mimics(
    fit: Settled, assessment: Assessment, sizes: np.ndarray, caveats: list[Caveat]
) -> list[Effect]:
    """The effects of amplitude that could pass for the largest changes, if they could for each."""
    largest = sorted(np.flatnonzero(sizes).tolist(), key=lambda k: -abs(sizes[k]))[:_TESTED]
    effects = effects_of(fit, largest)
    whole = fit.stage.changes.uniform(fit.stage.setting.structure)
    for effect in [each for each in effects if each.change != whole] or effects:
        message = (
            f"{assessment.names[effect.change]} is not linear: it "
            f"{'stiffens' if effect.slope > 0 else 'softens'} by about "
            f"{abs(effect.slope) * np.log(4):.1%} where its strain doubles, which can pass for a "
            f"change of {effect.apparent:.1%}. Compare records of like amplitude."
        )
        caveats.append(Caveat("nonlinear", message))
    # What amplitude does to the whole is uneven, so any part may stand out by as much.
    by_change = [
        [e for e in effects if e.change in (k, whole) and e.apparent > _LEFT_OVER * abs(sizes[k])]
        for k in largest
    ]
    return [effect for own in by_change for effect in own] if all(by_change) else []


def _frequency_shift(fit: Settled, values: np.ndarray) -> float:
    """The largest that these changes cause, as a share of the frequency."""
    modes = fit.point.modes[-1]
    by_part = modes.slopes(fit.stage.setting.rows)[0]
    return float(np.abs(fit.stage.changes.growth @ values @ by_part).max() / 2)
