"""Add inspections to a history, losing nothing to a bad record or a crash."""

import dataclasses
import hashlib
import inspect
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._assessment import SPECTRAL, chosen
from .._errors import Caveat, InputError, check_keys
from .._findings.assessment import STRUCTURE
from .._findings.baseline import as_built_model
from .._fleet.fleet import checked_fleet
from .._model import Model, checked_model
from .._observations import Source, prepared, sources_of
from .._service.entry import Entry, InMemory
from .._service.ledger import Ledger
from .._service.timeline import Timeline, check_model, check_same_baseline, check_times, same_model
from .._service.times import At, checked_times, elapsed, is_date, shown
from .._twin import Twin
from .._update import update
from .history import History, history_of

OPTIONS = list(inspect.signature(update).parameters)[2:]
_OF_ANY_METHOD = ("method", "rate", "baseline", "draws", "chains", "seed")


def track(
    nominal: Model,
    records: Source | Twin | Sequence[Source | Sequence[Source] | Twin],
    at: Any = None,
    *,
    history: History | None = None,
    path: str | os.PathLike[str] | None = None,
    progress: Callable[[str], None] | None = None,
    **update_options: Any,
) -> History:
    """Make one inspection of each entry of `records`: a record, a list of records, or a twin.

    `at` gives their service times, as numbers or dates; without it they count on from the last.
    `history`, and the file at `path` if there is one, are extended without fitting them again.
    Each inspection is added to the file when it is done, also while other runs add theirs. A record
    that cannot be used is left out and named in `History.skipped`. Other options go to `update`.
    A `baseline` is fitted once and kept in the history, whose later inspections then use it too.
    """
    checked_model(nominal)
    check_keys(update_options, OPTIONS, "track, like update,")
    batch = sources_of(records)
    if not batch:
        raise InputError("The list of records is empty. Give at least one.")
    if update_options.get("fleet") is not None:
        update_options["fleet"] = checked_fleet(update_options["fleet"], nominal)
    tell = progress or (lambda stage: None)
    if history is not None and not isinstance(history, History):
        raise InputError(
            f"history must be a History, not {type(history).__name__}. Name a file with path."
        )
    given = _baseline(nominal, update_options, tell)
    baseline = given or (history._timeline.baseline if history else None)
    ledger = None if path is None else Ledger(path, nominal, baseline)
    entries = _stored(nominal, history, ledger)
    baseline = baseline or (ledger.baseline if ledger else None)
    if history is not None:
        check_same_baseline(baseline, history._timeline.baseline, "The history")
    if baseline is not None:
        update_options["baseline"] = Twin(baseline.findings)
    digests = [_digest(nominal, item, update_options.get("rate")) for item in batch]
    times = _default_times(entries, digests) if at is None else checked_times(at)
    if len(times) != len(batch):
        raise InputError(
            f"The number of times ({len(times)}) differs from the number of inspections "
            f"({len(batch)}). Give one time for each."
        )
    if at is not None:
        check_times(times)
    stored = [_holds(entries, time, digest) for time, digest in zip(times, digests, strict=True)]
    new = [time for time, known in zip(times, stored, strict=True) if not known]
    check_times([*(entry.at for entry in entries), *new])
    if ledger and history is not None:
        with ledger.locked():
            held = {(elapsed(entry.at), entry.digest) for entry in ledger.read()}
            ledger.append([e for e in entries if (elapsed(e.at), e.digest) not in held])

    notes, causes, seen = [], [], len(entries)
    for index, (item, time) in enumerate(zip(batch, times, strict=True)):
        title = f"{name_of(item, index)} at {shown(time)}"
        if stored[index]:
            message = f"{title} is in the history already, and was not fitted again."
            notes.append(Caveat("already_stored", message))
            continue
        tell(f"inspection {index + 1} of {len(batch)}")
        try:
            method = update_options.get("method")
            method = method if method or isinstance(item, Twin) else _kept_method(entries)
            twin = _twin(nominal, item, {**update_options, "method": method})
        except (InputError, np.linalg.LinAlgError) as error:
            causes.append(str(error))
            notes.append(Caveat("skipped_record", f"{title} was left out: {error}"))
            continue
        entry = Entry(time, InMemory(twin._findings), digests[index])
        if ledger:
            _store(ledger, entry, at is None, seen)
        entries = ledger.entries if ledger else [*entries, entry]
    if len(causes) == len(batch):
        reasons = causes[:1] if len(set(causes)) == 1 else [note.message for note in notes]
        raise InputError("\n".join(["No inspection could be made.", *reasons]))
    return history_of(Timeline(nominal, entries, notes, baseline))


def _baseline(nominal: Model, options: dict[str, Any], tell: Callable[[str], None]) -> Entry | None:
    if (given := options.get("baseline")) is None:
        return None
    twin = given
    if not isinstance(given, Twin):
        tell("the baseline")
        try:
            twin = _fitted_baseline(nominal, given, options)
        except InputError as error:
            raise InputError(f"The baseline cannot be used: {error}") from None
    check_model(nominal, twin.nominal, "The baseline's twin")
    digest = _digest(nominal, given, options.get("rate")) or _digest(nominal, twin, None)
    return Entry(0, InMemory(twin._findings), digest)


def _fitted_baseline(nominal: Model, records: Any, options: dict[str, Any]) -> Twin:
    if (method := options.get("method")) is None:
        of_filter = {key: value for key, value in options.items() if key not in _OF_ANY_METHOD}
        method, records, *_ = chosen(nominal, records, None, options.get("rate"), of_filter, True)
    return update(
        nominal, records, **{**options, "method": method, "baseline": None, "fleet": None}
    )


def _kept_method(entries: Sequence[Entry]) -> str | None:
    """Parts and terms cannot be compared, so a history keeps to the kind with which it began."""
    if not entries:
        return None
    terms = entries[-1].likelihood.findings.terms[:1]
    return SPECTRAL if any(term.equations == (STRUCTURE,) for term in terms) else "filter"


def _twin(nominal: Model, item: Any, options: dict[str, Any]) -> Twin:
    if not isinstance(item, Twin):
        item = update(nominal, item, **options)
        if assessment := item._findings.assessment:  # a history need not hold every record
            return Twin(
                dataclasses.replace(
                    item._findings, assessment=dataclasses.replace(assessment, records=[])
                )
            )
        return item
    if (baseline := options.get("baseline")) is not None:
        found = item._findings
        # A spectral twin keeps the user's model, and tells by `as_built` that it had a baseline.
        built = (
            nominal if found.assessment and found.as_built else as_built_model(baseline._findings)
        )
        if not same_model(built, item.nominal) or (found.assessment and not found.as_built):
            raise InputError("The twin was not made with this baseline. Give its records instead.")
    elif not same_model(nominal, item.nominal):
        raise InputError("The twin has another nominal model. Give its records instead.")
    if fleet := options.get("fleet"):
        return Twin(dataclasses.replace(item._findings, courses=fleet._courses))
    return item


def name_of(item: Any, index: int) -> str:
    source = item if isinstance(item, (str, os.PathLike)) else getattr(item, "source", "")
    named = isinstance(source, (str, os.PathLike)) and os.fspath(source)
    return named or f"Entry {index + 1}"


def _stored(nominal: Model, history: History | None, ledger: Ledger | None) -> list[Entry]:
    """The inspections of `history` and of the file, each once."""
    if history is None:
        return [*ledger.read()] if ledger else []
    check_model(nominal, history.nominal, "The history")
    entries = [*(ledger.read() if ledger else ()), *history._timeline.entries]
    return list({(elapsed(entry.at), entry.digest): entry for entry in entries}.values())


def _store(ledger: Ledger, entry: Entry, counted: bool, seen: int) -> None:
    """Other runs may have added to the file since it held `seen` inspections.

    Where the time was only `counted` on from the last, it then moves behind theirs.
    """
    with ledger.locked():
        held = ledger.read()
        if _holds(held, entry.at, entry.digest):
            return
        if counted and any(elapsed(each.at) >= elapsed(entry.at) for each in held[seen:]):
            if entry.digest and any(each.digest == entry.digest for each in held[seen:]):
                return
            if not any(is_date(each.at) for each in held):
                (at,) = checked_times(repr(1 + max(elapsed(each.at) for each in held)))
                entry = Entry(at, entry.kept, entry.digest)
        ledger.append([entry])


def _holds(entries: Sequence[Entry], time: At, digest: str) -> bool:
    return bool(digest) and any(
        entry.digest == digest and elapsed(entry.at) == elapsed(time) for entry in entries
    )


def _default_times(entries: Sequence[Entry], digests: Sequence[str]) -> list[At]:
    """Count on from the last time; but a batch that is run again gets the times it had before."""
    known = {entry.digest: entry.at for entry in entries if entry.digest}
    if any(is_date(entry.at) for entry in entries):
        raise InputError("The history is dated, so new inspections need dates. Give them with at.")
    taken = {elapsed(entry.at): entry.digest for entry in entries}
    for start in sorted({t - k for t, d in taken.items() for k, e in enumerate(digests) if d == e}):
        times = [start + index for index in range(len(digests))]
        if start >= 0 and all(
            taken.get(time) == digest if digest in known else time not in taken
            for time, digest in zip(times, digests, strict=True)
        ):
            return checked_times(map(repr, times))
    times, last = [], max(taken, default=-1.0)
    for digest in digests:
        last += digest not in known
        times.append(elapsed(known[digest]) if digest in known else last)
    return checked_times(map(repr, times))


def _digest(nominal: Model, item: Any, rate: float | None) -> str:
    """What tells the same data when they come again; empty where they cannot be read."""
    digest = hashlib.sha256()
    try:
        for source in sources_of(item):
            if isinstance(source, Twin):
                digest.update(source._findings.gram.tobytes() + source._findings.moment.tobytes())
            elif not isinstance(source, (str, os.PathLike)):
                record = prepared(nominal, source, rate)
                for name, values in [("", record.time), *record.channels.items()]:
                    digest.update(name.encode() + np.asarray(values).tobytes())
            elif os.path.isfile(source):
                with Path(source).open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
            else:
                return ""  # a pipe can be read only once
    except (InputError, OSError):
        return ""  # the update names the cause
    return digest.hexdigest()
