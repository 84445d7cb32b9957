"""Quantities, and expressions that need only some of the inputs."""

import numpy as np
import pytest
import torch

import hspinn_lightning as hs
from hspinn_lightning.callbacks import ending, message, report

LINE = {"x": [0, 1]}


def test_quantities_are_reported_with_their_errors_at_the_last_time(train, capsys, monkeypatch):
    monkeypatch.setattr(ending, "write_figures", report.write_figures)
    conditions = ["u = 0 on boundary", "u = sin(pi*x) on t = 0"]
    pde = hs.PDE(LINE | {"t": [0, 1]}, ["pi^2*u_t = u_xx"], conditions, quantities={"heat": "integral(u)"})
    run = train(pde, estimate=True, network={"width": 6, "depth": 2}, gauss_newton={"steps": 6})
    heat, solution = run.summary["quantities"]["heat"], hs.load(run.folder)
    assert heat["estimated_error"] == pytest.approx(abs(heat["value"] - 2 / np.pi / np.e), rel=0.2)
    assert solution.quantities["heat"] == pytest.approx(heat)
    assert solution.evaluate("integral(u)", t=1) == pytest.approx(heat["value"])
    assert f"± {heat['estimated_error']:.2g} at t = 1" in capsys.readouterr().out
    assert (run.folder / "quantities.png").exists()
    with pytest.raises(hs.InputError, match="No value is given for t"):
        solution.evaluate("integral(u)")


def test_integrals_follow_the_cells(train):
    """The layer is far thinner than any fixed rule's spacing."""
    solution = hs.load(train(hs.PDE(LINE, ["u_xx = 1e8*u"], ["u = 1 on x = 0", "u = 0 on x = 1"])).folder)
    assert solution.evaluate("integral(u)") == pytest.approx(1e-4, rel=1e-6)


def test_a_march_gives_integrals_at_any_time_and_their_rates(train):
    conditions = ["u = 0 on boundary", "u = sin(pi*x) on t = 0"]
    solution = hs.load(train(hs.PDE(LINE | {"t": [0, 1]}, ["pi^2*u_t = u_xx"], conditions)).folder)
    t = np.array([[0.7, 0], [0.2, 1]])
    assert solution.evaluate("integral(u)", t=t) == pytest.approx(2 / np.pi * np.exp(-t), rel=1e-8)
    t = torch.tensor([0.7, 0.2], dtype=torch.float64, requires_grad=True)
    heat = solution.evaluate("integral(u)", x=0.5, t=t)
    assert torch.autograd.grad(heat.sum(), t)[0] == pytest.approx(-heat.detach().numpy(), rel=1e-6)


def test_functions_of_fewer_coordinates_and_of_a_field_are_read_back(train):
    readings = {"x": [0.1, 0.9], "y": [0.1, 0.9], "u": [0.0, 1.0]}
    pde = hs.PDE(
        LINE | {"y": [0, 1]},
        ["div(k*grad(u)) = h + c"],
        ["u = x on x = 0 and x = 1"],
        unknowns={"k(u)": 3, "h(y)": 2, "c": 1},
        observations=readings,
        shapes={"hole": "disk([0.5, 0.5], 0.4)"},
        region="box - hole",
        sampling={"interior": 16},
    )
    run = train(pde, network={"width": 4, "depth": 1}, adam={"steps": 1, "lr": 0})
    solution = hs.load(run.folder)
    assert solution.unknowns == run.summary["unknowns"] == {"c": 1}
    assert solution.evaluate("k", u=[0.2, 0.8]) == pytest.approx([3, 3])
    assert solution.evaluate("h", y=np.linspace(0, 1, 11)) == pytest.approx(2)
    assert np.isnan(solution.evaluate("h", y=2))


def test_a_solution_that_leaves_its_table_gets_a_notice(train, capsys):
    table = {"u": [0, 0.2, 0.4, 0.6], "k": [1, 1, 1, 1]}
    pde = hs.PDE(LINE, ["u_xx = k - 1"], ["u = x on boundary"], tables={"k(u)": table})
    assert train(pde).summary["converged"]
    assert "Note: k is known for u from 0 to 0.6" in capsys.readouterr().out.partition("Converged")[2]


def test_many_notices_of_one_kind_are_printed_as_one():
    many, few = [f"It jumps at b{k}." for k in range(21)], ["Odd at x = 0.", "Odd at x = 1.", "Odd at x = 0."]
    assert list(message.notes(many + few)) == [
        "Note: It jumps at b0. The same holds in 20 more places.",
        "Note: Odd at x = 0.",
        "Note: Odd at x = 1.",
    ]


def test_a_march_that_is_cut_short_says_how_far_it_came(train, capsys, monkeypatch):
    monkeypatch.setattr(ending, "write_figures", report.write_figures)
    pde = hs.PDE({"t": [0, 8]}, ["u_t = -u"], ["u = 1 on t = 0"], quantities={"log": "log(u)"})
    run = train(pde, {"max_steps": 1}, estimate=True)
    time = run.summary["patches"]["time"]
    assert (run.summary["converged"], run.summary["large_residuals"]) == (False, {})
    assert run.summary["quantities"] == {"log": {"value": pytest.approx(-time), "estimated_error": None}}
    assert f"NOT CONVERGED: the solution reaches only t = {time:g}" in capsys.readouterr().out
    assert (run.folder / "cells.png").exists()
    with pytest.raises(hs.InputError, match="the solution ends at"):
        hs.load(run.folder).error(t=0)
