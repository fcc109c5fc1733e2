"""Libraries of candidate terms."""

from .library import Library, terms_of
from .table import library_of
