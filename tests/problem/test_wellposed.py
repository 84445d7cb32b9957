"""Warnings are given for ill-posed problems, and only for those."""

import pytest

from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.wellposed import missing_conditions, warnings

FLOW = "u*u_x + v*u_y + p_x = laplace(u); u*v_x + v*v_y + p_y = laplace(v); u_x + v_y = 0"
WALLS = "u = 0 on boundary; v = 0 on boundary"


def warn(coordinates, fields, equations, conditions, **keys):
    spec = {
        "domain": dict.fromkeys(coordinates, [0, 1]),
        "fields": list(fields),
        "equations": equations.split(";"),
        "conditions": conditions.split(";") if conditions else None,
    }
    return warnings(Problem.from_spec(spec | keys))


@pytest.mark.parametrize(
    "problem",
    [
        ("xt", "u", "u_t = u_xx", "u_n = 0 on boundary; u = x on t = 0"),
        ("xt", "u", "u_tt = u_xx", "periodic in x; u = 0 on t = 0; u_t = 1 on t = 0"),
        ("xt", "u", "u_t = u_xx - u + sin(2*pi*t)", "periodic in t; u = 0 on boundary"),
        ("xt", "u", "u_t + u_x = 0", "u = 0 on x = 0; u = x on t = 0"),
        ("xt", "u", "u_t - sin(pi*x)*u_x = 0", "u = x on t = 0"),
        ("xt", "u", "u_t + x^2*u_xx = u", "u = 1 on x = 1; u = x on t = 1"),
        ("rt", "u", "u_t = u_rr + u_r/r", "u = 1 on r = 1; u = 0 on t = 0"),
        ("xy", "u", "u_y = u_xx", "u = 0 on x = 0 and x = 1 and y = 0"),
        ("xy", "u", "laplace(u) = 1", "u = 0 on y = 0 where x < 0.5; u_n = 0 on rest"),
        ("xy", "uvp", FLOW, f"{WALLS}; p = 0 on x = 0, y = 0"),
        ("xy", "um", "laplace(u) = m; laplace(m) = 1", "u = 0 on boundary; u_n = 0 on boundary"),
        ("x", "u", "u_xx = -u", "u = 0 on x = 0; u_x = 1 on x = 0"),
        ("t", "uv", "u_t = v; v_t = -u", "u = 0 on t = 0; u = 1 on t = 1"),
    ],
)
def test_no_false_alarm(problem):
    assert warn(*problem) == []


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (("xt", "u", "u_t = u_xx", "u = 0 on boundary"), "Give u on all of t = 0"),
        (("xt", "u", "u_t = u_xx", "u = 0 on boundary; u = 0 on t = 0 where x < 0.5"), "initial"),
        (("xt", "u", "u_tt = u_xx", "u = 0 on boundary; u = 0 on t = 0"), "u and u_t"),
        (("xt", "u", "u_t = u_xx", "u = 0 on x = 0; u = 0 on t = 0"), "part of x = 1."),
        (("xt", "u", "u_t - u_x = 0", "u = x on t = 0"), "part of x = 1."),
        (("xy", "u", "laplace(u) = 1", "u = 0 on boundary where x + y > 0.5"), "x = 0, y = 0."),
        (("xy", "u", "laplace(laplace(u)) = 1", "u = 0 on boundary"), "missing"),
        (("x", "u", "u_xx = 1", "u = 0 on boundary; u_n = 0 on rest"), "Nothing is left"),
        (("x", "u", "u_xxxx = 1", "u = 0 on boundary"), "need 4"),
        (("xy", "u", "laplace(u) = 1", "u_n = 0 on boundary"), "u is fixed only up to a constant"),
        (("xy", "uvp", FLOW, WALLS), "p is fixed only up to a constant"),
        (("xy", "uv", "laplace(u) = v", "u = 0 on boundary"), "equations (1)"),
        (("x", "u", "div(where(u < 0.5, 1, 9)*grad(u)) = 0", "u = x on boundary"), "jump"),
    ],
)
def test_one_warning(problem, words):
    [warning] = warn(*problem)
    assert words in warning


def test_readings_stand_in_for_conditions():
    assert warn("xt", "u", "u_t = u_xx", "", observations={"x": [0.5], "t": [0.5], "u": [1]}) == []


def test_missing_conditions_name_those_that_the_place_has():
    spec = {
        "domain": {"x": [0, 1], "y": [0, 1]},
        "equations": ["laplace(laplace(u)) = 1"],
        "conditions": ["u = 0 on boundary", "u_n = 0 on x = 0 and x = 1 and y = 0", "u = 0 on y = 0.5"],
    }
    problem = Problem.from_spec(spec)
    [missing] = missing_conditions(problem)
    assert "part of y = 1." in missing
    assert missing.endswith('There it has only dirichlet_1 ("u = 0 on boundary").')
    assert missing in warnings(problem) and len(warnings(problem)) == 2
