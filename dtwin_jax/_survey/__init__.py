"""The spectral method as a whole: when it suits, and from records to findings."""

from .run import surveyed
