"""Records: measured channels, and the files they come in. Knows nothing of models or JAX."""

from .encoding import decode_text
from .reader import read
from .record import Record
from .write import write_table

__all__ = ["Record", "decode_text", "read", "write_table"]
