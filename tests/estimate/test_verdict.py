import numpy as np
import pytest

import hspinn_lightning as hs
from hspinn_lightning.estimate import enriched_cells
from hspinn_lightning.stages import gauss_newton_stage, sequence

LINE, FEW = {"x": [0, 1]}, {"interior": 128}
QUICK = {"network": {"width": 8, "depth": 2}, "gauss_newton": {"steps": 16}}


@pytest.mark.parametrize(
    ("equation", "condition", "words"),
    [
        ("-u_xx = 1", "u_n = 0 on boundary", "equation_1 stayed large"),
        ("u_xx + pi^2*u = sin(pi*x)", "u = 0 on boundary", "equation_1 stayed large"),  # resonance
        ("u_xx + pi^2*u = 0", "u = 0 on boundary", "zero everywhere"),
    ],
)
def test_no_solution_or_only_the_trivial_one_is_no_success(train, capsys, equation, condition, words):
    assert not train(hs.PDE(LINE, [equation], [condition], sampling=FEW), **QUICK).summary["converged"]
    message = capsys.readouterr().out
    assert "NOT CONVERGED" in message
    assert words in message


def test_poorer_patches_that_agree_on_a_compromise_do_not_make_it_a_solution(train, monkeypatch):
    monkeypatch.setattr(enriched_cells, "RAISES", (-1,))
    pde = hs.PDE(LINE, ["-u_xx = 1"], ["u_n = 0 on boundary"])
    summary = train(pde, estimate=True, patches={"steps": 2}).summary
    assert (summary["converged"], summary["estimated_errors"]) == (False, None)
    assert any("may have no solution" in notice for notice in summary["notices"])


def test_readings_that_the_model_cannot_explain_are_no_success(train):
    x = np.linspace(0, 1, 100)
    readings = {"x": x, "u": x + 0.1 * np.sin(2 * np.pi * x)}
    pde = hs.PDE(
        LINE, ["u_xx = 0"], ["u = g*x on boundary"], unknowns={"g": 2}, observations=readings, sampling=FEW
    )
    assert list(train(pde, **QUICK).summary["large_residuals"]) == ["observations_u"]


def test_a_run_that_is_cut_short_is_converged_only_if_it_is_right(train):
    summaries = [
        train(hs.Burgers(sampling=FEW), {"max_steps": steps}, **QUICK).summary for steps in (1, 3, 16)
    ]
    assert [summaries[0]["converged"], summaries[-1]["converged"]] == [False, True]
    assert all(each["errors"]["u"]["rel_linf"] < 0.005 for each in summaries if each["converged"])


def test_a_stalled_network_widens_and_an_unreachable_tolerance_is_no_failure(train, monkeypatch):
    monkeypatch.setattr(gauss_newton_stage, "SIZES", (20, 30))
    monkeypatch.setattr(gauss_newton_stage, "WINDOW", 2)
    pde = hs.PDE(LINE, ["u_xx = -exp(x)"], ["u = 0 on boundary"], sampling=FEW)
    run = train(pde, tolerance=0, network={"depth": 1})
    assert (run.summary["stopped_by"], run.summary["converged"]) == ("stalled", True)
    assert run.model.progress.network["width"] == 10
    assert hs.load(run.folder)(x=0.5)["u"] == pytest.approx((1 + np.e) / 2 - np.exp(0.5), abs=1e-8)


def test_a_network_too_large_for_gauss_newton_is_refused_or_passed_over(train, capsys):
    network = {"width": 512, "depth": 3}
    with pytest.raises(hs.InputError, match=r"527,361 weights .* GiB.* model\.network"):
        train(hs.Burgers(), network=network, gauss_newton={"steps": 1})
    model = hs.HSPINN(network=network)
    chosen, notices = sequence.make_plan(
        model.build(hs.Burgers().problem),
        model.network,
        dict.fromkeys(kind.name for kind in sequence.STAGES),
        hs.Burgers().sampling,
        False,
        False,
    )
    assert chosen.steps["gauss_newton"] == 0 < chosen.steps["lbfgs"]
    assert "Adam and L-BFGS" in notices[0]


def test_a_small_error_at_the_start_is_not_excused_where_it_grows(train):
    """The lifting solves the equation from a start that is off by 0.0006, and is far off at the end."""
    start = "(x + 0.0006)"
    pde = hs.PDE({"x": [-1, 1], "t": [0, 1]}, ["u_t = 6*u*(1 - u^2)"], ["u = x on t = 0"])
    lifting = f"{start}/sqrt({start}^2 + (1 - {start}^2)*exp(-12*t))"
    summary = train(pde, lifting={"u": lifting}, network={"width": 4}, adam={"steps": 1, "lr": 0}).summary
    assert summary["residuals"]["equation_1"] < 1e-9 < summary["residuals"]["initial_1"] < 1e-3
    assert list(summary["large_residuals"]) == ["initial_1"]
