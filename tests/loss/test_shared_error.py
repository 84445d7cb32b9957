"""What the product alters in a problem, against the true error that it causes.

A formula for the solution takes the place of a run.
"""

import math
from functools import reduce

import numpy as np
import pytest
import sympy
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline

import hspinn_lightning as hs
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import partials, symbol
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings
from hspinn_lightning.loss.shared_error import shared_errors
from hspinn_lightning.problem.volumes import geometry_notices

SQUARE = {"x": [-1, 1], "y": [-1, 1]}


class Formula:
    """Stands for a solution."""

    def __init__(self, pde, text):
        self.formulation, self.u = (
            Formulation(pde.problem, FormulationSettings()),
            pde.problem.expression(text, ""),
        )

    def arrays(self, expressions, columns):
        known = {
            each.symbol: reduce(sympy.diff, map(symbol, each.by), self.u)
            for each in partials(expressions, "u")
        }
        count = len(columns["x"])
        return [np.broadcast_to(Function(each.xreplace(known))(columns), count) for each in expressions]


def polygon(corners, **more):
    own = list(range(len(corners)))
    points, facets = np.column_stack([corners.real, corners.imag]), np.column_stack([own, np.roll(own, -1)])
    mesh = {"points": points.tolist(), "facets": facets.tolist(), "surface": own}
    return {"mesh": mesh | {"places": {}, "volumes": {}} | more}


def is_fair(found, error, values):
    true = np.sqrt(np.mean(error**2) / np.mean(values**2))
    return 1 / 3 < found["rel_l2"] / true < 10 and 1 / 3 < found["max_abs"] / abs(error).max() < 10


@pytest.mark.parametrize(("n", "uneven"), [(16, 0), (64, 0), (32, 0.5)])
def test_a_source_in_a_faceted_wire(n, uneven):
    angles = np.arange(n) * math.tau / n
    corners = 0.4 * np.exp(1j * (angles + uneven * np.sin(angles)))
    edges = np.roll(corners, -1) - corners
    squared = (corners.conj() * edges).imag.sum() / math.tau  # the radius of a disk of the same area
    pde = hs.PDE(SQUARE, ["-laplace(u) = where(in wire, 1, 0)"], shapes={"wire": polygon(corners)})
    inside = f"({squared} - x^2 - y^2)/4 - {squared * math.log(squared) / 4}"
    altered = Formula(pde, f"where(in wire, {inside}, -{squared}*log(x^2 + y^2)/4)")
    # The polygon's Newtonian potential, by the divergence theorem.
    z, (s, w) = (
        np.random.default_rng(0).uniform(-1, 1, (4000, 2)) @ [1, 1j],
        np.polynomial.legendre.leggauss(16),
    )
    spokes = corners[:, None] + edges[:, None] * (s + 1) / 2 - z[:, None, None]
    true = (
        -((spokes.conj() * edges[:, None]).imag * (np.log(abs(spokes)) - 0.5) @ w).sum(axis=1) / 8 / math.pi
    )
    [values] = altered.arrays([pde.problem.expression("u", "")], {"x": z.real, "y": z.imag})
    [found] = shared_errors(altered)
    assert "'wire'" in found.cause and is_fair(found.errors["u"], values - true, true)
    centroid = ((corners.conj() * edges).imag @ (2 * corners + edges)) / (3 * math.tau * squared)
    assert abs(centroid) / 0.4 < 2 * found.integrals < 5 * abs(centroid) / 0.4 + 1e-3
    [notice] = geometry_notices(pde.problem.scope, pde.problem.region)
    assert "facets around 'wire' give way to a smooth surface" in notice


def test_curved_elements_that_are_taken_as_flat():
    n, bulge = 24, 1 - math.cos(math.pi / 24)
    shapes = {"part": polygon(np.exp(1j * np.arange(n) * math.tau / n), bulge=bulge)}
    pde = hs.PDE(SQUARE, ["-laplace(u) = 4"], ["u = 0 on boundary"], shapes=shapes, region="part")
    flat, quadrature = shared_errors(Formula(pde, "1 - x^2 - y^2"))
    lost = 1 - n * math.sin(math.tau / n) / math.tau  # of the area, and so of the square of the radius
    assert flat.errors["u"]["rel_l2"] == pytest.approx(lost * math.sqrt(3), rel=0.2)
    assert flat.integrals == pytest.approx(lost, rel=0.2)
    assert quadrature.integrals > 0 and not quadrature.errors["u"]["max_abs"]
    assert "up to 0.0086" in next(geometry_notices(pde.problem.scope, pde.problem.region))


@pytest.mark.parametrize("rows", [4, 7])
def test_a_conductivity_from_few_rows(rows):
    at, x = np.linspace(0, 1, rows), np.linspace(0, 1, 1001)
    table = {"x": at.tolist(), "k": np.exp(2 * at).tolist()}
    pde = hs.PDE({"x": [0, 1]}, ["div(k*grad(u)) = 0"], tables={"k(x)": table})
    true = (1 - np.exp(-2 * x)) / (1 - math.exp(-2))
    altered = cumulative_simpson(1 / CubicSpline(at, table["k"])(x), x=x, initial=0)
    [found] = shared_errors(Formula(pde, "(1 - exp(-2*x))/(1 - exp(-2))"))
    assert "table k" in found.cause and is_fair(found.errors["u"], altered / altered[-1] - true, true)


def test_the_error_of_boundary_data_does_not_shrink_with_their_level():
    at, x = np.linspace(-1, 1, 7), np.linspace(-1, 1, 1001)
    table = {"x": at.tolist(), "g": (300 + np.sin(2 * at)).tolist()}
    pde = hs.PDE(SQUARE, ["laplace(u) = 0"], ["u = g on y = -1"], tables={"g(x)": table})
    [found] = shared_errors(Formula(pde, "300 + sin(2*x)*exp(-2*y - 2)"))
    true = abs(CubicSpline(at, table["g"])(x) - 300 - np.sin(2 * x)).max()
    assert true / 2 < found.errors["u"]["max_abs"] < 2 * true


@pytest.mark.parametrize(
    "more",
    [
        {"define": {"k": "where(in part, 2, 1)"}, "shapes": {"part": "disk([0, 0], 0.5)"}},
        {"define": {"k": "where(in part, 2, 1)"}, "shapes": {"part": polygon(0.5 * 1j ** np.arange(4))}},
        {"tables": {"k(x)": {"file": {"x": [-1, 0, 0.5, 1], "k": [1, 3, 2, 5]}, "interpolation": "linear"}}},
        {"tables": {"k(x)": {"x": [-1, -0.5, 0, 0.5, 1], "k": [2, 1.25, 1, 1.25, 2]}}},
    ],
)
def test_what_is_followed_exactly_counts_for_nothing(more):
    assert not shared_errors(Formula(hs.PDE(SQUARE, ["laplace(u) = k"], **more), "x"))
