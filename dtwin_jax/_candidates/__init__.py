"""Everything that may explain a record. Each candidate is one column of the regression."""

from . import gains, offsets
from .candidate import Candidate, Unknown, unknowns_of
from .flaw import Flaw
from .parameters import Parameter
from .term import Term

# What is offered besides the library. Each takes the model's physics and the observations.
KINDS = [offsets.offered, gains.offered]
