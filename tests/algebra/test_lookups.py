"""Splines on tensors against SciPy's, and as nodes of a program."""

import json

import numpy as np
import pytest
import torch
from scipy.interpolate import NdBSpline

from hspinn_lightning.algebra.lookups import Lookup, Tabulated
from hspinn_lightning.algebra.plain import from_plain, to_plain
from hspinn_lightning.algebra.program import Function, Program
from hspinn_lightning.algebra.splines import Spline
from hspinn_lightning.algebra.symbols import symbol

x, y = symbol("x"), symbol("y")


def random_spline(*degrees):
    random = np.random.default_rng(0)
    knots = [np.concatenate([[0] * (k + 1), np.sort(random.random(4)), [1] * (k + 1)]) for k in degrees]
    return Spline("k", knots, random.normal(size=[k + 5 for k in degrees]))


@pytest.mark.parametrize(
    ("degrees", "orders"),
    [((0,), (0,)), ((1,), (1,)), ((3,), (3,)), ((5, 3), (0, 0)), ((5, 3), (2, 1)), ((3, 1, 5), (1, 0, 4))],
)
def test_values_and_derivatives_are_scipys(degrees, orders):
    spline, points = random_spline(*degrees), np.random.default_rng(1).random((200, len(degrees)))
    points[:2] = [[0], [1]]
    expected = NdBSpline(tuple(spline.knots), spline.coefficients, degrees)(points, nu=orders)
    np.testing.assert_allclose(spline(orders, *torch.tensor(points).T), expected, rtol=1e-9, atol=1e-9)


def test_beyond_its_ends_a_table_is_constant():
    spline, at = random_spline(3), torch.tensor([-1.0, 0, 1, 2])
    values = spline([0], at)
    assert values.dtype == torch.float32
    assert (values[0], values[3]) == (values[1], values[2])
    assert (spline([1], at) != 0).tolist() == [False, True, True, False]


def test_a_table_runs_on_the_device_of_its_arguments():
    at = torch.zeros(5, device="meta")
    assert random_spline(3, 3)([1, 0], at, at).device == at.device


def test_a_program_differentiates_it_as_autograd_does():
    expression, program = x * Lookup(Tabulated(random_spline(5, 3)), x * y, y**2), Program()
    at = {name: torch.linspace(0.1, 0.9, 9, dtype=torch.float64).requires_grad_() for name in "xy"}
    value, mixed = program.compile([expression, program.diff(expression, x, y)])(at)
    [slope] = torch.autograd.grad(value.sum(), at["x"], create_graph=True)
    torch.testing.assert_close(mixed, torch.autograd.grad(slope.sum(), at["y"])[0])


def test_it_survives_plain_data():
    expression = Lookup(Tabulated(random_spline(3, 3)), x, 0.5).diff(x)
    [again] = from_plain(json.loads(json.dumps(to_plain([expression]))))
    assert again == expression
    assert Function(again)({"x": 0.3}) == pytest.approx(float(expression.subs(x, 0.3)))
