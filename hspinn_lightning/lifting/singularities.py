"""The places at which a solution cannot be smooth, and what helps a smooth network there.

Near such a place u behaves like rᵅ f(θ). So the mask is made to vanish like rᵅ and no faster, the network
is told r and the direction, and the residual, which is unbounded, is multiplied by a power of r.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import sympy

from hspinn_lightning.algebra.symbols import partials, symbol
from hspinn_lightning.lifting.junctions import Junction
from hspinn_lightning.lifting.survey import Survey, count
from hspinn_lightning.lifting.walls import Wall, blend

REACH = 0.2
"""The fraction of the box over which residuals fade toward a singular point."""
TINY = 1e-36
"""Keeps a squared distance positive, in float32 too."""


@dataclass(frozen=True)
class Singularity:
    distance: sympy.Expr  # r, in widths of the box
    fade: sympy.Expr  # multiplies the residuals: a power of r nearby, and 1 far away
    directions: Sequence[sympy.Expr] = ()  # lengths that, over r, give the network the direction
    relief: Mapping[str, float] = field(default_factory=dict)  # the power of r that divides each mask
    notice: str = ""
    conditions: tuple[str, ...] = ()  # the initial conditions that cause it

    @property
    def features(self) -> list[sympy.Expr]:
        power = min((relief % 1 or 1 for relief in self.relief.values()), default=1)  # lets v undo the relief
        return (
            [*(each / self.distance for each in self.directions), self.distance**power]
            if self.directions
            else []
        )


def fade(distance: sympy.Expr, power: float) -> sympy.Expr:
    return sympy.tanh(distance / REACH, evaluate=False) ** power


def order(survey: Survey, names: Sequence[str]) -> int:
    used = partials([each.residual for each in survey.problem.equations], survey.problem.fields)
    return max(sum(x in names for x in partial.by) for partial in used)


def at_junction(
    survey: Survey, junction: Junction, walls: Mapping[str, Sequence[Wall]]
) -> Singularity | None:
    """The exponents α are Laplace's: π over the opening, or half that between unlike conditions."""
    opening, relief = junction.opening(survey), {}
    lowest = math.pi / (opening or 1)
    jumps, is_blended, is_rough = [], False, opening > 1.02 * math.pi
    clashes = _fields_that_clash(survey, junction, walls)
    for name, own in walls.items():
        meeting = junction.parts(survey, [part for wall in own for part in wall.parts])
        if not meeting or not opening:
            continue
        exponent = math.pi / opening / (1 if len(meeting) > 1 else 2)
        whole = blend(own)
        if junction.jumps(survey, whole.parts):
            exponent = 0
            jumps.append(name)
        elif name in clashes:
            exponent = min(exponent, 1)
        near, nearer = (survey.at(whole.mask, junction.ring(survey, r)).mean() for r in (1e-5, 1e-6))
        power = round(2 * math.log10(near / nearer)) / 2
        if power - exponent > 0.05:
            relief[name] = round(power - exponent, 3)
        elif power < 0.98 < exponent:  # two trimmed parts meet on one face, at a kink of the data
            relief[name] = power - 1
        lowest = min(lowest, exponent)
        is_rough |= exponent < 0.98 or name in relief
        is_blended |= sum(bool(set(wall.parts) & set(meeting)) for wall in own) > 1
    if not (is_rough or is_blended):
        return None
    place = survey.describe(junction.points) or "an edge of the region"
    distance = sympy.sqrt(sum(offset**2 for offset in junction.offsets) + TINY)
    return Singularity(
        distance=distance,
        fade=fade(distance, max(order(survey, survey.problem.space) - min(max(lowest, 0.5), 1), 0)),
        directions=junction.offsets if is_rough else (),
        relief=relief,
        notice=f"The values of {' and '.join(jumps)} disagree at the corner {place}." if jumps else "",
    )


def _fields_that_clash(survey: Survey, junction: Junction, walls: Mapping[str, Sequence[Wall]]) -> set[str]:
    """The fields of equations whose residual the boundary data alone decide here, and not as zero."""
    found: set[str] = set()
    for equation in survey.problem.equations:
        fields = {partial.field for partial in partials(equation.residual, survey.problem.fields)}
        if fields <= walls.keys() and all(len(walls[name]) == 1 or len(survey.space) == 2 for name in fields):
            blended = {name: blend(walls[name]) for name in fields}
            bumped = {name: wall.data + symbol("[v]") * wall.mask for name, wall in blended.items()}
            residual = survey.substituted(equation.residual, bumped)
            here, there, inside = (
                survey.at(residual, points | {"[v]": np.full(count(points), v)})
                for points, v in ((junction.points, 0), (junction.points, 1), (survey.inside, 0))
            )
            moved, usual = there - here, np.abs(inside).mean()
            if np.abs(here).max() > 1e-6 * usual + 1e3 * np.abs(moved).max():
                found |= fields
    return found


def at_crossings(survey: Survey, lengths: Sequence[sympy.Expr]) -> Iterator[Singularity]:
    """Where two interfaces meet, as at a corner of a heat source or of an inclusion."""
    for pair in combinations([each for each in lengths if not each.has(symbol("t"))], 2):
        if count(survey.zeros(pair, survey.inside)):
            yield corner(pair, max(order(survey, survey.problem.space) - 1, 0))


def corner(lengths: Sequence[sympy.Expr], power: float) -> Singularity:
    """Where two lengths vanish, u is continuous, and the residuals fade with this power."""
    distance = sympy.sqrt(sum(length**2 for length in lengths) + TINY)
    return Singularity(distance, fade(distance, power), lengths)
