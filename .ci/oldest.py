"""Prints the lower bound of each requirement in pyproject.toml as an exact version, for `pip install --constraint`."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if bound := re.match(r"([\w.-]+)>=([\w.]+)", requirement):
            print(f"{bound[1]}=={bound[2]}")
        elif not requirement.startswith(f"{project['name']}["):
            raise SystemExit(f"{requirement} has no lower bound.")
