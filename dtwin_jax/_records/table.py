"""What every format is read into: columns, with what the file says about their time."""

from dataclasses import dataclass, field

from .clock import Locate, Samples, row_number
from .heading import Heading


@dataclass(frozen=True)
class Column:
    """`values` is None for a column that is left out, and `why` then gives the reason.

    A column of dates holds the seconds after its `origin`, which counts from 1970.
    """

    heading: str
    values: Samples | None
    unit: str = ""
    origin: float | None = None
    why: str = ""

    @property
    def dated(self) -> bool:
        return self.origin is not None


@dataclass
class Table:
    """Columns in the file's order. `time` and `origin` are for formats that store them apart.

    `repeats` lists the rows above which the header is repeated.
    """

    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    constants: dict[str, float] = field(default_factory=dict)
    time: Samples | None = None
    origin: float | None = None
    locate: Locate = row_number
    heading: Heading = field(default_factory=lambda: Heading({}))
    repeats: list[int] = field(default_factory=list)
