"""A history as text for people, and as plain data for programs."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import Caveat
from .._findings import Findings, parts_printout
from .._findings.meaning import Move, plus_minus
from .._findings.printout import as_dict as twin_as_dict
from .._findings.printout import one_line, page_of, table, warning_lines
from .._findings.unexplained import CODE
from .coefficients import parameter_values
from .entry import Entry
from .timeline import Timeline
from .times import plain, shown
from .trend import can_have_trend

_ROWS_SHOWN = 12
_HARMLESS = ("reading", "unused_columns", "missing_samples")


def verdict(history: Timeline) -> str:
    """That of the last inspection, and when the alarm was first raised."""
    last = history.entries[-1]
    words = {
        "undecided": "The last inspection cannot tell whether the system has changed.",
        "unexplained": "At the last inspection something differs that no model describes.",
    }
    sentences = [f"Verdict: {last.kept.verdict}.", _alarms(history)]
    if last.kept.verdict in words:
        sentences[1:1] = words[last.kept.verdict], last.findings.advice
    return " ".join(filter(None, sentences))


def _alarms(history: Timeline) -> str:
    inspections = history.entries
    count, last = len(inspections), inspections[-1]
    alarms = [index for index, inspection in enumerate(inspections) if inspection.alarm]
    if not alarms:
        span = f"{count} inspections, up to" if count > 1 else "the one inspection, at"
        return f"No alarm in {span} {shown(last.at)}."
    before = f"; there was none at {shown(inspections[alarms[0] - 1].at)}."
    since = f"The first alarm was at {shown(inspections[alarms[0]].at)}"
    since += before if alarms[0] else ", the first inspection."
    if last.alarm:
        return f"The system has changed{' since the baseline' * bool(history.baseline)}. {since}"
    return f"No alarm at the last inspection, but at {len(alarms)} before it. {since}"


def statements(history: Timeline) -> list[str]:
    """For each term that has appeared: where, how much, since when and how fast."""
    lines = []
    for term, (name, series) in history.followed.items():
        last = np.flatnonzero(np.isfinite(series.mean))[-1]
        mean, sd = float(series.mean[last]), float(series._sd[last])
        size = f"{series.label}, coefficient {plus_minus(mean, sd)}"
        if name:
            nominal = parameter_values(history.entries[-1].findings)[name]
            size = str(Move(name, nominal, mean - nominal, sd))
        where = f"{term.place}: {term.meaning} " if term.meaning else ""
        lines.append(f"{where}{size}, first seen at {shown(history.appeared[term].at)}")
        if can_have_trend(series):
            lines.append(f"  {history.trend(series)._in_words()}")
    return lines


def _perturbation(found: Findings) -> str:
    if found.assessment:
        text, count = (
            "; ".join(parts_printout.statements(found.assessment)),
            len(found.assessment.parameters),
        )
        return text if len(text) <= 60 else f"{count} part{'s' * (count > 1)}"
    text = one_line(found, found.coefficients)
    return text if len(text) <= 60 else f"{found.selected.sum()} terms"


def inspection_rows(entries: Sequence[Entry]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        ("at", "verdict", "changed", "since previous", "alarm", "perturbation")
    ]
    for inspection in entries:
        found, since = inspection.findings, inspection.changed_since_previous
        text = _perturbation(found)
        chances = ("" if each is None else f"{each:.2f}" for each in (found.changed, since))
        cells = [*chances, "ALARM" if inspection.alarm else "", text]
        cells = cells if inspection.explained else [""] * len(cells)
        rows.append((shown(inspection.at), inspection.kept.verdict, *cells))
    return rows


def unexplained_caveats(history: Timeline) -> list[Caveat]:
    if not (times := [shown(entry.at) for entry in history.entries if not entry.explained]):
        return []
    message = (
        f"No model explained {len(times)} of the {len(history.entries)} inspections, the last of "
        f"them at {times[-1]}. They enter no trend, so whatever happened then is not allowed for. "
        "Read the advice of their twins."
    )
    return [Caveat(CODE, message)]


def history_caveats(history: Timeline) -> tuple[Caveat, ...]:
    inspections, caveats = history.entries, [*history.notes]
    caveats += unexplained_caveats(history)
    always = len(inspections) > 1 and all(inspection.alarm for inspection in inspections)
    if always and history.baseline is None:
        message = (
            "Every inspection differs from the nominal model, the first included. If the machine "
            "was sound then, track again with that inspection as the baseline."
        )
        caveats.append(Caveat("alarm_from_start", message))
    counts = Counter(
        code
        for inspection in inspections
        for code in dict.fromkeys(caveat.code for caveat in inspection.likelihood.findings.caveats)
        if code not in _HARMLESS
    )
    if counts:
        listed = ", ".join(f"{code} in {count}" for code, count in counts.items())
        message = (
            f"Inspections carry warnings of their own ({listed}, of {len(inspections)}). "
            "Read them in each inspection's twin."
        )
        caveats.append(Caveat("inspection_warnings", message))
    return tuple(caveats)


def as_text(history: Timeline) -> str:
    header, *rows = inspection_rows(history.entries[-_ROWS_SHOWN:])
    if earlier := len(history.entries) - len(rows):
        rows = [("...", "", "", "", "", f"{earlier} earlier"), *rows]
    sections = [
        [verdict(history), *(f"  {line}" for line in statements(history))],
        table([header, *rows]),
        warning_lines(history_caveats(history)),
    ]
    return page_of(sections)


def as_dict(history: Timeline) -> dict[str, Any]:
    onsets, coefficients, trends = [], [], []
    for (term, equation), inspection in history.onsets.items():
        names, series = {"term": term, "equation": equation}, history.coefficient(term, equation)
        onsets.append({**names, "at": plain(inspection.at)})
        columns = {
            key: [value if math.isfinite(value) else None for value in values.tolist()]
            for key, values in vars(series).items()
            if isinstance(values, np.ndarray)
        }
        coefficients.append({**names, **columns})
        if can_have_trend(series):
            trends.append({**names, **history.trend(series).to_dict()})
    return {
        "verdict": history.entries[-1].kept.verdict,
        "inspections": [
            {
                **twin_as_dict(inspection.findings),
                "at": plain(inspection.at),
                "changed_since_previous": inspection.changed_since_previous,
                "alarm": inspection.alarm,
            }
            for inspection in history.entries
        ],
        "onsets": onsets,
        "coefficients": coefficients,
        "trends": trends,
        "warnings": [vars(caveat).copy() for caveat in history_caveats(history)],
    }
