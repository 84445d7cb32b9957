"""Eigenvalue problems, against known spectra."""

import csv

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import jn_zeros

import hspinn_lightning as hs
from hspinn_lightning.predict import write_prediction
from hspinn_lightning.problem.wellposed import warnings

LINE, SQUARE = {"x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}
FIXED = ["u = 0 on boundary"]


def spectrum(domain, equations, conditions, count, near=None, **keys):
    return hs.PDE(
        domain, equations, conditions, modes={"eigenvalue": "k", "count": count, "near": near}, **keys
    )


def values(solution):
    return np.array([each["value"] for each in solution.eigenvalues])


def test_double_eigenvalues_occur_twice_with_orthonormal_modes(solved, tmp_path):
    """The last of the five is one of a pair."""
    solution = solved(spectrum(SQUARE, ["-laplace(u) = k*u"], FIXED, 5), estimate=True)
    exact, summary = np.pi**2 * np.array([2, 5, 5, 8, 10]), solution.run.summary
    assert summary["converged"] and summary["eigenvalues"] == solution.eigenvalues and not summary["unknowns"]
    errors = np.array([each["estimated_error"] for each in solution.eigenvalues])
    assert (np.abs(values(solution) - exact) < 3 * errors).all() and (errors < 1e-8 * exact).all()

    nodes, weights = np.polynomial.legendre.leggauss(16)
    x, y, mode = (nodes[:, None, None] + 1) / 2, (nodes[:, None] + 1) / 2, np.arange(1, 6)
    modes = solution(x=x, y=y, mode=mode)["u"]
    assert np.einsum("i,j,ija,ijb->ab", weights, weights, modes, modes) / 4 == pytest.approx(
        np.eye(5), abs=1e-7
    )
    assert solution(x=0.5, y=0.5, mode=1)["u"] == pytest.approx(2)
    assert solution.evaluate("integral(u_x^2 + u_y^2)/k", mode=mode) == pytest.approx(1)
    assert solution.error(x=0.3, y=0.4, mode=mode)["u"].max() < 1e-6
    assert solution.plot().axes[3].get_title() == "4: k = 78.9568"
    with pytest.raises(hs.InputError, match="whole number from 1 to 5"):
        solution(x=0.5, y=0.5, mode=6)

    write_prediction(solution, tmp_path / "u.csv", None, {"": "3"}, {}, [])
    rows = list(csv.DictReader((tmp_path / "u.csv").read_text().splitlines()))
    assert len(rows) == 45 and [float(rows[20][key]) for key in ("mode", "u")] == pytest.approx([1, 2])


def test_the_l_shaped_membrane(solved):
    """Fox, Henrici and Moler's, with the digits of Betcke and Trefethen (2005)."""
    keys = {"shapes": {"notch": "rectangle([0, -2], [2, 0])"}, "region": "box - notch"}
    pde = spectrum({"x": [-1, 1], "y": [-1, 1]}, ["-laplace(u) = k*u"], FIXED, 1, **keys)
    assert values(solved(pde, patches={"steps": 7})) == pytest.approx([9.6397238440219], rel=1e-7)


CLAMPED = [*FIXED, "u_x = 0 on boundary"]
BEAM = [brentq(lambda b: np.cos(b) * np.cosh(b) - 1, a, a + 1) for a in (4, 7)]
BOUND = brentq(lambda s: s * np.tanh(s) - 30, 1, 99)
LAYERED = brentq(lambda k: np.tan(k / 2) + np.tan(k / 4) / 2, 3.2, 6.2)


@pytest.mark.parametrize(
    ("pde", "exact"),
    [
        ((LINE, ["u_xxxx = k^2*u"], CLAMPED, 2), np.square(BEAM)),
        ((LINE, ["u_xxxx + k*u_xx = 0"], CLAMPED, 1), [4 * np.pi**2]),
        ((LINE, ["-u_xx = k^2*u"], FIXED, 3, 31), np.pi * np.array([9, 10, 11])),
        ((LINE, ["u_xx = k*u"], ["u_x = 0 on boundary"], 3), -(np.pi**2) * np.array([0, 1, 4])),
        ((LINE, ["-u_xx = k*u"], ["u_x = 0 on x = 0", "u_x = 30*u on x = 1"], 1), [-(BOUND**2)]),
        ((LINE, ["-div(where(x < 0.5, 1, 4)*grad(u)) = k^2*u"], FIXED, 1), [LAYERED]),
        ((LINE, ["-u_xx = (k + 2*i)*u"], FIXED, 2), np.pi**2 * np.array([1, 4]) - 2j),
        ((LINE, ["u_xx = 0"], ["u_n = k*u on boundary"], 2), [0, 2]),
        (
            ({"x": [-9, 9]}, ["-1e-30*(u_xx + (500 - x^2)*u) = k*u"], FIXED, 3),
            1e-30 * np.array([-499, -497, -495]),
        ),
    ],
    ids=["beam", "buckling", "near", "negative", "bound", "layers", "complex", "steklov", "well"],
)
def test_a_spectrum_on_a_line(solved, pde, exact):
    found = values(solved(spectrum(*pde), tolerance=1e-6))
    assert found == pytest.approx(exact, rel=0, abs=1e-7 * np.abs(exact).max())


def test_the_norm_of_a_drum_is_taken_in_its_coordinates_and_an_export_takes_the_mode(solved, tmp_path):
    solution = solved(spectrum({"r": [0, 1]}, ["-laplace(u) = k^2*u"], FIXED, 2, coordinates="cylindrical"))
    assert values(solution) == pytest.approx(jn_zeros(0, 2))
    assert solution.evaluate("integral(u^2)", mode=[1, 2]) == pytest.approx(1)
    solution.export(tmp_path / "u.pt2")
    exported = torch.export.load(tmp_path / "u.pt2").module()(torch.tensor([[0.3, 2], [0.3, 1]]).double())
    assert exported[:, 0].numpy() == pytest.approx(solution(r=0.3, mode=[2, 1])["u"], rel=1e-6)


def test_a_triple_eigenvalue_in_space(solved):
    pde = spectrum(SQUARE | {"z": [0, 1]}, ["-laplace(u) = k*u"], ["u_n = 0 on boundary"], 4)
    assert values(solved(pde, patches={"steps": 1})) == pytest.approx(
        np.pi**2 * np.array([0, 1, 1, 1]), abs=1e-4
    )


def test_real_fields_with_complex_eigenvalues_are_told_so(solved):
    equations, conditions = ["-u_xx + 5*v = k*u", "-v_xx - 5*u = k*v"], [*FIXED, "v = 0 on boundary"]
    solution = solved(spectrum(LINE, equations, conditions, 2, fields=["u", "v"]))
    assert sorted(values(solution), key=np.imag) == pytest.approx([np.pi**2 - 5j, np.pi**2 + 5j])
    assert solution.run.summary["stopped_by"] == "complex" and not solution.run.summary["converged"]


def test_the_recipe_with_an_unknown_points_to_modes():
    [warning] = warnings(
        hs.PDE(LINE, ["-u_xx = k*u"], [*FIXED, "integral(u^2) = 1"], unknowns={"k": 1}).problem
    )
    assert "may be any of its modes" in warning and "modes: {eigenvalue: k" in warning


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"equations": ["-u_xx = sin(k)*u"]}, "must enter every line linearly"),
        ({"equations": ["-u_xx = (k + k^2)*u"]}, "add a field"),
        ({"equations": ["-u_xx = k*u^3"]}, "coefficient times a field"),
        ({"conditions": ["u = 1 on boundary"]}, "boundary values"),
        ({"conditions": [*FIXED, "integral(u^2) = 1"]}, "norm 1"),
        ({"equations": ["-u_xx = u"]}, "appears in no equation"),
        ({"domain": LINE | {"t": [0, 1]}}, "no time"),
        ({"unknowns": {"c": 1}}, "does not go with `unknowns`"),
        ({"define": {"k": 1}}, "already declared"),
        ({"modes": {"eigenvalue": "k", "count": 0}}, "whole number"),
        ({"modes": {"eigenvalue": "k", "number": 2}}, "no setting"),
    ],
)
def test_what_has_no_meaning_is_refused(keys, words):
    spec = {"domain": LINE, "equations": ["-u_xx = k*u"], "conditions": FIXED, "modes": {"eigenvalue": "k"}}
    with pytest.raises(hs.InputError, match=words):
        hs.PDE(**spec | keys)


def test_the_network_finds_no_modes(train):
    with pytest.raises(hs.InputError, match="Only the stage `patches`"):
        train(spectrum(LINE, ["-u_xx = k*u"], FIXED, 1), adam={"steps": 1})
