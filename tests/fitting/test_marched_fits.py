"""Fits to readings in time, by marches and their sensitivities."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import hspinn_lightning as hs
from hspinn_lightning.elements.space import Space, offsets_of
from hspinn_lightning.fitting.choice import form_of
from hspinn_lightning.fitting.tangents import NUDGE, TangentMarch, Tangents
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.problem import Problem

X, Y, T = POINTS = np.random.default_rng(0).random((3, 100))
SPAN, BOX = {"t": [0, 1]}, {"x": [0, 1], "y": [0, 1], "t": [0, 1]}
HEAT, START, WALLS = "u_t = k*laplace(u)", "u = sin(pi*x)*sin(pi*y) on t = 0", "u = 0 on boundary"


def with_noise(values, size):
    return values + np.random.default_rng(1).normal(0, size, len(values))


def ode(equation, unknowns, conditions, u):
    return hs.PDE(SPAN, [equation], conditions, unknowns=unknowns, observations={"t": T, "u": u})


def plate(equations, conditions, **more):
    spec = {"domain": BOX, "equations": equations, "conditions": conditions, "unknowns": {"k": 0.05}}
    readings = {"x": X, "y": Y, "t": T, "u": X}
    return Formulation(Problem.from_spec(spec | {"observations": readings} | more), FormulationSettings())


def assert_is_least_squares(summary, model, points, readings, truth):
    values, covariance = curve_fit(model, points, readings, truth)
    errors = np.sqrt(covariance.diagonal())
    assert summary["patches"]["windows"] and summary["stopped_by"] == "noise"
    assert list(summary["unknown_errors"].values()) == pytest.approx(errors, rel=0.03)
    np.testing.assert_array_less(abs(list(summary["unknowns"].values()) - values), 0.1 * errors)


@pytest.mark.parametrize(
    ("conditions", "more", "marches"),
    [
        ([WALLS, START], {}, True),
        ([WALLS, START], {"unknowns": {"k(u)": 1}}, True),
        (["periodic in x", "u_n = k on boundary", START], {}, True),
        ([WALLS], {}, False),
        (["u = 0 on x = 0", START], {}, False),
        ([WALLS, START, "u_n = 1 on x = 0"], {}, False),
        ([WALLS, START, "u_t = 0 on t = 0"], {}, False),
        ([WALLS, START, "u = 1 on x = 0.5, y = 0.5"], {}, False),
        ([WALLS, START, "k(0) = 1"], {"unknowns": {"k(u)": 1}}, False),
        ([WALLS, START], {"unknowns": {"k(x)": 1}}, False),
    ],
)
def test_a_fit_marches_if_no_condition_is_missing_or_to_spare(conditions, more, marches):
    formulation = plate([HEAT], conditions, **more)
    assert bool(form_of(formulation).evolution) == marches
    assert not form_of(formulation, axes=BOX).evolution


def test_a_spare_condition_on_one_field_makes_up_for_none_on_another():
    conditions = [WALLS, "u_n = 0 on boundary", START, "v = 0 on t = 0"]
    assert not form_of(plate([HEAT, "v_t = laplace(v) + u"], conditions, fields=["u", "v"])).evolution


def test_sensitivities_go_through_windows_and_changes_of_the_cells():
    """A spreading spot, whose size at the start and whose level on the walls are unknown too."""

    def spot(k, w, g):
        return g + np.exp(-((X - 0.5) ** 2 + (Y - 0.5) ** 2) / (w + 4 * k * T)) * w / (w + 4 * k * T)

    exact = "g + exp(-((x - 0.5)^2 + (y - 0.5)^2)/(w + 4*k*t))*w/(w + 4*k*t)"
    values = {"k": 0.05, "w": 0.02, "g": 0.5}
    formulation = plate([HEAT], [f"u = {exact} on boundary", f"u = {exact} on t = 0"], unknowns=values)
    space = Space.first(form_of(formulation), Approximation.untrained(formulation), False, Team())
    at = np.array(list(values.values()))
    march = TangentMarch(space, 1e-3, offsets_of(space.start) + NUDGE * torch.eye(3, dtype=torch.float64))
    while not march.end:
        march.step()
    assert len({part.last_cells for part in march.parts}) > 1
    rows = Tangents(march, NUDGE * at, 1).readings["u"].rows
    slopes = [spot(*at + 1e-30j * each).imag / 1e-30 for each in np.eye(3)]
    columns = np.column_stack([*slopes, spot(*at) - X])
    sizes = np.linalg.norm(columns, axis=0)
    assert abs((rows.T @ rows - columns.T @ columns) / np.outer(sizes, sizes)).max() < 1e-3


def test_a_fit_in_the_plane_with_its_estimate(solve):
    def mode(points, k, g):
        x, y, t = points
        return g * np.exp(-2 * k * np.pi**2 * t) * np.sin(np.pi * x) * np.sin(np.pi * y)

    u = with_noise(mode(POINTS, 0.1, 2), 0.01)
    pde = hs.PDE(
        BOX,
        [HEAT],
        [WALLS, START.replace("= sin", "= g*sin")],
        unknowns={"k": 0.2, "g": 1},
        observations={"x": X, "y": Y, "t": T, "u": u},
        exact={"u": "2*exp(-0.2*pi^2*t)*sin(pi*x)*sin(pi*y)"},
    )
    run = solve(pde, estimate=True)
    assert_is_least_squares(run.summary, mode, POINTS, u, [0.1, 2])
    assert (
        run.summary["converged"] and 1 / 3 < run.summary["estimated_errors"]["u"]["rel_l2"] / run.error < 10
    )


@pytest.mark.parametrize("guesses", [(0.5, 0.1), (0.3, 0.2)])
def test_an_outbreak_from_few_cases(solve, guesses):
    def infected(t, beta, gamma):
        def rates(_, y):
            return -beta * y[0] * y[1] / 1e4, beta * y[0] * y[1] / 1e4 - gamma * y[1]

        return solve_ivp(rates, (0, 80), (9990, 10), "DOP853", dense_output=True, rtol=1e-11).sol(t)[1]

    cases = with_noise(infected(80 * T, 0.5, 0.1), 30)
    pde = hs.PDE(
        {"t": [0, 80]},
        ["S_t = -beta*S*I/1e4", "I_t = beta*S*I/1e4 - gamma*I"],
        ["S = 9990 on t = 0", "I = 10 on t = 0"],
        ["S", "I"],
        unknowns=dict(zip(["beta", "gamma"], guesses, strict=True)),
        observations={"t": 80 * T, "I": cases},
    )
    summary = solve(pde).summary
    assert_is_least_squares(summary, infected, 80 * T, cases, [0.5, 0.1])
    assert summary["converged"]


@pytest.mark.parametrize("guess", [0.1, 1.3])
def test_a_blow_up_after_a_step_or_at_the_guess_is_no_obstacle(solve, guess):
    def growth(t, k):
        return 1 / (1 - k * t)

    u = with_noise(growth(T, 0.9), 0.01)
    summary = solve(ode("u_t = k*u^2", {"k": guess}, ["u = 1 on t = 0"], u)).summary
    assert_is_least_squares(summary, growth, T, u, [0.9])


def test_a_blow_up_that_no_unknown_prevents_is_reported(solve):
    summary = solve(ode("u_t = 4*u^2 + k^2", {"k": 1}, ["u = 1 on t = 0"], 1 + T)).summary
    assert summary["stopped_by"] == "blow_up" and not summary["converged"]


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_constants_that_only_count_together_are_undetermined(solve, noise):
    pde = ode("a*u_t = -b*u", {"a": 3, "b": 1}, ["u = 1 on t = 0"], with_noise(np.exp(-2 * T), noise))
    summary = solve(pde).summary
    assert summary["undetermined"] == ["a", "b"]
    assert summary["unknowns"]["b"] / summary["unknowns"]["a"] == pytest.approx(2, rel=1e-7 + noise)


def test_exact_readings_give_all_digits_and_a_constant_may_change_its_sign(solve):
    pde = ode("u_tt = k*u", {"k": 1, "v": 1}, ["u = 0 on t = 0", "u_t = v on t = 0"], np.sin(2 * T))
    summary = solve(pde).summary
    assert summary["unknowns"] == pytest.approx({"k": -4, "v": 2}, rel=1e-8) and summary["converged"]


def test_a_function_of_a_field(solve):
    u = with_noise(1 / (1 + 3 * T), 1e-3)
    pde = hs.PDE(
        SPAN,
        ["u_t = -k*u"],
        ["u = 1 on t = 0"],
        unknowns={"k(u)": 1},
        observations={"t": T, "u": u},
        exact={"k": "3*u"},
    )
    run = solve(pde)
    assert run.summary["patches"]["windows"] and run.summary["converged"] and run.error < 0.02


@pytest.mark.parametrize(("guess", "steps"), [(1e-9, 1), (1, 2)])
def test_a_marched_fit_resumes_bit_for_bit(solve, guess, steps):
    pde = ode("u_t = -k*u", {"k": guess}, ["u = 1 on t = 0"], with_noise(np.exp(-2 * T), 0.01))
    whole, first = solve(pde), solve(pde, {"max_steps": steps})
    resumed = solve(pde, resume=first.last)
    assert first.summary["steps"] != whole.summary["steps"] == resumed.summary["steps"]
    assert resumed.summary["unknown_errors"] == whole.summary["unknown_errors"]
    np.testing.assert_equal(resumed.solution(t=T), whole.solution(t=T))


def test_a_network_takes_its_standard_errors_from_a_marched_fit(solve):
    u = with_noise(np.exp(-2 * T), 0.01)
    network = {"gauss_newton": {"steps": 15}, "network": {"width": 8, "depth": 2}}
    summary = solve(ode("u_t = -k*u", {"k": 1}, ["u = 1 on t = 0"], u), estimate=True, **network).summary
    expected = summary["noise"]["u"] / np.linalg.norm(T * np.exp(-2 * T))
    assert summary["unknown_errors"]["k"] == pytest.approx(expected, rel=0.2)
