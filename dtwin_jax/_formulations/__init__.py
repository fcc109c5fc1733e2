"""Ways to turn records into a regression problem. None of them knows the sampler."""

from . import derivative, filter, kramers_moyal

METHODS = {
    "filter": filter.formulate,
    "derivative": derivative.formulate,
    "kramers-moyal": kramers_moyal.formulate,
}
