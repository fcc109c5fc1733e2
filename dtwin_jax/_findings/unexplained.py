"""What is computed from an unexplained twin says so first."""

from collections.abc import Iterable, Sequence

from .._errors import Caveat
from .findings import Findings
from .printout import warning_lines

CODE = "unexplained"


def unexplained_caveats(found: Findings) -> list[Caveat]:
    message = (
        "No model that was found describes the twin's record, so this result may be wrong by any "
        f"amount, whatever its interval says. {found.advice}"
    )
    return [Caveat("unexplained", message.rstrip())] if found.verdict == CODE else []


def with_warnings(lines: Iterable[str], caveats: Sequence[Caveat]) -> list[str]:
    """A result's lines, led by the warning that it is unexplained and followed by the others."""
    leading = [caveat for caveat in caveats if caveat.code == CODE]
    others = [caveat for caveat in caveats if caveat.code != CODE]
    return [*warning_lines(leading), *lines, *warning_lines(others)]
