"""Rates of convergence, and of the iteration on the faces, on uniform meshes."""

import numpy as np
import pytest
import torch

import hspinn_lightning as hs
from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.cost import Cost
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.jacobian import Jacobian
from hspinn_lightning.elements.operator import Operator
from hspinn_lightning.elements.space import Space
from hspinn_lightning.elements.tree import box_cell
from hspinn_lightning.linalg.dissection import Dissection
from hspinn_lightning.linalg.factor import Elimination
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.optim.team import Stopped, Team
from hspinn_lightning.solvers.newton import Newton
from hspinn_lightning.solvers.refinement import Refinement
from hspinn_lightning.solvers.replay import Planned, Replay
from hspinn_lightning.solvers.solver import Aim

UNIT = [0, 1]
SQUARE = {"x": UNIT, "y": UNIT}
MIXED = ["u = e on x = 0", "u_n = diff(e, n) on rest"]
HARMONIC = {"define": {"e": "exp(3*x)*sin(3*y + 1)"}, "exact": {"u": "e"}}
STRESS = {"sxx": "3*u_x + v_y", "syy": "u_x + 3*v_y", "sxy": "u_y + v_x"}


def laplace(**shapes):
    return hs.PDE(SQUARE, ["laplace(u) = 0"], MIXED, **HARMONIC, **shapes)


def elastic():
    """The gradient of a harmonic function is a displacement in equilibrium."""
    exact = {"u": "exp(2*x)*sin(2*y)", "v": "exp(2*x)*cos(2*y)"}
    conditions = [f"{field} = {value} on x = 0 and y = 0 and y = 1" for field, value in exact.items()]
    conditions += ["sxx = 4*exp(2)*sin(2*y) on x = 1", "sxy = 4*exp(2)*cos(2*y) on x = 1"]
    return hs.PDE(
        SQUARE, ["sxx_x + sxy_y = 0", "sxy_x + syy_y = 0"], conditions, ["u", "v"], define=STRESS, exact=exact
    )


def plate():
    given = {"define": {"e": "x*exp(2*x)*sin(2*y + 1)"}, "exact": {"u": "e"}}
    return hs.PDE(
        SQUARE, ["laplace(laplace(u)) = 0"], ["u = e on boundary", "u_n = diff(e, n) on boundary"], **given
    )


def solid():
    given = {"define": {"e": "exp(5*x/2)*sin(3*y/2 + 1)*cos(2*z)"}, "exact": {"u": "e"}}
    return hs.PDE(SQUARE | {"z": UNIT}, ["laplace(u) = 0"], MIXED, **given)


def uniform(pde, count, degree, stages=1):
    formulation = hs.HSPINN().build(pde.problem)
    form, start = Form(formulation), Approximation.untrained(formulation)
    tree = box_cell(form.box).grown(
        lambda c: c.split(c.widths.argmax()) if c.widths.max(initial=0) > 1.01 / count else c
    )
    return Space(form, start, False, Team(), degree, stages, tree)


def blank(space):
    return Iterate(space.zeros(1), space.like[:0])


def error(solution):
    problem = solution.formulation.problem
    points = dict(
        zip(problem.inputs, np.random.default_rng(0).random((len(problem.inputs), 2000)), strict=True)
    )
    gaps = [
        hs.Solution(solution).evaluate(f"{f} - ({text})", **points)
        for f, text in problem.spec["exact"].items()
    ]
    return np.sqrt(np.nanmean(np.square(gaps)))


def solved(space):
    newton = Newton(Operator(space), blank(space), space.expected)
    assert newton.step(1e-13, 1e-10) == "solved"
    return space.solution(space.patchwork(newton.iterate.coefficients), space.like[:0])


@pytest.mark.parametrize(
    ("pde", "degree", "counts", "least"),
    [
        (laplace, 4, (2, 4, 8), 4),
        (laplace, 6, (2, 4, 8), 6),
        (elastic, 6, (4, 8), 6),
        (plate, 8, (4, 8), 4.5),  # its residual falls with the degree less three
        (lambda: laplace(shapes={"d": "disk([0.4, 0.55], 0.21)"}, region="box - d"), 6, (2, 4, 8), 6),
        (solid, 5, (2, 4), 5),
    ],
    ids=["degree 4", "degree 6", "a system", "fourth order", "cut cells", "three coordinates"],
)
def test_halving_the_cells_gains_the_order_of_the_degree(pde, degree, counts, least):
    rates = -np.diff(np.log2([error(solved(uniform(pde(), count, degree))) for count in counts]))
    assert least < rates.min() and rates.max() < degree + 3


def test_the_error_falls_exponentially_with_the_degree():
    errors = [error(solved(uniform(laplace(), 2, degree))) for degree in (4, 7, 10, 13)]
    assert np.diff(np.log10(errors)).max() < -2


@pytest.mark.parametrize("stages", [2, 3])
def test_radaus_method_has_the_order_of_twice_its_stages_less_one(stages):
    space, errors = uniform(hs.PDE({"t": UNIT}, ["u_t = u*cos(4*t)"], ["u = 1 on t = 0"]), 1, 0, stages), []
    for count in 4, 8, 16:
        plan = [Planned(space.tree, (k / count, (k + 1) / count), 0.0) for k in range(count)]
        march = Replay(space, space.start, plan)
        while not march.end:
            march.step()
        errors.append(abs(hs.Solution(march.solution)(t=1)["u"] - np.exp(np.sin(4) / 4)))
    assert -np.diff(np.log2(errors)) == pytest.approx(2 * stages - 1, abs=0.5)


def factor_and_rows(space, degree):
    """With the moments up to `degree` eliminated, and no room to eliminate more."""
    operator, cost = Operator(space), Cost(space, 0)
    cost.elimination = Elimination(Dissection(space.pattern, degree))
    jacobian = Jacobian(operator, blank(space), space.expected, cost)
    jacobian.factors[0]._entries = 0
    return jacobian.factors[0], operator.rows(operator.at_points(blank(space)), jacobian.sizes)


@pytest.mark.parametrize(
    ("pde", "degree", "counts"), [(laplace, 8, (4, 16)), (elastic, 7, (4, 8)), (solid, 5, (2, 4))]
)
def test_the_iteration_gives_the_whole_factors_step_in_a_count_that_does_not_grow(pde, degree, counts):
    iterations = []
    for space in (uniform(pde(), count, degree) for count in counts):
        (low, rows), (whole, _) = factor_and_rows(space, 1), factor_and_rows(space, degree)
        change, expected = low.solve(rows, tolerance=1e-6)[0], whole.solve(rows)[0]
        assert (change - expected).norm() < 1e-5 * expected.norm()
        iterations.append(low.iterations)
    assert 5 < iterations[1] < 1.3 * iterations[0] + 3


def test_conserving_rows_hold_exactly_on_a_mesh_that_is_far_too_coarse():
    space = uniform(
        hs.PDE(SQUARE, ["laplace(u) = 0"], ["u = 0 on x = 0", "u_n = sin(40*y) + x^9 on rest"]), 4, 5
    )
    newton = Newton(operator := Operator(space), blank(space), space.expected)
    newton.step(1e-14, 1e-12)
    rows = operator.rows(operator.at_points(newton.iterate), newton.jacobian.sizes)
    assert rows.norm() > 0.01 and rows[operator.is_conserving].norm() / space.blocks[0].conservation < 1e-12


def test_a_signal_ends_a_step_and_leaves_the_last_solution():
    solver = Refinement(uniform(laplace(), 2, 4), Aim())
    solver.step()
    before, alarm = solver.solution.network.patchwork.weights, solver.space.team.alarm
    alarm.signal = 2
    with alarm.heeded(), pytest.raises(Stopped):
        solver.step()
    assert torch.equal(solver.solution.network.patchwork.weights, before)
    solver.step()
    assert len(solver.state.changes) == 2
