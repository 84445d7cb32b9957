"""Fields and equations of one part, against closed forms."""

import numpy as np
import pytest

import hspinn_lightning as hs
from hspinn_lightning.problem.wellposed import warnings

HALVES = {
    "domain": {"x": [0, 2], "y": [0, 1]},
    "shapes": {"left": "rectangle([0, 0], [1, 1])", "right": "rectangle([1, 0], [2, 1])"},
    "fields": ["a in left", "b in right"],
    "equations": ["laplace(a) = 0 in left", "laplace(b) = 0 in right"],
}
ENDS = ["a = 1 on x = 0", "b = 0 on x = 2", "a_n = 0 on rest", "b_n = 0 on rest"]
CONTACT = ["-a_n = 2*(a - b) on x = 1", "-3*b_n = 2*(b - a) on x = 1"]


def test_a_contact_resistance_on_a_circle(solved):
    """A uniform gradient far away; b = (r + c/r) cos θ and a = d r cos θ."""
    c, d = np.linalg.solve([[-6, 2.5], [8, 1]], [1.5, 2])
    pde = hs.PDE(
        {"x": [-1, 1], "y": [-1, 1]},
        ["laplace(a) = 0 in core", "laplace(b) = 0 in box - core"],
        ["-a_n = 3*(a - b) on core", "a_n = 2*b_n on core", "b = far on rest"],
        ["a in core", "b in box - core"],
        {"far": f"x*(1 + {c}/(x^2 + y^2))"},
        {"core": "disk([0, 0], 0.5)"},
        exact={"a": f"{d}*x", "b": "far"},
        quantities={"moment": "integral(x*a_n on core)", "lowest": "maximum(a - 9)"},
    )
    solution = solved(pde, patches={"steps": 2}, estimate=True)
    summary = solution.run.summary
    assert not summary["notices"] and all(each["rel_l2"] < 1e-5 for each in summary["errors"].values())
    assert summary["quantities"]["moment"]["value"] == pytest.approx(d * np.pi / 4, rel=1e-5)
    assert summary["quantities"]["lowest"]["at"] == pytest.approx({"x": 0.5, "y": 0}, abs=1e-3)
    values = solution(x=[0.25, 0.5, 0.75], y=0)
    assert values["a"] == pytest.approx([d / 4, d / 2, np.nan], rel=1e-4, nan_ok=True)
    assert values["b"] == pytest.approx([np.nan, 0.5 + 2 * c, 0.75 + c / 0.75], rel=1e-4, nan_ok=True)
    assert np.isnan(solution.error(x=[0.25, 0.75], y=0)["a"]).tolist() == [False, True]
    assert solution.evaluate("where(in core, a, b)", x=[0, 1], y=0) == pytest.approx([0, 1 + c], abs=1e-4)


@pytest.mark.parametrize(
    "settings", [{}, {"network": {"width": 6, "depth": 1}, "gauss_newton": {"steps": 25}}]
)
def test_two_bodies_in_contact_on_a_plane(solved, settings):
    solution = solved(hs.PDE(**HALVES, conditions=[*CONTACT, *ENDS]), **settings)
    flux = 1 / (1 + 1 / 2 + 1 / 3)
    assert solution(x=1, y=0.3) == pytest.approx({"a": 1 - flux, "b": flux / 3}, rel=1e-3)
    assert solution.evaluate("integral(-a_n on x = 1)") == pytest.approx(flux, rel=1e-3)


def test_a_flow_in_a_channel_heats_its_wall(solved):
    """The wider equation sees no flow in the wall, and keeps its own flux across the border."""
    pde = hs.PDE(
        {"x": [0, 1], "y": [-1, 1]},
        ["-laplace(u) = 2 in fluid", "-div(where(in fluid, 1, 5)*grad(T)) = 12*u"],
        ["periodic in x", "u = 0 on boundary", "T = 0 on y = -1", "T_n = 0 on rest"],
        ["u in fluid", "T"],
        shapes={"fluid": "rectangle([0, 0], [1, 1])"},
    )
    assert not warnings(pde.problem)
    values = solved(pde)(x=0.2, y=[-0.5, 0.5, 1])
    assert values["u"] == pytest.approx([np.nan, 0.25, 0], abs=1e-8, nan_ok=True)
    assert values["T"] == pytest.approx([0.2, 0.4 + 1 - 0.25 + 0.0625, 1.4], abs=1e-8)


def test_a_membrane_between_two_parts_is_marched(solved):
    """The slowest mode: k tan k = 2h."""
    k = 0.8603335890193797
    pde = hs.PDE(
        {"x": [-1, 1], "t": [0, 1]},
        ["a_t = a_xx in left", "b_t = b_xx in box - left"],
        ["-a_n = (a - b)/2 on x = 0", "a_n = b_n on x = 0", "a_n = 0 on rest", "b_n = 0 on rest"]
        + [f"a = 2 + cos({k}*(x + 1)) on t = 0", f"b = 2 - cos({k}*(x - 1)) on t = 0"],
        ["a in left", "b in box - left"],
        shapes={"left": "ball([-1], 1)"},
    )
    assert not warnings(pde.problem)
    step = np.cos(k) * np.exp(-(k**2))
    assert solved(pde)(x=0, t=1) == pytest.approx({"a": 2 + step, "b": 2 - step}, rel=1e-7)


def test_each_side_of_a_border_needs_its_condition():
    assert not warnings(hs.PDE(**HALVES, conditions=[*CONTACT, *ENDS]).problem)
    first, second = warnings(hs.PDE(**HALVES, conditions=[CONTACT[0], *ENDS]).problem)
    assert "on a is missing on all or part of the border of left" in first and "of right" in second


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"equations": ["laplace(a) = 0", "laplace(b) = 0 in right"]}, "no equation of its part"),
        ({"fields": ["a", "b in right"]}, "keeps one equation"),
        ({"fields": ["a in left", "b in rigt"]}, "Did you mean 'right'"),
        ({"fields": ["a(x) in left", "b in right"]}, "takes all coordinates"),
        ({"fields": ["a in left - box | right", "b in right"]}, "one of -, | and &"),
        ({"conditions": ["a_n = a*b on x = 1"]}, "sum of terms"),
        ({"conditions": ["a_n = b on boundary"]}, "b lives in right"),
        ({"conditions": ["a = 0 on x = 1.5, y = 0.5"]}, "outside left"),
        ({"conditions": ["a = 0 on x = 2"]}, "No point"),
        ({"quantities": {"q": "integral(a - b on x = 1)"}}, "other side"),
        ({"observations": {"x": [1.5], "y": [0.5], "a": [0]}}, "gives a outside left"),
    ],
)
def test_what_has_no_meaning_is_refused(keys, words):
    with pytest.raises(hs.InputError, match=words):
        hs.PDE(**HALVES | keys)
