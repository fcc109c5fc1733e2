"""A model with candidates, in the form that the filter and every simulation run."""

from .diffusion import DiffusionTerm, plausible_diffusion
from .system import System, load_matrix, point_of
