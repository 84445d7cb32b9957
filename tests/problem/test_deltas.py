"""Sources at a point, on a plane and in time, against Green's functions."""

import numpy as np
import pytest

import hspinn_lightning as hs

LINE, SQUARE = {"x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}
X, Y, Z = np.random.default_rng(0).random((3, 500))


def test_greens_function_in_the_plane_has_an_error_that_the_estimate_covers(solved):
    equation, green = "-laplace(u) = delta(x - 0.3)*delta(y - 0.6)", "-log((x - 0.3)^2 + (y - 0.6)^2)/(4*pi)"
    pde = hs.PDE(SQUARE, [equation], [f"u = {green} on boundary"], exact={"u": green})
    summary = solved(pde, patches={"steps": 1}, estimate=True).run.summary
    error, estimate = summary["errors"]["u"]["rel_l2"], summary["estimated_errors"]["u"]["rel_l2"]
    assert error < 1e-4 and 1 / 3 < estimate / error < 10


def test_greens_function_in_space_from_a_source_in_a_corner(solved):
    """All of the source goes into the one octant."""
    green = "2/(pi*sqrt(x^2 + y^2 + z^2))"
    conditions = [f"u = {green} on x = 1 and y = 1 and z = 1", "u_n = 0 on rest"]
    pde = hs.PDE(SQUARE | {"z": [0, 1]}, ["-laplace(u) = delta(x)*delta(y)*delta(z)"], conditions)
    values = solved(pde, patches={"steps": 1})(x=X, y=Y, z=Z)["u"]
    assert values == pytest.approx(2 / np.pi / np.sqrt(X**2 + Y**2 + Z**2), rel=2e-2)


def test_a_source_on_a_curved_wall_keeps_its_strength(solved):
    keys = {"shapes": {"disk": "disk([0, 0], 1)"}, "region": "disk"}
    equation = "u - laplace(u) = 3*delta(x - 0.6)*delta(y - 0.8)"
    pde = hs.PDE({"x": [-1, 1], "y": [-1, 1]}, [equation], ["u_n = 0 on boundary"], **keys)
    assert solved(pde, patches={"steps": 1}).evaluate("integral(u)") == pytest.approx(3, rel=1e-4)


def test_a_cantilever_with_a_load_at_its_tip_rests_on_a_spring(solved):
    conditions = ["w = 0 on x = 0", "w_x = 0 on x = 0", "w_xx = 0 on x = 1", "w_xxx = 0 on x = 1"]
    pde = hs.PDE(LINE, ["w_xxxx = delta(x - 1) - 40*w*delta(2*x - 1)"], conditions, ["w"])
    force = 20 * (5 / 48) / (1 + 20 / 24)
    assert solved(pde)(x=1)["w"] == pytest.approx(1 / 3 - force * 5 / 48, rel=1e-6)


def test_a_source_on_a_line_in_the_plane_may_hold_the_field(solved):
    pde = hs.PDE(SQUARE, ["-laplace(u) = (sin(pi*y) - 2*u)*delta(x - 0.5)"], ["u = 0 on boundary"])
    exact = np.sin(np.pi * Y) * np.sinh(np.pi * np.minimum(X, 1 - X))
    exact /= 2 * np.pi * np.cosh(np.pi / 2) + 2 * np.sinh(np.pi / 2)
    assert solved(pde, patches={"steps": 2})(x=X, y=Y)["u"] == pytest.approx(exact, abs=3e-7)


def test_impulses_kick_an_oscillator_at_the_start_and_later(solved):
    pde = hs.PDE(
        {"t": [0, 3]}, ["u_tt + u = delta(t) - 2*delta(t - 1)"], ["u = 0 on t = 0", "u_t = 0 on t = 0"]
    )
    assert solved(pde)(t=[0.5, 3])["u"] == pytest.approx([np.sin(0.5), np.sin(3) - 2 * np.sin(2)], abs=1e-7)


def test_the_network_gets_a_peak_and_says_so(solved):
    pde = hs.PDE(LINE, ["-u_xx = 1e6*delta(x - 0.25)"], ["u = 0 on boundary"])
    solution = solved(pde, network={"width": 12, "depth": 2}, gauss_newton={"steps": 40})
    assert solution(x=0.6)["u"] == pytest.approx(1e5, rel=2e-2)
    assert any("is a peak" in each for each in solution.run.summary["notices"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"equations": ["laplace(u) = delta(x - 0.5)^2"]}, "has no square"),
        ({"equations": ["laplace(u) = delta(x - 0.5)*delta(x - 0.25)"]}, "has no square"),
        ({"equations": ["laplace(u) = sin(delta(x - 0.5))"]}, "no function takes it"),
        ({"equations": ["laplace(u) = delta(x - y)"]}, "one coordinate minus a constant"),
        ({"equations": ["laplace(u) = diff(delta(x - 0.5), x)"]}, "two deltas"),
        ({"equations": ["laplace(u) = delta(x - 2)"]}, "outside the region"),
        ({"equations": ["laplace(u) = u*delta(x - 0.5)*delta(y - 0.5)"]}, "makes u infinite"),
        ({"conditions": ["u_n = delta(x - 0.5) on y = 0"]}, "only in equations"),
        ({"quantities": {"a": "integral(u*delta(x - 0.5))"}}, "integral\\(f on x = a\\)"),
    ],
)
def test_what_has_no_meaning_is_refused(keys, words):
    with pytest.raises(hs.InputError, match=words):
        hs.PDE(**{"domain": SQUARE, "equations": ["laplace(u) = 0"]} | keys)
