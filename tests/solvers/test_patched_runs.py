"""The patches within a run: resuming, ranks, earlier stages, and when they stay out."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hspinn_lightning as hs

UNIT = [0, 1]
LINE = {"x": UNIT}
LAYER = LINE, ["diff((u + 0.02)*u_x, x) = 0"], ["u = x on boundary"]  # it shows only in the solution
START = ["u = 0 on boundary", "u = sin(pi*x) on t = 0"]

# A problem, its settings, and what must be true of the solver at one of the stops at least.
STOPS = {
    "a refinement": (LAYER, {}, lambda solver: solver.parts and not solver.end),
    "a continuation": (
        (LINE, ["diff(exp(12*u)*u_x, x) = 0"], ["u = x on boundary"]),
        {"patches": {"steps": 14}},
        lambda solver: solver.state.continuation < 1,
    ),
    "a march whose cells change": (
        ({"x": [-1, 1], "t": UNIT}, ["u_t + u*u_x = u_xx/100"], [START[0], "u = -sin(pi*x) on t = 0"]),
        {"tolerance": 1e-5},
        lambda solver: len(solver.space.tree.leaves()) > len(solver.form.first_tree.leaves()),
    ),
    "a march with a kept factor": (
        (LINE | {"t": [0, 5]}, ["u_tt = u_xx"], [*START, "u_t = 0 on t = 0"]),
        {"patches": {"steps": 7}},
        lambda solver: (
            solver.newton
            and solver.newton.state_dict()["anchor"]
            and not solver.newton.state_dict()["factors"]
        ),
    ),
    "a march in a plane": (
        (
            LINE | {"y": UNIT, "t": [0, 3]},
            ["u_t = laplace(u)/50 + cos(9*t)*u^2"],
            ["u_n = 0 on boundary", "u = cos(pi*x) on t = 0"],
        ),
        {"patches": {"steps": 9}, "tolerance": 1e-6},
        lambda solver: solver.parts,
    ),
}


def bits(run):
    stored = run.model.run.best.network.patchwork.plain()
    plain = {name: each.tolist() if isinstance(each, torch.Tensor) else each for name, each in stored.items()}
    return plain, run.model.run.best.x.tolist(), run.trainer.global_step, run.summary["stopped_by"]


@pytest.mark.parametrize("case", STOPS)
def test_stopping_and_resuming_changes_no_bit(solve, case):
    data, settings, is_wanted = STOPS[case]
    whole, last, seen = solve(hs.PDE(*data), **settings), None, []
    steps = whole.trainer.global_step
    for step in range(1, steps, -(-steps // 6)):
        run = solve(hs.PDE(*data), {"max_steps": step}, last, **settings)
        last = run.last
        seen.append(is_wanted(run.model.run.stage.solver))
    assert any(seen)
    assert bits(solve(hs.PDE(*data), resume=last, **settings)) == bits(whole)


RANKS = """
import json, sys
from lightning.pytorch import Trainer
import hspinn_lightning as hs
import hspinn_lightning.callbacks.ending as ending
from hspinn_lightning.linalg import face_system, factor

ending.write_figures = lambda *_: None
devices, found, problems = int(sys.argv[1]), [], json.load(open("problems.json"))
for number, (steps, data) in enumerate(problems + 2 * problems[:1], start=-len(problems)):
    if number == 0:  # the first again, by conjugate gradients
        factor.Elimination.cheapest = lambda pattern, *_: factor.Elimination(factor.Dissection(pattern, 1))
    if number == 1:  # and with QR for the low moments
        face_system.LEAST_PIVOT = 1.0
    model = hs.HSPINN(patches={"steps": steps}, estimate=False)
    trainer = Trainer(accelerator="cpu", devices=devices, max_epochs=-1, enable_progress_bar=False)
    trainer.fit(model, hs.PDE(**data))
    solution = hs.Solution(model.run.best)
    found += [*solution(**dict.fromkeys(data["domain"], [0.03, 0.1, 0.2]))["u"], *solution.unknowns.values()]
team = model.run.team
for count in 7, 0, 1, 7:
    assert sorted(sum(team.gather_objects(list(team.dealt(count))), [])) == list(range(count))
json.dump(found, open(f"values_{devices}_{trainer.global_rank}.json", "w"))
"""
SHARED = [
    (
        2,
        {
            "domain": LINE | {"y": UNIT},
            "shapes": {"d": "disk([0.6, 0.55], 0.2)"},
            "region": "box - d",
            "equations": ["-laplace(u) = 1 + u^2"],
            "conditions": ["u = y on x = 0", "u_n + u = 1 on rest"],
        },
    ),
    (
        12,
        {
            "domain": LINE | {"t": UNIT},
            "equations": ["u_t + u*u_x = u_xx/20"],
            "conditions": ["periodic in x", "u = sin(2*pi*x) on t = 0"],
        },
    ),
    (5, {"domain": {"t": UNIT}, "equations": ["u_t = -u^2"], "conditions": ["u = 1 on t = 0"]}),
    (
        8,
        {
            "domain": LINE,
            "unknowns": {"k": 1},
            "equations": ["u_xx = k*u"],
            "conditions": ["u = x on boundary"],
            "observations": {"x": [0.3, 0.5, 0.8], "u": [0.18, 0.32, 0.65]},
        },
    ),
]


def test_one_two_and_three_ranks_give_one_answer(tmp_path):
    (tmp_path / "ranks.py").write_text(RANKS)
    (tmp_path / "problems.json").write_text(json.dumps(SHARED))
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    answers = []
    for devices in 1, 2, 3:
        command = [sys.executable, "ranks.py", str(devices)]
        process = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, timeout=480)
        assert process.returncode == 0, process.stderr.decode()
        first, *others = (json.loads(path.read_text()) for path in tmp_path.glob(f"values_{devices}_*.json"))
        assert others == [first] * (devices - 1)
        answers.append(first)
    np.testing.assert_allclose(answers[1:], 2 * answers[:1], rtol=0, atol=1e-8, equal_nan=False)


@pytest.mark.parametrize("steps", [1, 10], ids=["a poor network", "a good one"])
def test_patches_improve_on_a_trained_network(solve, steps):
    pde = hs.PDE(
        LINE, ["u_xx = -9*sin(3*x)"], ["u = 0 on x = 0", "u_x = 3*cos(3) on x = 1"], exact={"u": "sin(3*x)"}
    )
    settings = {"network": {"width": 6, "depth": 2}, "gauss_newton": {"steps": steps}, "tolerance": 1e-13}
    alone, run = solve(pde, **settings), solve(pde, patches={"steps": 2}, **settings)
    assert run.model.run.best.network.patchwork.with_network == (steps > 1)
    assert run.error < 1e-11 < alone.error / 100
    assert hs.load(run.folder)(x=0.4)["u"] == pytest.approx(np.sin(1.2), abs=1e-10)


def test_patches_go_on_from_a_checkpoint_of_format_1(solve):
    path = Path(__file__).parents[1] / "runs" / "format_1_default.ckpt"
    stored = torch.load(path, weights_only=True)["hspinn"]
    pde, done = hs.PDE(**stored["problem"], sampling=stored["sampling"]), stored["progress"]["done"]
    settings = {"gauss_newton": {"steps": done["gauss_newton"]}}
    before, after = (
        solve(pde, resume=path, **settings),
        solve(pde, resume=path, patches={"steps": 3}, **settings),
    )
    assert after.summary["steps"]["patches"] > 0
    assert max(after.summary["residuals"].values()) < max(before.summary["residuals"].values()) / 100


@pytest.mark.parametrize(
    "data", [LAYER, (LINE | {"t": UNIT}, ["u_t = u_xx"], START)], ids=["steady", "in time"]
)
def test_the_answer_never_reaches_the_patches(solve, data):
    wrong = {x: [0.1, 0.9] for x in data[0]} | {"u": [7.0, -3.0]}
    answers = {"exact": {"u": "9e6*x"}}, {"reference": wrong}
    plain = bits(solve(hs.PDE(*data)))
    assert all(bits(solve(hs.PDE(*data, **each))) == plain for each in answers)


def test_the_cells_are_logged(solve):
    run = solve(hs.PDE(*LAYER))
    counts = [event.value for event in EventAccumulator(str(run.folder)).Reload().Scalars("cells")]
    assert (
        counts[0]
        < counts[-1]
        == run.summary["patches"]["cells"]
        == len(run.model.run.best.network.patchwork.half)
    )


OUT = {
    "a family": ({"parameters": {"k": [1, 2]}, "equations": ["u_xx = k"]}, {}),
    "four coordinates": ({"domain": dict.fromkeys("xyzw", UNIT), "equations": ["laplace(u) = 1"]}, {}),
    "a regulariser": ({}, {"regulariser": 0.1}),
    "a named network": ({}, {"network": {"width": 6}}),
    "soft constraints": ({}, {"constraints": "soft"}),
    "single precision": ({}, {"dtype": "float32"}),
    "another stage": ({}, {"lbfgs": {"steps": 3}}),
}


def simple(**changes):
    plain = {"domain": LINE, "equations": ["u_xx = 1"], "conditions": ["u = 0 on boundary"]}
    return hs.PDE(**plain | changes, sampling={"interior": 64})


@pytest.mark.parametrize("case", OUT)
def test_patches_stay_out(solve, case):
    changes, settings = OUT[case]
    assert solve(simple(**changes), {"max_steps": 1}, **settings).model.run.plan.steps["patches"] == 0


@pytest.mark.parametrize("case", ["a family", "four coordinates", "a regulariser", "single precision"])
def test_patches_that_are_asked_for_and_cannot_serve_are_refused(solve, case):
    changes, settings = OUT[case]
    with pytest.raises(hs.InputError, match="model.patches"):
        solve(simple(**changes), patches={"steps": 1}, **settings)
