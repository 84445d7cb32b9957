"""The largest and the smallest value of an expression over a place, and where they lie.

The search starts from the best of many points, some in every cell, and closes in with a shrinking cloud of
trial points. Extrema mostly lie on the boundary or on an interface, so the cloud is moved onto those too.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import sympy

from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import normal
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.pieces import Piece
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.geometry.surfaces import Index, Mask
from hspinn_lightning.lifting.interfaces import interfaces
from hspinn_lightning.lifting.survey import rows
from hspinn_lightning.loss.nodes import Boxes
from hspinn_lightning.problem.integrals import Integral
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array, Columns, sobol

SPREAD, IN_A_CELL = 2048, 32
"""The first points: over the whole place, and in each cell."""
SEEDS = 6
"""How many separate peaks are climbed. The highest first point need not lie on the highest peak."""
CLOUD = {1: 16, 2: 64, 3: 192}
"""Trial points around each seed, by the dimension of space: about eight along each axis."""
SHRINK, FINEST, MOST_ROUNDS = 0.3, 1e-8, 60
"""The cloud's radius falls by the first factor a round, until it is the second share of the box."""
BESIDE = 1e-11
"""In widths of the box: how far from an interface its two sides are evaluated."""
MOMENTS_AT_ONCE = 16
GROWTH = 0.8
"""r^α changes 4^-α times as much from r to r/4 as from 4r to r. Above this ratio, α is about 0 or less."""


class Peak(NamedTuple):
    values: Array  # (moments,)
    points: Array  # (moments, space coordinates)


class Search:
    """For one maximum or minimum. `function` gives its expression at points, with their normals."""

    def __init__(
        self, problem: Problem, extremum: Integral, function: Callable[[Columns], Array], boxes: Boxes | None
    ) -> None:
        self._problem, self._place, self._function = problem, extremum.place, function
        self._sign = 1 if extremum.kind == "maximum" else -1
        self._region = region = problem.region
        self._fixed = dict(self._place.fixed) if isinstance(self._place, Section) else {}
        self._is_free = np.array([x not in self._fixed for x in problem.space])
        self._boxes = boxes or (region.low[None], region.high[None])
        self._parts: tuple[tuple[Piece, sympy.Basic], ...] = ()
        if isinstance(self._place, Boundary):
            self._parts = self._place.parts
        elif self._is_free.all():  # the faces of the box are reached by clipping
            self._parts = tuple((piece, self._place.where) for piece in region.pieces if not piece.face)
        self._interfaces = interfaces(problem.local) if isinstance(self._place, Section) else ()
        self._spread, normals = (each[:, region.columns] for each in self._place.sample(SPREAD))
        self._normal, self._is_inner = normals[0], region.inside(self._spread).all()
        self._tests: dict[sympy.Basic, Function] = {}

    def peak(self, moments: Columns, size: int) -> Peak:
        """For each of `size` moments, which give the time and the parameters. NaN where there is no value."""
        runs = np.array_split(np.arange(size), -(-size // MOMENTS_AT_ONCE))
        found = [self._climbed(*self._seeds(some := rows(moments, run), len(run)), some) for run in runs]
        return Peak(*map(np.concatenate, zip(*found, strict=True)))

    def _seeds(self, moments: Columns, size: int) -> tuple[Array, Array, Array]:
        """Heights, (moments, seeds), and centres and radii, (moments, seeds, space coordinates)."""
        (low, high), widths = self._boxes, self._region.widths
        unit = sobol(IN_A_CELL, len(widths), np.random.default_rng(0))
        x = np.vstack([self._spread, (low[:, None] + (high - low)[:, None] * unit).reshape(-1, len(widths))])
        radii = np.vstack([np.tile(widths / 16, (SPREAD, 1)), np.repeat((high - low) / 2, IN_A_CELL, axis=0)])
        seeds = []
        for k in range(size):
            moment = rows(moments, np.full(len(x), k))
            owners, points, heights = self._heights(x, radii, moment)
            if not len(owners):
                owners, points, heights = np.zeros(1, int), x[:1], np.full(1, -np.inf)
            chosen, left = [], heights.copy()
            for _ in range(SEEDS):
                chosen.append(best := left.argmax())
                left[(np.abs(points - points[best]) <= radii[owners[best]]).all(axis=1)] = -np.inf
            seeds.append((heights[chosen], points[chosen], radii[owners[chosen]]))
        heights, centres, radii = map(np.stack, zip(*seeds, strict=True))
        return heights, centres, radii

    def _climbed(self, heights: Array, centres: Array, radii: Array, moments: Columns) -> Peak:
        widths, random = self._region.widths, np.random.default_rng(0)
        heights, centres, radii = heights.ravel(), *(a.reshape(-1, len(widths)) for a in (centres, radii))
        size = CLOUD[min(len(widths), 3)]
        for _ in range(MOST_ROUNDS if self._is_free.any() else 0):
            if not len(active := np.flatnonzero((radii / widths).max(axis=1) > FINEST)):
                break
            seeds = active.repeat(size)
            cloud = np.tile(2 * sobol(size, len(widths), random) - 1, (len(active), 1))
            trials = centres[seeds] + radii[seeds] * cloud
            owners, points, found = self._heights(trials, radii[seeds], rows(moments, seeds // SEEDS))
            order = np.argsort(-found, kind="stable")
            moved, first = np.unique(seeds[owners[order]], return_index=True)
            is_higher = found[order[first]] > heights[moved]
            moved, best = moved[is_higher], order[first][is_higher]
            # A seed that went to the rim of its cloud has further to go.
            travels = (np.abs(points[best] - centres[moved]) > 0.7 * radii[moved]).any(axis=1)
            heights[moved], centres[moved] = found[best], points[best]
            radii[np.setdiff1d(active, moved[travels])] *= SHRINK
        best = heights.reshape(-1, SEEDS).argmax(axis=1) + np.arange(0, len(heights), SEEDS)
        return Peak(np.where(heights[best] > -np.inf, self._sign * heights[best], np.nan), centres[best])

    def _heights(self, x: Array, radii: Array, moments: Columns) -> tuple[Index, Array, Array]:
        """The points of the place that stem from x: the row of each, its position, and its signed value."""
        parts = list(self._candidates(np.clip(x, self._region.low, self._region.high), radii, moments))
        owners = np.concatenate([own for own, _ in parts])
        columns = {name: np.concatenate([each[name] for _, each in parts]) for name in parts[0][1]}
        values = self._sign * self._function(columns) if len(owners) else np.zeros(0)
        return owners, self._space(columns), np.where(np.isnan(values), -np.inf, values)

    def _candidates(self, x: Array, radii: Array, moments: Columns) -> Iterator[tuple[Index, Columns]]:
        region, place, every = self._region, self._place, np.arange(len(x))

        def kept(owners: Index, columns: Columns, is_on: Mask, where: sympy.Basic) -> tuple[Index, Columns]:
            test = self._tests[where] = self._tests.get(where) or Function(where)
            is_kept = is_on & test(columns)
            return owners[is_kept], rows(columns, is_kept)

        if isinstance(place, Section):
            columns = self._columns(x, np.tile(self._normal, (len(x), 1)), moments)
            for owners, each in (every, columns), *self._beside_interfaces(columns, radii):
                table = np.column_stack([each[name] for name in region.domain])
                is_on = region.inside(self._space(each)) if self._is_inner else region.contains(table)
                yield kept(owners, each, is_on, place.where)
        for piece, where in self._parts:
            low, high = piece.patch.bounds
            near = every[((x >= low - 2 * radii) & (x <= high + 2 * radii)).all(axis=1)]
            on = piece.patch.nearest(x[near], region.widths)
            is_close = (np.abs(on - x[near]) <= 2 * radii[near]).all(axis=1)
            near, on = near[is_close], on[is_close]
            columns = self._columns(on, piece.normals(on), rows(moments, near))
            yield kept(near, columns, region.carries(piece, on), where)

    @np.errstate(all="ignore")
    def _beside_interfaces(self, columns: Columns, radii: Array) -> list[tuple[Index, Columns]]:
        found = []
        for interface in self._interfaces:
            survey, length = interface.survey, interface.length
            is_free = np.array(
                [x in self._problem.space and x not in self._fixed for x in self._region.domain]
            )
            reach = 2 * (radii / self._region.widths).max(axis=1)
            near = np.flatnonzero(np.abs(survey.at(length, columns)) <= reach)
            points = rows(columns, near)
            for _ in range(5 if len(near) else 0):  # Newton's method for the nearest zero
                slopes = survey.gradients([length], points)[:, 0] * is_free
                step = np.nan_to_num(slopes / (slopes**2).sum(axis=1, keepdims=True), posinf=0, neginf=0)
                points = survey.moved(points, -step * survey.at(length, points)[:, None])
            found += [(near, survey.moved(points, side * step)) for side in (BESIDE, -BESIDE) if len(near)]
        return found

    def _columns(self, x: Array, normals: Array, moments: Columns) -> Columns:
        space = self._problem.space
        columns = moments | dict(zip(space, x.T, strict=True))
        columns |= {normal(name).name: each for name, each in zip(space, normals.T, strict=True)}
        return columns | {name: np.full(len(x), value) for name, value in self._fixed.items()}

    def _space(self, columns: Columns) -> Array:
        return np.column_stack([columns[name] for name in self._problem.space])

    def is_unbounded(self, point: Array, moment: Columns) -> bool:
        """Whether the point is a corner, toward which the values rise by ever larger steps.

        They are compared on three spheres about it, of which the middle one is as large as the smallest
        cell there. A solution on finer cells would have a higher peak.
        """
        (low, high), widths = self._boxes, self._region.widths
        is_beside = ((low - 1e-6 * widths <= point) & (point <= high + 1e-6 * widths)).all(axis=1)
        cell = min(((high - low) / widths).max(axis=1)[is_beside].min(initial=1), 1 / 32)
        if not self._is_corner(point, moment, cell):
            return False
        directions = np.random.default_rng(0).normal(size=(512, len(widths))) * self._is_free
        directions *= widths / np.linalg.norm(directions, axis=1, keepdims=True)
        levels = []
        for radius in cell / 4, cell, 4 * cell:
            moments = rows(moment, np.zeros(len(directions), int))
            x = point + radius * directions
            _, points, heights = self._heights(x, np.tile(radius * widths / 8, (len(x), 1)), moments)
            is_on_sphere = np.linalg.norm((points - point) / widths, axis=1) > 0.9 * radius
            levels.append(np.quantile(heights[is_on_sphere], 0.75) if is_on_sphere.any() else np.nan)
        inner, outer = -np.diff(levels)
        return bool(inner > GROWTH * outer and min(inner, outer) > 1e-3 * abs(levels[0]))

    def _is_corner(self, point: Array, moment: Columns, cell: float) -> bool:
        """Whether it lies near two smooth surfaces, or facets, or where a condition ends."""
        problem, region, x = self._problem, self._region, point[None]
        columns = self._columns(x, 0 * x, moment)
        wheres = [
            where
            for each in problem.conditions
            if isinstance(each.place, Boundary)
            for _, where in each.place.parts
        ]
        lengths = [each.length for each in interfaces(problem.local)]
        surfaces = sum(abs(Function(length)(columns | problem.unknowns)[0]) < cell for length in lengths)
        for piece in region.pieces:
            if region.touches(piece, x, cell)[0]:
                surfaces += 2 if isinstance(piece.patch, Facets) else 1
        around = self._columns(
            point + cell * region.widths * (2 * sobol(64, len(point), np.random.default_rng(0)) - 1),
            np.zeros((64, len(point))),
            rows(moment, np.zeros(64, int)),
        )
        surfaces += any(len(set(Function(where)(around).tolist())) > 1 for where in set(wheres))
        return len(point) > 1 and surfaces > 1
