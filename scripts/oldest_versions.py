"""Run the tests with the oldest release series of every dependency that pyproject.toml allows.

Not part of CI: on Linux an older PyTorch is a download of several GB. Further arguments go to pytest.
"""

import argparse
import os
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def oldest() -> list[str]:
    """`numpy>=2.0` as `numpy==2.0.*`."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    return [re.sub(r">=([\d.]+).*", r"==\1.*", requirement) for requirement in project["dependencies"]]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the virtual environment, which a later run reuses")
    options, for_pytest = parser.parse_known_args()
    python = options.folder.absolute() / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(options.folder, with_pip=True)
    install = [
        python,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-compile",
        *oldest(),
        "build",
        "ipykernel",
        "nbclient",
        "pytest",
    ]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    return subprocess.call(install) or subprocess.call(
        [python, "-m", "pytest", *for_pytest], cwd=ROOT, env=environment
    )


if __name__ == "__main__":
    sys.exit(main())
