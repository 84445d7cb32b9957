"""Fits to noisy readings: standard errors, what stays open, and unknown functions."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import hspinn_lightning as hs
from hspinn_lightning.assessment.uncertainty import Uncertainty
from hspinn_lightning.figures.functions import function_figure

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
    [("-k*u_xx = 2", 1e3, 1), ("-k*u_xx = 2", 1e-3, 1), ("u_xx = k", 1e-3, -2)],
)
def test_a_far_first_guess_is_no_obstacle(solve, equation, guess, truth):
    assert solve(rod(equation, {"k": guess}, noisy(ARCH, 0.01))).summary["unknowns"]["k"] == pytest.approx(
        truth, rel=0.02
    )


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


def test_a_fit_resumes_bit_for_bit(solve):
    conditions = ["u = 0 on x = 0", "k*u_x = 1 on x = 1"]
    pde = rod("div(k*grad(u)) = 0", {"k(x)": 3}, noisy(np.log(1 + X), 1e-3), conditions)
    whole, first = solve(pde), solve(pde, {"max_steps": 2})
    resumed = solve(pde, resume=first.last)
    assert whole.summary["steps"] == resumed.summary["steps"] != first.summary["steps"]
    np.testing.assert_equal(resumed.solution(x=X), whole.solution(x=X))
