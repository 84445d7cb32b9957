"""What release 9774bb1 stored. Never make these files again: they stand for what users have saved.

Each checkpoint holds its problem, with the exact solution. `rounds` was stopped between two rounds of
refinement, `newton` inside a Newton solve, `march` at t = 0.75 of 2, `plane` in a march with six stages, and
`fit` before its first solve had ended.
The others are the `best.ckpt` of finished runs, with their estimates.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import hspinn_lightning as hs
from hspinn_lightning.cli.main import main

HERE = Path(__file__).parent

# The release's u at `points`, and the largest error that a resumed run may leave, over the range of u.
RUNS = {
    "rounds": ([0.7407415979164216, 1.7241504690606202], 1e-6),
    "newton": ([-1.0000148753872005, 1.0030705029175593], 1e-6),
    "march": ([0.2861414066657267, 0.5033553631415679], 1e-5),
    "plane": ([0.1372029110163515, 0.26097544555175556], 1e-5),
    "fit": ([0.8287726237604699, 0.2848307568429078], 1e-4),
    "fitted": ([0.8259779118815127, 0.28736418964027116], 1e-4),
    "finished": ([0.29389262614455486, 0.5590169943758546], 1e-9),
    "family": ([0.8546985705474217, 0.3741950558942827], 1e-4),
}
ERRORS = {
    "fitted": [9.120380714288414e-06, 9.120380726602659e-06],
    "finished": [1.6869058428380967e-12, 9.09608827227529e-13],
    "family": [3.9339778395501654e-07, 1.5724052040775457e-05],
}


def stored(name):
    return HERE / f"format_2_{name}.ckpt"


def points(solution):
    return {"x": [0.1, 0.8]} | {
        name: 1.7 if name == "k" else 0.3 for name in list(solution.problem.inputs)[1:]
    }


@pytest.fixture
def fit(train, tmp_path, monkeypatch):
    """The summary of the command, with the small samples of `train`."""

    def fit(argument):
        assert (
            main(["fit", argument, "--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]) == 0
        )
        return json.loads(next(tmp_path.rglob("summary.json")).read_text())

    monkeypatch.chdir(tmp_path)
    return fit


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_opens_with_the_values_of_the_release(name):
    solution = hs.load(stored(name))
    assert solution(**points(solution))["u"] == pytest.approx(RUNS[name][0], abs=1e-12)
    if name in ERRORS:
        assert solution.error(**points(solution))["u"] == pytest.approx(ERRORS[name], rel=1e-6, abs=1e-14)


def test_a_run_of_the_release_pursues_its_tolerance_and_gets_the_usual_memory():
    model = hs.HSPINN.load_from_checkpoint(stored("newton"))
    for settings in model.settings, model.run.settings:
        assert (settings["tolerance"], settings["is_patient"], settings["memory"]) == (1e-8, True, 6)


def test_constants_quantities_and_the_time_reached_open_too():
    fitted, march = hs.load(stored("fitted")), hs.load(stored("march"))
    assert fitted.unknowns == pytest.approx({"k": 3.999800253607109}, abs=1e-12)
    assert fitted.unknown_errors == pytest.approx({"k": 0.0001686924289744525})
    assert hs.load(stored("finished")).quantities["energy"]["value"] == pytest.approx(0.25, abs=1e-12)
    assert np.isnan(march(x=0.5, t=[0.74, 0.76])["u"]).tolist() == [False, True]


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes_to_an_accurate_answer(fit, name):
    summary = fit(f"--ckpt_path={stored(name)}")
    assert summary["converged"] and summary["estimated_errors"]
    assert summary["errors"]["u"]["rel_range"] < RUNS[name][1]
    if name.startswith("fit"):
        assert summary["unknowns"]["k"] == pytest.approx(4, abs=3 * summary["unknown_errors"]["k"])


def test_a_saved_config_runs_and_its_summary_keeps_every_key(fit):
    def keys(value, path=()):
        children = value.items() if isinstance(value, dict) else ()
        return {path}.union(*(keys(child, (*path, key)) for key, child in children))

    then = json.loads((HERE / "format_2_finished_summary.json").read_text())
    now = fit(f"--config={HERE / 'format_2_finished_config.yaml'}")
    assert keys(then) <= keys(now) and then["history"][-1].keys() <= now["history"][-1].keys()
    assert now["converged"] and now["format"] == then["format"]
    assert now["quantities"]["energy"]["value"] == pytest.approx(0.25, abs=1e-4)
