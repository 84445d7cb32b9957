"""Complex fields and unknowns, against Python's own complex numbers and closed forms."""

import cmath
import csv

import numpy as np
import pytest
import torch

import hspinn_lightning as hs
from hspinn_lightning.algebra.complexes import joined
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.predict import write_prediction
from hspinn_lightning.problem.wellposed import warnings

LINE = {"x": [0, 1]}
ENDS = ["u = 0 on boundary"]


def test_the_parts_of_an_expression_are_those_of_its_complex_value():
    problem = hs.PDE(LINE, ["u_xx = i"], ENDS).problem
    x, z, slope = 0.3, 0.4 - 1.2j, -0.7 + 0.5j
    at = {"x": x, "u_re": z.real, "u_im": z.imag, "u_re'x": slope.real, "u_im'x": slope.imag}
    functions = "exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "log10"
    cases = {f"{f}(u)": getattr(cmath, f)(z) for f in functions}
    cases |= {"cot(u) + sech(u)": 1 / cmath.tan(z) + 1 / cmath.cosh(z), "sqrt((-u)^2)": z}
    cases |= {"u^5/(x - i)^2": z**5 / (x - 1j) ** 2, "u^(i*x)": z ** (1j * x), "2^u": 2**z, "i^i": 1j**1j}
    cases |= {"abs(u) + i*arg(u)": abs(z) + 1j * cmath.phase(z), "re(u) - im(i*u^2)": z.real - (z * z).real}
    cases |= {"diff(sqrt(u)*conj(u), x)": slope / 2 / z**0.5 * z.conjugate() + z**0.5 * slope.conjugate()}
    cases |= {"where(re(u) > 0, i*u, 3)": 1j * z}
    for text, value in cases.items():
        assert joined(Function(list(problem.components(text, "")))(at)) == pytest.approx(value), text
    for text in "u*conj(u)", "x*(u + u_x + i)*conj(u + u_x + i)", "abs(u)^2", "i^2*x":
        assert len(problem.components(text, "")) == 1, text


def test_a_declared_i_and_a_place_named_i_leave_a_problem_real():
    assert hs.PDE(LINE, ["u_xx = i"], ENDS, define={"i": 2}).problem.fields == ("u",)
    disk = {"shapes": {"i": "disk([0.5, 0.5], 0.4)"}, "region": "i"}
    assert hs.PDE(LINE | {"y": [0, 1]}, ["laplace(u) = 1"], ["u = 0 on i"], **disk).problem.fields == ("u",)


def test_a_missing_condition_is_told_once():
    [warning] = warnings(hs.PDE(LINE | {"t": [0, 1]}, ["i*u_t = u_xx"], ENDS).problem)
    assert "Give u on all of t = 0" in warning


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"equations": ["u_xx = where(u < 1, i, 0)"]}, "'<' takes real values"),
        ({"equations": ["u_xx = max(u, i)"]}, "'max' takes real values"),
        ({"equations": ["u_xx = i*u_re"]}, "Did you mean 're\\(u\\)'"),
        ({"complex": []}, "Take re"),
        ({"complex": ["v"]}, "no field or unknown"),
        ({"fields": ["u", "T"], "complex": ["u"], "equations": ["u_xx = i", "T_xx = u"]}, "but T is real"),
        ({"define": {"u_im": 1}}, "a part of the complex u"),
        ({"domain": {"x": [0, "i"]}}, "A real number is needed"),
        ({"equations": ["u_xx = i*c"], "unknowns": {"c": {"guess": 1, "min": -1}}}, "takes no bounds"),
        ({"equations": ["u_xx = i*k"], "unknowns": {"k(u)": 1}}, "takes a real one"),
        ({"quantities": {"Z": "integral(u)", "Z_re": "1"}}, "a part of it"),
    ],
)
def test_what_has_no_meaning_is_refused(keys, words):
    with pytest.raises(hs.InputError, match=words):
        hs.PDE(**{"domain": LINE, "equations": ["u_xx = i"], "conditions": ENDS} | keys)


def test_a_wave_that_heats_two_materials_reaches_the_user_as_complex(train, tmp_path):
    """The factor before the flux jumps too, and is no part of it. T is real."""
    a, b = 2 + 1j, 1 - 3j
    flux = 1j / (0.5 / a + 0.5 / b)
    exact = lambda x: np.where(x < 0.5, flux * x / a, 1j + flux * (x - 1) / b)  # noqa: E731
    xs = np.linspace(0, 1, 9)
    pde = hs.PDE(
        LINE,
        ["div(k*grad(E))/k = 0", "T_xx = abs(k*E_x)^2"],
        ["E = 0 on x = 0", "(1 + i)*E = i - 1 on x = 1", "T = 0 on boundary"],
        ["E", "T"],
        {"k": "where(x < 0.5, 2 + i, 1 - 3*i)"},
        complex=["E"],
        reference={"x": xs, "E": exact(xs)},
    )
    run = train(pde, estimate=True)
    solution = hs.load(run.folder)
    values = solution(x=xs)
    assert values["E"] == pytest.approx(exact(xs), abs=1e-9)
    assert values["T"].dtype == float and values["T"] == pytest.approx(abs(flux) ** 2 * xs * (xs - 1) / 2)
    assert run.model.run.formulation.exact >= {"dirichlet_2_re", "dirichlet_2_im"}
    assert solution.evaluate("integral(k*E_x)") == pytest.approx(flux)
    assert solution.error(x=0.3).keys() == run.summary["estimated_errors"].keys() == {"E", "T"}
    assert run.summary["errors"]["E"]["rel_l2"] < 1e-9
    assert [axes.get_title() for axes in solution.plot().axes][:3] == ["|E|", "arg E", "reference"]

    write_prediction(solution, tmp_path / "E.csv", None, {"": "3"}, {}, [("J", "k*E_x")], with_errors=True)
    *_, last = csv.DictReader((tmp_path / "E.csv").read_text().splitlines())
    assert list(last) == ["x", "E_re", "E_im", "T", "J_re", "J_im", "E_error", "T_error", "inside"]
    assert float(last["J_im"]) == pytest.approx(flux.imag)
    solution.export(tmp_path / "E.pt2")
    exported = torch.export.load(tmp_path / "E.pt2").module()(torch.from_numpy(xs)[:, None])
    assert exported.numpy() == pytest.approx(np.column_stack([values["E"], values["T"]]))


def test_the_skin_effect_in_a_slab_with_a_complex_unknown_and_a_complex_table(train, tmp_path):
    (tmp_path / "s.csv").write_text("x,s_re,s_im\n0,0,8\n1,0,8\n")
    conditions = ["u_x = 0 on x = 0", "u = V on x = 1", "integral(u) = 1"]
    keys = {"unknowns": {"V": 1}, "tables": {"s(x)": tmp_path / "s.csv"}, "quantities": {"Z": "2*V"}}
    run, v = train(hs.PDE(LINE, ["u_xx = s*u"], conditions, **keys)), 8j**0.5 / cmath.tanh(8j**0.5)
    assert hs.load(run.folder).unknowns == {"V": pytest.approx(v)}
    assert run.summary["unknowns"]["V"] == pytest.approx({"re": v.real, "im": v.imag})
    assert run.summary["quantities"]["Z"]["value"] == pytest.approx({"re": 2 * v.real, "im": 2 * v.imag})


def test_a_soliton_of_schroedingers_equation_is_marched(train):
    pde = hs.PDE(
        {"x": [-4, 4], "t": [0, 0.5]},
        ["i*u_t + u_xx/2 + abs(u)^2*u = 0"],
        ["u = wave on boundary", "u = sech(x) on t = 0"],
        define={"wave": "sech(x)*exp(i*t/2)"},
    )
    solution = hs.load(train(pde, tolerance=1e-6).folder)
    assert solution(x=0.7, t=0.5)["u"] == pytest.approx(cmath.exp(0.25j) / np.cosh(0.7), abs=1e-6)
