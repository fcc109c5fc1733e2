"""Decide what may be claimed: unchanged, changed, undecided or unexplained."""

from collections.abc import Collection

VERDICTS = ("unchanged", "changed", "undecided", "unexplained")
_SURE, _UNLIKELY = 0.95, 0.25  # probabilities of a change


def verdict_by_chance(changed: float, named: bool, codes: Collection[str]) -> tuple[str, str]:
    """The verdict and its advice, from the probability of a change and the warnings' codes."""
    if "no_convergence" in codes:
        return "unexplained", (
            "The fit did not settle. Check the model's units and signs, bring it closer to the "
            "machine, or add a sensor."
        )
    if changed >= _SURE and named:
        return "changed", ""
    if changed <= _UNLIKELY:
        return "unchanged", ""
    return "undecided", "A longer record, or one with larger motion, would tell."
