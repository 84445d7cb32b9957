"""Cut cells for shapes at round coordinates, which touch faces, edges and corners of cells and the box."""

import math

import numpy as np
import pytest
from scipy.special import ellipe

from hspinn_lightning.geometry.moment_fitting import thinned
from hspinn_lightning.geometry.polyhedra import Polyhedron
from hspinn_lightning.geometry.quadrature import boundary_rule, touching, volume_rule
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.geometry.shapes import ball, cuboid, cylinder, ellipse, polygon, rectangle

# Each takes a centre and half widths. It gives the shape, its volume, the measure of its surface, and for
# each axis that of a flat end.


def sphere(c, h):
    d, h[:] = len(c), h.min()
    return (
        ball(c, h[0]),
        (d - 1) * 2 * math.pi * h[0] ** d / d,
        (d - 1) * 2 * math.pi * h[0] ** (d - 1),
        0 * h,
    )


def oval(c, h):
    return ellipse(c, h), math.pi * h.prod(), 4 * h.max() * ellipe(1 - (h.min() / h.max()) ** 2), 0 * h


def block(c, h):
    ends = (2 * h).prod() / (2 * h)
    return (rectangle if len(c) == 2 else cuboid)(c - h, c + h), (2 * h).prod(), 2 * ends.sum(), ends


def diamond(c, h):
    return polygon(*(c + np.vstack([np.diag(h), -np.diag(h)]))), 2 * h.prod(), 4 * math.hypot(*h), 0 * h


def rod(c, h):
    along = np.eye(3)[h.argmax()]
    r, length = h.min(), 2 * h.max()
    h[along == 0] = r
    shape = cylinder(c - h * along, c + h * along, r)
    return shape, math.pi * r**2 * length, math.tau * r * (r + length), math.pi * r**2 * along


def faceted_diamond(c, h):
    d = len(c)
    facets = (np.indices((2,) * d).reshape(d, -1).T * d + np.arange(d)).tolist()
    mesh = {
        "points": c + np.vstack([np.diag(h), -np.diag(h)]),
        "facets": facets,
        "surface": list(range(2**d)),
    }
    volume = 2**d * h.prod() / math.factorial(d)
    return Polyhedron(mesh | {"places": {}, "volumes": {}}), volume, d * volume * np.linalg.norm(1 / h), 0 * h


KINDS = [(2, kind) for kind in (sphere, oval, block, diamond, faceted_diamond)]
KINDS += [(3, kind) for kind in (sphere, block, rod, faceted_diamond)]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("d", "kind"), KINDS)
def test_measures_against_closed_forms(d, kind, seed):
    random = np.random.default_rng([seed, d, len(kind.__name__)])
    unit, start = random.choice([1, 0.125, 0.01, 0.005, 0.3]), random.choice([0, 0, -4, 100], d)
    widths = random.choice([4, 8, 8, 16], d)
    half = random.integers(1, widths // 2 + 1) * unit
    kind(np.zeros(d), half)  # a round shape makes some of its widths equal
    steps = np.round(half / unit).astype(int)
    is_halved = (random.random(d) < 0.25) & (kind is not faceted_diamond)  # by a face of the box
    centre = np.where(is_halved, 0, random.integers(steps, widths - steps + 1))
    shape, volume, surface, ends = kind(((start + centre) * unit).round(9), half)
    surface -= ends @ ((centre == steps) + 0.0 + (centre == widths - steps) * (1 + is_halved))
    volume, surface = volume / 2 ** is_halved.sum(), surface / 2 ** is_halved.sum()

    low, high = (start * unit).round(9), ((start + widths) * unit).round(9)
    is_hole = seed % 2 and volume < 0.99 * (high - low).prod()
    domain = dict(zip("xyz", zip(low, high, strict=True), strict=False))
    region = Region(domain, {"a": shape}, ("-", "box", "a") if is_hole else "a")
    volume = (high - low).prod() - volume if is_hole else volume
    counts = random.choice([1, 2, 4] if d == 3 else [1, 2, 4, 5, 8, 16], d)
    index = np.indices(counts).reshape(d, -1).T
    first, last = (low + (high - low) * (index + k) / counts for k in (0, 1))

    order, tolerance = (12, 1e-9) if d == 2 else (7, 1e-5)
    rough = seed % 3 == 2
    tolerance = 1e-4 if rough or kind is faceted_diamond else tolerance
    inner = volume_rule(region, first, last, order, rough=rough)
    rules = {piece: boundary_rule(region, piece, first, last, order, rough=rough) for piece in region.pieces}
    for rule in inner, *rules.values():
        assert all(np.isfinite(each).all() for each in rule) and (rule.weights > 0).all()
        assert (abs(rule.points - (first + last)[rule.box] / 2) <= (last - first)[0] * (0.5 + 1e-9)).all()
        kept, weights = thinned(rule.box, rule.points, rule.weights, 60)
        assert np.bincount(rule.box[kept], weights) == pytest.approx(np.bincount(rule.box, rule.weights))
    assert all(touching(region, piece, first, last)[rule.box].all() for piece, rule in rules.items())
    assert inner.weights.sum() == pytest.approx(volume, rel=tolerance)
    own = sum(rule.weights.sum() for piece, rule in rules.items() if not piece.face)
    assert own == pytest.approx(surface, rel=tolerance, abs=1e-12)
    for corner in low, high:  # by the divergence theorem, which holds the faces of the box too
        flux = sum(rule.weights @ ((rule.points - corner) * rule.normals) for rule in rules.values())
        assert flux == pytest.approx([volume] * d, rel=10 * tolerance)
