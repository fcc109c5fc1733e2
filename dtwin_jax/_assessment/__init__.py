"""The spectral method as a whole: when it suits, and from records to findings."""

from .choice import SPECTRAL, checked_task, chosen
from .run import assessed
