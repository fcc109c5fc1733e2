"""Print the oldest version of each dependency that the project declares, as pip's constraints."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
(formats,) = re.findall(r"\[(.*)\]", extras["formats"][0])
readers = [requirement for name in formats.split(",") for requirement in extras[name]]
for requirement in [*project["dependencies"], *readers]:
    print(requirement.split(",")[0].replace(">=", "=="))
