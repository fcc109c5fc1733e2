"""The nominal model, from its text to its compiled form."""

from .columns import Column
from .dynamics import Dynamics
from .model import Model

__all__ = ["Column", "Dynamics", "Model"]
