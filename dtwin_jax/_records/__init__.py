"""Records: reading measurements as people save them. Knows nothing of models or of JAX."""

from .description import Description, describe
from .encoding import decode_text
from .reading import read
from .record import Record
from .units import counts_cycles
from .writer import write_table
