"""Linear structures as matrices: from files, from fields, and reduced."""

from .reduction import MOST_MODES, Reduced, lowest_modes, reduced
from .structure import Part, Structure
