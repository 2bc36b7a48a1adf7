"""Write envs/environment.yaml from envs/requirements.txt.

Snakemake copies a conda file before it uses it, so that file cannot refer to the pins.
"""

import json
from pathlib import Path

ENVS = Path(__file__).resolve().parents[2] / "envs"
HEAD = """\
# Written by `make pins`: the packages of requirements.txt, for conda.
name: cmbmerge
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  - pip
  - pip:
"""

if __name__ == "__main__":
    pins = (ENVS / "requirements.txt").read_text(encoding="utf-8").splitlines()
    lines = "".join(f"      - {json.dumps(pin)}\n" for pin in pins)
    (ENVS / "environment.yaml").write_text(HEAD + lines, encoding="utf-8")
