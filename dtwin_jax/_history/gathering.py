"""Gather the machines of a fleet, from whatever is at hand for each."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from .._errors import InputError, check_keys, whole_number
from .._findings import Findings, schema
from .._fleet.fleet import Fleet
from .._model import Model, checked_model
from .._observations import Source
from .._service.entry import Entry, InMemory
from .._service.ledger import is_saved, read_any
from .._service.timeline import Timeline, check_model
from .._service.times import is_date
from .._twin import Twin
from .._update import update
from .history import History
from .tracking import OPTIONS, name_of

_OPTIONS = [key for key in OPTIONS if key not in ("fleet", "baseline")]


def fleet(
    nominal: Model,
    records: Sequence[Source | Sequence[Source] | Twin | History],
    *,
    progress: Callable[[str], None] | None = None,
    **update_options: Any,
) -> Fleet:
    """Learn how machines of one type scatter, and how damage grows in them.

    Each entry of `records` is one machine, run to failure or not: a record, a list of records, a
    twin, a history, or the file of one of those. Other options go to `update`. Of an inspection
    whose verdict is `unexplained`, only the readings of a damage count, with a warning.
    """
    from .._fleet.learning import FEWEST, learned_fleet  # NumPyro takes a second to import

    checked_model(nominal)
    check_keys(update_options, _OPTIONS, "fleet, like update,")
    seed, tell = (
        whole_number(update_options.get("seed", 0), "seed", 0),
        progress or (lambda _: None),
    )
    if not isinstance(records, (list, tuple)) or len(records) < FEWEST:
        raise InputError(
            f"A fleet needs at least {FEWEST} machines. Give a list with one record, twin or "
            "history for each."
        )
    update_options["method"] = update_options.get("method") or "filter"
    machines: dict[str, Timeline] = {}
    known: dict[bytes, str] = {}
    for index, item in enumerate(records):
        name = name_of(item, index)
        tell(f"machine {index + 1} of {len(records)}")
        try:
            machine = _machine(nominal, item, update_options)
        except InputError as error:
            raise InputError(f"{name} cannot join the fleet: {error}") from None
        if machine.entries[0].findings.assessment:
            raise InputError('A fleet needs twins of the filter. Update with method="filter".')
        if machine.entries[0].findings.as_built is not None:
            raise InputError(
                f"{name} counts its changes from a baseline, and so does not show how that machine "
                "differs from the others. Give its records, or fit them without a baseline."
            )
        check_model(nominal, machine.nominal, name)
        if (mark := machine.entries[0].likelihood.findings.moment.tobytes()) in known:
            raise InputError(
                f"{name} holds the same data as {known[mark]}. Give each machine once."
            )
        known[mark] = name = f"{name} (entry {index + 1})" if name in machines else name
        machines[name] = machine
    if len({is_date(each.entries[0].at) for each in machines.values() if each.entries[1:]}) > 1:
        raise InputError(
            "Some histories are dated and others count in numbers, so their rates cannot be "
            "compared. Track all machines in one kind of time."
        )
    tell("learning from the fleet")
    return learned_fleet(machines, seed)


def _machine(nominal: Model, item: Any, options: dict[str, Any]) -> Timeline:
    if isinstance(item, History):
        return item._timeline
    if isinstance(item, (str, os.PathLike)) and is_saved(item):
        found = read_any(item, {schema.TWIN: schema.unpacked})
    else:
        found = (item if isinstance(item, Twin) else update(nominal, item, **options))._findings
    if isinstance(found, Findings):
        return Timeline(found.nominal, [Entry(0, InMemory(found), "")])
    return found
