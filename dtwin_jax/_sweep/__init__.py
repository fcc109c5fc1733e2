"""How well a known change is found as noise grows: all levels and seeds in one compiled program."""

from .entry import sweep
from .result import Sweep
