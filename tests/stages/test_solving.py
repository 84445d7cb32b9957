"""Each kind of problem, solved through the one path, against its known answer."""

from pathlib import Path

import numpy as np
import pytest

import hspinn_lightning as hs
from hspinn_lightning.files.configs import read_config

LINE = {"x": [0, 1]}
QUICK = {"network": {"width": 10, "depth": 2, "input_scale": 1.5}, "gauss_newton": {"steps": 32}}
FEW = {"interior": 320}

KINDS = read_config(Path(__file__).with_name("kinds.yaml"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_known_solution_is_found(train, kind):
    data = dict(KINDS[kind])
    target, steps, network = data.pop("target"), data.pop("steps", 32), data.pop("network", QUICK["network"])
    pde = hs.PDE(**data, exact={"u": "e"}, sampling=FEW)
    summary = train(pde, network=network, gauss_newton={"steps": steps}).summary
    assert summary["errors"]["u"]["rel_l2"] < target < summary["errors"]["u"]["untrained_rel_l2"] / 30
    assert summary["condition_errors"].get("dirichlet", 0) < 1e-13


def test_a_flux_that_the_network_cannot_conserve_is_not_called_converged(train):
    pde = hs.PDE(LINE, ["div(where(x < 0.5, 1, 10)*grad(u)) = 0"], ["u = x on boundary"], sampling=FEW)
    summary = train(pde, constraints="soft", **QUICK | {"gauss_newton": {"steps": 8}}).summary
    assert not summary["converged"]
    assert "equation_1_interface" in summary["large_residuals"]


def test_a_kink_is_allowed_only_to_a_field_whose_flux_asks_for_it(train):
    equations = ["div(where(x < 0.5, 1, 3)*grad(u)) = 0", "v_xx = 0"]
    conditions = ["u = x on boundary", "v = 0 on x = 0", "v_x = 2 on x = 1"]
    solution = hs.load(train(hs.PDE(LINE, equations, conditions, ["u", "v"], sampling=FEW), **QUICK).folder)
    assert solution(x=0.5) == pytest.approx({"u": 0.75, "v": 1}, abs=1e-6)


@pytest.mark.parametrize(
    ("domain", "equation", "condition", "exact"),
    [
        ({"t": [0, 10]}, "u_t = 2*u*(1 - u)", "u = 0.01 on t = 0", "1/(1 + 99*exp(-2*t))"),
        (LINE, "u_xx = -(50*pi)^2*sin(50*pi*x)", "u = 0 on boundary", "sin(50*pi*x)"),
    ],
    ids=["growth from a small seed", "many waves"],
)
def test_a_run_that_is_lost_starts_over(train, domain, equation, condition, exact):
    pde = hs.PDE(domain, [equation], [condition], exact={"u": exact}, sampling=FEW)
    run = train(pde, {"max_steps": 300}, network={"depth": 4}, tolerance=1e-5)
    assert run.model.run.stage.restarts > 0
    assert run.summary["errors"]["u"]["rel_l2"] < 1e-3


def test_the_defaults_solve_a_system_of_odes_and_stop_by_themselves(train):
    conditions, exact = ["q = 1 on t = 0", "p = 0 on t = 0"], {"q": "cos(2*t)", "p": "-2e3*sin(2*t)"}
    pde = hs.PDE({"t": [0, 3]}, ["1e3*q_t = p", "p_t = -4e3*q"], conditions, ["q", "p"], exact=exact)
    summary = train(pde, tolerance=1e-6).summary
    assert (summary["converged"], summary["stopped_by"]) == (True, "tolerance")
    assert max(error["rel_l2"] for error in summary["errors"].values()) < 1e-6


@pytest.mark.parametrize(
    "settings", [{}, {"constraints": "soft"}, {"dtype": "float32"}, {"initial": "hard", "mask": "tanh"}]
)
def test_adam_then_lbfgs_solves_the_papers_burgers_problem(train, settings):
    stages = {"adam": {"steps": 30}, "lbfgs": {"steps": 200, "refresh": 150}}
    run = train(
        hs.Burgers(sampling={"interior": 128}), network={"width": 12, "depth": 2}, **stages, **settings
    )
    assert run.summary["errors"]["u"]["rel_l2"] < (1e-2 if settings.get("constraints") else 2e-3)
    assert run.summary["steps"] == {"adam": 30, "lbfgs": 200, "gauss_newton": 0, "patches": 0, "members": 0}
    assert run.trainer.global_step == 230
    assert str(run.model.weights.dtype).endswith(settings.get("dtype", "float64"))


@pytest.mark.parametrize("method", ["uniform", "latin", "sobol", "residual"])
def test_the_travelling_frame_makes_fast_convection_easy_with_any_sampler(train, method):
    pde = hs.Convection(sampling={"method": method, "interior": 200})
    network = QUICK["network"] | {"fourier_features": 1, "fourier_scale": 0.3}
    summary = train(pde, frame={"x": "beta"}, network=network, gauss_newton={"steps": 10}).summary
    assert summary["errors"]["u"]["rel_l2"] < 1e-3
    assert summary["condition_errors"]["periodic"] < 1e-13


def test_unknowns_in_an_equation_and_a_dirichlet_value_are_fitted_to_noisy_readings_of_one_field(train):
    random = np.random.default_rng(0)
    x = random.random(200)
    readings = {"x": x, "u": 3 * np.sinh(2 * x) / np.sinh(2) + random.normal(0, 0.02, 200)}
    conditions = ["u = 0 on x = 0", "u = g on x = 1"]
    pde = hs.PDE(
        LINE,
        ["u_x = q", "q_x = k*u"],
        conditions,
        ["u", "q"],
        unknowns={"k": 1, "g": 1},
        observations=readings,
        sampling=FEW,
    )
    run = train(pde, **QUICK)
    assert run.summary["unknowns"] == pytest.approx({"k": 4, "g": 3}, rel=0.02)
    assert run.summary["converged"]
    solution = hs.load(run.folder)
    assert solution(x=1)["u"] == pytest.approx(solution.unknowns["g"], abs=1e-13)


@pytest.mark.parametrize("seed", range(3))
def test_other_units_give_the_same_training(train, seed):
    def error(length, time, degree, zero, factor):
        define = {"L": length, "T": time, "D": degree, "Z": zero, "F": factor}
        pde = hs.PDE(
            {"x": [0, "L"], "t": [0, "T"]},
            ["F*u_t = F*L^2/T/10*u_xx"],
            ["u = Z on x = 0", "u_n = 0 on x = L", "u = Z + D*sin(pi*x/L/2) on t = 0"],
            define=define,
            exact={"u": "Z + D*sin(pi*x/L/2)*exp(-pi^2/40*t/T)"},
            sampling=FEW,
        )
        return train(pde, **QUICK | {"gauss_newton": {"steps": 6}}).summary["errors"]["u"]["max_abs"] / degree

    length, time, degree, factor = (10 ** np.random.default_rng(seed).uniform(-9, 9, 4)).tolist()
    plain = error(1, 1, 1, 0, 1)
    assert plain < 1e-3
    assert error(length, time, degree, 273.15 * degree, factor) == pytest.approx(plain, rel=0.01)


def test_the_answer_never_reaches_training(train):
    def weights(**answer):
        pde = hs.PDE(LINE, ["u_xx = -sin(x)"], ["u = 0 on x = 0", "u_x = 1 on x = 0"], sampling=FEW, **answer)
        stages = {"adam": {"steps": 5}, "lbfgs": {"steps": 5}, "gauss_newton": {"steps": 5}}
        run = train(pde, network={"width": 6}, **stages).model.run
        return run.x.tolist(), run.best.x.tolist()

    wrong = {"x": [0.1, 0.9], "u": [7.0, -3.0]}
    assert (
        weights(exact={"u": "sin(x)"}) == weights() == weights(exact={"u": "9*x"}) == weights(reference=wrong)
    )


def test_the_regulariser_pulls_toward_the_lifting(train):
    pde = hs.PDE(LINE, ["u_xx = -8"], ["u = 0 on boundary"], sampling=FEW)
    middles = [
        hs.load(train(pde, regulariser=r, **QUICK | {"gauss_newton": {"steps": 4}}).last)(x=0.5)["u"]
        for r in (0, 5)
    ]
    assert middles[0] == pytest.approx(1, abs=1e-3)
    assert 0 < middles[1] < 0.5
