"""The public face of service life: `track`, its `History`, `fleet` and `remaining_life`."""

from .._service.life import RemainingLife
from .gathering import fleet
from .history import History
from .remaining import remaining_life
from .tracking import track
