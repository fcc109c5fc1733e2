"""Libraries of candidate terms."""

from .library import Library, barred_by, terms_of
from .table import library_of
