"""Initial-value problems, window after window, against known solutions."""

import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hspinn_lightning as hs
from hspinn_lightning.solvers.tuning import MARCHES

UNIT = [0, 1]
ROD = {"x": UNIT, "t": UNIT}
PULSE = "exp(-((t - 0.6137)/1e-3)^2)/(1e-3*sqrt(pi))"

# The domain, the equations, the conditions, the solution, and the error to reach.
CASES = {
    "stiff": (
        {"t": [0, 10]},
        ["u_t = -1e7*(u - cos(t)) - sin(t)"],
        ["u = 2 on t = 0"],
        {"u": "cos(t) + exp(-1e7*t)"},
        1e-8,
    ),
    "growth from a seed": (
        {"t": [0, 30]},
        ["u_t = u*(1 - u)"],
        ["u = 1e-9 on t = 0"],
        {"u": "1/(1 + (1e9 - 1)*exp(-t))"},
        1e-8,
    ),
    "twenty swings": (
        {"t": [0, "40*pi"]},
        ["u_tt = -u"],
        ["u = 0 on t = 0", "u_t = 1 on t = 0"],
        {"u": "sin(t)"},
        1e-8,
    ),
    "a string": (
        {"x": UNIT, "t": [0, 6]},
        ["u_tt = u_xx"],
        ["u = 0 on boundary", "u = 0 on t = 0", "u_t = 2*pi*sin(2*pi*x) on t = 0"],
        {"u": "sin(2*pi*x)*sin(2*pi*t)"},
        1e-7,
    ),
    "a field with no rate": (
        ROD,
        ["u_t = p", "p = u_xx/10"],
        ["u = 0 on boundary", "u = sin(pi*x) on t = 0"],
        {"u": "sin(pi*x)*exp(-pi^2*t/10)", "p": "-pi^2/10*sin(pi*x)*exp(-pi^2*t/10)"},
        1e-7,
    ),
    "a final condition": (
        ROD,
        ["u_t + u_xx/10 = 0"],
        ["u = 0 on boundary", "u = sin(pi*x) on t = 1"],
        {"u": "sin(pi*x)*exp(pi^2*(t - 1)/10)"},
        1e-8,
    ),
    "a switch": (
        ROD,
        ["u_t = u_xx/pi^2 + where(t > 0.37, sin(pi*x), 0)"],
        ["u = 0 on boundary", "u = 0 on t = 0"],
        {"u": "where(t > 0.37, 1 - exp(0.37 - t), 0)*sin(pi*x)"},
        1e-8,
    ),
    "a brief pulse": (
        {"t": UNIT},
        [f"u_t = {PULSE}"],
        ["u = 1 on t = 0"],
        {"u": "1.5 + erf((t - 0.6137)/1e-3)/2"},
        1e-8,
    ),
    "a brief pulse on a rod": (
        ROD,
        [f"u_t = u_xx + {PULSE}"],
        ["u_n = 0 on boundary", "u = 1 on t = 0"],
        {"u": "1.5 + erf((t - 0.6137)/1e-3)/2"},
        1e-7,
    ),
    "a pattern that grows a millionfold": (
        ROD,
        ["u_t = u_xx/(2*pi)^2 + 15*u"],
        ["periodic in x", "u = sin(2*pi*x) on t = 0"],
        {"u": "exp(14*t)*sin(2*pi*x)"},
        1e-7,
    ),
    "a plate": (
        {"x": UNIT, "y": UNIT, "t": UNIT},
        ["u_t = laplace(u)/20"],
        ["u = 0 on x = 0 and x = 1", "u_n = 0 on rest", "u = sin(pi*x)*cos(pi*y) on t = 0"],
        {"u": "sin(pi*x)*cos(pi*y)*exp(-pi^2*t/10)"},
        1e-5,
    ),
    "a cube": (
        {"x": UNIT, "y": UNIT, "z": UNIT, "t": UNIT},
        ["u_t = laplace(u)/3"],
        ["u = exp(-t)*cos(x)*cos(y)*cos(z) on boundary", "u = cos(x)*cos(y)*cos(z) on t = 0"],
        {"u": "exp(-t)*cos(x)*cos(y)*cos(z)"},
        1e-4,
    ),
}


def stated(case):
    domain, equations, conditions, exact, _ = CASES[case]
    return hs.PDE(domain, equations, conditions, list(exact), exact=exact)


@pytest.mark.parametrize("case", CASES)
def test_a_known_solution_is_found_in_windows(solve, case):
    run = solve(stated(case))
    assert run.summary["patches"]["windows"] > 1
    assert run.summary["patches"]["time_left"] == 0
    assert run.error < CASES[case][-1]
    assert run.summary["converged"]


def test_a_seed_keeps_its_digits_while_it_is_small(solve):
    t = np.linspace(0, 10, 11)
    found = solve(stated("growth from a seed")).solution(t=t)["u"]
    np.testing.assert_allclose(found, 1 / (1 + (1e9 - 1) * np.exp(-t)), rtol=1e-7)


def test_robertsons_kinetics_agree_with_scipy_in_each_species(solve):
    def rates(_, y):
        slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    t = np.geomspace(1e-4, 1e4, 30)
    expected = solve_ivp(rates, (0, 1e4), [1, 0, 0], "LSODA", t, rtol=1e-10, atol=1e-18).y
    equations = ["a_t = 1e4*b*c - 0.04*a", "b_t = 0.04*a - 1e4*b*c - 3e7*b^2", "c_t = 3e7*b^2"]
    conditions = ["a = 1 on t = 0", "b = 0 on t = 0", "c = 0 on t = 0"]
    found = solve(hs.PDE({"t": [0, 1e4]}, equations, conditions, list("abc"))).solution(t=t)
    np.testing.assert_allclose(list(found.values()), expected, rtol=1e-5)


def test_a_narrow_source_delivers_all_its_heat(solve):
    source = "u_t = u_xx + exp(-((x - 0.3137)/1e-3)^2)/(1e-3*sqrt(pi))"
    run = solve(hs.PDE(ROD, [source], ["u_n = 0 on boundary", "u = 0 on t = 0"]), tolerance=1e-5)
    x = np.linspace(0, 1, 4001)
    assert np.trapezoid(run.solution(x=x, t=1)["u"], x) == pytest.approx(1, rel=1e-5)


def test_a_blow_up_ends_the_run_and_its_time_is_named(solve, capsys):
    run = solve(hs.PDE({"t": [0, 2]}, ["u_t = u^2"], ["u = 1 on t = 0"]))
    assert (run.summary["stopped_by"], run.summary["converged"]) == ("blow_up", False)
    assert float(re.search(r"blows up near t = ([\d.]*\d)", capsys.readouterr().out)[1]) == pytest.approx(
        1, abs=1e-4
    )
    u = hs.load(run.folder)(t=[0.5, 0.999, 1.01, 2])["u"]
    np.testing.assert_allclose(u, [2, 1000, np.nan, np.nan], rtol=1e-6)


@pytest.mark.parametrize("case", ["a string", "a final condition"])
def test_a_stopped_march_is_right_up_to_the_time_reached_and_nan_beyond(solve, capsys, case):
    run = solve(stated(case), {"max_steps": 2})
    solution, reached = hs.load(run.folder), run.summary["patches"]["time"]
    t = np.linspace(*solution.problem.domain["t"], 200)
    is_solved = t <= reached if case == "a string" else t >= reached
    errors = solution.evaluate(f"abs(u - ({CASES[case][3]['u']}))", x=0.3, t=t)
    assert 1 < is_solved.sum() < len(t)
    assert errors[is_solved].max() < 1e-7 and np.isnan(errors[~is_solved]).all()
    assert not run.summary["converged"]
    assert "NaN" in capsys.readouterr().out


@pytest.mark.parametrize(
    "conditions", [["u = 0 on t = 0", "u = sin(1) on t = 1"], ["u = 0 on t = 0", "u_t = cos(1) on t = 1"]]
)
def test_conditions_at_both_ends_of_time_are_solved_at_once(solve, conditions):
    run = solve(hs.PDE({"t": UNIT}, ["u_tt = -u"], conditions, exact={"u": "sin(t)"}))
    assert "windows" not in run.summary["patches"]
    assert run.error < 1e-10


def test_a_second_march_that_is_cut_short_leaves_the_first_in_place(solve, monkeypatch):
    monkeypatch.setitem(MARCHES, 0, MARCHES[0]._replace(for_accuracy=1e4))  # so that the first one misses
    t, pde = np.linspace(0, 40 * np.pi, 50), lambda: stated("twenty swings")
    whole = solve(pde(), accuracy=1e-8, estimate=True)
    first = next(each["step"] for each in whole.summary["history"] if each["step"])
    assert first + 4 < whole.trainer.global_step

    cut = solve(pde(), {"max_steps": first + 2}, accuracy=1e-8, estimate=True)
    again = solve(pde(), {"max_steps": first + 4}, cut.last, accuracy=1e-8, estimate=True)
    for run in cut, again:
        assert run.summary["patches"]["time_left"] == 0
        np.testing.assert_array_equal(hs.load(run.folder)(t=t)["u"], cut.solution(t=t)["u"])
    assert whole.error < cut.error < 1e-2
    assert solve(pde(), None, again.last, accuracy=1e-8, estimate=True).error == pytest.approx(whole.error)
