"""Column headings: the name, the unit written beside it, and what a unit of time is worth."""

import re
import unicodedata
from fractions import Fraction

_SPELLINGS = {
    Fraction(1, 10**9): "ns nsec nanosecond nanoseconds nanos",
    Fraction(1, 10**6): "us μs usec μsec microsecond microseconds micros",
    Fraction(1, 10**3): "ms msec msecs millisecond milliseconds millis",
    Fraction(1): "s sec secs second seconds sek sekunde sekunden seconde secondes seg 秒 с",
    Fraction(60): "min mins minute minutes minuten",
    Fraction(3600): "h hr hrs hour hours std stunden",
    Fraction(86400): "d day days",
}
_SECONDS = {word: value for value, words in _SPELLINGS.items() for word in words.split()}
_TIME_WORDS = (
    "t|time|times|timestamp|time.?stamp|date.?time|date|elapsed|elapsed.?time|time.?elapsed"
    "|relative.?time|sample.?time|epoch|unix.?time|tout|zeit|zeitstempel|temps|tiempo|tempo|tijd"
    "|tid|czas|время|时间|時間"
)
_TIME_NAME = re.compile(rf"(?:{_TIME_WORDS})(?:(?:[ _]in[ _]|\s*[_/, ]\s*)(\w+))?", re.IGNORECASE)
_TIME_WORD = re.compile(rf"{_TIME_WORDS}|ts|clock|\w*(?:zeit|time|timestamp)", re.IGNORECASE)
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*")
_UNIT = re.compile(
    r"[\[(].*[\])]|[-1%]|(?:[numμµckM]?(?:m|s|g|N|V|A|Pa|Hz|Nm|rad|bar|W|K|°[CF]?|deg|rpm|in|lbf"
    r"|sec|[Vv]olts?)(?:\^?-?\d|[²³])?[-/*·. ]?){1,4}"
    r"|(?i:volts?|newtons?|amps?|amperes?|met(?:er|re)s?|(?:micro|[uμµ])?(?:strain|ε)"
    r"|deg(?:rees?)? ?[cf]?|counts?|cycles|segments|kips?|lbs?|kgf|psi|ksi|ft|gal|sequence)"
    r"|TS|RN|G"
)
# After an underscore, most letters are as likely a subscript.
_ENDING = re.compile(
    r".+?(?: ?/ ?|, | in )(\S+)|.+_([cmuµ]m|[kM]N|k?Nm|[kM]Pa|mV|deg|rad|rpm|lbf)|(?i:acc).*_(m?g)"
)
_AFTER_UNIT = re.compile(r"(.*[\])]) (?:Run #\d+)")
_FUNCTIONS = {"abs", "sign", "exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "min", "max"}
_BRACKETED = re.compile(r"(.*?\S)(\s*)(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")
_PLAIN = str.maketrans(
    {"′": "'", "’": "'", "‘": "'", "´": "'", "ʹ": "'", "″": "''", "”": "''", "‴": "'''"}
    | dict.fromkeys("\ufeff\u200b\u200e\u200f")
)


def split_heading(heading: str) -> tuple[str, str]:
    """`x [mm]` as ("x", "mm"). The unit is empty where the heading gives none."""
    text = " ".join(unicodedata.normalize("NFC", heading).translate(_PLAIN).split())
    if text.count('"') == 1:  # x" is how x'' is often typed
        text = text.replace('"', "''")
    if len(text) < 200 and (run := _AFTER_UNIT.fullmatch(text)):
        return text, split_heading(run[1])[1]
    match = _BRACKETED.fullmatch(text) if len(text) < 200 else None
    if match is None:
        return text, ""
    name, space, square, round_ = match.groups()
    unit = (square if round_ is None else round_).strip()
    # acc[0] is an index and abs(x) a function: both are names. x(t) is just x.
    if not space and (unit.isdigit() or (round_ is not None and name.casefold() in _FUNCTIONS)):
        return text, ""
    return name, "" if round_ == "t" and not space else unit


def unit_in_name(name: str) -> str:
    """The unit in which a name such as `F/kN`, `Load in kN` or `x_mm` ends; not one of time."""
    match = _ENDING.fullmatch(name) if len(name) < 200 and not is_unit(name) else None
    unit = (match[1] or match[2] or match[3]) if match else ""
    return unit if is_unit(unit) and not (seconds_in(unit) or unit in ("1", "-")) else ""


def seconds_in(unit: str) -> Fraction | None:
    """How many seconds `unit` is, or None if it is no unit of time."""
    return _SECONDS.get(unit.casefold().strip(" ."))


def time_unit_of(name: str) -> str | None:
    """The unit that a name for time implies (`time_ms`), "" if none, None for other names."""
    if len(name) > 3 and seconds_in(name):
        return name
    match = _TIME_NAME.fullmatch(name)
    if match is None or (match[1] and not seconds_in(match[1])):
        return None
    return match[1] or ""


def mentions_time(name: str) -> str | None:
    """As `time_unit_of`, for any name with a word for time in it, such as `TestTimeMs`."""
    if (unit := time_unit_of(name)) is not None:
        return unit
    words = _WORDS.findall(name)
    units = [word for word in words if seconds_in(word) and word not in ("d", "D", "S", "H")]
    # T1 is as likely a temperature, and acc_t or x_ms anything.
    timely = any(len(word) > 1 and _TIME_WORD.fullmatch(word) for word in words)
    if timely or words[:1] == ["t"] or any(len(unit) > 4 for unit in units):
        return "".join(units[-1:])
    return None


def is_unit(text: str) -> bool:
    return len(text) < 40 and bool(_UNIT.fullmatch(text) or seconds_in(text))


def counts_cycles(name: str) -> bool:
    return bool(re.fullmatch(r"(?i)(?:k|kilo|n|load)?[ _]?cycles?(?:[ _]?count)?", name))
