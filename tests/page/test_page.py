"""What a user reads on the page, in Chromium, against `solution(...)`."""

import re
import shlex

import numpy as np
import pytest
from matplotlib import colormaps

import hspinn_lightning as hs
from hspinn_lightning.cli.main import main

PLACES = [(0.3, 0.2), (0.45, 0.45), (0.62, 0.7), (0.7, 0.35)]
NETWORK = {"network": {"width": 4, "depth": 1}, "adam": {"steps": 1}}


@pytest.fixture
def explore(browser, train, tmp_path):
    """Fit a problem, open its page, and return its solution."""

    def explore(problem, options="", start="", name="page", **settings):
        run = train(hs.PDE(**problem), **settings or {"patches": {"steps": 1}})
        path = tmp_path / f"{name}.html"
        assert main(["predict", f"--ckpt_path={run.last}", f"--output={path}", *shlex.split(options)]) == 0
        browser.open(path, start)
        return hs.load(run.last)

    return explore


def agrees(browser, solution, tolerance, **sliders):
    """Compare the fields at several places, and return what the page showed there."""
    shown = [browser.point(*place) for place in PLACES]
    axes = [name for name in shown[0] if name in solution.problem.inputs]
    assert len({each[axes[0]] for each in shown}) == len(PLACES)
    for each in shown:
        for name, value in solution(**{x: each[x] for x in axes}, **sliders).items():
            assert each[name] == pytest.approx(value, abs=tolerance, nan_ok=True)
    return shown


def test_a_march_that_ended_early_follows_its_slider_as_far_as_it_came(browser, explore):
    problem = {
        "domain": {"x": [0, 1], "t": [0, 50]},
        "equations": ["u_t = u_xx/10 + cos(5*t)"],
        "conditions": ["u = 0 on boundary", "u = sin(pi*x) on t = 0"],
        "quantities": {"heat": "integral(u)"},
    }
    solution = explore(problem, "--column flux=-u_x", patches={"steps": 5})
    last = browser.slide("t", 1)
    assert np.isnan(solution(x=0.5, t=np.array([0.999, 1.001]) * last)["u"]).tolist() == [False, True]
    assert "ended early" in browser.texts("#notes")[0]
    for share in (0.13, 0.77):
        t = browser.slide("t", share)
        *_, shown = agrees(browser, solution, 1e-3, t=t)
        assert shown["flux"] == pytest.approx(solution.evaluate("-u_x", x=shown["x"], t=t), abs=3e-3)
        assert browser.table("quantities") == pytest.approx(
            {"heat": solution.evaluate("integral(u)", t=t)}, abs=1e-4
        )


def test_a_complex_field_has_a_size_and_a_phase_and_one_of_a_part_has_no_value_outside(browser, explore):
    problem = {
        "domain": {"x": [0, 2], "y": [0, 1]},
        "shapes": {"left": "rectangle([0, 0], [1, 1])"},
        "fields": ["E", "w in left"],
        "complex": ["E"],
        "equations": ["laplace(E) + 4*E = 0", "laplace(w) = -10 in left"],
        "conditions": ["E = (1 + x)*exp(2*i*x) on boundary", "w = 0 on boundary"],
        "quantities": {"Z": "integral(E)"},
    }
    solution = explore(problem, "--grid 120", start="show=arg E")
    assert browser.texts("#views button") == ["|E|", "arg E", "re E", "im E", "w"]
    shown = agrees(browser, solution, 3e-3)
    assert np.isnan([each["w"] for each in shown]).tolist() == [False, False, True, True]
    assert shown[-1]["|E|"] * np.exp(1j * shown[-1]["arg E"]) == pytest.approx(shown[-1]["E"], abs=3e-3)
    expected = colormaps["twilight"](shown[-1]["arg E"] / (2 * np.pi) + 0.5, bytes=True)[:3]
    assert browser.colour() == pytest.approx(list(map(int, expected)), abs=6)
    assert browser.table("quantities")["Z"] == pytest.approx(solution.evaluate("integral(E)"), rel=1e-6)


def test_the_slider_of_the_mode_brings_its_eigenvalue(browser, explore):
    modes = {"eigenvalue": "k", "count": 3}
    solution = explore(
        {
            "domain": {"x": [0, 1]},
            "modes": modes,
            "equations": ["-u_xx = k^2*u"],
            "conditions": ["u = 0 on boundary"],
        }
    )
    for mode in (3, 2):
        assert browser.slide("mode", (mode - 1) / 2) == mode
        agrees(browser, solution, 2e-3, mode=mode)
        assert browser.table("quantities") == pytest.approx({"k": mode * np.pi}, rel=1e-4)


def test_a_slice_passes_through_the_void_in_a_solid(browser, explore):
    problem = {
        "domain": {"x": [0, 2], "y": [0, 0.8], "z": [0, 1]},
        "shapes": {"void": "ball([1, 0.4, 0.5], 0.3)"},
        "region": "box - void",
        "equations": ["laplace(u) = 0"],
        "conditions": ["u = x*y + z on boundary"],
        "sampling": {"interior": 16, "boundary": 16},
    }
    solution = explore(problem, "--grid 40", constraints="soft", **NETWORK)
    for share, is_cut in ((0.03, False), (0.45, True)):
        shown = agrees(browser, solution, 2e-3, y=browser.slide("y", share))
        assert np.isnan(browser.point(*PLACES[1])["u"]) == is_cut == (browser.colour() == [255] * 3)
        assert list(shown[0]) == ["x", "z", "u"]


def test_a_family_of_odes_keeps_the_names_of_its_config_as_text(browser, explore):
    name = "<!--<script><b id=bold>$data &amp; \"'"
    problem = {
        "domain": {"t": [0, 2]},
        "parameters": {"k": [0.1, 10]},
        "equations": ["u_t = where(t<k and k>0, -k*u, 0)"],
        "conditions": ["u = 1 on t = 0"],
        "quantities": {"constructor": "k*u"},
    }
    solution = explore(problem, name=name, **NETWORK)
    assert browser.slide("k", 0.5) == pytest.approx(1)
    *_, shown = agrees(browser, solution, 1e-3, k=(k := browser.slide("k", 0.3)))
    assert shown["constructor"] == pytest.approx(k * shown["u"], abs=2e-3)
    assert browser.texts("h1") == [name] and browser.texts("#equations p") == problem["equations"]
    assert not browser.texts("b") and len(browser.texts("script")) == 2
    assert len(browser.seen("Network.requestWillBeSent")) == 1
    assert float(re.search(r"by (\S+) at most", browser.texts("#exactness")[0])[1]) < 1e-3


def test_a_wall_and_the_quantities_follow_a_parameter_with_a_function_given(
    browser, explore, tmp_path, capsys
):
    problem = {
        "domain": {"x": [0, "L"]},
        "parameters": {"L": [1, 2], "q(x)": {"mean": 1, "std": 0.5, "length": 8}},
        "equations": ["-u_xx = q"],
        "conditions": ["u = 0 on boundary"],
        "quantities": {"total": "integral(u)"},
    }
    solution = explore(problem, "--at q=1.5", members={"steps": 12})
    for share, outside in ((0.1, 2), (0.93, 0)):
        member = {"L": browser.slide("L", share), "q": 1.5}
        assert np.isnan([each["u"] for each in agrees(browser, solution, 1e-3, **member)]).sum() == outside
        assert browser.table("quantities")["total"] == pytest.approx(
            solution.evaluate("total", **member), abs=2e-4
        )
    table = ["predict", f"--ckpt_path={tmp_path}/lightning_logs/version_0", f"--output={tmp_path}/u.npz"]
    assert main(table) == 2 and "--at q=EXPRESSION" in capsys.readouterr().err
    assert main([*table, "--at", "q=1.5", "L=2"]) == 0
    with np.load(tmp_path / "u.npz") as arrays:
        assert arrays["u"] == pytest.approx(solution(x=arrays["x"], L=2, q=1.5)["u"])
