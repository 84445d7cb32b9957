import os
from contextlib import chdir
from unittest import mock

import pytest

from hspinn_lightning.cli.main import main

PLATE = """
data:
  domain: {x: [0, 2], y: [0, 1], t: [0, 1]}
  define: {k: 3, q: 1}
  shapes:
    hole: disk([1, 0.5], 0.2)
  region: box - hole
  equations:
    - u_t = k*laplace(u) + q*y
  conditions:
    - u = x + t on x = 0 and x = 2
    - u_n = n_x on rest
    - u = x on t = 0
  reference: plate.csv
  sampling: {interior: 16, boundary: 8, initial: 8}
model:
  network: {width: 4, depth: 1}
  adam: {steps: 3}
  estimate: false
"""


@pytest.fixture(autouse=True)
def own_folder_and_environment(tmp_path):
    with chdir(tmp_path), mock.patch.dict(os.environ):  # Lightning keeps the seed there
        yield


@pytest.fixture(scope="session")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("my configs")
    (folder / "plate.csv").write_text("x,y,t,u\n0.5,0.5,0.25,0.75\n1.5,0.2,1,2.5\n")
    (folder / "plate.yaml").write_text(PLATE)
    return folder / "plate.yaml"


@pytest.fixture(scope="session")
def run(config, tmp_path_factory):
    """The folder of a short run."""
    root = tmp_path_factory.mktemp("runs")
    with chdir(root), mock.patch.dict(os.environ):
        assert main(["fit", "--config", os.path.relpath(config), "--seed_everything", "5"]) == 0
    return root / "lightning_logs" / "version_0"


@pytest.fixture
def refusal(capsys):
    """The message with which a command refuses its arguments."""

    def refusal(*arguments):
        assert main(list(map(str, arguments))) == 2
        return capsys.readouterr().err.splitlines()[-1]

    return refusal
