"""Integrals: their values against closed forms, and their Jacobian against autograd's."""

from math import pi, sqrt

import numpy as np
import pytest
import torch

from hspinn_lightning import PDE, InputError
from hspinn_lightning.ansatz.networks import MLP
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings
from hspinn_lightning.loss.functionals import evaluate, quantities, range_notices
from hspinn_lightning.loss.objective import Batch, Objective
from hspinn_lightning.optim.team import Team

PLATE = {
    "domain": {"x": [0, 2], "y": [0, 1]},
    "shapes": {"hole": "disk([0.2, 0.3], 0.1)"},
    "region": "box - hole",
}
ROD = {"domain": {"r": [0, 2], "z": [0, 3]}, "coordinates": "cylindrical"}
POLAR = {"domain": {"r": [0, 2], "theta": [0, 1]}, "coordinates": "cylindrical"}
BALL = {"domain": {"r": [0, 2]}, "coordinates": "spherical"}
GLOBE = {"domain": {"r": [0, 2], "theta": [0, "pi"]}, "coordinates": "spherical"}
SPOT = POLAR | {"shapes": {"spot": "disk([1, 0.5], 0.3)"}, "region": "spot"}
HEAT = {"domain": {"x": [0, 1], "t": [0, 2]}, "parameters": {"a": [1, 3]}}


def lifted(spec, conditions=(), equations=("laplace(u) = 0",)):
    problem = PDE(**spec, equations=equations, conditions=conditions).problem
    return Approximation.untrained(Formulation(problem, FormulationSettings()))


def value(approximation, text, boxes=None, **inputs):
    expression = approximation.formulation.problem.expression(text, "")
    return evaluate(approximation, [expression], inputs, boxes)[0]


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (
            PLATE,
            {
                "integral(1)": 2 - pi / 100,
                "integral(1 on hole)": pi / 5,
                "integral(x*n_x on boundary)": 2 - pi / 100,
                "integral(y on x = 0 and x = 2 where y < 0.37)": 0.37**2,
                "integral(1 on x = 0.25)": 1 - 2 * sqrt(0.0075),
                "integral(x*y on x = 0.3, y = 0.3)": 0.09,
                "integral(where((x - 1)^2 + (y - 0.5)^2 < 0.1, 1, 0))": pi / 10,
                "integral(x - integral(x)/integral(1))": 0,
            },
        ),
        (
            ROD,
            {
                "integral(1)": 12 * pi,
                "integral(1 on boundary)": 20 * pi,
                "integral(1 on z = 1)": 4 * pi,
                "integral(z on r = 0)": 4.5,
                "integral(z on r = 2, z = 1)": 1,
            },
        ),
        (POLAR, {"integral(1 on boundary)": 6, "integral(diff(r^2*theta, n) on boundary)": 4}),
        (SPOT, {"integral(diff(r^3*theta^2, n) on spot) - integral(laplace(r^3*theta^2))": 0}),
        (BALL, {"integral(1)": 32 * pi / 3, "integral(1 on r = 2)": 16 * pi, "integral(r + 5 on r = 0)": 5}),
        (GLOBE, {"integral(cos(theta)^2)": 32 * pi / 9, "integral(1 on boundary)": 16 * pi}),
    ],
    ids=["plate", "rod", "polar", "divergence theorem", "ball", "globe"],
)
def test_closed_forms(spec, expected):
    approximation = lifted(spec)
    found = {text: float(value(approximation, text)) for text in expected}
    assert found == pytest.approx(expected, rel=1e-11, abs=1e-11)


def test_more_than_three_coordinates():
    approximation = lifted({"domain": dict.fromkeys("abcd", [0, 2])})
    assert value(approximation, "integral(a*b) + integral(a on a = 2)") == pytest.approx(32, rel=1e-4)


def test_an_integral_is_a_function_of_time_and_parameters():
    approximation = lifted(HEAT | {"quantities": {"q": "integral(u)"}}, ["u = a*x*t^2 on boundary"])
    t, a = np.array([0.5, 2, 3]), np.array([[1], [3]])
    expected = np.where(t <= 2, a * t**2 / 2, np.nan)
    np.testing.assert_allclose(value(approximation, "integral(u)", t=t, a=a), expected)
    assert value(approximation, "diff(integral(u), t)", t=1.5, a=2) == pytest.approx(3)
    assert value(approximation, "integral(u on t = 1)", a=2) == pytest.approx(1)
    assert value(approximation, "u - integral(u on x = 0.5)", x=1, t=1, a=2) == pytest.approx(1)
    assert quantities(approximation) == pytest.approx({"q": 4})
    with pytest.raises(InputError, match="No value is given for t"):
        value(approximation, "integral(u)", a=2)


def test_rules_are_laid_on_the_boxes_given():
    approximation, cut = lifted({"domain": PLATE["domain"]}), 1e-3
    boxes = np.array([[0, 0], [cut, 0], [20 * cut, 0]]), np.array([[cut, 1], [20 * cut, 1], [2, 1]])
    peak = "integral(exp(-x/0.001))/0.001"
    assert abs(value(approximation, peak, boxes) - 1) < 1e-6 < abs(value(approximation, peak) - 1)
    assert value(approximation, "integral(1 on x = 0.001)", boxes) == pytest.approx(1)


def test_a_field_that_leaves_its_table_is_noticed():
    spec = {"domain": {"x": [0, 1]}, "tables": {"k(u)": {"u": [0, 1], "k": [1, 2]}}}
    assert not range_notices(lifted(spec, ["u = x on boundary"], ["u_xx = k"]))
    [notice] = range_notices(hot := lifted(spec, ["u = 2*x on boundary"], ["u_xx = k"]))
    assert notice.startswith("k is known for u from 0 to 1, but the solution reaches u = 1.99")
    assert value(hot, "k", u=[0.5, 7]).tolist() == [1.5, 2]


def test_the_jacobian_is_autograds_on_any_number_of_ranks():
    problem = PDE(
        {"x": [0, 1], "t": [0, 1]},
        ["u_t = integral(c*s*u^2)*u_xx + integral(1) + s_t*a"],
        ["u_x = integral(u_n on boundary) on x = 0", "integral(x*u) = t"],
        ["u", "s(t)"],
        unknowns={"c": {"guess": 1, "min": 0, "max": 3}, "a(x)": 1},
    ).problem
    formulation, network = Formulation(problem, FormulationSettings()), MLP(2, 3, 3, 2, "tanh")
    x = torch.from_numpy(np.random.default_rng(0).normal(size=network.size + 1))
    points = [group.probes(150) for group in formulation.groups]

    def objective(team):
        return Objective(Batch(formulation, points, x, team), network, x.new_ones(len(formulation.terms)))

    whole = objective(Team())
    residuals, jacobian = map(torch.cat, zip(*whole.linearise(x), strict=True))
    cotangent = torch.from_numpy(np.random.default_rng(1).normal(size=len(residuals)))
    torch.testing.assert_close(residuals, whole.residuals(x))
    torch.testing.assert_close(cotangent @ jacobian, whole.pull_back(x, cotangent))
    shares = [block for rank in range(3) for block in objective(Team(rank, 3)).linearise(x)]
    torch.testing.assert_close(sum(r @ j for r, j in shares), residuals @ jacobian)
