"""The corners and edges at which pieces of the boundary, or the conditions on one piece, meet."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import sympy
from sympy.core.relational import Relational

from hspinn_lightning.geometry.corners import end_points, faceted_corners
from hspinn_lightning.geometry.pieces import Piece
from hspinn_lightning.geometry.places import Boundary
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.lifting.parts import Part, has_level, level
from hspinn_lightning.lifting.survey import Survey, count, rows
from hspinn_lightning.problem.sampling import Columns

MOST_FACETED = 24
"""How many of a mesh's sharp corners are looked at. Each may add a factor to the residuals."""


@dataclass(frozen=True, eq=False)
class Junction:
    offsets: tuple[sympy.Expr, sympy.Expr]  # two lengths, in widths of the box, that vanish here
    points: Columns

    def ring(self, survey: Survey, radius: float) -> Columns:
        """The region's share of 720 points on a small circle around the junction."""
        centre = rows(self.points, np.zeros(720, dtype=int))
        across = survey.gradients(self.offsets, rows(centre, slice(1)))[0] / survey.widths
        plane = np.linalg.qr(across.T)[0].T / survey.widths  # at right angles in the user's units
        angles = (np.arange(720) + 0.5) * math.tau / 720
        circle = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane
        ring = survey.moved(centre, radius * circle / np.abs(circle).max())
        return rows(ring, survey.region.inside(survey.table(ring)[:, survey.region.columns]))

    def opening(self, survey: Survey) -> float:
        return math.tau * count(self.ring(survey, 1e-5)) / 720

    def parts(self, survey: Survey, parts: Sequence[Part]) -> list[Part]:
        return [part for part in parts if part.holds_at(survey, self.points)]

    def jumps(self, survey: Survey, parts: Sequence[Part]) -> bool:
        """Whether the data of the parts that meet here disagree."""
        values = np.array([survey.at(part.data, self.points) for part in self.parts(survey, parts)])
        if len(values) < 2:
            return False
        scale = max(np.abs(survey.at(part.data, part.points)).max() for part in parts)
        scale = max(scale, *(survey.size(part.data) for part in parts))
        return not np.ptp(values, axis=0).max() <= 1e-13 * scale


def junctions(survey: Survey, parts: Sequence[Part]) -> list[Junction]:
    found: list[Junction] = []
    for junction in (*_between_pieces(survey), *_within_pieces(survey, parts)):
        if count(junction.points) and not any(_lies_on(survey, junction, other) for other in found):
            found.append(junction)
    return found


def _lies_on(survey: Survey, junction: Junction, other: Junction) -> bool:
    if len(survey.space) > 3 and survey.region.is_box and junction.offsets != other.offsets:
        return False
    return all(np.abs(survey.at(offset, junction.points)).max() < 1e-7 for offset in other.offsets)


def _between_pieces(survey: Survey) -> Iterator[Junction]:
    region, some = survey.region, rows(survey.inside, slice(32))
    if len(survey.space) == 2:
        for end in np.vstack(
            [*map(end_points, region.pieces), faceted_corners(region)[:MOST_FACETED]]
        ).tolist():
            corner = dict(zip(region.space, end, strict=True))
            if not any(corner[x] in region.domain[x] for x in region.periodic if x in corner):
                a, b = ((x - c) / float(w) for x, c, w in zip(survey.space, end, region.widths, strict=True))
                yield Junction((a, b), some | {x: np.full(32, c) for x, c in corner.items()})
    elif 2 < len(survey.space) <= 6:  # the edges of larger boxes are too many to look at
        for first, second in combinations(filter(has_level, region.pieces), 2):
            offsets = level(survey, first), level(survey, second)
            if first.face and second.face and region.is_box:
                if first.face[0] != second.face[0]:
                    yield Junction(offsets, some | {x: np.full(32, c) for x, c in (first.face, second.face)})
            elif _may_meet(first, second, region.widths) and count(
                points := survey.zeros(offsets, survey.inside)
            ):
                yield Junction(
                    offsets, rows(points, survey.touches(first, points) & survey.touches(second, points))
                )


def _may_meet(first: Piece, second: Piece, widths: Array) -> bool:
    """At an angle: their bounds overlap, and they do not lie in one plane."""
    low, high = np.stack([first.patch.bounds, second.patch.bounds], axis=1)
    is_coplanar = (high.max(axis=0) - low.min(axis=0) <= 1e-9 * widths).any()
    return bool((low.max(axis=0) <= high.min(axis=0) + 1e-6 * widths).all() and not is_coplanar)


def _within_pieces(survey: Survey, parts: Sequence[Part]) -> Iterator[Junction]:
    for part in parts:
        for comparison in sorted(part.where.atoms(Relational), key=str):
            offsets = level(survey, part.piece), survey.as_length(comparison.lhs - comparison.rhs)
            points = survey.zeros(offsets, survey.on(Boundary(survey.region, ((part.piece, sympy.true),))))
            if count(points):
                at_border = np.abs(survey.at(part.border, points)) < 1e-7
                yield Junction(offsets, rows(points, at_border & survey.touches(part.piece, points)))
