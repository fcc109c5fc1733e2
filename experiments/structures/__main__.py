from ..common import options
from . import __doc__, main

main(options(__doc__))
