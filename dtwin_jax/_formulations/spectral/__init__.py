"""Whittle's likelihood of a linear structure's cross-spectra, as a regression for its parts."""

from .search import dense_fit
from .selection import SLAB, Settled, settled
from .setting import hearing_of
from .task import SpectralTask, spectral_task
