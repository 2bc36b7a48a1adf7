"""Print each dependency in pyproject.toml pinned to the oldest version that it allows."""

import re
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).resolve().parents[2] / "pyproject.toml"

if __name__ == "__main__":
    content = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))
    project, building = content["project"], content["build-system"]["requires"]
    for line in (*building, *project["dependencies"], *project["optional-dependencies"]["slurm"]):
        floor = re.match(r"([^>]+)>=([\d.]+)", line)
        if not floor:
            raise SystemExit(f"{line} has no floor. Write it as NAME>=VERSION.")
        print(f"{floor[1]}=={floor[2]}")
