import math

import numpy as np
import pytest

from hspinn_lightning.geometry.quadrature import (
    boundary_rule,
    corners,
    crossed,
    level_rule,
    touching,
    volume_rule,
)
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.geometry.shapes import ball, cuboid, cylinder, disk, ellipse, polygon, rectangle

SQUARE = {"x": (0, 1), "y": (0, 1)}
CUBE = SQUARE | {"z": (0, 1)}


def boxes(region, n):
    low, high = np.transpose(list(region.domain.values()))
    index = np.indices((n,) * len(low)).reshape(len(low), -1).T
    return low + (high - low) * index / n, low + (high - low) * (index + 1) / n


def less(*shapes, domain=SQUARE):
    named, tree = {f"s{k}": shape for k, shape in enumerate(shapes)}, "box"
    for name in named:
        tree = ("-", tree, name)
    return Region(domain, named, tree)


def measures(region, n, order=14):
    """The volume, the boundary's area, and what the divergence theorem misses for a field of degree 3."""
    low, high = boxes(region, n)
    volume = volume_rule(region, low, high, order)
    rules = [boundary_rule(region, piece, low, high, order) for piece in region.pieces]
    for rule in volume, *rules:
        assert (rule.weights > 0).all() and (np.diff(rule.box) >= 0).all()
        assert (abs(rule.points - (low + high)[rule.box] / 2) <= (high - low)[rule.box] / 2 + 1e-14).all()
    flux = sum(rule.weights @ (rule.points**3 * rule.normals).sum(axis=1) for rule in rules)
    gap = flux - volume.weights @ (3 * volume.points**2).sum(axis=1)
    return volume.weights.sum(), sum(rule.weights.sum() for rule in rules), gap


@pytest.mark.parametrize("seed", range(12))
def test_a_box_less_two_overlapping_disks_to_rounding(seed):
    random = np.random.default_rng(seed)
    (a, b), centres = random.uniform(0.1, 0.2, 2), random.uniform(-0.03, 0.03, (2, 2)) + [[0.42], [0.53]]
    d = math.dist(*centres)
    p, q = (math.acos((d**2 + r**2 - s**2) / (2 * d * r)) for r, s in ((a, b), (b, a)))
    area = (math.pi - p) * a**2 + (math.pi - q) * b**2 + d * a * math.sin(p)
    length = 2 * (math.pi - p) * a + 2 * (math.pi - q) * b
    found = measures(less(disk(centres[0], a), disk(centres[1], b)), 1 + seed)
    assert found == pytest.approx((1 - area, 4 + length, 0), abs=1e-13, rel=0)


ANGLES = np.arange(40) * math.tau / 40
KNOWN = {
    "tangent to faces": (less(disk([0.5, 0.5], 0.25)), 1 - math.pi / 16, 4 + math.pi / 2),
    "inscribed": (Region(SQUARE, {"a": disk([0.5, 0.5], 0.5)}, "a"), math.pi / 4, math.pi),
    "pinhole": (less(disk([0.3, 0.6], 0.01)), 1 - math.pi * 1e-4, 4 + math.pi * 0.02),
    "notch": (less(rectangle([0.5, 0.5], [1, 1])), 0.75, 4),
    "seam": (
        Region(
            SQUARE, {"a": rectangle([0, 0], [0.5, 1]), "b": rectangle([0.5, 0], [0.9, 0.5])}, ("|", "a", "b")
        ),
        0.7,
        3.8,
    ),
    "forty edges": (
        less(polygon(*(0.5 + 0.3 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])))),
        1 - 1.8 * math.sin(math.tau / 40),
        4 + 24 * math.sin(math.pi / 40),
    ),
}


@pytest.mark.parametrize("n", [1, 3, 4])
@pytest.mark.parametrize("name", KNOWN)
def test_known_measures(name, n):
    region, area, length = KNOWN[name]
    assert measures(region, n) == pytest.approx((area, length, 0), abs=1e-13, rel=0)


@pytest.mark.parametrize("n", [1, 3])
def test_balls(n):
    region = less(ball([0, 0, 0], 0.6), ball([1, 1, 0.5], 0.3), domain=CUBE)
    volume, area = math.pi * (0.6**3 / 6 + 0.3**3 / 3), math.pi * (0.36 / 2 + 0.09 - 0.27 - 0.09)
    assert measures(region, n, 12) == pytest.approx((1 - volume, 6 + area, 0), abs=1e-8)


def test_a_rough_rule_has_far_fewer_points():
    region = less(ball([0.4, 0.3, 0.6], 0.2), domain=CUBE)
    low, high = boxes(region, 2)
    fine, rough = (volume_rule(region, low, high, 7, rough=each) for each in (False, True))
    assert len(rough.box) < len(fine.box) / 2
    assert np.bincount(rough.box, rough.weights) == pytest.approx(
        np.bincount(fine.box, fine.weights), rel=1e-6
    )
    surface = boundary_rule(region, region.named("s0")[0], low, high, 7, rough=True)
    assert surface.weights.sum() == pytest.approx(0.16 * math.pi, rel=1e-4)


TILTED = math.dist([0.3, 0.3, 0.3], [0.7, 0.6, 0.7])
SOLIDS = {
    "bore": (
        less(cylinder([0.5, 0.5, 0], [0.5, 0.5, 1], 0.2), domain=CUBE),
        1 - 0.04 * math.pi,
        6 + 0.32 * math.pi,
    ),
    "blind hole": (
        less(cylinder([0.5, 0.5, 0.6], [0.5, 0.5, 2], 0.2), domain=CUBE),
        1 - 0.016 * math.pi,
        6 + 0.16 * math.pi,
    ),
    "tilted": (
        Region(CUBE, {"a": cylinder([0.3, 0.3, 0.3], [0.7, 0.6, 0.7], 0.2)}, "a"),
        0.04 * math.pi * TILTED,
        math.pi * (0.08 + 0.4 * TILTED),
    ),
    "corner": (less(cuboid([0.5, 0.5, 0.5], [1, 1, 1]), domain=CUBE), 0.875, 6),
    "faces that overlap": (
        Region(
            CUBE,
            {"a": cuboid([0, 0, 0], [1, 0.4, 0.7]), "b": cuboid([0, 0, 0], [0.4, 1, 0.7])},
            ("|", "a", "b"),
        ),
        0.448,
        4.08,
    ),
}


@pytest.mark.parametrize("name", SOLIDS)
def test_cuboids_and_cylinders(name):
    region, volume, area = SOLIDS[name]
    assert measures(region, 2, 10) == pytest.approx((volume, area, 0), abs=1e-8)


@pytest.mark.parametrize("order", [9, 10])
def test_a_wall_that_a_bore_grazes_along_the_middle_of_a_cell_is_whole(order):
    region = less(cylinder([0.5, 0.5, 0.2], [0.5, 0.5, 2], 0.5), domain=CUBE)
    assert measures(region, 1, order) == pytest.approx((1 - 0.2 * math.pi, 6 + 0.8 * math.pi, 0), abs=1e-6)


def test_convergence_is_spectral_and_points_are_few():
    region = Region(SQUARE, {"a": ellipse([0.5, 0.48], [0.45, 0.3])}, "a")
    low, high = boxes(region, 8)
    errors = [abs(volume_rule(region, low, high, k).weights.sum() - math.pi * 0.135) for k in (2, 4, 8)]
    assert errors[1] < errors[0] / 100 and errors[2] < errors[1] / 1e3
    cut = crossed(region, low, high)
    assert cut[volume_rule(region, low, high, 8).box].sum() < 2 * 64 * cut.sum()


def test_a_box_that_nothing_crosses_gets_the_tensor_grid():
    region = less(rectangle([0.5, 0.5], [1, 1]), domain={"t": (0, 2)} | SQUARE)
    low, high = np.array([[0, 0.5, 0.25]]), np.array([[2, 1, 0.5]])
    x = (np.polynomial.legendre.leggauss(3)[0] + 1) / 2
    assert not crossed(region, low, high, [lambda p: p[:, 1] - 0.5]).any()
    grid = np.array([(2 * t, 0.5 + a / 2, 0.25 + b / 4) for t in x for a in x for b in x])
    assert np.allclose(volume_rule(region, low, high, 3).points, grid, rtol=1e-15)
    (top,) = (piece for piece in region.named("s0") if piece.patch.inward[1])
    rule = boundary_rule(region, top, low, high, 3)
    assert np.allclose(rule.points[:, :2], grid[::3, :2]) and (rule.normals == [0, 0, 1]).all()
    assert not len(boundary_rule(region, top, low + [0, 0, 0.25], high + [0, 0, 0.25], 3).box)
    assert touching(region, top, low + [0, 0, 0.25], high + [0, 0, 0.25]).all()


def test_flat_boxes():
    region = less(disk([0.5, 0.5], 0.25), rectangle([0.8, 0.8], [1, 1]))
    x = np.array([0, 0.25, 0.35, 0.8, 0.9, 1])
    rule = volume_rule(region, np.column_stack([x, 0 * x]), np.column_stack([x, 0 * x + 1]), 4)
    assert np.bincount(rule.box, rule.weights) == pytest.approx([1, 1, 0.6, 1, 0.8, 0.8], abs=1e-14)
    points = np.array([[0.25, 0.5], [0.5, 0.5], [0, 0]])
    assert volume_rule(region, points, points, 4).box.tolist() == [0, 2]
    ends = Region({"x": (0, 1)})
    rule = boundary_rule(ends, ends.pieces[1], *boxes(ends, 3), 4)
    assert [each.tolist() for each in rule] == [[2], [[1]], [1], [[1]]]
    moments = Region({"t": (0, 2)})
    assert volume_rule(moments, *boxes(moments, 2), 3).weights.sum() == pytest.approx(2)


@pytest.mark.parametrize("size", [1e-3, 1e-9])
def test_tiny_boxes_and_slivers(size):
    region = less(disk([0, 0], 0.5))
    on = np.array([[0.3, 0.4]])
    low, high = on - size / 2, on + size / 2
    assert volume_rule(region, low, high, 6).weights.sum() == pytest.approx(size**2 / 2, rel=1e-3)
    assert boundary_rule(region, region.named("s0")[0], low, high, 6).weights.sum() / size == pytest.approx(
        1.25, 1e-3
    )
    assert len(volume_rule(region, on - 0.01, on + size / 1e3, 6).box) == 36


@pytest.mark.parametrize("n", [1, 2, 5])
def test_levels(n):
    region = Region(SQUARE)
    low, high = boxes(region, n)

    def circle(points):
        return 0.3 - np.hypot(*(points - 0.5).T)

    def line(points):
        return points[:, 0] - 0.5

    rule = volume_rule(region, low, high, 14, [circle, line])
    half = (circle(rule.points) > 0) & (line(rule.points) > 0)
    assert rule.weights[half] @ line(rule.points[half]) == pytest.approx(2 / 3 * 0.3**3, abs=1e-11)
    rule = level_rule(region, circle, low, high, 14, [line])
    assert rule.weights[line(rule.points) > 0].sum() == pytest.approx(0.3 * math.pi, abs=1e-10)
    assert np.allclose(rule.normals, (0.5 - rule.points) / 0.3)
    rule = level_rule(region, line, low, high, 14, [circle, line])
    assert rule.weights @ np.column_stack([rule.normals, circle(rule.points) > 0]) == pytest.approx(
        [1, 0, 0.6]
    )


def test_a_level_that_moves():
    region = less(disk([0.5, 0.5], 0.2), domain=SQUARE | {"t": (0, 1)})

    def front(points):
        return points[:, 0] - 0.2 - 0.6 * points[:, 2]

    rule = volume_rule(region, *boxes(region, 2), 8, [front])
    assert rule.weights[front(rule.points) > 0].sum() == pytest.approx((1 - math.pi * 0.04) / 2, abs=1e-9)


def test_touching_and_corners():
    region = less(disk([0.5, 0.5], 0.25), rectangle([0.75, 0.875], [1, 1]))
    low, high = boxes(region, 4)
    assert touching(region, region.named("s0")[0], low, high).sum() == 12  # eight of them at a corner alone
    assert touching(region, region.face("x", 0)[0], low, high).tolist() == [True] * 4 + [False] * 12
    assert sorted(corners(region).tolist()) == [[0, 0], [0, 1], [0.75, 0.875], [0.75, 1], [1, 0], [1, 0.875]]
    assert corners(Region(CUBE)).shape == (0, 3)
