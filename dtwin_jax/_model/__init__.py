"""The nominal model, from its text to its expressions."""

from . import variation
from .columns import Column
from .layout import Layout
from .modal import with_parts
from .model import (
    Model,
    checked_model,
    columns_of,
    layout_of,
    physics_of,
    structure_of,
    tables_of,
    units_of,
)
from .physics import Physics
from .units import is_plain
