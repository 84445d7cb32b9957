"""Fits to noisy readings: standard errors, what stays open, and unknown functions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import hspinn_lightning as hs
from hspinn_lightning.estimate.uncertainty import Uncertainty
from hspinn_lightning.figures.functions import function_figure
from hspinn_lightning.fitting.expansions import fitted_fields
from hspinn_lightning.problem.magnitudes import balanced_guesses
from hspinn_lightning.problem.problem import Problem

LINE, ENDS = {"x": [0, 1]}, ["u = 0 on boundary"]
X = np.random.default_rng(0).random(100)
ARCH = X * (1 - X)  # of -u_xx = 2


def noisy(values, size, seed=1):
    return values + np.random.default_rng(seed).normal(0, size, np.shape(values))


def rod(equation, unknowns, u, conditions=ENDS, **more):
    return hs.PDE(LINE, [equation], conditions, unknowns=unknowns, observations={"x": X, "u": u}, **more)


@pytest.mark.parametrize("seed", range(3))
def test_values_errors_and_correlations_are_those_of_curve_fit(solve, seed, capsys):
    def closed_form(x, k, g):
        return g * np.sinh(k**0.5 * x) / np.sinh(k**0.5)

    u = noisy(closed_form(X, 4, 3), 0.02, seed)
    run = solve(rod("u_xx = k*u", {"k": {"guess": 1, "min": 0}, "g": 1}, u, ["u = g*x on boundary"]))
    values, covariance = curve_fit(closed_form, X, u, (1, 1))
    errors, summary = np.sqrt(covariance.diagonal()), run.summary
    assert (abs(list(summary["unknowns"].values()) - values) < 0.02 * errors).all()
    assert list(summary["unknown_errors"].values()) == pytest.approx(errors, rel=0.02)
    assert summary["unknown_correlations"]["k"]["g"] == pytest.approx(
        covariance[0, 1] / errors.prod(), abs=0.01
    )
    assert summary["converged"] and summary["stopped_by"] == "noise" and summary["steps"]["patches"] < 12
    assert hs.load(run.folder).unknown_errors == summary["unknown_errors"]
    assert f"± {summary['unknown_errors']['k']:.2g}\n" in capsys.readouterr().out


def test_each_field_counts_by_its_own_noise(solve):
    readings = {"x": X, "u": noisy(ARCH, 0.1), "v": noisy(1000 * ARCH, 1, seed=2)}
    equations, conditions = ["-u_xx = q", "-v_xx = 1000*q"], [*ENDS, "v = 0 on boundary"]
    summary = solve(
        hs.PDE(LINE, equations, conditions, ["u", "v"], unknowns={"q": 1}, observations=readings)
    ).summary
    assert summary["noise"] == pytest.approx({"u": 0.1, "v": 1}, rel=0.2)
    error = summary["unknown_errors"]["q"]
    assert error == pytest.approx(summary["noise"]["v"] / np.linalg.norm(500 * ARCH), rel=0.01)
    assert abs(summary["unknowns"]["q"] - 2) < 3 * error
    assert summary["noise_errors"]["v"] == pytest.approx(500 * error / 30**0.5, rel=0.01)


@pytest.mark.parametrize("settings", [{}, {"gauss_newton": {"steps": 16}}], ids=["patches", "network"])
def test_the_error_at_a_point_counts_the_noise(solve, settings):
    run = solve(rod("-u_xx = q", {"q": 1}, noisy(ARCH, 0.01)), estimate=True, **settings)
    solution = hs.load(run.folder)
    # u = q·x(1 - x)/2, whose root mean square is q/√120.
    expected = run.summary["unknown_errors"]["q"] / 120**0.5
    assert solution.error(x=0.5)["u"] == pytest.approx(expected, rel=0.05)
    assert abs(solution(x=0.5)["u"] - 0.25) < 3 * expected


def test_missing_conditions_are_fitted_too_and_widen_the_error(solve):
    u = noisy(ARCH, 0.01)
    summary = solve(rod("-u_xx = q", {"q": 1}, u, [])).summary
    values, covariance = np.polyfit(X, u, 2, cov=True)
    assert summary["unknowns"]["q"] == pytest.approx(-2 * values[0], rel=1e-4)
    assert summary["unknown_errors"]["q"] == pytest.approx(2 * covariance[0, 0] ** 0.5, rel=0.02)


@pytest.mark.parametrize(
    ("equation", "noise", "names", "said"),
    [
        ("-a*u_xx = b", 1e-4, ["a", "b"], "only their ratio is known, b/a = 2."),
        ("-a*u_xx = b", 0, ["a", "b"], "only their ratio is known, b/a = 2."),
        ("-u_xx = a*b", 1e-4, ["a", "b"], "only their product is known, a*b = 2."),
        ("-u_xx = a + b", 1e-2, ["a", "b"], "only a combination of them is known"),
        ("-u_xx = a + 1e-6*b*x", 1e-2, ["b"], "hardly depend on b"),
    ],
)
def test_what_the_readings_cannot_tell_is_named_and_left_near_its_guess(
    solve, capsys, equation, noise, names, said
):
    summary = solve(rod(equation, {"a": 3, "b": 3}, noisy(ARCH, noise))).summary
    assert summary["undetermined"] == names and not summary["converged"]
    assert [name for name, error in summary["unknown_errors"].items() if error is None] == names
    assert all(0.5 < value < 10 for value in summary["unknowns"].values())
    assert said in capsys.readouterr().out


@pytest.mark.parametrize(
    ("equation", "guess", "truth"),
    [
        ("-k*u_xx = 2", 50, 1),
        ("-k*u_xx = 2", 1e12, 1),
        ("-k*u_xx = 2", 1e-12, 1),
        ("-k*u_xx = 2", {"guess": 1e15, "min": 0}, 1),
        ("-k*u_xx = 2", {"guess": 1e-12, "min": 0, "max": 1.5}, 1),
        ("u_xx = k", 1e-12, -2),
        ("u_xx = k", 1e12, -2),
        ("u_xx = 1e-12*k", 0, -2e12),
    ],
)
def test_a_far_first_guess_is_no_obstacle(solve, equation, guess, truth):
    summary = solve(rod(equation, {"k": guess}, noisy(ARCH, 0.01))).summary
    assert summary["unknowns"]["k"] == pytest.approx(truth, rel=0.02)
    assert summary["converged"] and not summary["notices"]


def in_time(equation, unknowns, conditions, u):
    return hs.PDE({"t": [0, 1]}, [equation], conditions, unknowns=unknowns, observations={"t": X, "u": u})


def assert_agrees_with_curve_fit(summary, closed_form, points, u, truth):
    values, covariance = curve_fit(closed_form, points, u, truth)
    errors = np.sqrt(covariance.diagonal())
    assert (abs(list(summary["unknowns"].values()) - values) < 0.1 * errors).all()
    assert list(summary["unknown_errors"].values()) == pytest.approx(errors, rel=0.03)


@pytest.mark.parametrize("guess", [1, 1e20])
def test_a_rate_constant_is_found_from_either_side(solve, guess):
    def closed_form(t, a):
        return 1 / (1 / 1100 + a * np.exp(-25) * t)

    u = noisy(closed_form(X, 4e8), 7)
    summary = solve(in_time("u_t = -A*exp(-25)*u^2", {"A": guess}, ["u = 1100 on t = 0"], u)).summary
    assert_agrees_with_curve_fit(summary, closed_form, X, u, [4e8])


@pytest.mark.parametrize(("k", "g"), [(1e-12, 1e12), (1e11, 1e-12)])
def test_two_far_guesses_in_a_heat_equation(solve, k, g):
    def closed_form(points, k, g):
        return g * np.exp(-k * np.pi**2 * points[1]) * np.sin(np.pi * points[0])

    x, t = points = np.random.default_rng(0).random((2, 200))
    u = noisy(closed_form(points, 0.25, 2), 0.02)
    stated = {"unknowns": {"k": k, "g": g}, "observations": {"x": x, "t": t, "u": u}}
    pde = hs.PDE(LINE | {"t": [0, 1]}, ["u_t = k*u_xx"], [*ENDS, "u = g*sin(pi*x) on t = 0"], **stated)
    assert_agrees_with_curve_fit(solve(pde).summary, closed_form, points, u, [0.25, 2])


def test_both_constants_of_an_arrhenius_law_are_found_from_guesses_of_one(solve):
    def slope(t, u):
        return -1e11 * np.exp(-9000 / (330 + 50 * t)) * u

    u = noisy(solve_ivp(slope, (0, 1), [1], dense_output=True, rtol=1e-9).sol(X)[0], 1e-3)
    summary = solve(
        in_time("u_t = -A*exp(-E/(330 + 50*t))*u", {"A": 1, "E": 1}, ["u = 1 on t = 0"], u)
    ).summary
    assert summary["unknowns"]["A"] == pytest.approx(1e11, rel=0.1)
    assert summary["unknowns"]["E"] == pytest.approx(9000, rel=0.005)


def test_a_good_guess_that_is_far_from_balance_wins(solve):
    pde = in_time(
        "u_tt = -k*u", {"k": 2450}, ["u = 1 on t = 0", "u_t = 0 on t = 0"], noisy(np.cos(50 * X), 0.01)
    )
    assert solve(pde).summary["unknowns"]["k"] == pytest.approx(2500, rel=1e-3)


def test_two_far_guesses_of_which_the_readings_tell_only_the_ratio(solve, capsys):
    summary = solve(rod("-a*u_xx = b", {"a": 1e6, "b": 1e-6}, noisy(ARCH, 1e-4))).summary
    assert summary["undetermined"] == ["a", "b"] and "b/a = 2." in capsys.readouterr().out


def test_a_guess_so_large_that_it_costs_digits_gets_a_notice(solve):
    summary = solve(rod("-u_xx = q", {"q": 1e14}, noisy(ARCH, 1e-3))).summary
    assert any("q is so far below its guess" in each for each in summary["notices"])


@pytest.mark.parametrize(
    ("equation", "unknowns", "expected"),
    [
        ("-k*u_xx = 1e9", {"k": 1}, {"k": 1e9 / (0.25 * np.pi**2)}),
        ("-k*u_xx = 1e9", {"k": -1}, {"k": -1e9 / (0.25 * np.pi**2)}),
        ("-k*u_xx = 1e9", {"k": {"guess": 1, "max": 1e6}}, {"k": 1e6}),
        ("-k*u_xx = q*exp(-x/w)", {"k": 1, "q": 2, "w": 1e-9}, {"k": 1, "q": 2, "w": 0.5}),
        ("-u_xx = where(x < 0.5, a, b)", {"a": 1e-9, "b": 1e9}, {"a": 2.5, "b": 2.5}),
        ("-u_xx = c*integral(u)", {"c": 1e-9}, {"c": 1.5 * np.pi**2}),
        ("-k(u)*u_xx = 1e9", {"k(u)": 1}, {"k[00]": 1e9, "k[11]": 1e9}),
    ],
)
def test_far_guesses_are_replaced_by_those_that_balance_the_terms(equation, unknowns, expected):
    spec = {"domain": LINE, "equations": [equation], "conditions": ENDS, "unknowns": unknowns}
    problem = Problem.from_spec(spec | {"observations": {"x": X, "u": ARCH}})
    found = balanced_guesses(problem)
    assert all(1 / 3 < found[name] / value < 3 for name, value in expected.items()), found
    assert all(low < found[name] < high for name, (low, high) in problem.bounds.items())


def test_a_step_beyond_the_last_constant_that_has_a_solution_is_taken_back(solve):
    """Bratu's equation has none above k = 3.51."""
    u = noisy(-2 * np.log(np.cosh(2 * X - 1) / np.cosh(1)), 0.01)
    summary = solve(rod("-u_xx = k*exp(u)", {"k": 0.5}, u)).summary
    assert summary["unknowns"]["k"] == pytest.approx(8 / np.cosh(1) ** 2, rel=2e-3)


def test_a_spare_condition_outweighs_the_readings(solve):
    run = solve(rod("-u_xx = q", {"q": 1}, noisy(ARCH, 0.05), [*ENDS, "u_x = 1 on x = 0"]))
    assert run.summary["unknowns"]["q"] == pytest.approx(2, abs=1e-5)


def test_a_bound_holds_and_gets_a_notice(solve):
    summary = solve(rod("-u_xx = q", {"q": {"guess": 1, "min": 0, "max": 1.5}}, noisy(ARCH, 0.01))).summary
    assert 1.499 < summary["unknowns"]["q"] < 1.5 and "q lies on its bound, 1.5" in summary["notices"][-1]


def test_one_reading_fits_a_constant_but_tells_no_noise(solve):
    pde = hs.PDE(LINE, ["-u_xx = q"], ENDS, unknowns={"q": 1}, observations={"x": [0.5], "u": [0.25]})
    summary = solve(pde).summary
    assert summary["unknowns"]["q"] == pytest.approx(2) and summary["unknown_errors"] == {"q": None}
    assert summary["converged"] and "too few readings" in summary["notices"][-1]


def test_readings_that_the_model_cannot_explain_are_reported(solve, capsys):
    summary = solve(
        rod("-u_xx = q", {"q": 1}, noisy(ARCH + 0.03 * np.sin(2 * np.pi * X), 1e-3)), estimate=True
    ).summary
    assert not summary["converged"] and "the model does not explain the readings" in capsys.readouterr().out


@pytest.mark.parametrize("estimate", [True, False])
def test_a_network_takes_its_standard_errors_from_the_estimate_or_says_why_not(solve, estimate):
    u = noisy(ARCH, 0.01)
    network = {"gauss_newton": {"steps": 12}, "network": {"width": 8, "depth": 2}}
    summary = solve(
        rod("-u_xx = q", {"q": 1}, u, sampling={"interior": 64}), estimate=estimate, **network
    ).summary
    if estimate:
        assert summary["unknown_errors"]["q"] == pytest.approx(
            summary["noise"]["u"] / np.linalg.norm(ARCH / 2), rel=0.1
        )
    else:
        assert summary["unknown_errors"] == {"q": None} and "no standard errors" in summary["notices"][-1]


@pytest.mark.parametrize("stated", [{"fields": ["a", "u"]}, {"unknowns": {"a(x, y)": 1}}])
def test_a_conductivity_does_not_follow_the_noise(solve, stated):
    x, y = np.random.default_rng(0).random((2, 1000))
    pde = hs.PDE(
        {"x": [0, 1], "y": [0, 1]},
        ["div(a*grad(u)) = div(a0*grad(u0))"],
        ["a = a0 on boundary"],
        define={"a0": "1/(2 + x^2 + y^2 - x)", "u0": "sin(pi*x)*sin(pi*y)"},
        observations={"x": x, "y": y, "u": noisy(np.sin(np.pi * x) * np.sin(np.pi * y), 0.03)},
        exact={"a": "a0"},
        **stated,
    )
    run = solve(pde, estimate=True)
    assert run.error < 0.015 and run.summary["converged"]
    assert run.summary["noise"]["u"] == pytest.approx(0.03, rel=0.1)


@pytest.mark.parametrize(
    ("equations", "conditions", "expected"),
    [
        (["a_t = 0"], ["a = 2 on boundary"], {"a": ("x", "y")}),
        (["3*a_t = 0", "a_y = 0"], [], {"a": ("x",)}),
        (["a_x = 0"], ["a = 2 on y = 0"], {"a": ("y", "t")}),
        (["a_x = 0"], ["a = 2 + y on x = 0"], {}),
        (["a_t = 0"], ["a = 2 + x on t = 0"], {}),
        (["a_t = -a"], [], {}),
        (["a_t = 0", "a_x = 0", "a_y = 0"], [], {}),
    ],
)
def test_a_field_that_is_only_constant_along_a_coordinate_is_a_function_of_the_others(
    equations, conditions, expected
):
    spec = {
        "domain": {"x": [0, 1], "y": [0, 1], "t": [0, 1]},
        "fields": ["u", "a"],
        "equations": ["u_t = div(a*grad(u))", *equations],
        "conditions": conditions,
        "observations": {"x": X, "y": X, "t": X, "u": ARCH},
    }
    assert fitted_fields(Problem.from_spec(spec)) == expected


def test_a_steady_conductivity_is_found_without_conditions_on_the_temperature(solve):
    x, t = np.random.default_rng(0).random((2, 1000)) * [[2], [1]] - [[1], [0]]
    pde = hs.PDE(
        {"x": [-1, 1], "t": [0, 1]},
        ["u_t - div(a*grad(u)) = -u0 - div(a0*grad(u0))", "a_t = 0"],
        ["a = 2 on boundary"],
        ["u", "a"],
        define={"a0": "2 + sin(pi*x)", "u0": "exp(-t)*sin(pi*x)"},
        observations={"x": x, "t": t, "u": noisy(np.exp(-t) * np.sin(np.pi * x), 0.03)},
        exact={"a": "a0"},
    )
    assert solve(pde).error < 0.024


def test_a_function_that_is_flat_on_the_boundary_is_not_flattened_inside(solve):
    x, y = np.random.default_rng(0).random((2, 400))
    pde = hs.PDE(
        {"x": [0, 1], "y": [0, 1]},
        ["-laplace(u) = f"],
        [*ENDS, "f = 0 on boundary"],
        unknowns={"f(x, y)": 0},
        observations={"x": x, "y": y, "u": noisy(np.sin(np.pi * x) * np.sin(np.pi * y), 0.1)},
        exact={"f": "2*pi^2*sin(pi*x)*sin(pi*y)"},
    )
    assert solve(pde).error < 0.05


@pytest.mark.parametrize("argument", ["u", "x"])
def test_the_band_of_a_function_holds_the_truth_and_is_narrow(solve, argument):
    conditions, exact = ["u = 0 on x = 0", "k*u_x = 1 on x = 1"], {"u": "exp(u)", "x": "1 + x"}[argument]
    u = noisy(np.log(1 + X), 1e-3)
    run = solve(rod("div(k*grad(u)) = 0", {f"k({argument})": 3}, u, conditions, exact={"k": exact}))
    [axes] = function_figure(Uncertainty(run.model.run.best, run.model.run.stage.findings)).axes
    (along, fitted), (_, truth) = (line.get_data() for line in axes.lines)
    outline = axes.collections[0].get_paths()[0].vertices
    half = np.array([np.ptp(outline[outline[:, 0] == each, 1]) / 2 for each in along])
    assert np.mean(abs(fitted - truth) < 1.5 * half) > 0.9 and np.median(half / truth) < 0.01
    assert run.error == pytest.approx(np.linalg.norm(fitted - truth) / np.linalg.norm(truth), rel=0.1)


def test_a_function_that_is_known_up_to_a_factor_is_undetermined(solve):
    conditions = ["u = log(1 + x) on boundary"]
    summary = solve(rod("div(k*grad(u)) = 0", {"k(u)": 3}, noisy(np.log(1 + X), 1e-3), conditions)).summary
    assert summary["undetermined"] == ["k"] and summary["stopped_by"] == "noise"


def test_an_integral_that_changes_with_time(solve):
    def closed_form(points, k, c):
        x, t = points
        return np.exp(-c * t) + np.exp(-k * np.pi**2 * t) * np.cos(np.pi * x)

    x, t = points = np.random.default_rng(0).random((2, 200))
    u = noisy(closed_form(points, 0.2, 2), 1e-3)
    pde = hs.PDE(
        {"x": [0, 1], "t": [0, 1]},
        ["u_t = k*u_xx - c*integral(u)"],
        ["u_n = 0 on boundary", "u = 1 + cos(pi*x) on t = 0"],
        unknowns={"k": 1, "c": 1},
        observations={"x": x, "t": t, "u": u},
    )
    summary, (values, covariance) = solve(pde).summary, curve_fit(closed_form, points, u, (1, 1))
    errors = np.sqrt(covariance.diagonal())
    assert (abs(list(summary["unknowns"].values()) - values) < 0.05 * errors).all()
    assert list(summary["unknown_errors"].values()) == pytest.approx(errors, rel=0.02)


@pytest.mark.parametrize(("unknown", "steps"), [({"k(x)": 3}, 2), ({"k": 1e-9}, 2), ({"k": 1e9}, 1)])
def test_a_fit_resumes_bit_for_bit(solve, unknown, steps):
    conditions = ["u = 0 on x = 0", "k*u_x = 1 on x = 1"]
    pde = rod("div(k*grad(u)) = 0", unknown, noisy(np.log(1 + X), 1e-3), conditions)
    whole, first = solve(pde), solve(pde, {"max_steps": steps})
    resumed = solve(pde, resume=first.last)
    assert whole.summary["steps"] == resumed.summary["steps"] != first.summary["steps"]
    np.testing.assert_equal(resumed.solution(x=X), whole.solution(x=X))
