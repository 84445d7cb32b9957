"""One field's lifting and mask, blended from its Dirichlet parts.

A wall is a function φ that vanishes on some parts, with a smooth extension g of their data. Walls blend
to u = (Σ g/φ + v) / Σ 1/φ. Then v = Σ (u - g)/φ is as smooth as u, which a plain product of all φ spoils.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from hspinn_lightning.algebra.symbols import IfPositive, symbol
from hspinn_lightning.geometry.cylinders import Tube
from hspinn_lightning.geometry.places import Boundary
from hspinn_lightning.geometry.surfaces import Round
from hspinn_lightning.lifting.junctions import Junction
from hspinn_lightning.lifting.parts import Part, Unliftable, projection
from hspinn_lightning.lifting.periodic import made_periodic
from hspinn_lightning.lifting.survey import Survey

Profile = Callable[[sympy.Expr], sympy.Expr]
PROFILES: dict[str, Profile] = {"polynomial": lambda d: d, "tanh": lambda d: sympy.tanh(2 * d)}

MOST_FACTORS = 8
"""A product of more distances than this is far smaller near its parts than between them."""
MOST_COONS_AXES = 4
"""Coons' formula has three times as many terms for each further axis."""


class Wall(NamedTuple):
    mask: sympy.Expr
    data: sympy.Expr
    parts: Sequence[Part]


def walls(
    survey: Survey, parts: Sequence[Part], junctions: Sequence[Junction], profile: Profile
) -> list[Wall]:
    def wall(members: Sequence[Part], data: sympy.Expr) -> Wall:
        mask = sympy.Mul(*dict.fromkeys(profile(part.distance) for part in members))
        on = [part.points for part in members]
        mean = float(np.mean([survey.at(part.data, part.points).mean() for part in members]))
        mask = made_periodic(survey, mask / survey.size(mask), 1.0, on)
        return Wall(mask, made_periodic(survey, data, mean, on), members)

    found = []
    for group in _connected(survey, parts, junctions):
        if _suits_coons(survey, group, junctions):
            found.append(wall(group, _coons(survey, group)))
            continue
        for data in dict.fromkeys(part.data for part in group):
            members = [part for part in group if part.data == data]
            is_tame = _is_tame(survey, data, members)
            if is_tame and (len(members) <= MOST_FACTORS or all(part.piece.face for part in members)):
                found.append(wall(members, data))
            else:
                found += [wall([part], data if is_tame else _projected(survey, part)) for part in members]
    return found


def blend(walls: Sequence[Wall]) -> Wall:
    """Two at a time, with no division by a φ that vanishes. Halving keeps the expression small."""
    if len(walls) == 1:
        return walls[0]
    a, b = blend(walls[: len(walls) // 2]), blend(walls[len(walls) // 2 :])
    share = a.mask / IfPositive(a.mask + b.mask - 1e-14, a.mask + b.mask, 1)
    return Wall(share * b.mask, a.data + share * (b.data - a.data), [*a.parts, *b.parts])


def _is_whole_face(survey: Survey, part: Part) -> bool:
    piece, region = part.piece, survey.region
    if not piece.face or part.where != sympy.true:
        return False
    return piece.patch.size(region.widths) * Boundary(region, ((piece, sympy.true),)).share > 1 - 1e-9


def _connected(survey: Survey, parts: Sequence[Part], junctions: Sequence[Junction]) -> list[list[Part]]:
    """The parts in groups that touch. Whole faces of the box count as touching."""
    groups = [[part] for part in parts]
    faces = [part for part in parts if _is_whole_face(survey, part)]
    for meeting in (
        faces,
        *(junction.parts(survey, parts) for junction in junctions if len(faces) < len(parts)),
    ):
        joined = [part for group in groups if set(group) & set(meeting) for part in group]
        groups = [group for group in groups if not set(group) & set(meeting)] + [joined] * bool(joined)
    return groups


def _suits_coons(survey: Survey, group: Sequence[Part], junctions: Sequence[Junction]) -> bool:
    return (
        all(_is_whole_face(survey, part) for part in group)
        and len({part.piece.face[0] for part in group if part.piece.face}) <= MOST_COONS_AXES
        and not any(junction.jumps(survey, group) for junction in junctions)
        and survey.is_smooth(_coons(survey, group))
    )


def _coons(survey: Survey, faces: Sequence[Part]) -> sympy.Expr:
    """Transfinite interpolation: axis by axis, spread what is still missing on its faces linearly."""
    lifting = sympy.S.Zero
    for name in survey.problem.space:
        x, (low, high) = symbol(name), survey.problem.domain[name]
        ends = {
            part.piece.face[1]: part.data for part in faces if part.piece.face and part.piece.face[0] == name
        }
        gaps = [(ends[end] - lifting).xreplace({x: sympy.Float(end)}) for end in sorted(ends)]
        if gaps:
            lifting += gaps[0] + (gaps[-1] - gaps[0]) * (x - low) / (high - low)
    return lifting


def _is_tame(survey: Survey, data: sympy.Expr, parts: Sequence[Part]) -> bool:
    """Whether a formula that was given for the boundary can serve throughout the region."""
    on_parts = max(np.abs(survey.at(part.data, part.points)).max() for part in parts)
    return survey.is_smooth(data) and survey.size(data) <= 20 * on_parts


def _projected(survey: Survey, part: Part) -> sympy.Expr:
    for data in _extensions(survey, part):
        if _is_tame(survey, data, [part]):
            return data
    raise Unliftable(f"its data on {part.piece.label} have no smooth extension into the region")


def _extensions(survey: Survey, part: Part) -> Iterator[sympy.Expr]:
    patch, values = part.piece.patch, survey.at(part.data, part.points)
    yield part.data
    if np.ptp(values) <= 1e-15 * survey.size(part.data):
        yield sympy.Float(values[0])
    nearest = map(sympy.sympify, projection(survey, part.piece, survey.space))
    projected = part.data.xreplace(dict(zip(survey.space, nearest, strict=True)))
    yield projected
    if isinstance(patch, Round | Tube):  # data that depend on the angle must fade toward the centre
        squared, mean = patch.squared_radius(survey.space), float(values.mean())
        yield mean + IfPositive(squared - 1e-12, squared**3 * (projected - mean), 0)
