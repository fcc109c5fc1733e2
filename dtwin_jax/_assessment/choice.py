"""When the spectral method suits, and what it cannot be given."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._errors import InputError
from .._findings import findings_of
from .._formulations.spectral import SpectralTask, spectral_task
from .._model import Model, physics_of, structure_of, tables_of
from .._observations import Source, prepared, sources_of

SPECTRAL = "spectral"
# Coordinates. From here on the filter takes minutes under an unknown load, and has too many
# look-alike terms to choose from.
_LARGE = 5
# At least, per sample and cube of the coordinates: it carries a square of states for each
# candidate, and 1,500 samples of 20 storeys take it over eight minutes.
_FILTER_SECONDS = 4e-5
_SLOW, _HOPELESS = 60.0, 1800.0  # seconds
_OF_THE_FILTER = ("library", "unknowns", "filter", "measurement", "loads")


class Choice(NamedTuple):
    """The records and the baseline are as read, if they had to be."""

    method: str
    records: Any
    baseline: Any
    task: SpectralTask | None = None  # if choosing took it, so that it is not made again


def listed(records: Any) -> list[Any]:
    return [] if records is None else sources_of(records)


def _may_suit(model: Model, options: Mapping[str, Any]) -> bool:
    """Judged without the records. Whoever sets an option of the filter wants the filter."""
    tables, modal = tables_of(model), physics_of(model).modal
    if any(value is not None for value in options.values()) or any(map(tables.get, _OF_THE_FILTER)):
        return False
    if modal and structure_of(model):
        return not modal.sites
    return "spectral" in tables or (len(model.equations) >= _LARGE and not model.inputs)


def chosen(
    model: Model,
    records: Any,
    baseline: Any,
    rate: float | None,
    options: Mapping[str, Any],
    as_baseline: bool = False,
) -> Choice:
    """`options` are those of the filter. The records may be meant `as_baseline` of later ones."""
    if (base := findings_of(baseline)) is not None:
        return Choice(SPECTRAL if base.assessment else "filter", records, baseline)
    if not _may_suit(model, options):
        return Choice("filter", records, baseline)
    if structure_of(model) or "spectral" in tables_of(model):
        return Choice(SPECTRAL, records, baseline)
    records = [prepared(model, source, rate) for source in listed(records)]
    baseline = [prepared(model, source, rate) for source in listed(baseline)] or None
    samples = sum(len(record.time) for record in [*records, *(baseline or ())])
    seconds = _FILTER_SECONDS * samples * len(model.equations) ** 3
    # Programs that predate this method give no baseline, and count on a twin of the filter.
    if baseline is None and not as_baseline and seconds < _HOPELESS:
        return Choice("filter", records, baseline)
    try:
        task = checked_task(model, records, baseline, None, {})
        suits = not task.hearing.is_short or seconds > _SLOW
    except InputError:
        return Choice("filter", records, baseline)
    return Choice(SPECTRAL if suits else "filter", records, baseline, task)


def checked_task(
    model: Model,
    records: Source | Sequence[Source],
    baseline: Any,
    rate: float | None,
    options: Mapping[str, Any],
) -> SpectralTask:
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(
            f"The spectral method takes no {', '.join(given)}: it weighs the model's parts, and "
            'fits noise and loads itself. Leave it out, or use method="filter".'
        )
    if not listed(records) or (baseline is not None and not listed(baseline)):
        raise InputError("The list of records is empty. Give at least one.")
    if (base := findings_of(baseline)) is None:
        return spectral_task(model, listed(records), listed(baseline), [], rate)
    if not (
        base.assessment
        and base.assessment.records
        and physics_of(model).same_as(physics_of(base.nominal))
    ):
        raise InputError(
            "The baseline's twin was made with another model, method or baseline. Give the "
            "baseline's records instead."
        )
    return spectral_task(model, listed(records), [], base.assessment.records, rate)
