"""Prints a pin, a line each, for the lowest release that pyproject.toml allows of each library."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["dask"]:
    if not (floor := re.match(r"(\S+)>=([\d.]+)", requirement)):
        raise SystemExit(f"{requirement} has no floor in pyproject.toml")
    print(f"{floor[1]}=={floor[2]}")
