"""Whatever the network does, what is built in holds to rounding error."""

import numpy as np
import pytest
import torch

import hspinn_lightning as hs
from hspinn_lightning.algebra.plain import from_plain, to_plain
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.ansatz.networks import MLP
from hspinn_lightning.estimate.true_errors import TrueErrors
from hspinn_lightning.lifting.derive import lift
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.optim.team import Team

SQUARE = {"x": [0, 1], "y": [0, 1]}
SLAB, CUBE = {"x": [0, 1], "t": [0, 2]}, SQUARE | {"z": [0, 1]}


def shaped(region, **shapes):
    return {"region": region, "shapes": shapes}


CASES = {
    "faces in space and time": (
        SQUARE | {"t": [0, 1]},
        ["u = sin(x + t)*exp(y) on x = 0 and y = 0 and y = 1"],
        {},
    ),
    "faces that disagree": (SQUARE, ["u = 1 on x = 0", "u = x^2 on rest"], {}),
    "part of a face": (SQUARE, ["u = x on y = 0 where abs(x - 0.5) < 0.2"], {}),
    "a step in the data": (SQUARE, ["u = where(x < 0.4, 1, x) on y = 0"], {}),
    "a ramp in time": (SLAB, ["u = min(t, 1) on x = 0", "u = 0 on x = 1"], {}),
    "an angle on a disk": (
        SQUARE,
        ["u = sin(3*atan2(y - 0.5, x - 0.5)) on d"],
        shaped("d", d="disk([0.5, 0.5], 0.5)"),
    ),
    "half of an ellipse": (
        SQUARE,
        ["u = x on e where y > 0.5"],
        shaped("box - e", e="ellipse([0.5, 0.5], [0.3, 0.1])"),
    ),
    "a notch": (
        SQUARE,
        ["u = 1 on s", "u = x on y = 0"],
        shaped("box - s", s="rectangle([0.5, 0.5], [1, 1])"),
    ),
    "a dart": (SQUARE, ["u = x*y on p"], shaped("p", p="polygon([0, 0], [1, 0.5], [0, 1], [0.3, 0.5])")),
    "two disks": (
        SQUARE,
        ["u = 1 on a", "u = y on b"],
        shaped("a | b", a="disk([0.3, 0.5], 0.25)", b="disk([0.6, 0.5], 0.3)"),
    ),
    "a hole, periodic": (
        SQUARE,
        ["periodic in x", "u = x on d", "u = 0 on rest"],
        shaped("box - d", d="disk([0.4, 0.5], 0.2)"),
    ),
    "a ball": (CUBE, ["u = z on b", "u = 0 on z = 0"], shaped("box - b", b="ball([0.5, 0.5, 0.5], 0.2)")),
    "a cylinder": (CUBE, ["u = x*z on c"], shaped("c", c="cylinder([0.5, 0.5, 0], [0.5, 0.5, 1], 0.5)")),
    "a tilted hole": (
        CUBE,
        ["u = x on c", "u = 0 on z = 0"],
        shaped("box - c", c="cylinder([0.3, 0.3, 0.3], [0.7, 0.6, 0.7], 0.1)"),
    ),
    "a missing corner": (CUBE, ["u = y on c"], shaped("box - c", c="cuboid([0.5, 0.5, 0.5], [1, 1, 1])")),
    "a patch": (CUBE, ["u = 1 on z = 0 where 0.3 < x < 0.6 and y < 0.5"], {}),
}


def build(domain, conditions, more=None, equation="laplace(u) = 0", **settings):
    return hs.HSPINN(**settings).build(hs.PDE(domain, [equation], conditions, **more or {}).problem)


def randomised(model):
    network = MLP(len(model.ansatz.features), 1, 4, 1, "tanh")
    x = model.initial(network)
    return Approximation(model, network, x + torch.linspace(0, 50, len(x)).sin())


def condition_errors(model):
    solution = randomised(model)
    return TrueErrors(model, solution.x, Team()).of_conditions(solution.network, solution.x)


@pytest.mark.parametrize("name", CASES)
def test_dirichlet_and_periodic_conditions_are_exact_and_the_rest_is_free(name):
    model = build(*CASES[name])
    assert model.exact == {condition.name for condition in model.problem.conditions}
    assert max(condition_errors(model).values()) < 1e-13
    inside = model.groups[0].probes(512)
    assert np.isfinite(randomised(model).residual(inside)).all()
    mask = model.lifted.mask["u"]
    assert Function(mask)(inside).min() > 0
    assert np.array_equal(Function(from_plain(to_plain([mask]))[0])(inside), Function(mask)(inside))


def test_the_mask_does_not_vanish_on_neumann_edges_and_the_lifting_knows_no_answer():
    poisson, burgers = (hs.HSPINN().build(pde().problem).lifted for pde in (hs.Poisson, hs.Burgers))
    assert Function(poisson.mask["u"])({"x": 1, "y": 1}) > 0.5
    assert (float(poisson.lifting["u"]), float(burgers.lifting["u"])) == (0, 1)


def test_the_mask_does_not_vanish_where_the_line_of_a_notch_runs_on():
    mask = Function(build(*CASES["a notch"]).lifted.mask["u"])
    assert mask({"x": [0.2, 0.5], "y": [0.5, 0.25]}).min() > 0.05


@pytest.mark.parametrize(
    "settings", [{"mask": "tanh"}, {"lifting": {"u": "x*t"}, "mask": {"u": "sin(pi*x)"}}]
)
def test_other_masks_are_exact_too(settings):
    model = build(SLAB, ["u = x*t on boundary"], **settings)
    assert model.exact == {"dirichlet_1"}
    assert condition_errors(model)["dirichlet"] < 1e-13


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"lifting": {"u": "x"}}, 'model.lifting.u: "x" does not satisfy "u = x.t on boundary"'),
        ({"mask": {"u": "x"}}, "does not vanish with .* at x = 1"),
        ({"mask": {"u": "sin(2*pi*x)"}}, "vanishes inside"),
        ({"mask": {"u": "min(x, 1 - x)"}}, "has a jump or a kink"),
        ({"lifting": {"w": 1}}, "'w' is no field"),
    ],
)
def test_a_users_lifting_and_mask_are_checked(settings, words):
    with pytest.raises(hs.InputError, match=words):
        build(SLAB, ["u = x*t on boundary"], **settings)


def test_initial_values_and_rates_can_be_built_in():
    conditions = ["u = x*sin(t) on boundary", "u = sin(pi*x) on t = 0", "u_t = x^2 on t = 0"]
    model = build(SLAB, conditions, equation="u_tt = u_xx", initial="hard")
    assert list(model.terms) == ["equation_1"]
    assert max(condition_errors(model).values()) < 1e-13


@pytest.mark.parametrize(
    ("domain", "conditions", "words"),
    [
        (SQUARE, ["u = 1 on x = 0", "u = 0 on rest"], "disagree at the corner x = 0, y = 1"),
        (SLAB, ["u = 1 on x = 0", "u = 0 on t = 0"], "disagrees with dirichlet_1 at x = 0, t = 0"),
        (SLAB, ["u_x = 1 on x = 1", "u = 0 on t = 0"], "disagrees with neumann_1 at x = 1, t = 0"),
        (SLAB, ["periodic in x", "u = x*(1 - x) on t = 0"], "slope of the initial u differs"),
        (SLAB, ["u = 0 on boundary", "u = min(x, 1 - x) on t = 0"], "initial u is not smooth"),
        (SQUARE, ["periodic in x", "u = x on y = 0"], "are loss terms, since"),
    ],
)
def test_data_that_disagree_get_a_notice_and_are_not_built_in_wrongly(domain, conditions, words):
    model = build(domain, conditions, initial="hard")
    assert any(words in notice for notice in model.lifted.notices)
    assert not any(name.startswith("initial") for name in model.exact)


def test_data_that_agree_get_no_notice():
    conditions = ["u = 293.15 on x = 0", "u_n = 0 on x = 1", "u = 293.15 + sin(pi*x/2) on t = 0"]
    assert build(SLAB, conditions).lifted.notices == []


@pytest.mark.parametrize(
    ("state", "conditions", "words"),
    [
        (lambda x: np.cos(np.pi * x), ["u_n = 0 on boundary"], None),
        (lambda x: 0 * x + 873.15, ["u_n = 0 on x = 0", "u = 873.15 on x = 1"], None),
        (lambda x: 0 * x + 873.15, ["periodic in x"], None),
        (lambda x: np.exp(x), ["u = exp(x) on boundary"], None),
        (lambda x: np.cos(2 * np.pi * x + 1), ["periodic in x"], None),
        (lambda x: 300 + x, ["u = 300 on x = 0", "u = 301.1 on x = 1"], "with dirichlet_2"),
        (lambda x: 300 + x**2, ["u_n = 0 on boundary"], "with neumann_1 at x = 1"),
        (lambda x: 300 + x / 10, ["periodic in x"], "value of the initial u differs"),
    ],
)
def test_a_tabulated_state_disagrees_only_beyond_its_own_error(state, conditions, words):
    xs = np.linspace(0, 1, 21)
    table = {"start(x)": {"x": xs, "start": state(xs).round(5)}}
    pde = hs.PDE(SLAB, ["u_t = u_xx"], [*conditions, "u = start on t = 0"], tables=table)
    assert [words in notice for notice in lift(pde.problem).notices] == [True] * bool(words)


@pytest.mark.parametrize(("gap", "count"), [(1e-10, 0), (1e-5, 1)])
def test_a_gap_around_a_period_is_a_flaw_only_above_the_usual_tolerance(gap, count):
    pde = hs.PDE(SLAB, ["u_t = u_xx"], ["periodic in x", f"u = sin(2*pi*x) + {gap}*x on t = 0"])
    assert len(lift(pde.problem).notices) == count
