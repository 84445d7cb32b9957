"""Coordinate systems, fields of fewer coordinates, unknowns, and the messages that point the way."""

import re

import numpy as np
import pytest
import sympy

from hspinn_lightning import PDE, InputError
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import Partial, symbol
from hspinn_lightning.files.configs import load_yaml
from hspinn_lightning.problem.wellposed import warnings

LINE = {"domain": {"x": [0, 1]}, "equations": ["u_xx = 1"]}
TUBE = {"r": [0, 1], "theta": [0, 3], "z": [0, 1]}
GLOBE = {"r": [0, 1], "θ": [0, "pi"], "phi": [0, 3]}


@pytest.mark.parametrize(
    ("system", "domain", "cartesian"),
    [
        ("cylindrical", TUBE, ("r*cos(theta)", "r*sin(theta)", "z")),
        ("spherical", GLOBE, ("r*sin(θ)*cos(phi)", "r*sin(θ)*sin(phi)", "r*cos(θ)")),
    ],
)
def test_operators_agree_with_cartesian_ones(system, domain, cartesian):
    define = dict(zip("XYZ", cartesian, strict=True)) | {"f": "X^2*Y + Z^3"}
    problem = PDE(domain, ["laplace(u) = 0"], define=define, coordinates=system).problem
    at = dict(zip(domain, np.random.default_rng(0).uniform(0.2, 1, (3, 9)), strict=True))
    for text in (
        "laplace(f) - 2*Y - 6*Z",
        "dot(grad(f), grad(f)) - (2*X*Y)^2 - X^4 - 9*Z^4",
        "div(X*grad(f)) - X*(2*Y + 6*Z) - 2*X*Y",
    ):
        assert np.abs(Function(problem.expression(text, ""))(at)).max() < 1e-12


def test_the_axis_is_no_boundary_but_may_take_a_condition():
    def faces(*conditions):
        domain = {"r": [0, 1], "z": [0, 1]}
        problem = PDE(domain, ["r*laplace(u) = r"], conditions, coordinates="cylindrical").problem
        assert not warnings(problem)
        return [piece.label for piece, _ in problem.conditions[-1].place.parts]

    assert faces("u = 0 on boundary") == ["r = 1", "z = 0", "z = 1"]
    assert faces("u = 0 on r = 1", "u_n = 0 on rest") == ["z = 0", "z = 1"]
    assert faces("u = 0 on boundary", "u_r = 0 on r = 0") == ["r = 0"]


def test_a_radius_without_a_system_gets_a_notice():
    spec = {"domain": {"r": [1, 2]}, "equations": ["laplace(u) = 1"], "conditions": ["u = 0 on boundary"]}
    [notice] = warnings(PDE(**spec).problem)
    assert "coordinates: cylindrical" in notice
    assert PDE(**spec).problem.equations[0].residual == Partial("u", ("r", "r")).symbol - 1
    assert not warnings(PDE(**spec, coordinates="cartesian").problem)


def test_a_field_of_fewer_coordinates_is_constant_in_the_others():
    conditions = [
        "T = 1 on z = 0",
        "T = 0 on z = 1",
        "s*s_t = -T_z on z = 1",
        "T = 0 on t = 0",
        "s = 1 on t = 0",
    ]
    problem = PDE(
        {"z": [0, 1], "t": [0, 1]}, ["T_t = diff(T/s(t)^2, z, 2)"], conditions, ["T", "s(t)"]
    ).problem
    assert problem.arguments == {"T": ("z", "t"), "s": ("t",)}
    assert problem.hidden_equations == {"s_constant_in_z": Partial("s", ("z",)).symbol}
    assert problem.equations[0].residual == problem.expression("T_t - T_zz/s^2 + s_z", "")
    assert not warnings(problem)


def test_an_unknown_function_of_a_field_starts_constant_over_the_range_of_the_data():
    problem = PDE(
        {"x": [0, 1]},
        ["div(k*grad(u)) = c"],
        ["u = 300 on x = 0", "u = 400 on x = 1", "k(300) = 45"],
        unknowns={"k(u)": {"guess": 40, "min": 0}, "c": 1},
        observations={"x": [0.5], "u": [500]},
    ).problem
    function = problem.unknown_functions["k"]
    assert function.span == (290, 510)
    assert problem.constants == ["c"]
    assert problem.bounds == dict.fromkeys(function.coefficients, (0, np.inf))
    np.testing.assert_allclose(
        Function(problem.expression("k", ""))({"u": [0, 333, 900]} | problem.unknowns), 40
    )


def test_a_declared_name_wins_over_a_new_function():
    problem = PDE({"x": [0, 1]}, ["u_xx = integral"], define={"integral": "2*x"}).problem
    assert problem.equations[0].residual == Partial("u", ("x", "x")).symbol - 2 * symbol("x")


def test_a_condition_inside_the_region_gets_a_notice():
    problem = PDE(**LINE, conditions=["u = 1 on x = 0.5", "u_x = 0 on x = 0"]).problem
    assert problem.conditions[0].place.fixed == (("x", 0.5),)
    [notice] = warnings(problem)
    assert "inside the region" in notice


def test_a_coefficient_of_a_hundred_cosines_is_within_the_limits():
    random = np.random.default_rng(0)
    terms = (
        f"{a:.4f}*cos({b:.3f}*x + {c:.3f}*y + {d:.2f})" for a, b, c, d in random.uniform(0.1, 9, (100, 4))
    )
    define = {"k": f"exp(({' + '.join(terms)})/100)"}
    problem = PDE({"x": [0, 1], "y": [0, 1]}, ["div(k*grad(u)) = 1"], define=define).problem
    assert len(problem.equations[0].residual.atoms(sympy.sin)) == 100


def test_pieces_that_yaml_split_at_a_comma_are_joined():
    assert load_yaml("{a(x, y): 1, b(x, y, t): {guess: 2}, c: atan2(y, x), d: [T, s(x, t), 'f(', g]}") == {
        "a(x, y)": 1,
        "b(x, y, t)": {"guess": 2},
        "c": "atan2(y, x)",
        "d": ["T", "s(x, t)", "f(", "g"],
    }


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({"equations": ["j*u_x = 1"]}, "imaginary unit is written i"),
        ({"equations": ["u_xx = dirac(x - 0.25)"]}, "Write delta"),
        ({"domain": {"x": [0, "inf"]}}, "Cut an unbounded domain off"),
        ({"domain": {"x": [0, np.inf]}}, "Cut an unbounded domain off"),
        ({"unknowns": {"q": [0, 10]}}, "{guess: ..., min: 0, max: 10}"),
        ({"define": {"D": "data.csv"}}, "under `tables`"),
        ({"tables": {"D": "data.csv"}}, "as in D(x)"),
        ({"unknowns": {"q": {"guess": 0, "min": 0}}}, "above `min`"),
        ({"unknowns": {"q": {"min": 0}}}, "needs a first guess"),
        ({"unknowns": {"a(x)": {"guess": 1, "min": 0}}}, "takes no bounds"),
        ({"unknowns": {"a(x)": 1}}, "appears in no equation or condition"),
        ({"unknowns": {"k(x, u)": 1}}, "coordinates, or one field"),
        ({"unknowns": {"k(u)": 1}, "equations": ["u_xx = k"]}, "Add readings of u"),
        ({"fields": ["u", "s(t)"]}, "'t' is no coordinate"),
        ({"fields": ["u(x)"], "equations": ["u_x = u(0)"]}, "integral(u on PLACE)"),
        ({"coordinates": "polar"}, "no such system"),
        ({"coordinates": "cylindrical"}, "any of r, theta, z"),
        ({"coordinates": "spherical", "domain": {"r": [-1, 1]}, "equations": ["u_r = 1"]}, "never negative"),
        ({"conditions": ["integral(u) = x"]}, "names no place"),
        ({"conditions": ["integral(u on x = 2) = 1"]}, "no face"),
        ({"conditions": ["integral(u on rest) = 1"]}, "conditions alone"),
        ({"conditions": ["integral(u_n) = 1"]}, "no normal"),
        ({"conditions": ["integral(u*integral(u)) = 1"]}, "inside another"),
        ({"conditions": ["integral(u, x) = 1"]}, "integral(f on PLACE)"),
        ({"quantities": {"peak": "u"}}, "varies in space"),
        ({"quantities": {"flow": "integral(u on outlet)"}}, "quantities.flow"),
        ({"domain": {"t": [0, 1]}, "equations": ["u_t = integral(u)"]}, "over space"),
    ],
)
def test_messages_point_the_way(change, advice):
    with pytest.raises(InputError, match=re.escape(advice)):
        PDE(**LINE | change)
