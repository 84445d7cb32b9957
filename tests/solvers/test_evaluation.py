"""The patches as functions: against NumPy's Legendre series, and through a loaded solution."""

import numpy as np
import pytest
import torch
from numpy.polynomial import Legendre

import hspinn_lightning as hs
from hspinn_lightning.algebra.plain import to_plain
from hspinn_lightning.ansatz.jets import Basis
from hspinn_lightning.ansatz.legendre import basis_functions, exponents
from hspinn_lightning.ansatz.patchwork import Patchwork

UNIT = [0, 1]


def unit(degree, x, order):
    return np.sqrt(2 * degree + 1) * Legendre.basis(degree).deriv(order)(x)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_basis_functions_is_products_of_legendre_polynomials(dimension):
    random = np.random.default_rng(dimension)
    x, orders = (
        random.uniform(-1, 1, (9, dimension)),
        [tuple(random.integers(3, size=dimension)) for _ in "abc"],
    )
    expected = [
        [np.prod(list(map(unit, degrees, x.T, each)), axis=0) for degrees in exponents(dimension, 7)]
        for each in orders
    ]
    found = basis_functions(torch.from_numpy(x), 7, orders).permute(1, 2, 0)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-11)


def strips(count, window, random):
    """Cell k reaches from x = 2^-(k + 1) to 2^-k, so the tree is as deep as it has cells."""
    high = 0.5 ** np.arange(count)
    low, leaves = np.append(high[1:], 0), list(range(count))
    forks = [[2 * count - 3 - k, k] for k in reversed(range(count - 1))]
    return Patchwork(
        box={"x": (0, 1), "y": (0, 1)},
        periodic=(),
        levels=to_plain([]),
        degree=4,
        with_network=False,
        depth=count - 1,
        axis=torch.zeros(2 * count - 1, dtype=torch.long),
        at=torch.tensor([*low, *low[-2::-1]]),
        children=torch.tensor([[k, k] for k in leaves] + forks),
        cell=torch.tensor(leaves + [-1] * len(forks)),
        roots=torch.tensor([2 * count - 2]),
        times=torch.tensor(window, dtype=torch.float64),
        jumps=torch.zeros(1, dtype=torch.float64),
        middle=torch.tensor(np.column_stack([(low + high) / 2, np.full(count, 0.5)])),
        half=torch.tensor(np.column_stack([(high - low) / 2, np.full(count, 0.5)])),
        degrees=torch.zeros(0),
        masked=torch.tensor(random.random((count, 2)) < 0.5),
        weights=torch.tensor(random.normal(size=(count, 2, 4, 15))),
    )


@pytest.mark.parametrize("count", [0, 1, 30, 5000])
def test_any_number_of_points_in_a_deep_tree_gets_the_plain_sum(count):
    random = np.random.default_rng(count)
    patchwork = Patchwork.joined([strips(21, (0, 1), random), strips(21, (1, 4), random)])
    x, y, t = 2 ** random.uniform(-21, 0, count), random.random(count), random.uniform(0, 4, count)
    cells = (-np.log2(x)).astype(int) + 21 * (t > 1)
    columns = {"x": torch.tensor(x), "y": torch.tensor(y), "t": torch.tensor(t)}
    assert patchwork.locate(columns).tolist() == cells.tolist()

    middle, half = patchwork.middle.numpy()[cells], patchwork.half.numpy()[cells]
    frames = {
        "x": ((x - middle[:, 0]) / half[:, 0], half[:, 0]),
        "y": (2 * y - 1, 0.5),
        "t": (np.where(t > 1, (t - 2.5) / 1.5, 2 * t - 1), np.where(t > 1, 1.5, 0.5)),
    }

    def derivative(index):
        def factor(name, degree):
            return unit(degree, frames[name][0], index.count(name)) / frames[name][1] ** index.count(name)

        in_space = [factor("x", a) * factor("y", b) for a, b in exponents(2, 4)]
        in_time = [factor("t", n) for n in range(4)]
        return np.einsum("pftu,tp,up->pf", patchwork.weights.numpy()[cells], in_time, in_space)

    basis = Basis([{("t", "t"): 1.0, ("y", "y"): -2.0}, {("x", "y"): 1.0}])
    found, masked = patchwork.jet(columns, basis)
    expected = [sum(k * derivative(index) for index, k in channel.items()) for channel in basis.channels]
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
    assert torch.equal(masked, patchwork.masked[cells])


@pytest.mark.parametrize(
    ("second", "equation", "conditions", "exact"),
    [
        ("y", "laplace(u) = 0", ["u = e on x = 0", "u_n = diff(e, n) on rest"], "exp(x)*sin(y)"),
        ("t", "u_t = u_xx", ["u = e on x = 0 and t = 0", "u_x = diff(e, x) on x = 1"], "exp(-t)*sin(x + 1)"),
    ],
    ids=["steady", "windows"],
)
def test_a_loaded_solution_has_derivatives_by_formula_and_by_autograd(
    solve, second, equation, conditions, exact
):
    run = solve(hs.PDE({"x": UNIT, second: UNIT}, [equation], conditions, define={"e": exact}))
    solution = hs.load(run.folder)
    x, other = torch.rand(2, 300, dtype=torch.float64, generator=torch.manual_seed(0)).requires_grad_()
    inputs = {"x": x, second: other}
    u = solution(**inputs)["u"]
    assert torch.equal(u, run.solution(**inputs)["u"])
    [u_x] = torch.autograd.grad(u.sum(), x, create_graph=True)
    by_autograd = u, u_x, *torch.autograd.grad(u_x.sum(), [x, other])
    for text, values in zip(
        ["{}", "diff({}, x)", "diff({}, x, x)", f"diff({{}}, x, {second})"], by_autograd, strict=True
    ):
        by_formula, truth = (solution.evaluate(text.format(name), **inputs) for name in "ue")
        torch.testing.assert_close(values, by_formula, rtol=0, atol=1e-10)
        torch.testing.assert_close(values, truth, rtol=0, atol=1e-5)
    assert np.isnan(solution(**{"x": [2, 3], second: 0.5})["u"]).all()
