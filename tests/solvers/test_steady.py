"""Problems that are solved at once: invariants, balances, and every kind with a known solution."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import trimesh
from numpy.polynomial.legendre import leggauss

import hspinn_lightning as hs
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.space import Space
from hspinn_lightning.elements.tree import Cell
from hspinn_lightning.files.configs import read_config
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings

UNIT = [0, 1]
SQUARE = {"x": UNIT, "y": UNIT}
ONCE = {"patches": {"steps": 1}}
STRESS = {"sxx": "3*u_x + v_y", "syy": "u_x + 3*v_y", "sxy": "u_y + v_x"}
KINDS = {
    name: data
    for name, data in read_config(Path(__file__).parents[1] / "stages" / "kinds.yaml").items()
    if len(data["domain"]) <= 3 and "parameters" not in data
}


@pytest.fixture
def cells(monkeypatch):
    """Sets the first cells of the next runs: so many along each edge of a unit box, of one degree."""
    first = Space.first.__func__

    def cells(count, degree):
        def uniform(cls, *arguments):
            space = first(cls, *arguments)
            box = Cell(space.tree.low, space.tree.high)
            tree = box.grown(lambda c: c.split(c.widths.argmax()) if c.widths.max() > 1.01 / count else c)
            return replace(space, degree=degree, tree=tree)

        monkeypatch.setattr(Space, "first", classmethod(uniform))

    return cells


def harmonic(**shapes):
    conditions = ["u = e on x = 0", "u_n = diff(e, n) on rest"]
    define = {"e": "exp(3*x)*sin(3*y + 1)"}
    return hs.PDE(SQUARE, ["laplace(u) = 0"], conditions, define=define, exact={"u": "e"}, **shapes)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_solved_by_default(solve, kind):
    data = {key: value for key, value in KINDS[kind].items() if key not in ("target", "steps", "network")}
    target = KINDS[kind]["target"]
    run = solve(hs.PDE(**{"exact": {"u": "e"}} | data), tolerance=target / 10)
    assert run.summary["steps"]["patches"] == run.trainer.global_step > 0
    assert run.error < target
    assert run.summary["condition_errors"].get("dirichlet", 0) < 1e-13


def test_cells_are_graded_toward_a_reentrant_corner(solve):
    pde = hs.PDE(
        {"x": [-1, 1], "y": [-1, 1]},
        ["laplace(u) = 0"],
        ["u = e on box", "u_n = 0 on notch"],
        shapes={"notch": "rectangle([-1, -1], [0, 0])"},
        region="box - notch",
        define={"e": "(x^2 + y^2)^(1/3)*cos(2/3*(atan2(y - x, x + y) + 3*pi/4))"},
        exact={"u": "e"},
    )
    run = solve(pde, patches={"steps": 4})
    patchwork = run.model.run.best.network.patchwork
    assert run.error < 1e-4
    assert patchwork.middle[patchwork.half.prod(1).argmin()].norm() < 0.02
    assert len(patchwork.half) < 200


@pytest.mark.parametrize("is_faceted", [False, True])
def test_a_reentrant_edge_of_a_solid_is_an_edge_of_all_its_cells(tmp_path, is_faceted):
    notch = "cuboid([0.3, -1, 0.2], [2, 2, 2])"
    if is_faceted:
        trimesh.creation.box(bounds=[[0.3, 0, 0.2], [1, 1, 1]]).export(tmp_path / "notch.stl")
        notch = {"file": str(tmp_path / "notch.stl")}
    pde = hs.PDE(
        dict.fromkeys("xyz", [0, 1]),
        ["laplace(u) = 1"],
        ["u = 0 on z = 0", "u_n = 0 on rest"],
        shapes={"notch": notch},
        region="box - notch",
    )
    leaves = Form(Formulation(pde.problem, FormulationSettings())).first_tree.leaves()
    low, high = (np.array([leaf[end] for leaf in leaves])[:, ::2] - [0.3, 0.2] for end in (0, 1))
    at_edge = ((low < 1e-6) & (high > -1e-6)).all(axis=1)
    assert at_edge.sum() >= 3 and (np.minimum(abs(low), abs(high))[at_edge] < 1e-6).all()


def test_a_constant_is_held_to_rounding(solve):
    hole = {"shapes": {"d": "disk([0.4, 0.55], 0.21)"}, "region": "box - d"}
    pde = hs.PDE(
        SQUARE,
        ["div((1 + x*y)*grad(u)) = 0"],
        ["u_n = 300 - u on d", "u_n = 0 on box"],
        exact={"u": "300"},
        **hole,
    )
    assert solve(pde, **ONCE).error < 1e-12


def test_a_rigid_rotation_is_held_to_rounding(solve):
    conditions = [
        "u = -y on x = 0",
        "v = x + 2 on x = 0",
        "sxx*n_x + sxy*n_y = 0 on rest",
        "sxy*n_x + syy*n_y = 0 on rest",
    ]
    pde = hs.PDE(
        SQUARE,
        ["sxx_x + sxy_y = 0", "sxy_x + syy_y = 0"],
        conditions,
        ["u", "v"],
        define=STRESS,
        shapes={"d": "disk([0.4, 0.55], 0.21)"},
        region="box - d",
        exact={"u": "-y", "v": "x + 2"},
    )
    assert solve(pde, **ONCE).error < 1e-11


@pytest.mark.parametrize("gap", [1e-3, 1e-9])
def test_a_sliver_of_a_cell_costs_no_digits(solve, cells, gap):
    """The disk all but covers the cell whose far corner is (0.75, 0.75), and all but touches x = 0.25."""
    cells(4, 10)

    def error(centre, radius):
        hole = {"d": f"disk([{centre}, {centre}], {radius})"}
        return solve(harmonic(shapes=hole, region="box - d"), **ONCE).error

    centre = (0.75 * 2**0.5 + 0.25) / (1 + 2**0.5)
    assert error(centre, centre - 0.25 - gap) < 10 * error(0.52, 0.2) < 1e-7


def outflow(solution, fluxes, low, high):
    """Through the edges of a box, from just inside: the net flux, and the total of its magnitude."""
    nodes, weights = leggauss(24)
    parts = []
    for axis, flux in enumerate(fluxes):
        along = low[1 - axis] + (nodes + 1) / 2 * (high - low)[1 - axis]
        for sign, at in (-1, low[axis] + 1e-13), (1, high[axis] - 1e-13):
            values = solution.evaluate(flux, **{"xy"[axis]: at, "yx"[axis]: along})
            parts.append(sign * values * weights * (high - low)[1 - axis] / 2)
    return np.sum(parts), np.abs(parts).sum()


@pytest.mark.parametrize(
    ("pde", "laws"),
    [
        (
            hs.PDE(SQUARE, ["div(exp(3*x*y)*grad(u)) = 0"], ["u + u_n = 0 on x = 0", "u_n = y^3 on rest"]),
            [("exp(3*x*y)*u_x", "exp(3*x*y)*u_y")],
        ),
        (
            hs.PDE(
                SQUARE,
                ["sxx_x + sxy_y = 0", "sxy_x + syy_y = 0"],
                [
                    "u = 0 on x = 0",
                    "v = 0 on x = 0",
                    "sxx*n_x + sxy*n_y = 0 on rest",
                    "sxy*n_x + syy*n_y = -x^2 on rest",
                ],
                ["u", "v"],
                define=STRESS,
            ),
            [("sxx", "sxy"), ("sxy", "syy"), ("x*sxy - y*sxx", "x*syy - y*sxy")],
        ),
    ],
    ids=["heat", "force and torque"],
)
def test_every_cell_balances_far_better_than_its_points_do(solve, cells, pde, laws):
    cells(2, 4)
    run = solve(pde, **ONCE)
    residual = max(run.summary["residuals"].values())
    assert residual > 1e-3
    boxes = [(np.array(low), np.add(low, 0.5)) for low in [(0, 0), (0, 0.5), (0.5, 0), (0.5, 0.5)]]
    for fluxes in laws:
        for low, high in [*boxes, (np.zeros(2), np.ones(2))]:
            net, total = outflow(run.solution, fluxes, low, high)
            assert abs(net) / total < residual / 20


def test_dirichlet_conditions_are_exact_though_the_solution_is_coarse(solve, cells):
    cells(4, 4)
    conditions = ["periodic in x", "u = sin(6*pi*x) on y = 0", "u_n = 1 on y = 1", "u = x*y on d"]
    hole = {"shapes": {"d": "disk([0.4, 0.55], 0.21)"}, "region": "box - d"}
    run = solve(hs.PDE(SQUARE, ["laplace(u) = 0"], conditions, **hole), **ONCE)
    assert max(run.summary["residuals"].values()) > 1e-3
    s = np.linspace(0, 1, 97)
    x, y = 0.4 + 0.21 * np.cos(2 * np.pi * s), 0.55 + 0.21 * np.sin(2 * np.pi * s)
    assert run.solution(x=x, y=y)["u"] == pytest.approx(x * y, abs=1e-13)
    assert run.solution(x=s, y=0)["u"] == pytest.approx(np.sin(6 * np.pi * s), abs=1e-13)


@pytest.mark.parametrize(("degree", "least", "most"), [(4, 1e-4, 1e-1), (14, 0, 1e-9)])
def test_a_periodic_seam_jumps_as_little_as_any_other_face(solve, cells, degree, least, most):
    """The far face itself is mapped to the near one, so this looks just inside it."""
    cells(4, degree)
    exact = "exp(-2*pi*y)*sin(2*pi*x + 1)"
    run = solve(
        hs.PDE(SQUARE, ["laplace(u) = 0"], ["periodic in x", f"u = {exact} on y = 0 and y = 1"]), **ONCE
    )
    nodes, weights = leggauss(16)
    y = (nodes + 1) / 8
    seam, face = (
        run.solution(x=a - 1e-14, y=y)["u"] - run.solution(x=b + 1e-14, y=y)["u"]
        for a, b in ((1, 0), (0.5, 0.5))
    )
    assert least < abs(seam).max() < min(most, 3 * abs(face).max())
    assert abs(weights @ seam) < 1e-4 * most  # its mean is conserved


def test_a_weak_field_converges_beside_the_strong_one_that_drives_it(solve):
    """Skin effect, in which b is far weaker than a."""
    pde = hs.PDE(
        {"x": [-1, 1], "y": [-1, 1]},
        ["-laplace(a) = s*(1 + b)", "-laplace(b) = s*(9 - a)"],
        ["a = 0 on boundary", "b = 0 on boundary"],
        ["a", "b"],
        shapes={"bar": "rectangle([-0.2, -0.1], [0.2, 0.1])"},
        define={"s": "where(in bar, 1000, 0)"},
    )
    x = np.linspace(-0.9, 0.9, 50)
    coarse, fine = (solve(pde, patches={"steps": steps}).solution(x=x, y=0.15)["b"] for steps in (2, 3))
    assert np.linalg.norm(coarse - fine) < 0.06 * np.linalg.norm(fine)


def test_materials_cut_only_the_cells_that_they_pass_through(solve):
    shapes = {f"s{k}": f"rectangle([{k + 0.3}, {k + 0.3}], [{k + 0.7}, {k + 0.7}])" for k in range(4)}
    source = " + ".join(f"where(in {name}, 1, 0)" for name in shapes)
    pde = hs.PDE(
        {"x": [0, 4], "y": [0, 4]}, [f"-laplace(u) = {source}"], ["u = 0 on boundary"], shapes=shapes
    )
    run = solve(pde, **ONCE)
    assert run.summary["patches"]["cells"] < 0.7 * 9**2
    outflow = run.solution.evaluate("integral(-u_n on boundary)")
    assert outflow == pytest.approx(4 * 0.4**2, rel=1e-8)


def test_a_narrow_source_does_not_slip_between_the_points(solve):
    source = "-u_xx = exp(-((x - 0.3137)/5e-4)^2)/(5e-4*sqrt(pi))"
    run = solve(hs.PDE({"x": UNIT}, [source], ["u = 0 on boundary"]))
    assert run.solution(x=[0.2, 0.8])["u"] == pytest.approx([0.2 * 0.6863, 0.2 * 0.3137], rel=1e-6)


@pytest.mark.parametrize("rate", [8, 12])
def test_a_strongly_nonlinear_conductivity_needs_no_help(solve, rate):
    exact = {"u": f"log(1 + (exp({rate}) - 1)*x)/{rate}"}
    run = solve(hs.PDE({"x": UNIT}, [f"diff(exp({rate}*u)*u_x, x) = 0"], ["u = x on boundary"], exact=exact))
    assert run.error < 1e-6


def test_constants_in_an_equation_and_a_condition_are_fitted(solve):
    x = np.linspace(0.05, 0.95, 30)
    readings = {"x": x, "u": 3 * np.sinh(2 * x) / np.sinh(2)}
    conditions = ["u = 0 on x = 0", "u = g on x = 1"]
    run = solve(
        hs.PDE({"x": UNIT}, ["u_xx = k*u"], conditions, unknowns={"k": 1, "g": 1}, observations=readings)
    )
    assert run.summary["steps"]["patches"] > 0
    assert run.summary["unknowns"] == pytest.approx({"k": 4, "g": 3}, rel=1e-7)


def test_at_the_memory_limit_the_best_so_far_is_kept_and_the_message_says_what_to_do(solve, capsys):
    pde = hs.PDE(SQUARE, ["-laplace(u) = 1"], ["u = 0 on boundary"])
    run = solve(pde, tolerance=1e-13, memory=0.5)
    assert run.summary["stopped_by"] == "memory"
    assert "over 0.5 GiB of memory. To allow more, raise model.memory" in capsys.readouterr().out
    assert hs.load(run.folder)(x=0.5, y=0.5)["u"] == pytest.approx(0.0736713533, abs=1e-5)
    resumed = solve(pde, {"max_steps": run.trainer.global_step + 1}, run.last, tolerance=1e-13)
    assert resumed.summary["patches"]["cells"] > run.summary["patches"]["cells"]
