import argparse
from pathlib import Path

from ..common import options
from . import __doc__ as description
from . import main
from .ablations import ABLATIONS

parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
parser.add_argument("--ablate", nargs="+", choices=ABLATIONS, default=[""], metavar="NAME")
parser.add_argument("--against", type=Path, metavar="FOLDER")
parser.add_argument("--change", default="", metavar="KIND")
parser.add_argument("--plain", action="store_true")
own, others = parser.parse_known_args()
extras = (
    "--change KIND gives every machine that one change. "
    "--plain leaves out the flaws of the measuring chains, and the loads that are not white. "
    "--ablate NAME... runs it without a constant or a branch, and --against FOLDER compares it "
    f"with the answers stored there. The ablations are {', '.join(ABLATIONS)}."
)
settings = options(f"{description} {extras}", others)
for name in own.ablate:
    main(settings, name, own.against, own.change, own.plain)
