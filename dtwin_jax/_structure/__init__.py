"""Linear structures as matrices: from files, from fields, and reduced."""

from .reduction import MOST_IN_BAND, Reduced, lowest_modes, reduced
from .structure import Part, Point, Structure
