"""The grid, the random fields and the map of a moving region, without any solve; and what is refused."""

import numpy as np
import pytest
import torch

import hspinn_lightning as hs
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.check import check
from hspinn_lightning.errors import InputError
from hspinn_lightning.families.moving_borders import extreme_members, motion_of
from hspinn_lightning.families.sparse_grid import SparseGrid
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.problem.distributions import Distribution

LINE, SQUARE = {"x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}
FUNCTION = {"mean": 1, "std": 2, "length": 0.25}


def poisson(domain=LINE, **keys):
    return hs.PDE(
        **{"domain": domain, "equations": ["laplace(u) = 1"], "conditions": ["u = 0 on boundary"]} | keys
    )


def interpolation_error(function, distributions, count):
    grid, surpluses = SparseGrid.empty(distributions), torch.zeros(0, 1, dtype=torch.float64)
    while len(surpluses) < count:
        for index in grid.proposed(4):
            member = {x: torch.tensor([at], dtype=torch.float64) for x, at in grid.member(index).items()}
            known = grid.polynomials.combined(surpluses, member) if grid.indices else 0
            surpluses = torch.cat([surpluses, function(**member)[:, None] - known])
            grid.add(index, float(surpluses[-1].abs()))
    random = np.random.default_rng(0)
    members = {x: torch.from_numpy(each.drawn(random.random(500))) for x, each in distributions.items()}
    return float((grid.polynomials.combined(surpluses, members)[:, 0] - function(**members)).abs().max())


def test_the_grid_spends_its_members_where_they_count():
    distributions = {
        "a": Distribution(0, 1),
        "k": Distribution(1, 400, "log"),
        "h": Distribution(30, 70, "normal"),
    }
    assert interpolation_error(lambda a, k, h: (3 * a).sin() * k.log() + h, distributions, 48) < 1e-9


def test_a_surplus_that_vanishes_by_symmetry_hides_nothing_for_long():
    distributions = {"a": Distribution(-1, 1), "b": Distribution(-1, 1)}
    assert interpolation_error(lambda a, b: a * b + a**3 - a, distributions, 40) < 1e-12


@pytest.mark.parametrize(("domain", "periodic"), [(LINE, False), (LINE, True), (SQUARE, False)])
def test_a_random_field_has_its_covariance(domain, periodic):
    conditions = ["periodic in x"] if periodic else ["u = 0 on boundary"]
    entry = FUNCTION | {"length": 0.25 * len(domain)}
    problem = poisson(domain, parameters={f"f({', '.join(domain)})": entry}, conditions=conditions).problem
    points = dict(zip(domain, np.random.default_rng(0).random((len(domain), 6)), strict=True))
    terms = dict(zip(problem.parameters, np.eye(len(problem.parameters))[:, :, None], strict=True))
    factors = Function(problem.expression("f", ""))(points | terms) - 1
    images = range(-3, 4) if periodic else [0]
    squares = (sum((x[:, None] - x + shift) ** 2 for x in points.values()) for shift in images)
    covariance = sum(np.exp(-each / (2 * entry["length"] ** 2)) for each in squares)
    assert factors.T @ factors == pytest.approx(4 * covariance / covariance[0, 0], abs=1e-6)


REGIONS = {
    "a pipe in a growing plate": ({"x": [0, "1 + a"], "y": [0, 1]}, "disk([0.5, 0.4 + b], 0.1 + a/3)"),
    "a step": (SQUARE, "rectangle([0.4 + a, 0.5 + b], [2, 2])"),
    "a wedge": (SQUARE, "polygon([0.3, 0.3], [0.6 + a/2, 0.3], [0.5, 0.5 + b])"),
    "a quarter of a hole": (SQUARE, "ellipse([0, 0], [0.2 + a, 0.3 + b])"),
}


@pytest.mark.parametrize("case", REGIONS)
def test_the_map_takes_boundary_to_boundary_and_can_be_undone(case):
    domain, shape = REGIONS[case]
    ranges = {"a": [0, 0.3], "b": [0, 0.2]}
    problem = poisson(domain, parameters=ranges, shapes={"cut": shape}, region="box - cut").problem
    motion, (member, own) = motion_of(problem), extreme_members(problem)[1]
    rim = Boundary(own.region, own.conditions[0].place.parts).sample(200)[0]
    table = torch.from_numpy(np.vstack([rim, Section(own.region).sample(200)[0]]))
    values = {name: table.new_tensor([value]) for name, value in member.items()}
    carried = motion({"x": table[:, 0], "y": table[:, 1]} | values)
    middle = np.column_stack([carried["x"], carried["y"]])
    assert problem.region.contains(middle).all()
    assert np.any([problem.region.touches(piece, middle[:200]) for piece in problem.region.pieces], 0).all()
    back = motion.inverse(carried, member)
    assert torch.stack([back["x"], back["y"]], 1)[200:] == pytest.approx(table[200:], abs=1e-11)


def test_check_draws_the_extreme_members_and_names_one_whose_pieces_change(tmp_path):
    def holes(largest):
        shapes = {"a": "disk([0.3, 0.5], r)", "b": "disk([0.7, 0.5], 0.15)"}
        return poisson(SQUARE, parameters={"r": [0.1, largest]}, shapes=shapes, region="box - a - b")

    assert "the region, with r" in check(holes(0.2), hs.HSPINN(), tmp_path / "region.png")
    assert (tmp_path / "region.png").stat().st_size > 10_000
    with pytest.raises(InputError, match=r"At r = 0\.28, .* a reaches into b"):
        check(holes(0.28), hs.HSPINN(), tmp_path / "region.png")


RANGE = {"parameters": {"k": [1, 2]}, "quantities": {"total": "integral(u)"}}
REFUSED = [
    ({"parameters": {"k": {"range": [0, 1], "scale": "log"}}}, "parameters.k: .* lies above zero"),
    ({"parameters": {"k": {"mean": 1, "std": 0}}}, "Its std is 0"),
    ({"parameters": {"k": {"mean": 1}}}, "Write \\[low, high\\]"),
    ({"parameters": {"k": FUNCTION}}, "declared with its coordinates"),
    ({"parameters": {"f(x)": [0, 1]}}, "A function is written like"),
    ({"parameters": {"f(z)": FUNCTION}}, "'z' is no coordinate"),
    ({"parameters": {"f(x)": FUNCTION | {"length": 1e-3}}}, "over 100 terms"),
    ({"parameters": {"f(x)": FUNCTION}, "reference": {"x": [0], "u": [0]}}, "which function"),
    ({"parameters": {"L": [-1, 3]}, "domain": {"x": [0, "L"]}}, "At L = -1: domain.x: .* reversed"),
    (RANGE | {"design": {"minimise": "total"}}, "either minimize or maximize"),
    (RANGE | {"design": {"minimize": "totl"}}, "design.minimize: .* 'total'"),
    (RANGE | {"design": {"minimize": "k", "subject_to": ["total"]}}, "design.subject_to"),
    ({"parameters": {"k": {"mean": 1, "std": 1}}, "design": {"minimize": "k"}}, "nothing to choose"),
]


@pytest.mark.parametrize(("keys", "message"), REFUSED)
def test_what_has_no_clear_meaning_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        poisson(**keys)


def test_the_network_is_refused_a_region_that_moves(train):
    with pytest.raises(InputError, match="Only the stage `members` serves a region that moves"):
        train(poisson({"x": [0, "L"]}, parameters={"L": [1, 2]}), adam={"steps": 1})
