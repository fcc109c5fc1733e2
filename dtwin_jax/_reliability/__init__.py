"""The probability that a limit is passed under recorded or random loads."""

from .failure import failure_probability
from .limits import parse_limit
from .loads import Loading, SpectrumLoad, WhiteLoad, resolve_load
from .result import Reliability
