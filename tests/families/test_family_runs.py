"""Families solved by their members, against known answers."""

import json
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import hspinn_lightning as hs
from hspinn_lightning.errors import InputError
from hspinn_lightning.families import aims
from hspinn_lightning.families.member_solver import MemberSolver, Unsolved
from hspinn_lightning.figures.studies import study_figures
from hspinn_lightning.stages import gauss_newton_stage, members_stage

LINE, X = {"x": [0, 1]}, np.linspace(0, 1, 41)
LAYER = {
    "domain": LINE,
    "parameters": {"k": {"range": [1, 4], "scale": "log"}},
    "equations": ["u_xx = k^2*u"],
    "conditions": ["u = exp(-k*x) on boundary"],
    "exact": {"u": "exp(-k*x)"},
}


def exported(solution, path, *columns):
    solution.export(path)
    return torch.export.load(path).module()(torch.from_numpy(np.stack(np.broadcast_arrays(*columns), 1)))[
        :, 0
    ]


def test_a_family_is_an_ordinary_solution(train, tmp_path):
    run = train(hs.PDE(**LAYER), accuracy=1e-6)
    summary, solution, k = run.summary, hs.load(run.folder), np.linspace(1, 4, 41)[::-1].copy()
    true, estimate = summary["errors"]["u"]["rel_l2"], summary["estimated_errors"]["u"]["rel_l2"]
    assert summary["converged"] and summary["stopped_by"] == "accuracy" and true < 1e-6
    assert true / 3 < estimate < 10 * true
    assert summary["members"] == summary["steps"]["members"] < 20
    assert summary["condition_errors"]["dirichlet"] < 1e-14
    assert solution(x=X, k=k)["u"] == pytest.approx(np.exp(-k * X), abs=1e-6)
    assert solution.evaluate("u_x", x=X, k=2.5) == pytest.approx(-2.5 * np.exp(-2.5 * X), abs=1e-5)
    assert solution.evaluate("integral(u)", k=k) == pytest.approx(-np.expm1(-k) / k, abs=1e-6)
    assert exported(solution, tmp_path / "a.pt2", X, k) == pytest.approx(np.exp(-k * X), abs=1e-6)
    assert np.isnan(solution(x=0.5, k=4.1)["u"]) and solution(x=[], k=2)["u"].shape == (0,)
    traced = torch.tensor(2.5, dtype=torch.float64, requires_grad=True)
    slope = torch.autograd.grad(solution(x=0.5, k=traced)["u"], traced)[0]
    assert slope == pytest.approx(-0.5 * np.exp(-1.25), abs=1e-5)
    errors = solution.error(x=0.4, k=k)["u"]
    assert errors.max() > 3 * errors.min() > 0 and errors.max() < 1e-5


def test_a_march_that_is_stopped_resumes_with_its_members(train):
    conditions = ["u = 0 on boundary", "u = sin(pi*x) on t = 0"]
    exact = {"u": "sin(pi*x)*exp(-k*pi^2*t)"}
    pde = hs.PDE(
        LINE | {"t": [0, 1]}, ["u_t = k*u_xx"], conditions, parameters={"k": [0.1, 0.4]}, exact=exact
    )
    whole, stopped = train(pde, accuracy=1e-4), train(pde, {"max_steps": 3}, accuracy=1e-4)
    assert stopped.summary["members"] == 3 and not stopped.summary["converged"]
    resumed = train(pde, resume=stopped.last, accuracy=1e-4)
    assert (
        resumed.summary["members"] == whole.summary["members"]
        and resumed.summary["errors"]["u"]["rel_l2"] < 1e-4
    )
    at = {"x": X, "t": 0.7, "k": 0.33}
    assert hs.load(resumed.folder)(**at)["u"] == pytest.approx(hs.load(whole.folder)(**at)["u"], abs=1e-13)
    assert train(pde, resume=whole.last, accuracy=1e-6).summary["errors"]["u"]["rel_l2"] < 1e-6


def test_two_ranks_share_the_members_and_give_the_answer_of_one(train, tmp_path):
    (tmp_path / "family.yaml").write_text(json.dumps({"data": LAYER, "model": {"accuracy": 1e-6}}))
    flags = "--config=family.yaml", "--trainer.accelerator=cpu", "--trainer.devices=2"
    command = [sys.executable, "-m", "hspinn_lightning", "fit", *flags, "--trainer.default_root_dir=two"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=240, capture_output=True)
    one, two = (
        hs.load(train(hs.PDE(**LAYER), accuracy=1e-6).folder),
        hs.load(tmp_path / "two/lightning_logs/version_0"),
    )
    assert two(x=X, k=3.3)["u"] == pytest.approx(one(x=X, k=3.3)["u"], abs=1e-12)


def test_statistics_and_design_of_a_bar_whose_length_varies(train, tmp_path):
    pde = hs.PDE(
        {"x": [0, "L"]},
        ["-u_xx = q"],
        ["u = 0 on x = 0", "u_n = 0 on x = L"],
        parameters={"L": [1, 2], "q": {"mean": 2, "std": 0.2}},
        quantities={"top": "maximum(u)", "total": "integral(u)"},
        design={"maximize": "total - L", "subject_to": ["top <= 3"]},
    )
    run = train(pde, accuracy=1e-7)
    solution, top = hs.load(run.folder), run.summary["statistics"]["top"]  # that is q L²/2
    variance = 4.04 * 31 / 20 - (7 / 3) ** 2
    assert (top["mean"], top["std"] ** 2) == pytest.approx((7 / 3, variance), rel=1e-4)
    assert top["sensitivity"] == pytest.approx(
        {"L": 4.04 * 17 / 90 / variance, "q": 0.062 / variance}, rel=1e-2
    )
    median = brentq(
        lambda y: np.mean(np.sqrt(2 * y / np.random.default_rng(0).normal(2, 0.2, 10**5))) - 1.5, 1, 4
    )
    assert top["quantiles"]["50%"] == pytest.approx(median, rel=2e-3)
    assert solution.design["parameters"] == pytest.approx({"L": 3**0.5, "q": 2}, rel=1e-6)
    assert solution.design["quantities"] == pytest.approx({"top": 3, "total": 2 * 3**0.5}, rel=1e-6)
    assert (solution.design, solution.statistics) == (run.summary["design"], run.summary["statistics"])
    figures = study_figures(pde.problem, run.model.run.best.network.patchwork, run.summary)
    assert list(figures) == ["distributions", "sensitivities", "design"]
    assert figures["design"].axes[0].lines[-1].get_xydata()[0] == pytest.approx([3**0.5, 3**0.5], rel=1e-6)

    x, lengths = 2 * X, 1.01 + 0.9 * X
    inside = np.where(x <= lengths, 2 * x * (lengths - x / 2), np.nan)
    assert solution(x=x, L=lengths, q=2)["u"] == pytest.approx(inside, abs=1e-6, nan_ok=True)
    assert exported(solution, tmp_path / "a.pt2", X, lengths, 2) == pytest.approx(
        2 * X * (lengths - X / 2), abs=1e-6
    )
    assert solution.evaluate("u_xx + u_x", x=X, L=lengths, q=2) == pytest.approx(
        2 * (lengths - X - 1), abs=1e-6
    )
    assert solution.evaluate("top", L=lengths, q=2) == pytest.approx(lengths**2, abs=1e-6)
    assert solution.evaluate("integral(u on x = L)", L=[1.2, 1.9], q=2) == pytest.approx(
        [1.44, 3.61], abs=1e-6
    )


def test_a_design_that_nothing_meets_is_null(train):
    keys = {"quantities": {"total": "integral(u)"}, "design": {"minimize": "k", "subject_to": "total > 1"}}
    summary = train(hs.PDE(**LAYER | keys), members={"steps": 3}).summary
    assert summary["design"] is None and "no member that meets" in summary["notices"][0]


def test_a_border_between_materials_moves(train):
    pde = hs.PDE(
        LINE, ["div(where(x < a, 1, 3)*grad(u)) = 0"], ["u = x on boundary"], parameters={"a": [0.3, 0.7]}
    )
    solution = hs.load(train(pde, accuracy=1e-5).folder)
    true = np.minimum(X, 0.37 + (X - 0.37) / 3) / (0.37 + 0.63 / 3)
    assert solution(x=X, a=0.37)["u"] == pytest.approx(true, abs=1e-5)
    assert solution(x=[0, 1], a=0.61)["u"] == pytest.approx([0, 1], abs=1e-14)


def test_a_table_takes_a_parameter_and_the_last_time_moves(train):
    table = {"a": [1, 1.2, 1.5, 1.8, 2], "k": [2, 2.4, 3, 3.6, 4]}
    pde = hs.PDE(
        {"t": [0, "a"]},
        ["u_t = k"],
        ["u = 0 on t = 0"],
        tables={"k(a)": table},
        parameters={"a": [1, 2]},
        quantities={"last": "u"},
    )
    solution = hs.load(train(pde, members={"steps": 3}).folder)
    assert solution.evaluate("last", a=1.3) == pytest.approx(2 * 1.3**2)
    assert solution(t=[1.2, 1.4], a=1.3)["u"] == pytest.approx([3.12, np.nan], nan_ok=True)


def test_a_hole_grows(train):
    pde = hs.PDE(
        {"x": [-1, 1], "y": [-1, 1]},
        ["laplace(u) = 0"],
        ["u = 0 on hole", "u = log((x^2 + y^2)/r^2) on box"],
        shapes={"hole": "disk([0, 0], r)"},
        region="box - hole",
        parameters={"r": [0.3, 0.4]},
        quantities={"steepest": "maximum(u_x on hole)"},
    )
    solution, x = hs.load(train(pde, members={"steps": 4}, tolerance=1e-4).folder), np.array([0.33, 0.4, 0.7])
    assert solution(x=x, y=0, r=0.33)["u"] == pytest.approx(2 * np.log(x / 0.33), abs=3e-4)
    assert solution.evaluate("u_x", x=x, y=0, r=0.33) == pytest.approx(2 / x, rel=3e-3)
    assert solution.quantities["steepest"]["value"] == pytest.approx(2 / 0.35, rel=1e-3)
    assert solution.quantities["steepest"]["at"] == pytest.approx({"x": 0.35, "y": 0}, abs=1e-2)
    assert solution.contains(x=0.35, y=0, r=[0.33, 0.37]).tolist() == [True, False]


def test_a_narrow_peak_that_moves_is_found_where_it_lies(train):
    pde = hs.PDE(
        {"x": [0, "L"]},
        ["1e-11*u_xx = u - x*(L - x) - where(abs(x - 0.8*L) < 2e-5, 2, 0)"],
        ["u = 0 on boundary"],
        parameters={"L": [1, 2]},
        quantities={"top": "maximum(u)"},
    )
    top = train(pde, members={"steps": 1}, tolerance=1e-2).summary["quantities"]["top"]
    assert top["value"] > 2.3 and top["at"] == pytest.approx(
        {"x": 1.2}, abs=2e-5
    )  # not the broad one at 0.75


def test_a_function_is_an_input(train, tmp_path):
    parameters = {"f(x)": {"mean": 1, "std": 2, "length": 0.4}}
    pde = hs.PDE(
        LINE, ["-u_xx = f"], ["u = 0 on boundary"], parameters=parameters, quantities={"m": "integral(f)"}
    )
    solution, true = hs.load(train(pde, accuracy=1e-5).folder), np.sin(np.pi * X) / np.pi**2
    for given in "sin(pi*x)", lambda x: np.sin(np.pi * x):
        assert solution(x=X, f=given)["u"] == pytest.approx(true, abs=1e-5)
    assert solution(x=X, f=2)["u"] == pytest.approx(X * (1 - X), abs=1e-5)
    assert solution.evaluate("m", f="x") == pytest.approx(0.5, abs=1e-4)
    assert solution.statistics["m"]["mean"] == pytest.approx(1, abs=1e-3)
    assert exported(solution, tmp_path / "a.pt2", X, *solution.terms(f="sin(pi*x)")) == pytest.approx(
        true, abs=1e-5
    )
    for given, message in [("abs(x - 0.5)", "off by 0.0"), ("u", "only on x"), ([1, 2], "one real number")]:
        with pytest.raises(InputError, match=message):
            solution(x=X, f=given)


def test_a_member_that_fails_is_named_and_loses_nothing_else(train):
    pde = hs.PDE(LINE, ["u_xx = 1/sqrt(2 - k)"], ["u = 0 on boundary"], parameters={"k": [-2, 2]})
    run = train(pde, members={"steps": 14})
    assert "The member at k = 2 was not solved" in run.summary["failed_members"][0]
    assert not run.summary["converged"] and run.summary["members"] == 13
    assert train(pde, resume=run.last, members={"steps": 16}).summary["members"] == 15
    assert hs.load(run.folder)(x=0.5, k=-0.7)["u"] == pytest.approx(-0.125 / 2.7**0.5, rel=1e-2)


@pytest.mark.parametrize(("source", "end"), [("sin(1e4*k)", "stalled"), ("1/(1 + 9*k^2)", "accuracy")])
def test_a_grid_stalls_only_if_more_members_do_not_help(train, monkeypatch, source, end):
    monkeypatch.setattr(members_stage, "LEND_ABOVE", np.inf)
    pde = hs.PDE(LINE, [f"u_xx = {source}"], ["u = 0 on boundary"], parameters={"k": [-1, 1]})
    summary = train(pde, accuracy=1e-6).summary
    assert summary["stopped_by"] == end
    assert 32 < summary["members"] < 80 and summary["converged"] == (end != "stalled")


def test_the_network_takes_over_if_the_middle_member_fails(train, monkeypatch):
    pde = hs.PDE(LINE, ["u_xx = sin(k)/k"], ["u = 0 on boundary"], parameters={"k": [-1, 1]})
    assert train(pde, {"max_steps": 1}).summary["steps"]["gauss_newton"] == 1  # it cannot even be read
    monkeypatch.setattr(MemberSolver, "solve", mock.Mock(side_effect=Unsolved("it was told to fail")))
    summary = train(hs.PDE(**LAYER), {"max_steps": 3}).summary
    assert summary["steps"] == {"adam": 0, "lbfgs": 0, "gauss_newton": 2, "patches": 0, "members": 1}
    assert "The member at k = 2 was not solved" in summary["notices"][0]


@pytest.mark.parametrize(("budget", "holder"), [(0, "members"), (6e9, "network")])
def test_where_the_grid_falls_short_the_better_of_it_and_the_network_answers(
    train, monkeypatch, budget, holder
):
    monkeypatch.setattr(aims, "WORTH", {1e-9: 1.0, 1.0: 1.0})
    monkeypatch.setattr(gauss_newton_stage, "BUDGET", budget)
    monkeypatch.setattr(gauss_newton_stage, "SIZES", (100,))
    exact = "sin(k)*x*(1 - x)"
    pde = hs.PDE(
        LINE, ["u_xx = -2*sin(k)"], ["u = 0 on boundary"], parameters={"k": [0, 4]}, exact={"u": exact}
    )
    run = train(pde)
    assert run.summary["steps"]["gauss_newton"] > 0
    assert (run.model.run.best.network.patchwork is None) == (holder == "network")
    assert run.summary["stopped_by"] == ("network" if holder == "network" else "budget")
    error = abs(hs.load(run.folder)(x=0.5, k=0.4)["u"] - np.sin(0.4) / 4)
    assert error < 1e-4 if holder == "network" else 1e-4 < error < 2e-2
