"""The parts of the region that have fields of their own: `u in fluid`.

Such a field is held at zero outside its part, so the solver sees fields of the whole region that jump at a
border. The conditions on that border take the place of their continuity.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy.spatial import KDTree
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean

from hspinn_lightning.algebra.program import Function, Program
from hspinn_lightning.algebra.scope import Planes, Scope
from hspinn_lightning.algebra.symbols import partials, symbol
from hspinn_lightning.algebra.tokens import NAME
from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.places import Boundary, Place, Section
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.geometry.surfaces import Array, Mask

NUDGE = 1e-10
"""In widths of the box: how far a point on a border is moved, to lie on one side of it beyond doubt."""
HAIRLINE = 2e-14
"""The same for a point whose normal is known, as a share of the largest coordinate."""
ON_SURFACE = 1e-7
"""A level function that is below this share of its range counts as zero."""
BORDER_POINTS, NEIGHBOURS = 4096, 6


def at_points(expression: sympy.Basic, region: Region) -> Callable[[Array], NDArray[Any]]:
    """As a function of (n, len(domain)) points."""
    function = Function(expression)
    return lambda points: function(dict(zip(region.domain, points.T, strict=True)))


@dataclass(frozen=True)
class Subdomain:
    name: str
    inside: Boolean  # inequalities in the space coordinates, joined by `and` and `or`
    region: Region

    def holds(self, points: Array) -> Mask:
        """For (n, len(domain)) points. On the border, rounding decides."""
        return at_points(self.inside, self.region)(points)

    def reached(self, points: Array, axes: Iterable[str] | None = None) -> tuple[Array, Mask]:
        """The points, with those on the border moved just inside along `axes`; and which are inside then."""
        region, moved, found = self.region, points.copy(), np.zeros(len(points), dtype=bool)
        free = [list(region.domain).index(x) for x in (region.space if axes is None else axes) if x != "t"]
        low, high = np.transpose(list(region.domain.values()))
        is_clear = np.ones(len(points), dtype=bool)
        for signs in itertools.product((1, -1), repeat=min(len(free), 3)):
            step = np.zeros(len(low))  # in no special direction, so that it runs along no border
            step[free] = np.resize(np.sqrt([1, 0.6, 0.3])[: len(signs)] * signs, len(free)) * NUDGE
            is_inside = self.holds(trial := points + step * (high - low))
            moved[is_inside & ~found] = trial[is_inside & ~found]
            found, is_clear = found | is_inside, is_clear & is_inside
        return np.where(is_clear[:, None], points, moved), found

    def nudged(self, planes: Planes) -> Planes:
        """Planes that meet on the border, moved just inside."""
        section = Section(self.region, planes)
        points = section.sample(64)[0]
        moved, is_inside = self.reached(points, dict(planes))
        if not is_inside.any():
            raise InputError(f"This place lies outside {self.name}, where its field lives.")
        chosen = moved[np.argmax(is_inside * (1 + (moved != points).any(axis=1)))]
        return tuple((x, float(chosen[list(self.region.domain).index(x)])) for x, _ in planes)

    @cached_property
    def levels(self) -> list[sympy.Expr]:
        """The functions on whose zeros the border lies."""
        return [each.gts - each.lts for each in sorted(self.inside.atoms(Relational), key=str)]

    @cached_property
    def closure(self) -> Boolean:
        """The part with its border."""
        gaps = {each: each.gts - each.lts for each in self.inside.atoms(Relational)}
        return self.inside.xreplace({each: gap > -self.slack(gap) for each, gap in gaps.items()})

    def slack(self, level: sympy.Expr) -> float:
        return ON_SURFACE * float(np.ptp(at_points(level, self.region)(Section(self.region).sample(256)[0])))

    def on(self, levels: Iterable[sympy.Expr]) -> Boolean:
        """The predicate for lying on the zeros of any of them."""
        return sympy.Or(*(sympy.Abs(level, evaluate=False) < self.slack(level) for level in levels))

    @cached_property
    def border(self) -> tuple[Array, Array]:
        """Points of the border, by bisection between random ones on its two sides; and outward normals."""
        region = self.region
        outside = Section(region, (), sympy.Not(self.inside))
        if not outside.share:
            return np.zeros((0, len(region.domain))), np.zeros((0, len(region.domain)))
        a, b = Section(region, (), self.inside).sample(BORDER_POINTS)[0], outside.sample(BORDER_POINTS, 1)[0]
        holds = at_points(self.inside, region)
        for _ in range(52):
            is_inside = holds(middle := (a + b) / 2)[:, None]
            a, b = np.where(is_inside, middle, a), np.where(is_inside, b, middle)
        program, columns = Program(), dict(zip(region.domain, a.T, strict=True))
        gaps = [np.abs(Function(level)(columns)) / self.slack(level) for level in self.levels]
        slopes = [Function([program.diff(e, symbol(x)) for x in region.domain], program) for e in self.levels]
        normals = np.stack([each(columns).T for each in slopes])[np.argmin(gaps, axis=0), np.arange(len(a))]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        step = ON_SURFACE * region.widths.min() * normals
        normals *= np.where(self.holds(a + step), -1, 1)[:, None]
        is_inner = region.inside((a + step)[:, region.columns]) & region.inside((a - step)[:, region.columns])
        chosen = np.flatnonzero(is_inner)[_evenly(a[is_inner][:, region.columns] / region.widths)]
        return a[chosen], normals[chosen]

    def beside(self, points: Array, normals: Array, side: int) -> Array:
        """Points of a border, moved outward (1) or inward (-1) along its normals."""
        return points + side * HAIRLINE * np.abs([self.region.low, self.region.high]).max() * normals


def _evenly(points: Array) -> NDArray[np.intp]:
    """Rows of some points on a surface, each as often as the area around it calls for."""
    if len(points) <= NEIGHBOURS:
        return np.arange(len(points))
    areas = np.cumsum(KDTree(points).query(points, NEIGHBOURS)[0][:, -1] ** (points.shape[1] - 1))
    return np.searchsorted(areas, areas[-1] * (np.arange(len(points)) + 0.5) / len(points))


@dataclass(frozen=True)
class InnerBoundary(Place):
    """Some of a part's border within the region. Its points lie just inside the part."""

    part: Subdomain
    chosen: Boolean = sympy.true  # which surfaces. It has a meaning only on the border
    where: Boolean = sympy.true  # as the user wrote it
    outer: Boundary | None = None  # of an integral: what it also takes of the region's own boundary

    @property
    def is_point(self) -> bool:
        return False

    @property
    def reach(self) -> Boolean:
        """Where it lies, on the border of this part or of a neighbour."""
        return sympy.And(self.chosen, self.where, self.part.closure)

    def _map(self, unit: Array) -> tuple[Array, Array, Mask]:
        (known, normals), points = self.part.border, self._in_box(unit)
        if not len(known):
            return points, 0 * points, np.zeros(len(points), dtype=bool)
        picks, space = (unit[:, -1] * len(known)).astype(int) % len(known), self.region.columns
        points[:, space] = self.part.beside(known, normals, -1)[picks][:, space]
        return points, normals[picks], self._holds(sympy.And(self.chosen, self.where), points)


Parts = Mapping[str, Subdomain]
"""A real field → its part. Fields of the whole region have no entry."""


def part_name(text: str) -> str:
    """A shape or a volume, or several joined by one kind of sign, as in `box - core`. In one spelling."""
    words = [word.strip() for word in re.split(r"([-|&])", text)]
    if not all(map(NAME.fullmatch, words[::2])) or len(set(words[1::2])) > 1:
        raise InputError(
            "After 'in' stands a shape or a volume, or several joined by one of -, | and &, as in box - core."
        )
    return " ".join(words)


def read_parts(scope: Scope, region: Region) -> dict[str, Subdomain]:
    made: dict[str, Subdomain] = {}
    for field, name in scope.parts.items():
        if name not in made:
            try:
                made[name] = _subdomain(name, scope, region)
            except InputError as error:
                raise InputError(f'fields: "{field} in {name}": {error}') from None
    return {field: made[name] for field, name in scope.parts.items()}


def _subdomain(name: str, scope: Scope, region: Region) -> Subdomain:
    words = name.split()
    first, *others = (sympy.true if word == "box" else scope.inside(word) for word in words[::2])
    others = [~each for each in others] if "-" in words else others
    inside = (sympy.Or if "|" in words else sympy.And)(first, *others)
    part, whole = Subdomain(name, sympy.to_nnf(inside, simplify=False), region), Section(region)
    if not Section(region, (), part.inside).share:
        raise InputError(f"No point of the region lies in {name}.")
    for x in set(region.periodic) - {"t"}:
        points, (low, high) = whole.sample(1024)[0], region.domain[x]
        is_axis, hair = np.array(list(region.domain)) == x, NUDGE * (high - low)
        first, last = (part.holds(np.where(is_axis, end, points)) for end in (low + hair, high - hair))
        if (first != last).any():
            raise InputError(f"The problem is periodic in {x}, so {name} must meet both {x} faces alike.")
    return part


def seen_from(own: str | None, expression: sympy.Expr, parts: Parts, outside: float = 0) -> sympy.Expr:
    """With the fields of other parts than `own` at the value `outside` beyond them."""
    others = partials(expression, [field for field, part in parts.items() if part.name != own])
    cases = {p.symbol: sympy.Piecewise((p.symbol, parts[p.field].inside), (outside, True)) for p in others}
    return expression.xreplace(cases) if cases else expression


def home_part(expressions: Iterable[sympy.Expr], written: Iterable[str], parts: Parts) -> Subdomain | None:
    """That of the first field in `written` that is differentiated in space, or else of the first."""
    used = partials(expressions, written := list(written))
    for held in {p.field for p in used if set(p.by) - {"t"}}, {p.field for p in used}:
        for field in filter(held.__contains__, written):
            return parts.get(field)
    return None


def border_at(place: str | Planes, part: Subdomain, scope: Scope) -> Boolean:
    """Which surfaces of a part's border a place means: a plane, or the outline of a shape or a volume."""
    if place in ("boundary", part.name):
        return sympy.true
    if not isinstance(place, str):
        is_plane = len(place) == 1 and place[0][0] != "t"
        return part.on([symbol(place[0][0]) - place[0][1]]) if is_plane else sympy.false
    try:
        other = Subdomain(place, scope.inside(place), part.region)
    except InputError:  # it is no shape, and may name some of the region's own boundary
        return sympy.false
    return sympy.And(other.on(other.levels), other.closure)


def fields_beyond(expression: sympy.Expr, place: InnerBoundary, parts: Parts) -> list[str]:
    """Its fields that live only on the far side of a border. Refuses those that live on neither."""
    points, normals = place.sample(256)
    found = []
    for field in dict.fromkeys(each.field for each in partials(expression, parts)):
        if not parts[field].holds(points).all():
            if not parts[field].holds(place.part.beside(points, normals, 2)).all():
                raise absent(field, parts[field])
            found.append(field)
    return found


def absent(field: str, part: Subdomain) -> InputError:
    return InputError(
        f"{field} lives in {part.name}, which does not touch all of this place. Name only the border "
        "that they share, by a shape or a plane."
    )


def separated(residual: sympy.Expr, beyond: list[str], scope: Scope) -> tuple[sympy.Expr, sympy.Expr]:
    """A condition as a sum of two, each of which needs the fields on one side of the border only."""
    used = partials(residual, scope.fields)
    far = [p.symbol for p in used if p.field in beyond]
    near = [p.symbol for p in used if p.field not in beyond and (p.field in scope.parts or p.by)]
    program = Program()
    if any(program.diff(residual, a, b) != 0 for a in near for b in far):
        raise InputError(
            "It must be a sum of terms that each hold the fields of one part only, as h*a - h*b and "
            "a^4 - b^4 are. Write it so, or make the border a thin part of its own."
        )
    if not far:
        return residual, sympy.S.Zero
    for rest in sympy.S.Zero, sympy.S.One:  # any value serves at which the terms are finite
        own, other = (residual.xreplace(dict.fromkeys(side, rest)) for side in (far, near))
        if not (own + other).has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
            break
    return own, other - other.xreplace(dict.fromkeys(far, rest))
