"""Shocks and other fronts, against closed forms. The fronts are wider than by default, to save time."""

import numpy as np
import pytest
import sympy
import torch

import hspinn_lightning as hs
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.softening import Softener, blended
from hspinn_lightning.algebra.symbols import Partial, symbol
from hspinn_lightning.solvers import capturing

X = np.linspace(0, 1, 4001)
BLOCK = ["u = 0 on x = 0", "u = where(0.2 < x < 0.5, 1, 0) on t = 0"]


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr(capturing, "WIDTHS", {1: 2.0**-6, 2: 2.0**-3})
    monkeypatch.setattr(capturing, "CRAWL", {1: (2, 1)})


def line(equation, conditions, end, **more):
    return hs.PDE({"x": [0, 1], "t": [0, end]}, [equation], conditions, **more)


def test_a_shock_keeps_its_speed_and_its_mass_and_an_expansion_is_a_fan(solve, capsys):
    exact = "where(0.2 < x < 0.5 + t/2, min(1, (x - 0.2)/max(t, 1e-12)), 0)"
    run = solve(line("u_t + diff(u^2/2, x) = 0", BLOCK, 0.4, exact={"u": exact}), estimate=True)
    u = run.solution(x=X, t=0.4)["u"]
    assert X[u > 0.5].max() == pytest.approx(0.7, abs=3e-3)
    assert np.interp(0.4, X, u) == pytest.approx(0.5, abs=0.02)
    assert np.trapezoid(u, X) == pytest.approx(0.3, rel=1e-3)
    early = run.solution(x=X[None], t=np.linspace(0, 0.05, 26)[:, None])["u"]
    assert abs(np.append(u, early) - 0.5).max() < 0.52

    x, t = np.random.default_rng(0).random((2, 20_000))
    true = run.solution.evaluate(f"abs(u - ({exact}))", x=x, t=0.4 * t).mean()
    assert 1 / 3 < run.summary["estimated_errors"]["u"]["mean_range"] / true < 10
    said = capsys.readouterr().out
    assert "mean absolute error" in said and "widened to 1/64" in said


def test_what_is_written_as_conserved_sets_the_speed(solve):
    """Where it is smooth this is Burgers' equation, whose shock from 2 to 1 would move at 3/2."""
    conditions = ["u = 2 on x = 0", "u = where(x < 0.25, 2, 1) on t = 0"]
    u = solve(line("diff(u^2/2, t) + diff(u^3/3, x) = 0", conditions, 0.2)).solution(x=X, t=0.2)["u"]
    assert X[u**2 > 2.5].max() == pytest.approx(0.25 + 0.2 * 14 / 9, abs=3e-3)


def test_a_product_that_leaves_the_speed_open_is_named(solve):
    summary = solve(line("u_t + u*u_x = 0", BLOCK, 0.1), estimate=True).summary
    assert not summary["converged"]
    assert any("leaves its speed open" in each and "diff(u^2/2, x)" in each for each in summary["notices"])


def test_a_change_of_phase_takes_up_its_latent_heat(solve):
    conditions = ["u = 1 on x = 0", "u = 0 on x = 1", "u = 0 on t = 0"]
    exact = "max(0, 1 - erf(x/(2*sqrt(max(t, 1e-12))))/erf(0.62006263))"
    run = solve(line("diff(u + where(u > 0, 1, 0), t) = u_xx", conditions, 0.3, exact={"u": exact}))
    assert run.error < 0.04  # without the latent heat it is 0.4
    assert not any("tanh" in each for each in run.summary["notices"])


def test_a_fractional_power_spreads_into_empty_ground_and_a_resumed_run_is_the_same(solve):
    """Barenblatt's solution for the exponent 3/2."""
    exact = "(1 + t)^(-0.4)*max(0, 0.004 - (x - 0.5)^2/(15*(1 + t)^0.8))^2"
    start = "u = max(0, 0.004 - (x - 0.5)^2/15)^2 on t = 0"
    pde = lambda: line("u_t = diff(u^1.5, x, 2)", ["u = 0 on boundary", start], 2, exact={"u": exact})  # noqa: E731
    whole = solve(pde())
    assert whole.summary["patches"]["time_left"] == 0 and whole.error < 3e-3
    resumed = solve(pde(), resume=solve(pde(), {"max_steps": 3}).last)
    torch.testing.assert_close(*(each.model.run.best.network.patchwork.weights for each in (whole, resumed)))


def test_a_front_spreads_in_the_plane(solve, monkeypatch):
    """A quarter of Barenblatt's mound."""
    monkeypatch.setattr(capturing, "WIDTHS", {2: 2.0**-4})
    exact = "max(0, 1 - (x^2 + y^2)/sqrt(t))/(16*sqrt(t))"
    conditions = ["u_n = 0 on boundary", f"u = {exact} on t = 1"]
    domain = {"x": [0, 2], "y": [0, 2], "t": [1, 4]}
    run = solve(hs.PDE(domain, ["u_t = laplace(u^2)"], conditions, exact={"u": exact}))
    assert run.summary["stopped_by"] == "span" and run.error < 0.012


def invasion(start, end, **more):
    conditions = ["u_x = 0 on boundary", f"u = {start} on t = 0"]
    return hs.PDE({"x": [-12, 20], "t": [0, end]}, ["u_t = diff(u^2, x, 2) + u*(1 - u)"], conditions, **more)


def test_ripples_do_not_seed_the_empty_ground_ahead_of_an_invasion(solve, monkeypatch):
    """The source multiplies whatever lies there by e^14."""
    monkeypatch.setattr(capturing, "WIDTHS", {1: 2.0**-7})
    run = solve(invasion("max(0, 1 - exp(x/2))", 14, exact={"u": "max(0, 1 - exp((x - t)/2))"}))
    assert run.error < 7e-3
    assert abs(run.solution(x=np.linspace(16, 20, 100), t=14)["u"]).max() < 1e-3


def test_a_small_seed_still_grows(solve):
    run = solve(invasion("max(0, 1 - exp((x + 4)/2)) + where(x > 8, 1e-3, 0)", 3))
    assert run.solution(x=16, t=3)["u"] == pytest.approx(1 / (1 + 999 * np.exp(-3)), rel=0.02)


def test_a_dam_break_reaches_the_depth_and_the_speed_of_stokers_solution(solve):
    """With g = 1 and depths of 1 and 0.3, the bore is 0.59143 deep and moves at 0.93739."""
    equations = ["h_t + q_x = 0", "q_t + diff(q^2/h + h^2/2, x) = 0"]
    conditions = ["q = 0 on boundary", "h = where(x < 0.5, 1, 0.3) on t = 0", "q = 0 on t = 0"]
    pde = hs.PDE({"x": [0, 1], "t": [0, 0.2]}, equations, conditions, fields=["h", "q"])
    h = solve(pde).solution(x=X, t=0.2)["h"]
    assert X[h > 0.45].max() == pytest.approx(0.5 + 0.2 * 0.93739, abs=3e-3)
    np.testing.assert_allclose(h[(X > 0.5) & (X < 0.67)], 0.59143, rtol=0.02)


def test_a_smooth_solution_of_a_conservation_law_keeps_its_digits(solve):
    conditions = ["u = 0 on x = 0", "u = x on t = 0"]
    run = solve(line("u_t + diff(u^2/2, x) = 0", conditions, 1, exact={"u": "x/(1 + t)"}))
    assert run.error < 1e-9
    assert not run.summary["notices"]


def test_a_solution_that_ends_without_growing_does_not_blow_up(solve):
    """It has grown a thousandfold by then, but what ends it is the root."""
    pde = hs.PDE({"t": [0, 2]}, ["u_t = 1 + sqrt(1 - u)"], ["u = 1e-3 on t = 0"])
    assert solve(pde).summary["stopped_by"] == "stuck"


@pytest.mark.parametrize(
    ("test", "expected"), [(sympy.Gt, [0, 0, 0, 0.5, 1, 1]), (sympy.Ge, [0, 0.5, 1, 1, 1, 1])]
)
def test_a_ramp_keeps_the_value_at_the_switch(test, expected):
    u = Partial("u").symbol
    soft = Softener(["u"], sympy.Float(0.1), lambda _: 2.0)(sympy.Piecewise((1, test(u, 0)), (0, True)))
    np.testing.assert_allclose(Function(soft)({"u": [-1, -0.1, 0, 0.1, 0.2, 1]}), expected, atol=1e-12)


def test_a_blended_jump_keeps_its_integral():
    x = symbol("x")
    data = blended(sympy.Piecewise((3, (x > 0.2) & (x <= 0.5)), (1, True)), lambda _: 0.1)
    values = Function(data)({"x": X})
    np.testing.assert_allclose(np.interp([0.15, 0.2, 0.25, 0.5, 0.55], X, values), [1, 2, 3, 2, 1])
    assert np.trapezoid(values, X) == pytest.approx(1.6)


def test_a_softened_root_is_finite_below_zero():
    soft = Softener(["u"], sympy.Float(0.1), lambda _: 1.0)(sympy.sqrt(symbol("u")))
    np.testing.assert_allclose(
        Function([soft, soft.diff(symbol("u"))])({"u": [-1, 4]}), [[0, 2], [0, 0.25]], atol=1e-5
    )
