"""Flaws of the measurement and periodic loads, as corrections of the data that the filter gets."""

from .chain import Chain
from .correction import Correction
from .declared import Declared
