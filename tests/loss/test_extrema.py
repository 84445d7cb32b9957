"""`maximum` and `minimum`, of expressions whose extrema are known."""

import numpy as np
import pytest

import hspinn_lightning as hs
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation, FormulationSettings
from hspinn_lightning.loss.functionals import Functional, evaluate

SQUARE = {"x": [-1, 1], "y": [-1, 1]}


def untrained(domain, equation="laplace(u) = 0", **keys):
    problem = hs.PDE(domain, [equation], ["u = 0 on boundary"], **keys).problem
    return Approximation.untrained(Formulation(problem, FormulationSettings(constraints="soft")))


@pytest.fixture(scope="module")
def plate():
    """A disk without a quadrant, around a round inclusion."""
    shapes = {
        "rim": "disk([0, 0], 1)",
        "notch": "rectangle([0, -2], [2, 0])",
        "core": "disk([-0.4, 0.3], 0.2)",
    }
    return untrained(SQUARE, "div(where(in core, 2, 1)*grad(u)) = 0", shapes=shapes, region="rim - notch")


@pytest.mark.parametrize(
    ("text", "value", "at", "is_unbounded"),
    [
        ("maximum(2 - (x - 0.3)^2 - 9*(y - 0.2)^2)", 2, (0.3, 0.2), False),
        ("minimum(3*x + 4*y)", -5, (-0.6, -0.8), False),
        ("maximum(where(in core, 3*x + 4*y, -9))", 1, (-0.28, 0.46), False),
        ("maximum(n_x + n_y on rim)", 2**0.5, (0.5**0.5, 0.5**0.5), False),
        ("maximum(y on x = 0.6 and x = -0.8)", 0.8, (0.6, 0.8), False),
        ("maximum(x - 2*y)", 2, (0, -1), False),
        ("minimum((x^2 + y^2)^(1/3))", 0, (0, 0), False),
        ("maximum((x^2 + y^2 + 1e-12)^(-1/6))", 100, (0, 0), True),
    ],
)
def test_an_extremum_is_found_with_its_place(plate, text, value, at, is_unbounded):
    expression = plate.formulation.problem.expression(text, "")
    assert evaluate(plate, [expression], {})[0] == pytest.approx(value, abs=1e-5 if at == (0, 0) else 1e-7)
    point, grows = Functional(plate, [expression], None).whereabouts({})
    assert list(point.values()) == pytest.approx(at, abs=1e-5) and grows == is_unbounded


def test_an_extremum_follows_time_and_may_hold_integrals_and_extrema():
    solution, t = untrained({"x": [0, 1], "t": [0, 1]}), np.array([0.1, 0.9, 0.1])
    texts = "maximum(t - (x - t)^2)", "minimum(x*t - integral(x) - maximum(t*x*(1 - x)))"
    found = evaluate(solution, [solution.formulation.problem.expression(e, "") for e in texts], {"t": t})
    assert np.stack(found) == pytest.approx(np.stack([t, -0.5 - t / 4]))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"equation": "u_xx = maximum(u)"}, "only reported"),
        ({"quantities": {"a": "integral(u/maximum(u))"}}, "under an integral"),
        ({"quantities": {"a": "diff(maximum(u), t)"}}, "cannot be differentiated"),
        ({"quantities": {"a": "maximum(i*u)"}}, "takes real values"),
    ],
)
def test_an_extremum_is_refused_where_it_cannot_be_had(keys, words):
    with pytest.raises(hs.InputError, match=words):
        untrained({"x": [0, 1], "t": [0, 1]}, **keys)


def test_the_summary_says_where_extrema_lie_and_which_has_no_bound(train, capsys):
    keys = {"shapes": {"notch": "rectangle([0, -2], [2, 0])"}, "region": "box - notch"}
    quantities = {"highest": "maximum(u)", "steepest": "maximum(sqrt(u_x^2 + u_y^2))"}
    pde = hs.PDE(SQUARE, ["-laplace(u) = 1"], ["u = 0 on boundary"], quantities=quantities, **keys)
    summary = train(pde, patches={"steps": 4}).summary
    highest, steepest = summary["quantities"].values()
    assert highest["at"]["x"] == pytest.approx(-highest["at"]["y"], abs=1e-3) and "unbounded" not in highest
    assert steepest["unbounded"] and steepest["at"] == pytest.approx({"x": 0, "y": 0}, abs=1e-3)
    assert "steepest grows without bound" in capsys.readouterr().out
