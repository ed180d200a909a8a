"""Install the package into this environment, with each dependency at the oldest version that it declares.

What constraints.txt pins keeps that version: it is torch, whose other builds are downloads of several GB.
"""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CONSTRAINTS = ROOT / "scripts/constraints.txt"

project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
declared = [*project["dependencies"], *(requirement for extra in extras.values() for requirement in extra)]
fixed = re.findall(r"^([\w-]+)==", CONSTRAINTS.read_text("utf-8"), re.MULTILINE)
oldest = [requirement.replace(">=", "==") for requirement in declared if requirement.partition(">=")[0] not in fixed]
install = [sys.executable, "-m", "pip", "install", "--quiet", "--constraint", CONSTRAINTS]
subprocess.run([*install, "--editable", ROOT, *oldest], check=True)
