from ..common import options
from . import __doc__ as description
from . import main

main(options(description))
