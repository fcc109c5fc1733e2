"""What a spectral fit may claim, and the reasons to doubt it."""

from typing import NamedTuple

import numpy as np

from .._errors import Caveat
from .._findings.survey import Survey
from .._formulations.spectral import Settled, SpectralTask
from .._formulations.spectral.bands import Bands
from .._formulations.spectral.misfit import stray_bands
from .._formulations.spectral.nonlinearity import dependence_of

_SURE, _PRIOR = 0.95, 1 / 3  # probabilities of a change; below the prior, the record speaks against
_GROSS = 0.25  # share of the bands that stray, at which the model is not this structure's
_A_RESONANCE = 4  # stray bands; fewer may be chance, where each holds a line or two
_LEFT_OVER = 0.25  # what remains in the modes, against what the named changes explain
_NOTABLE = 0.05  # the loss in a typical part that the remainder must at least amount to
_BLIND = 0.5  # the loss that a record must be able to show in most parts, to clear them
_MANY = 5  # changed parts, which are more likely errors of the drawings than damage


class Judgement(NamedTuple):
    verdict: str
    advice: str
    caveats: list[Caveat]


def judged(task: SpectralTask, fit: Settled, survey: Survey, changed: float) -> Judgement:
    sure = changed >= _SURE and survey.selected.any()
    verdict = "changed" if sure else "unchanged" if changed < _PRIOR else "undecided"
    caveats, has_baseline = [], fit.stage.setting.has_baseline
    values = np.where(survey.selected, survey.mean, 0.0)
    parts = [k for k, part in enumerate(task.structure.parts) if part.is_stiffness]
    explained = survey.dispersion * values @ survey.gram @ values
    notable = survey.dispersion * _NOTABLE**2 * np.median(np.diag(survey.gram)[parts])

    excess = fit.misfit.excess
    if not has_baseline and fit.stage.discrepancy_sd:  # which no baseline shows to be old
        strayed = fit.point.values[fit.stage.unknowns.discrepancy] / fit.stage.discrepancy_sd
        excess, notable = excess + survey.dispersion * strayed @ strayed, 0.0
    is_blind = np.median(survey.detectable[parts]) > _BLIND
    adrift = is_blind or not fit.is_stable
    shift = _new_nonlinearity(task, fit, caveats)
    if not has_baseline and np.sum(survey.selected) >= _MANY:
        message = (
            "Many parts differ from the model, as in most structures from the day they were built. "
            "To find damage, give a record of the sound structure as the baseline."
        )
        caveats.append(Caveat("no_baseline", message))
    strays = _strays(task, fit, caveats)
    if max(strays[False] + strays[True]) > _GROSS:
        advice = (
            "The model's spectra do not fit the record's. Check the sensors' places, directions "
            "and signs, and the model's units; or narrow the band under [spectral]."
        )
    elif shift > _LEFT_OVER * _frequency_shift(fit, values):
        advice = (
            "The structure is not linear. Name the points where a gap or friction may act, and "
            "use --method filter."
        )
    elif excess > notable and (excess > _LEFT_OVER * explained or adrift):
        advice = "The modes differ in a way that no part explains. " + (
            "Check that the sensors are where they were, and add parts for masses and supports."
            if has_baseline
            else "Give a record of the sound structure as the baseline, or improve the model."
        )
    elif verdict != "changed" and any(strays[False]) and not any(strays[True]):
        advice = (
            "The record has a resonance that the model lacks. Add it to the model, give a baseline "
            "that has it too, or leave it out with a band under [spectral]."
        )
    elif verdict == "unchanged" and is_blind:
        advice = (
            f"It would not show a loss of {_BLIND:.0%} in most parts. dtwin plan says which "
            "sensors and what length would."
        )
        return Judgement("undecided", advice, caveats)
    else:
        advice = "A longer record would tell; for a uniform change, one at a known temperature."
        return Judgement(verdict, advice * (verdict == "undecided"), caveats)
    return Judgement("unexplained", advice, caveats)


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
    for recording, visit, modal in zip(task.recordings, setting.visits, fit.point.modals, strict=True):
        if task.structure.order == 2 and (found := dependence_of(visit.lines, modal, setting.top)):
            shifts[visit.is_baseline] = max(shifts[visit.is_baseline], abs(found.shift))
            message = (
                f"{recording.series.source} is clearly nonlinear: the frequency of mode "
                f"{found.mode} {'rises' if found.shift > 0 else 'falls'} by about "
                f"{abs(found.shift):.1%} from small to large motion, which can pass for a change "
                "of stiffness. Compare records of like amplitude, or use --method filter."
            )
            caveats.append(Caveat("nonlinear", message))
    return max(shifts[False] - 2 * shifts[True], 0.0)


def _frequency_shift(fit: Settled, values: np.ndarray) -> float:
    """The largest that these changes cause, as a share of the frequency."""
    modes = fit.point.modes[-1]
    by_part = modes.slopes(fit.stage.setting.rows)[0]
    return float(np.abs(fit.stage.changes.growth @ values @ by_part).max() / 2)
