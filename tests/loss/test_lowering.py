"""Tables, integrals and unknown functions, solved by the network stages against known answers."""

from math import pi

import numpy as np
import pytest
import torch

import hspinn_lightning as hs
from hspinn_lightning.loss.functionals import evaluate

LINE = {"x": [0, 1]}
FEW = {"interior": 200}
QUICK = {"network": {"width": 10, "depth": 2, "input_scale": 1.5}, "gauss_newton": {"steps": 32}}
X = np.linspace(0, 1, 30)


def error(run, field="u"):
    return run.summary["errors"][field]["rel_l2"]


def test_tables_serve_from_a_checkpoint_and_an_exported_program(train, tmp_path):
    file = tmp_path / "k.csv"
    np.savetxt(file, np.column_stack([X, np.exp(X), np.sin(X)]), header="x k g")
    tables = {"k(u)": {"u": 2 * X, "k": np.exp(2 * X)}, "g(x)": file}
    pde = hs.PDE(
        LINE,
        ["div(k*grad(u)) = exp(sin(x))*(cos(x)^2 - g)"],
        ["u = g on x = 0", "u_x = cos(1) on x = 1"],
        exact={"u": "sin(x)"},
        sampling=FEW,
        tables=tables,
    )
    run = train(pde, lifting={"u": "g(x^2)"}, **QUICK)
    file.unlink()
    assert error(run) < 1e-6
    hs.load(run.folder).export(tmp_path / "u.pt2")
    exported = torch.export.load(tmp_path / "u.pt2").module()
    np.testing.assert_allclose(exported(torch.tensor(X)[:, None])[:, 0], np.sin(X), atol=1e-6)


def test_two_modes_are_found_from_a_start_at_zero(train):
    conditions = ["a = 0 on boundary", "b = 0 on boundary", "integral(a^2) = 1", "integral(b^2) = 1"]
    equations, unknowns = ["-a_xx/2 = E*a", "-b_xx/2 = F*b"], {"E": 1, "F": 10}
    pde = hs.PDE(
        LINE, equations, [*conditions, "integral(a*b) = 0"], ["a", "b"], unknowns=unknowns, sampling=FEW
    )
    assert train(pde, **QUICK).summary["unknowns"] == pytest.approx(
        {"E": pi**2 / 2, "F": 2 * pi**2}, rel=1e-6
    )


def test_a_disk_is_solved_across_its_centre(train):
    conditions = ["periodic in theta", "u = 1 + exp(cos(theta))*cos(sin(theta)) on boundary"]
    domain, exact = {"r": [0, 1], "theta": [0, "2*pi"]}, {"u": "r^2 + exp(r*cos(theta))*cos(r*sin(theta))"}
    pde = hs.PDE(domain, ["laplace(u) = 4"], conditions, exact=exact, coordinates="cylindrical", sampling=FEW)
    assert error(train(pde, **QUICK)) < 1e-3


def test_a_bath_that_takes_up_what_a_sphere_loses(train):
    pde = hs.PDE(
        {"r": [0, 1], "t": [0, 1]},
        ["u_t = laplace(u)/pi^2", "s_t = -integral(u_n on r = 1)/4"],
        ["u = 0 on boundary", "u = sin(pi*r)/(pi*r + 1e-30) on t = 0", "s = 0 on t = 0"],
        ["u", "s(t)"],
        exact={"s": "pi*(1 - exp(-t))"},
        coordinates="spherical",
        sampling=FEW,
    )
    assert error(train(pde, **QUICK), "s") < 1e-3


@pytest.mark.parametrize("stages", [{"adam": {"steps": 250, "lr": 0.02}}, {"lbfgs": {"steps": 30}}])
def test_the_other_stages_follow_an_integrals_gradient(train, stages):
    pde = hs.PDE(LINE, ["u_x = 2*x"], ["integral(u) = 4/3"], exact={"u": "1 + x^2"}, sampling=FEW)
    assert error(train(pde, network=QUICK["network"], **stages)) < 0.03


@pytest.mark.parametrize(
    ("bounds", "found"), [({"min": 0}, 2), ({"max": 9}, 2), ({"min": 0, "max": 1.5}, 1.5)]
)
def test_bounds_hold(train, bounds, found):
    conditions, unknowns = ["u = 0 on boundary", "u_x = 1 on x = 0"], {"q": {"guess": 1} | bounds}
    run = train(hs.PDE(LINE, ["-u_xx = q"], conditions, unknowns=unknowns, sampling=FEW), **QUICK)
    assert run.summary["unknowns"]["q"] == pytest.approx(found, abs=1e-2)
    assert run.summary["unknowns"]["q"] <= bounds.get("max", np.inf)


@pytest.mark.parametrize("argument", ["x", "u"])
def test_an_unknown_function_is_fitted_to_readings(train, argument):
    pde = hs.PDE(
        LINE,
        ["div(k*grad(u)) = 0"],
        ["u = log(1 + x) on boundary", "k*u_x = 1 on x = 0"],
        unknowns={f"k({argument})": 3},
        observations={"x": X, "u": np.log(1 + X)},
        sampling=FEW,
    )
    best = train(pde, **QUICK).model.run.solution(best=True)
    at = {"x": X} if argument == "x" else {"u": np.log(1 + X)}
    np.testing.assert_allclose(evaluate(best, [pde.problem.expression("k", "")], at)[0], 1 + X, rtol=3e-3)
