"""The key `tables`."""

import re

import numpy as np
import pytest

from hspinn_lightning import PDE, InputError
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings

X = np.linspace(0, 1, 41)
SQUARE = {"x": [0, 1], "y": [0, 1]}


def make(columns, equation="u_xx = k", conditions=(), domain=None, interpolation="smooth", **more):
    name = f"k({', '.join(list(columns)[:-1])})"
    tables = {name: {"file": columns, "interpolation": interpolation}}
    return PDE(domain or {"x": [0, 1]}, [equation], conditions, tables=tables, **more).problem


def values(problem, text, **at):
    return Function(problem.expression(text, ""))(at)


def wave(x, y):
    return np.sin(3 * x) * np.cos(2 * y)


def test_a_table_is_taken_at_its_arguments_or_elsewhere():
    problem, at = make({"x": X[::-1], "k": np.exp(X[::-1])}), np.linspace(0, 0.5, 17)
    np.testing.assert_allclose(values(problem, "k", x=at), np.exp(at), rtol=1e-10)
    np.testing.assert_allclose(values(problem, "k_xx", x=at), np.exp(at), rtol=1e-5)
    np.testing.assert_allclose(values(problem, "diff(k(2*x), x)", x=at), 2 * np.exp(2 * at), rtol=1e-7)
    assert float(problem.expression("k(1) - k(7)", "")) == 0


@pytest.mark.parametrize(("kind", "expected"), [("smooth", 0.64), ("linear", 0.8), ("nearest", 1)])
def test_interpolations(kind, expected):
    assert values(make({"x": [0, 1, 2], "k": [0, 1, 4]}, interpolation=kind), "k", x=0.8) == pytest.approx(
        expected
    )


def test_a_grid_may_come_in_any_order_with_repeats_and_gaps():
    x, y = (each.ravel() for each in np.meshgrid(X, X**2))
    rows = np.append(np.random.default_rng(0).permutation(len(x)), 5)
    columns = {"y": [*y[rows], 9], "x": [*x[rows], 9], "k": [*wave(x, y)[rows], np.nan]}
    assert values(make(columns, domain=SQUARE), "k", x=0.31, y=0.77) == pytest.approx(
        wave(0.31, 0.77), rel=1e-8
    )


@pytest.mark.parametrize(("kind", "error"), [("smooth", 1e-3), ("linear", 0.05), ("nearest", 0.2)])
def test_scattered_samples(kind, error):
    x, y = np.random.default_rng(0).random((2, 300))
    problem = make({"x": x, "y": y, "k": wave(x, y)}, domain=SQUARE, interpolation=kind)
    a, b = np.random.default_rng(1).uniform(0.1, 0.9, (2, 500))
    assert np.abs(values(problem, "k", x=a, y=b) - wave(a, b)).max() < error


def test_the_degree_rises_with_the_derivatives_that_are_taken():
    x = np.linspace(0, 1, 9)
    columns = {"x": x, "k": x**4}
    assert make(columns).tables["k"].spline.degrees == [3]
    assert values(make(columns, "u_xx = k_xxxx"), "k_xxxx", x=0.3) == pytest.approx(24)
    plate = make(columns, "laplace(laplace(u)) = 0", ["u = k on boundary"], SQUARE)
    assert plate.tables["k"].spline.degrees == [5]


def test_data_with_kinks_are_not_built_in():
    columns = {"x": [0, 0.5, 1], "k": [0, 1, 0]}
    for kind, exact in ("smooth", {"dirichlet_1"}), ("linear", set()):
        problem = make(columns, "laplace(u) = 0", ["u = k on boundary"], SQUARE, kind)
        formulation = Formulation(problem, FormulationSettings())
        assert formulation.exact == exact
        assert any("kinks" in notice for notice in formulation.notices) == (kind == "linear")


def test_the_steps_of_a_small_table_are_interfaces():
    problem = make({"x": [0, 0.4, 1], "k": [1, 1, 5]}, "div(k*grad(u)) = 0", interpolation="nearest")
    [group] = [each for each in Formulation(problem, FormulationSettings()).groups if each.interface]
    np.testing.assert_allclose(group.probes(8)["x"], 0.7)


def test_a_table_need_reach_only_where_it_counts():
    half = {"x": X / 2, "k": X}
    assert make(half, "u_xx = where(x < 0.5, k, 1)", ["u = k on x = 0"]).tables["k"].rows == 41


TRIANGLE = np.array([point for point in np.random.default_rng(0).random((400, 2)) if point.sum() < 1.3]).T


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ({"columns": {"x": 0.9999 * X, "k": X}}, "reaches from x = 0 to 0.9999, but is needed from 0 to 1"),
        ({"columns": {"x": X, "k": X}, "equation": "u_xx = k(x + 1)"}, "is needed from 1 to 2"),
        (
            {"columns": {"x": TRIANGLE[0], "y": TRIANGLE[1], "k": TRIANGLE[0]}, "domain": SQUARE},
            "no points near",
        ),
        ({"columns": {"x": X, "y": X, "k": X}, "domain": SQUARE}, "lie along lines"),
        ({"columns": {"x": [0, 0.5, 0.5, 1], "k": [1, 2, 3, 4]}}, "two values at x = 0.5: 2 and 3"),
        ({"columns": {"x": [0, 1], "k": [np.nan, np.nan]}}, "column k is empty"),
        ({"columns": {"x": [0, 1], "k": [1]}}, "of one length"),
        ({"columns": {"z": X, "k": X}}, "'z' is no coordinate, parameter or field"),
        ({"columns": {"x": X, "k": X}, "equation": "u_xx = k(x, 1)"}, "Write k(x), or k alone"),
        ({"columns": {"x": X, "k": X}, "interpolation": "cubic"}, "Use smooth, linear, nearest"),
        ({"columns": {"x": X, "k": X}, "interpolation": "linear", "equation": "u = k_xx"}, "more often than"),
    ],
)
def test_refusals(arguments, advice):
    with pytest.raises(InputError, match=re.escape(advice)):
        make(**arguments)
