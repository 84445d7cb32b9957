import math

import numpy as np
import pytest
import sympy

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.places import Boundary, Section, overlap, rest
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.geometry.shapes import ball, cuboid, cylinder, disk, ellipse, polygon, rectangle

SQUARE = {"x": (0, 1), "y": (0, 1)}
CUBE = SQUARE | {"z": (0, 1)}
x, y = symbol("x"), symbol("y")


def notched(sx=1.0, sy=1.0):
    shapes = {
        "notch": rectangle([sx / 2, sy / 2], [sx, sy]),
        "pin": ellipse([sx / 4, sy / 2], [sx / 8, sy / 8]),
    }
    return Region({"x": (0, sx), "y": (0, sy)}, shapes, ("-", ("-", "box", "notch"), "pin"))


def whole(region, pieces=None, where=sympy.true):
    return Boundary(region, tuple((piece, where) for piece in pieces or region.pieces))


def joined(operation, a, b, domain=SQUARE):
    return Region(domain, {"a": a, "b": b}, (operation, "a", "b"))


LENS = 2 * 0.25**2 * (math.pi / 3 - math.sqrt(3) / 4)
MEASURES = {  # region, volume, area of the boundary
    "interval": (Region({"t": (0, 3), "x": (0, 1)}), 1, 2),
    "five dimensions": (Region({f"x{k}": (0, 1) for k in range(5)}), 1, 10),
    "notched": (notched(), 0.75 - math.pi / 64, 4 + math.pi / 4),
    "inscribed disk": (Region(SQUARE, {"a": disk([0.5, 0.5], 0.5)}, "a"), math.pi / 4, math.pi),
    "clipped disk": (Region(SQUARE, {"a": disk([0, 0], 1)}, "a"), math.pi / 4, 2 + math.pi / 2),
    "clockwise triangle": (Region(SQUARE, {"a": polygon([0, 0], [0, 1], [1, 0])}, "a"), 0.5, 2 + 2**0.5),
    "seam": (joined("|", rectangle([0, 0], [0.5, 1]), rectangle([0.5, 0], [0.9, 0.5])), 0.7, 3.8),
    "shared edge": (
        joined("|", rectangle([0.1, 0.1], [0.6, 0.5]), rectangle([0.4, 0.1], [0.9, 0.5])),
        0.32,
        2.4,
    ),
    "lens": (joined("&", disk([0.375, 0.5], 0.25), disk([0.625, 0.5], 0.25)), LENS, math.pi / 3),
    "ball in four dimensions": (
        Region(CUBE | {"w": (0, 1)}, {"a": ball([0.5] * 4, 0.5)}, "a"),
        math.pi**2 / 32,
        math.pi**2 / 4,
    ),
    "ball on a line": (Region({"x": (0, 1)}, {"a": ball([0.5], 0.1)}, ("-", "box", "a")), 0.8, 4),
    "cylinder": (
        Region(CUBE, {"a": cylinder([0.5, 0, 0.5], [0.5, 0.8, 0.5], 0.5)}, "a"),
        math.pi / 5,
        1.3 * math.pi,
    ),
    "cuboids": (
        joined("|", cuboid([0, 0, 0], [1, 0.4, 0.7]), cuboid([0, 0, 0], [0.4, 1, 0.7]), CUBE),
        0.448,
        4.08,
    ),
    "cut cube": (
        Region(CUBE, {"a": ball([0, 0, 0], 1)}, ("-", "box", "a")),
        1 - math.pi / 6,
        6 - math.pi / 4,
    ),
}


@pytest.mark.parametrize("name", MEASURES)
def test_measures_and_normals_satisfy_the_divergence_theorem(name):
    region, volume, area = MEASURES[name]
    unit = np.random.default_rng(1).random((40_000, len(region.domain) + 1))
    assert Section(region).map(unit)[2].mean() == pytest.approx(volume, rel=0.03)
    points, normals, keep = whole(region).map(unit)
    size = sum(piece.patch.size(region.widths) for piece in region.pieces)
    assert size * keep.mean() == pytest.approx(area, rel=0.01)
    flux = ((points - 0.5) * normals).sum(axis=1) * keep
    assert size * flux.mean() == pytest.approx(len(region.space) * volume, rel=0.03)
    assert np.allclose(np.linalg.norm(normals, axis=1), 1)
    assert region.contains(points[keep]).all()
    assert region.contains(points[keep] + 1e-4 * normals[keep]).mean() < 0.002


@pytest.mark.parametrize("scale", [(1e-6, 1e-6), (1e6, 1e6), (1e-6, 1e6)])
def test_units_do_not_matter(scale):
    points = whole(notched(*scale)).sample(500)[0]
    assert np.allclose(points / scale, whole(notched()).sample(500)[0], atol=1e-12)
    probes = np.array([[0.5, 0.5], [1, 0.5], [0.125, 0.5], [0.75, 1], [1, 1], [0.25, 0.5], [0.51, 0.51]])
    assert notched(*scale).contains(probes * scale).tolist() == [True] * 3 + [False] * 4


def test_the_faces_of_very_long_cutters_are_found_and_sampled():
    shapes = {
        "slot": cuboid([0.2, -1e3, 0.5], [0.4, 1e3, 1e3]),
        "bore": cylinder([0.7, 0.5, -1e5], [0.7, 0.5, 1e5], 0.1),
    }
    region = Region(CUBE, shapes, ("-", ("-", "box", "slot"), "bore"))
    for name, count, area in ("slot", 3, 1.2), ("bore", 1, 0.2 * math.pi):
        pieces = region.named(name)
        share = whole(region, pieces).share
        assert len(pieces) == count and share > 0.7
        assert share * sum(each.patch.size(region.widths) for each in pieces) == pytest.approx(area, rel=0.05)


def test_an_edge_on_a_face_has_both_names_and_is_one_piece():
    region = MEASURES["clockwise triangle"][0]
    assert len(region.pieces) == len(region.named("a")) == 3
    assert set(region.named("box")) == {*region.face("x", 0), *region.face("y", 0)}
    with pytest.raises(InputError, match="no part"):
        region.face("x", 1)


def test_rest_and_overlap():
    region = Region(SQUARE)
    left = whole(region, region.face("y", 0), x <= 0.25)
    right = whole(region, region.face("y", 0), x >= 0.25)
    assert not overlap(left, right).parts
    assert overlap(left, whole(region)) == left
    assert [piece.label for piece, _ in rest(region, [left, right]).parts] == ["x = 0", "x = 1", "y = 1"]
    points = rest(region, [left]).sample(8000)[0]
    assert points[points[:, 1] == 0, 0].min() > 0.25
    assert (points[:, 1] == 0).mean() == pytest.approx(0.75 / 3.75, abs=0.015)


def test_sections():
    region = Region({"x": (0, 2), "t": (1, 3)})
    corner = Section(region, (("t", 1), ("x", 2)))
    assert corner.is_point and corner == Section(region, (("x", 2), ("t", 1)))
    assert [array.tolist() for array in corner.sample(1)] == [[[2, 1]], [[1, 0]]]
    assert Section(Region({"t": (0, 1)})).sample(5)[0].shape == (5, 1)
    with pytest.raises(InputError, match="No point"):
        Section(notched(), (("x", 0.25), ("y", 0.5))).sample(1)


def test_periodic_faces_are_no_boundary():
    region = Region(SQUARE, {"a": disk([0.5, 0.5], 0.2)}, ("-", "box", "a"), ["x"])
    assert [piece.label for piece in region.pieces] == ["y = 0", "y = 1", "a"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: polygon([0, 0], [1, 1], [1, 0], [0, 2]), "crosses"),
        (lambda: polygon([0, 0], [1, 1], [2, 2]), "crosses"),
        (lambda: polygon([0, 0], [1, 1]), "three corners"),
        (lambda: disk([0, 0], -1), "radius"),
        (lambda: disk(0, 0, 1), r"disk\(\[cx, cy\], r\)"),
        (lambda: disk([0, [1, 2]], 1), "Write"),
        (lambda: cuboid([0, 0, 0], [1, 0, 1]), "no volume"),
        (lambda: cylinder([0, 0, 0], [0, 0, 0], 1), "no volume"),
        (lambda: ball(0, 1), "Write"),
        (lambda: rectangle([0, 0], [0, 1]), "no area"),
        (lambda: Region(SQUARE, {"a": disk([5, 5], 1)}, "a"), "empty"),
        (lambda: Region(SQUARE, {"a": ball([0, 0, 0], 1)}, "a"), "3 space coordinates"),
        (lambda: Region(SQUARE, {"a": disk([0, 0.5], 0.2)}, ("-", "box", "a"), ["x"]), "alike"),
        (lambda: Region(SQUARE, {"a": disk([0, 0], 1)}).named("a"), "does not use"),
        (lambda: Region(SQUARE).face("x", 0.5), "no face"),
        (lambda: Region(SQUARE, periodic=["x"]).face("x", 0), "periodic"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(InputError, match=message):
        build()
