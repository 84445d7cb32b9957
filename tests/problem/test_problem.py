"""Plain data to a problem: declarations, places, kinds, names and refusals."""

import re
from pathlib import Path

import numpy as np
import pytest
import sympy
import yaml

from hspinn_lightning import limits
from hspinn_lightning.algebra.symbols import Partial, symbol
from hspinn_lightning.errors import InputError
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.wellposed import warnings

MANUAL = (Path(__file__).parents[2] / "docs" / "problems.md").read_text(encoding="utf-8")
HEAT = {"domain": {"x": [0, 1], "y": [0, 2], "t": [0, 3]}, "equations": ["u_t = laplace(u)"]}
PAIR = {"fields": ["u", "v"], "equations": ["u_t = laplace(v)", "v_t = laplace(u)"]}
PIN = {"shapes": {"pin": "disk([0.5, 1], 0.25)"}}
x, y = symbol("x"), symbol("y")


def make(*conditions, **keys):
    return Problem.from_spec(HEAT | {"conditions": list(conditions)} | keys)


def labels(condition):
    return {piece.label for piece, _ in condition.place.parts}


def test_definitions_come_in_any_order_and_reach_every_constant():
    problem = make(
        "u = 0 on x = 2*L",
        domain={"x": ["-L", "2*L"], "y": (np.float32(0), "1e1"), "t": np.array([0, 1])},
        define={"f": "k_x + L", "k": "L*x^2", "L": "R/2", "R": 3, "flux": "-k*grad(u)", "left": "x < 0"},
        parameters={"nu": ["1e-3", "L"]},
        unknowns={"h": "R"},
        shapes={"pin": "disk([L, R], L/3)"},
        region="box - pin",
        equations=["u_t + div(flux) = where(left, h, nu)"],
    )
    assert problem.inputs == {"x": (-1.5, 3), "y": (0, 10), "t": (0, 1), "nu": (1e-3, 1.5)}
    assert (problem.unknowns, problem.space, problem.fields) == ({"h": 3}, ("x", "y"), ("u",))
    assert problem.expression("f", "key") == 3 * x + sympy.Rational(3, 2)
    assert problem.region.contains(np.array([[1.5, 3.4, 0], [1.5, 3.6, 0]])).tolist() == [False, True]


@pytest.mark.parametrize(
    ("line", "kind"),
    [
        ("2*u = 1 on x = 0", "dirichlet"),
        ("(1 + y)*(u - t) = u/2 on boundary", "dirichlet"),
        ("u_n = 0 on rest", "neumann"),
        ("u_xx = 1 on box", "neumann"),
        ("u_n + 2*u = 0 on x = 1", "robin"),
        ("u = v on x = 1", "robin"),
        ("u^2 = 1 on x = 1", "robin"),
        ("u + sign(u) = 2 on x = 1", "robin"),
        ("u_x^2 = 1 on x = 1", "robin"),
        ("u_t = 0 on t = 0", "initial"),
        ("u = 0 on t = 3", "final"),
        ("u = 0 on x = 0.5, y = 0.5", "point"),
        ("periodic in x", "periodic"),
    ],
)
def test_kinds(line, kind):
    [condition] = make(line, **PAIR).conditions
    assert (condition.kind, condition.name, condition.text) == (kind, f"{kind}_1", line)


def test_linear_lines_are_solved():
    first, second, third = make("2*u + y = 1 on x = 0", "3 = u_t on t = 0", "u_n = u on x = 1").conditions
    assert first.solved == (Partial("u"), (1 - y) / 2)
    assert second.solved == (Partial("u", ("t",)), 3)
    assert third.solved is None


def test_names():
    problem = make(
        {"inlet": "u = 1 on x = 0"}, "u = 1 on x = 1 and t = 0", "u = 2 on x=0.5, y=1 and x=0.2, y=1"
    )
    assert problem.equations[0].name == "equation_1"
    names = [condition.name for condition in problem.conditions]
    assert names == ["inlet", "dirichlet_2", "initial_2", "point_3_1", "point_3_2"]


def test_rest_is_what_no_other_line_says_of_its_fields():
    lines = ["u_n = 0 on rest", "v = 0 on rest", "u = 1 on x = 0 and pin", "v = 0 on x = 1, y = 0"]
    for_u, for_v, *_ = make(*lines, "periodic in y", **PAIR, **PIN, region="box - pin").conditions
    assert labels(for_u) == {"x = 1"}
    assert labels(for_v) == {"x = 0", "x = 1", "pin"}


def test_where_applies_to_every_place_and_rest_takes_the_remainder():
    part, rest = make("u = 1 on y = 0 and y = 2 where x < 0.25", "u = 0 on rest where y < 1").conditions
    points, _ = part.place.sample(200)
    assert set(points[:, 1]) == {0, 2} and points[:, 0].max() < 0.25
    points, _ = rest.place.sample(500)
    assert points[points[:, 1] == 0, 0].min() >= 0.25 and points[:, 1].max() < 1


def test_a_point_holds_at_all_times_unless_t_is_named():
    always, once = make("u = 0 on y = 1, x = 0.5", "u = 0 on x = 0.5, y = 1, t = 2").conditions
    assert not always.place.is_point
    assert once.place.sample(1)[0].tolist() == [[0.5, 1, 2]]


def test_an_ode_has_no_space():
    problem = make("u = 1 on t = 1", "u = 0 on t = 2", domain={"t": [1, 2]}, equations="u_tt = -u")
    assert [(each.kind, each.place.is_point) for each in problem.conditions] == [
        ("initial", True),
        ("final", True),
    ]


def test_lines_that_agree_may_overlap():
    make("u = sin(pi*x) on boundary", "u = 0 on x = 1", "u_n = 0 on x = 1")
    make("u = 1 on t = 0 where x < 0.5", "u = 2 on t = 0 where x >= 0.5")


def test_data_need_be_finite_only_on_their_place():
    make(
        "u = 1/x on x = 1",
        "u = where(x > 0, 1/x, 0) on rest",
        equations=["u_t = where(x > 0.5, u*log(x - 0.5), 0)"],
    )


def test_missing_readings_are_kept_and_empty_columns_dropped():
    table = {"x": [0, 1], "y": [0, 1], "t": [0, 1], "u": [np.nan, 2], "v": [np.nan, np.nan]}
    observations = make(observations=table, **PAIR).observations
    assert list(observations) == ["x", "y", "t", "u"] and np.isnan(observations["u"][0])


@pytest.mark.parametrize(
    ("lines", "advice"),
    [
        (["u = 0"], "names no place"),
        (["u on x = 0"], "needs one '='"),
        (["u = 0 on x = 1.5"], "no face"),
        (["u = 0 on t = 1"], "no face"),
        (["u = 0 on z = 0"], "not a coordinate"),
        (["u = 0 on x = y"], "constant"),
        (["u = 0 on x < 1"], "after 'where'"),
        (["u = 0 on x = 0, x = 1"], "'and'"),
        (["u = 0 on bondary"], "Did you mean 'boundary'"),
        (["u = 0 on x = 2, y = 0"], "No point"),
        (["u = 0 on x = 0 where y > 5"], "No point"),
        (["u = 0 on x = 0 where u > 0"], "only coordinates"),
        (["x = 0 on y = 0"], "nothing about the fields"),
        (["u_n = 0 on t = 0"], "no normal"),
        (["u = 1/x on boundary"], "undefined at x = 0"),
        (["x*u = 1 on x = 0"], "undefined at x = 0"),
        (["u_n = u*log(y - 1) on x = 0"], "undefined"),
        (["u = 0 on boundary", "u = 1e-12 on x = 0"], "different values"),
        (["u_n = 0 on boundary", "u_n = 1 on x = 0"], "different values"),
        (["u = 0 on t = 0", "u = 1 on t = 0 where x < 0.5"], "different values"),
        (["periodic in x", "u = 0 on x = 1"], "periodic in x"),
        (["periodic in t", "u = 0 on t = 0"], "periodic in t"),
        (["periodic in z"], "not a coordinate"),
    ],
)
def test_bad_conditions_are_quoted(lines, advice):
    with pytest.raises(InputError, match=re.escape(advice)) as caught:
        make(*lines)
    assert str(caught.value).startswith("conditions: ") and lines[-1] in str(caught.value)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("domain: {x: [1, 0]}", "domain.x: [1, 0]: The interval is reversed"),
        ("domain: {x: [1, 1]}", "empty"),
        ("domain: {x: [0, .inf]}", "finite"),
        ("domain: {x: 1}", "[low, high]"),
        ("domain: {x: [0, y], y: [0, 1]}", "depends on 'y'"),
        ("domain: {n: [0, 1]}", "reserved"),
        ("domain:", "domain: It is missing"),
        ("equations: []", "equations: It is missing"),
        ("equations: [u_t - u_xx]", "needs one '='"),
        ("equations: [u_t = u_n]", "only on the boundary"),
        ("equations: [u_t = sqrt(-1 - x)]", "undefined"),
        ("{define: {kappa: 1}, equations: [u_t = kapa]}", "Did you mean 'kappa'"),
        ("equations: ['u_t = atan2(y']", "comma"),
        ("define: {a: atan2(y, x)}", '"atan2(y, x)": YAML split'),
        ("define: {a: b + 1, b: a_x}", "cycle: a -> b -> a"),
        ("define: {x: 1}", "already declared under `domain`"),
        ("define: {pi: 3}", "reserved"),
        ("define: {NO: 3}", "in quotes"),
        ("define: [a]", "A map is needed"),
        ("fields: [u, v]", "appears in no equation"),
        ("unknowns: {h: 1}", "cannot be fitted"),
        ("exact: {w: x}", "not a field"),
        ("exact: {u: u_x}", "may not use fields"),
        ("{unknowns: {h: 1}, exact: {u: h*x}}", "true value"),
        ("conditions: [{equation_1: u = 0 on x = 0}]", "already named"),
        ("conditions: [{regulariser: u = 0 on x = 0}]", "Choose another"),
        ("conditions: [{observations_u: u = 0 on x = 0}]", "Choose another"),
        ("conditions: [{a: null}]", "one line of text"),
        ("region: box - box", "empty"),
        ("region: box - hole", "not declared"),
        ("region: box | box - box", "Add brackets"),
        ("shapes: {a: 'disc([0, 0], 1)'}", "Did you mean 'disk'"),
        ("shapes: {a: 'disk([0, 0], t)'}", "depends on 't'"),
        ("observations: {x: [0, 2], y: [0, 0], t: [0, 0], u: [1, 1]}", "row 2 at x = 2"),
        ("observations: {x: [0], y: [0], u: [1]}", "'t' is missing"),
        ("reference: {x: [0], y: [0], t: [0]}", "no value of a field"),
        ("equation: []", "Did you mean 'equations'"),
    ],
)
def test_bad_keys_get_advice(text, advice):
    with pytest.raises(InputError, match=re.escape(advice)):
        make(**yaml.safe_load(text))


@pytest.mark.parametrize("step", ["@*@", "sin(@) + cos(@)", "sin(@)", "@_x"])
def test_the_growth_of_define_is_limited(step):
    define = {f"a{i + 1}": step.replace("@", f"a{i}") for i in range(100)}
    with pytest.raises(InputError, match="limit"):
        make(define={"a0": "x + u"} | define)


@pytest.mark.parametrize(
    "config", re.findall(r"```yaml\n(.*?)```", MANUAL, re.DOTALL), ids=lambda text: text[:30]
)
def test_the_manual_states_well_posed_problems(config):
    assert warnings(Problem.from_spec(yaml.safe_load(config)["data"])) == []


def test_the_manual_states_every_limit():
    for name in filter(str.isupper, vars(limits)):
        assert f"| {getattr(limits, name):,} |" in MANUAL, name
