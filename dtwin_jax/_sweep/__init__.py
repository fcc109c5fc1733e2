"""How well a known change is found as noise grows: levels and seeds in chunks, over all devices."""

from .entry import sweep
from .result import Sweep
