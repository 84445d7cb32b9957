"""The tutorial: its notebook is the page, runs, and gives what the page says."""

import json
import os
import re
import runpy
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import meshio
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/tutorial.md").read_text("utf-8")


def read_notebook():
    return nbformat.read(ROOT / "docs/tutorial.ipynb", as_version=4)


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    folder, notebook = tmp_path_factory.mktemp("tutorial"), read_notebook()
    with mock.patch.dict(os.environ, {"IPYTHONDIR": str(tmp_path_factory.mktemp("ipython"))}):
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", ())]
    runs = sorted(folder.glob("lightning_logs/version_*"))
    summaries = [json.loads((run / "summary.json").read_text()) for run in runs]
    printed = "".join(each.get("text", "") for each in outputs)
    return SimpleNamespace(folder=folder, runs=runs, summaries=summaries, outputs=outputs, printed=printed)


def test_the_notebook_is_the_page():
    made = runpy.run_path(str(ROOT / "scripts/make_notebook.py"))["notebook"](PAGE)
    assert read_notebook().cells == made.cells, "Run python scripts/make_notebook.py"


def test_it_prints_what_the_page_shows(tutorial):
    checked, closing = re.findall(r"```text\n(.*?)```", PAGE, re.S)
    assert checked in tutorial.printed
    assert re.sub(r"\d[\d.e-]*", "N", closing) in re.sub(r"\d[\d.e-]*", "N", tutorial.printed)
    for name, value in re.findall(r"(\w+) = ([\d.]+) ±", closing):
        assert tutorial.summaries[0]["quantities"][name]["value"] == pytest.approx(float(value), rel=1e-4)
    assert any("image/png" in each.get("data", ()) for each in tutorial.outputs)


def test_the_heat_balances_and_the_text_has_the_numbers(tutorial):
    assert [each["converged"] for each in tutorial.summaries] == [True, True, True]
    first, second = (
        {k: v["value"] for k, v in each["quantities"].items()} for each in tutorial.summaries[:2]
    )
    assert second["output"] == pytest.approx(first["output"] * 14 / 15, rel=1e-4)  # it is linear
    for run in first, second:
        assert run["output"] == pytest.approx(run["supplied"], rel=1e-4)
        assert f"{run['output']:.1f} W/m²" in PAGE and f"{run['warmest']:.1f} °C" in PAGE


def test_the_family_has_the_design_that_the_text_names(tutorial):
    design = tutorial.summaries[2]["design"]
    assert design["parameters"]["spacing"] == pytest.approx(0.12)
    assert f"water at {design['parameters']['T_water']:.1f} °C" in PAGE
    assert design["quantities"]["warmest"] == pytest.approx(29, abs=0.01)
    assert (tutorial.runs[2] / "design.png").exists()


def test_tensorboard_and_paraview_get_what_the_page_names(tutorial):
    tags = EventAccumulator(str(tutorial.runs[0])).Reload().Tags()
    assert {"residual/room", "residual/insulated", "estimated_error/T/rel_range"} <= set(tags["scalars"])
    assert {"solution", "cells"} <= set(tags["images"])
    mesh = meshio.read(tutorial.folder / "floor.vtu")
    used = mesh.cells[0].data
    assert all(np.isfinite(mesh.point_data[name][used]).all() for name in ("T", "flux", "T_error"))
    assert mesh.point_data["T"][used].max() == pytest.approx(34, abs=0.01)
