"""The parts of the boundary that carry Dirichlet data, each with a function that vanishes on it alone.

Where a part's line or surface runs on through the region, the function is trimmed with R-functions
(Sukumar and Srivastava 2022).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import sympy
from sympy.logic.boolalg import Boolean

from hspinn_lightning.algebra.symbols import IfPositive
from hspinn_lightning.geometry.cylinders import Tube
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.pieces import Piece
from hspinn_lightning.geometry.places import Boundary
from hspinn_lightning.geometry.surfaces import Arc, Round, Segment
from hspinn_lightning.lifting.survey import Survey, count, rows
from hspinn_lightning.problem.sampling import Columns


class Unliftable(Exception):
    """Why a field's Dirichlet data cannot be built in, so that they must be loss terms."""


@dataclass(frozen=True, eq=False)
class Part:
    piece: Piece
    where: Boolean
    data: sympy.Expr
    points: Columns
    border: sympy.Expr  # on the piece, positive where `where` holds
    distance: sympy.Expr  # zero on the part, positive in the rest of the region, and of order one

    def holds_at(self, survey: Survey, points: Columns) -> bool:
        return bool(
            np.mean(survey.touches(self.piece, points) & (survey.at(self.border, points) > -1e-7)) > 0.1
        )


def has_level(piece: Piece) -> bool:
    """Facets have no smooth function that vanishes on them, unless they lie on a face of the box."""
    return bool(piece.face) or not isinstance(piece.patch, Facets)


def projection(survey: Survey, piece: Piece, x: Sequence[Any]) -> list[Any]:
    """Coordinates of space, as arrays or expressions, moved onto the line or surface that carries a piece."""
    if not isinstance(piece.patch, Facets):
        return piece.patch.project(x)
    assert piece.face
    return [
        piece.face[1] if name == piece.face[0] else c for name, c in zip(survey.problem.space, x, strict=True)
    ]


def level(survey: Survey, piece: Piece) -> sympy.Expr:
    """Zero on the line or surface that carries a piece, and positive on the region's side."""
    if piece.face:
        name, value = piece.face
        low, high = survey.problem.domain[name]
        x = survey.space[survey.problem.space.index(name)]
        return sympy.Mul((1 if value == low else -1) / (high - low), x - value, evaluate=False)
    assert not isinstance(piece.patch, Facets)
    signed = piece.side * piece.patch.level(survey.space)
    return sympy.Mul(1 / survey.size(signed), signed, evaluate=False)


def dirichlet_parts(survey: Survey, field: str) -> list[Part]:
    found = []
    for condition in survey.problem.conditions:
        if condition.kind == "dirichlet" and condition.solved and condition.solved[0].field == field:
            assert isinstance(condition.place, Boundary)
            for data, case in _cases(survey, condition.solved[1]):
                parts = tuple((piece, sympy.And(where, case)) for piece, where in condition.place.parts)
                live = Boundary(survey.region, parts).pruned().parts
                if faceted := [piece.label for piece, _ in live if not has_level(piece)]:
                    raise Unliftable(f"{faceted[0]} is made of facets")
                fellows = [piece for piece, where in live if where == sympy.true]
                found += [_part(survey, piece, where, data, fellows) for piece, where in live]
    return list({(part.piece, part.where): part for part in found}.values())


def _cases(survey: Survey, data: sympy.Expr) -> Iterator[tuple[sympy.Expr, Boolean]]:
    """Data with a jump or a kink, as smooth branches: a lifting would carry the flaw into the region."""
    coordinates = set(survey.problem.domain)
    cases = data if survey.is_smooth(data) else sympy.piecewise_fold(data.rewrite(sympy.Piecewise))
    if cases is data or not isinstance(cases, sympy.Piecewise):
        yield data, sympy.true
        return
    earlier = sympy.false
    for branch, case in cases.args:
        if not {found.name for found in case.free_symbols} <= coordinates:
            raise Unliftable("its data switch at a place that depends on a parameter or an unknown")
        yield branch, sympy.And(case, sympy.Not(earlier))
        earlier = sympy.Or(earlier, case)


def _part(survey: Survey, piece: Piece, where: Boolean, data: sympy.Expr, fellows: Sequence[Piece]) -> Part:
    """`fellows` are whole pieces with the same data: the part's surface may run on along them."""
    whole = survey.on(Boundary(survey.region, ((piece, sympy.true),)), 2048)
    where = sympy.true if survey.at(where, whole).all() else where
    f = level(survey, piece)
    border = sympy.S.One if where == sympy.true else _border(survey, sympy.to_nnf(where, simplify=False), f)
    trims = [*_trims(survey, piece, whole, fellows), *([] if where == sympy.true else [border])]
    if trims:
        distance = _trimmed(f, reduce(lambda a, b: _joined(a, b, f, -1), trims))
    elif survey.at(f, survey.inside).min() < 0:  # the region falls into parts, on both sides
        distance = IfPositive(f + 1e-9, f, -f)
    elif isinstance(piece.patch, Round | Tube) and piece.side < 0:  # around a hole, potentials grow like this
        distance = sympy.log(piece.patch.squared_radius(survey.space))
        distance /= survey.size(distance)
    else:
        distance = f
    points = survey.on(Boundary(survey.region, ((piece, where),)))
    return Part(piece, where, data, points, border, distance)


def _joined(a: sympy.Expr, b: sympy.Expr, f: sympy.Expr, sign: int) -> sympy.Expr:
    """Where f = 0, positive if both are (sign -1) or either is (sign 1). Smooth wherever f is not 0."""
    return a + b + sign * sympy.sqrt(a**2 + b**2 + f**2)


def _border(survey: Survey, where: Boolean, f: sympy.Expr) -> sympy.Expr:
    if isinstance(where, sympy.And | sympy.Or):
        sign = 1 if isinstance(where, sympy.Or) else -1
        return reduce(lambda a, b: _joined(a, b, f, sign), (_border(survey, arg, f) for arg in where.args))
    if not hasattr(where, "gts"):
        raise Unliftable("its `where` is no inequality")

    def root(base: sympy.Expr) -> sympy.Expr:  # unchanged on the piece, and without a kink off it
        return sympy.sqrt(base + survey.size(base) * f**2)

    gap = (where.gts - where.lts).rewrite(sympy.Abs)
    gap = gap.replace(lambda node: node.is_Pow and node.exp == sympy.S.Half, lambda node: root(node.base))
    gap = gap.replace(sympy.Abs, lambda argument: root(argument**2))
    if not survey.is_smooth(gap):
        raise Unliftable("its `where` compares a quantity that jumps")
    return survey.as_length(gap)


def _trims(survey: Survey, piece: Piece, on_piece: Columns, fellows: Sequence[Piece]) -> Iterator[sympy.Expr]:
    """Functions that are positive on a piece, and cut off where its surface runs on through the region."""
    if len(survey.space) == 1:
        return
    names = survey.problem.space
    projected = projection(survey, piece, [survey.inside[name] for name in names])
    beyond = survey.inside | dict(zip(names, np.broadcast_arrays(*projected), strict=True))
    beyond = rows(beyond, survey.contains(beyond) & ~survey.touches(piece, beyond))
    for fellow in fellows if not isinstance(piece.patch, Segment | Arc) else ():
        beyond = rows(beyond, ~survey.touches(fellow, beyond))
    for cut in _cuts(survey, piece) if count(beyond) else ():
        for signed in (cut, -cut):
            kept = survey.at(signed, beyond) >= 0
            if not kept.all() and survey.at(signed, on_piece).min() > -1e-9 * survey.size(cut):
                beyond = rows(beyond, kept)
                yield survey.as_length(signed)
    if count(beyond):
        raise Unliftable(f"the surface of {piece.label} runs on through the region")


def _cuts(survey: Survey, piece: Piece) -> list[sympy.Expr]:
    patch = piece.patch
    if isinstance(patch, Segment):
        return [
            Segment(end, tuple(np.add(end, patch.inward))).level(survey.space)
            for end in (patch.start, patch.stop)
        ]
    if isinstance(patch, Arc):
        return [Segment(*(tuple(patch.at(share).tolist()) for share in (0, 1))).level(survey.space)]
    return [level(survey, other) for other in survey.region.pieces if other is not piece and has_level(other)]


def _trimmed(f: sympy.Expr, trim: sympy.Expr) -> sympy.Expr:
    """√r sin(θ/2) in polar coordinates about the part's end, in two forms that avoid cancellation."""
    r = sympy.sqrt(f**2 + trim**2 + 1e-36)
    beside = IfPositive(f + 1e-9, f, -f) / sympy.sqrt(r + trim)
    return IfPositive(trim, beside, sympy.sqrt(r - trim))
