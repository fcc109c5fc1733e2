"""What the lines above or beside a table say about its sampling and its units."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from .units import is_unit, seconds_in

_NUMBER = r"[+-]?(?:\d+[.,]\d+|\d+\.?|\.\d+)(?:e[+-]?\d+)?"
_STEP = (
    r"dt|delta.?[tx]|Δt|t.?inc|x.?inc(?:rement)?|increment|hresolution|time.?(?:step|increment)"
    r"|(?:sampl(?:e|ing)|time|scan|logging).?(?:interval|period)|sampl(?:e|ing).?time"
    r"|equally.spaced.at|abtastintervall"
)
_RATE = (
    r"fs|(?:sampl(?:e|ing)|scan|data|acquisition).?(?:rate|freq(?:uency)?)"
    r"|abtast(?:rate|frequenz)|messrate"
)
# These words mean the sampling only where they stand alone and have a unit.
_BARE = r"(?<![\w] )(?:rate|interval)"
_START = r"t0|start|x.?or(?:g|igin)|hoffset"
_COUNT = r"npts|ndata|(?:number|no\.?).of.(?:data.)?(?:points|samples|values)"
_PER_SECOND = re.compile(r"([kKMG]?)(?i:hz|sps|(?:s|sa|samples?|scans?)/s(?:ec(?:ond)?)?)")
_PREFIXES = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_UNITS = re.compile(
    r"^\W*(?:vertical.?units?|y.?units?|vunit|units?)\"?\s*[:=,;\t](.*)"
    r"|\b(?:units\s+of|units\s*=|sec,\s+in)\s*([a-z][\w/^*]*)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Heading:
    """`steps` maps each step that is stated, in seconds, to the words that state it."""

    steps: dict[float, str]
    start: float = 0.0
    count: int | None = None
    units: tuple[str, ...] = ()

    @property
    def step(self) -> float | None:
        """The step, unless none is stated or the statements disagree."""
        agree = self.steps and max(self.steps) <= 1.001 * min(self.steps)
        return next(iter(self.steps)) if agree else None


def read_heading(lines: Iterable[str], delimiter: str | None = None, decimal: str = ".") -> Heading:
    text = "\n".join(line[:500] for line in lines)
    # "3930 0.01 NPTS, DT" gives its values first, and "200 sps" needs no name.
    text = re.sub(r"(?i)\b(\d+) +([\d.]+) +NPTS, *DT", r"NPTS=\1 DT=\2", text)
    text = re.sub(r"(?i), ([\d.]+ sps)\b", r", fs=\1", text)
    steps = {}
    for names, default in ((_STEP, "s"), (_RATE, "Hz"), (_BARE, "")):
        for value, unit, words in _settings(names, text, delimiter, decimal):
            step = _step(value, unit or default)
            if step is not None and 1e-15 < step < 1e9:
                steps.setdefault(step, words)
    starts = [
        value * float(scale)
        for value, unit, _ in _settings(_START, text, delimiter, decimal)
        if (scale := seconds_in(unit or "s")) and abs(value) < 1e8
    ]
    counts = [value for value, _, _ in _settings(_COUNT, text, delimiter, decimal)]
    counts += map(
        float, re.findall(r"(?i)(?<![\d.])(\d+) +(?:\w+ )?(?:points|pts|samples)\b", text)
    )
    count = int(counts[-1]) if counts and 0 < counts[-1] < 1e12 else None
    return Heading(steps, starts[0] if len({*starts}) == 1 else 0.0, count, _units(text))


def _settings(
    names: str, text: str, delimiter: str | None, decimal: str
) -> Iterator[tuple[float, str, str]]:
    """The value, the unit and the words of each setting with one of these names."""
    number = _NUMBER.replace("[.,]", r"\.") if delimiter == "," else _NUMBER
    pattern = (
        rf"(?<![^\W_])(?:{names})(?:[ \t]*[\[(]([^\])\n]{{1,12}})[\])]|(?:_| in )(\w{{1,12}}))?"
        rf"[ \t\"]*[:=,;]?[ \t\",;]*(?:ch\d:)?(?>({number}))(?![:/]|[-.]\d)"
        # A word that is followed by a value of its own is the next setting, and no unit.
        r"(?:[ \t\",;]{0,3}(?>([^\W\d][\w/]*))(?! *[:=]))?"
    )
    for match in re.finditer(pattern, text, re.IGNORECASE):
        digits, rest = match[3], text[match.end(3) :]
        # 1,000 may be one or a thousand.
        grouping = r"[,. ']" if decimal == "," else r"[, ']"
        if re.match(rf"[1-9]\d{{0,2}}{grouping}\d{{3}}(?![\d.e])", digits + rest[:5], re.I):
            continue
        value = float(digits.replace(",", "."))
        if math.isfinite(value):
            yield value, match[1] or match[2] or match[4] or "", " ".join(match[0].split())


def _step(value: float, unit: str) -> float | None:
    if (rate := _PER_SECOND.fullmatch(unit)) and value > 0:
        return 1 / (value * _PREFIXES[rate[1]])
    scale = seconds_in(unit)
    return None if scale is None else value * scale.numerator / scale.denominator


def _units(text: str) -> tuple[str, ...]:
    """One unit for each channel, from the last line that lists them."""
    for line in reversed(text.split("\n")):
        if match := _UNITS.search(line):
            cells = (
                cell.rpartition(":")[2].strip(' "') for cell in re.split("[,;\t]", match[1] or "")
            )
            units = [match[2]] if match[2] else [cell for cell in cells if cell]
            # Programs that write in capitals mean g and cm/s.
            units = [unit.lower() if match[2] and unit.isupper() else unit for unit in units]
            if all(map(is_unit, units)):
                return tuple(units)
    return ()
