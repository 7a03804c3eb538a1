"""Print pip's requirements for the contract tests, at the lowest versions that kiest allows."""

import tomllib
from pathlib import Path

# The extras that the contract tests import.
USED_EXTRAS = "pandas", "matplotlib"

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = {line for lines in project["optional-dependencies"].values() for line in lines}
requirements = project["dependencies"] + sorted(x for x in extras if x.startswith(USED_EXTRAS))
for requirement in requirements:
    print(requirement.replace(">=", "=="))
