"""A history as text for people, and as plain data for programs."""

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import Caveat
from .._twin.meaning import Move, plus_minus
from .._twin.printout import table, warning_lines
from .coefficients import parameter_terms
from .times import plain, shown
from .trend import can_have_trend

if TYPE_CHECKING:
    from .history import History

_ROWS_SHOWN = 12
_HARMLESS = ("reading", "unused_columns", "missing_samples")


def verdict(history: "History") -> str:
    inspections = history.inspections
    count, last = len(inspections), inspections[-1]
    alarms = [index for index, inspection in enumerate(inspections) if inspection.alarm]
    if not alarms:
        span = f"{count} inspections, up to" if count > 1 else "the one inspection, at"
        doubt = f" The last one hints at a change ({last.changed:.2f})." * (last.changed >= 0.5)
        return f"No alarm in {span} {shown(last.at)}.{doubt}"
    since = f"The first alarm was at {shown(inspections[alarms[0]].at)}"
    since += (
        f"; there was none at {shown(inspections[alarms[0] - 1].at)}."
        if alarms[0]
        else ", the first inspection."
    )
    if last.alarm:
        return f"The system has changed. {since}"
    return f"No alarm at the last inspection, but at {len(alarms)} before it. {since}"


def statements(history: "History") -> list[str]:
    """For each term that has appeared: where, how much, since when and how fast."""
    findings, lines = history.inspections[-1].twin._findings, []
    parameters = {term.identity: name for name, (term, _) in parameter_terms(findings).items()}
    for term, onset in history._appeared.items():
        name = parameters.get(term.identity)
        series = history.coefficient(name or term.name, term.equations[0])
        last = np.flatnonzero(np.isfinite(series.mean))[-1]
        mean, sd = float(series.mean[last]), float(series._sd[last])
        size = f"{series.label}, coefficient {plus_minus(mean, sd)}"
        if name:
            nominal = history.nominal.parameters[name]
            size = str(Move(name, nominal, mean - nominal, sd))
        where = f"{term.place}: {term.meaning} " if term.meaning else ""
        lines.append(f"{where}{size}, first seen at {shown(onset.at)}")
        if can_have_trend(series):
            lines.append(f"  {history._trend(series)._in_words()}")
    return lines


def inspection_rows(history: "History") -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("at", "changed", "since previous", "alarm", "perturbation")]
    for inspection in history.inspections:
        twin, since = inspection.twin, inspection.changed_since_previous
        parts = twin._perturbation(twin._findings.coefficients, 4)
        terms = [p if len(parts) == 1 else f"{n}: {p}" for n, p in parts.items() if p != "0"]
        text = "; ".join(terms)
        rows.append(
            (
                shown(inspection.at),
                f"{inspection.changed:.2f}",
                "" if since is None else f"{since:.2f}",
                "ALARM" if inspection.alarm else "",
                text if len(text) <= 60 else f"{len(twin.terms)} terms",
            )
        )
    return rows


def history_caveats(history: "History") -> list[Caveat]:
    inspections, caveats = history.inspections, []
    if len(inspections) > 1 and all(inspection.alarm for inspection in inspections):
        message = (
            "Every inspection differs from the nominal model, the first included. If the machine "
            "was sound then, track against that inspection's twin.to_model()."
        )
        caveats.append(Caveat("alarm_from_start", message))
    counts = Counter(
        code
        for inspection in inspections
        for code in dict.fromkeys(caveat.code for caveat in inspection.twin.warnings)
        if code not in _HARMLESS
    )
    if counts:
        listed = ", ".join(f"{code} in {count}" for code, count in counts.items())
        message = (
            f"Inspections carry warnings of their own ({listed}, of {len(inspections)}). "
            "Read them in each inspection's twin."
        )
        caveats.append(Caveat("inspection_warnings", message))
    return caveats


def as_text(history: "History") -> str:
    header, *rows = inspection_rows(history)
    if len(rows) > _ROWS_SHOWN:
        rows = [("...", "", "", "", f"{len(rows) - _ROWS_SHOWN} earlier"), *rows[-_ROWS_SHOWN:]]
    sections = [
        [verdict(history), *(f"  {line}" for line in statements(history))],
        table([header, *rows]),
        warning_lines(history.warnings),
    ]
    return "\n\n".join("\n".join(section) for section in sections if section)


def as_dict(history: "History") -> dict[str, Any]:
    onsets, coefficients, trends = [], [], []
    for (term, equation), inspection in history.onsets.items():
        names, series = {"term": term, "equation": equation}, history.coefficient(term, equation)
        onsets.append({**names, "at": plain(inspection.at)})
        columns = {
            key: [value if math.isfinite(value) else None for value in values.tolist()]
            for key, values in vars(series).items()
            if key != "label"
        }
        coefficients.append({**names, **columns})
        if can_have_trend(series):
            trends.append({**names, **history._trend(series).to_dict()})
    return {
        "inspections": [
            {
                **inspection.twin.to_dict(),
                "at": plain(inspection.at),
                "changed_since_previous": inspection.changed_since_previous,
                "alarm": inspection.alarm,
            }
            for inspection in history.inspections
        ],
        "onsets": onsets,
        "coefficients": coefficients,
        "trends": trends,
        "warnings": [vars(caveat).copy() for caveat in history.warnings],
    }
