"""The mesh to begin with: its faces follow the flat interfaces and walls, and its cells are not slender."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import sympy
from sympy.logic.boolalg import BooleanFunction

from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.elements.materials import SAME_PLANE, Materials, fixed_switches, planes
from hspinn_lightning.elements.tree import Cell, box_cell
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.quadrature import corners
from hspinn_lightning.geometry.surfaces import Array, Flat, Mask
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.problem.problem import Problem

Box = dict[str, tuple[float, float]]

MOST_CORNERS = 64
"""A region with more is taken to approximate a smooth one."""
NEAR_MIDDLE = 0.35
"""A cell is split through a corner that lies within this share of its width from its middle."""
MOST_ALONG = {0: 1, 1: 16, 2: 16, 3: 8}
"""By the dimension of space, the most cells that a slender box starts with along its length."""
LEAST_WALL = 0.02
"""Facets in one plane are a wall from this share of the box's section on. Fewer may be part of a curve."""
SHELL = 4
"""The ratio of two nested boxes around a point source."""
SLENDER = 1.6
"""A cell whose sides differ by more than this factor is not counted as square."""


class Plane(NamedTuple):
    """A rectangle across one axis, on which faces of cells are to lie."""

    axis: int
    at: float
    low: Array
    high: Array

    def crosses(self, cell: Cell) -> bool:
        slack = SAME_PLANE * cell.widths
        return bool((self.low < cell.high - slack).all() and (self.high > cell.low + slack).all())


def _plane(axis: int, at: float, low: Iterable[float], high: Iterable[float]) -> Plane:
    ends = np.array([list(low), list(high)])
    ends[:, axis] = at
    return Plane(axis, at, *ends)


class Corners:
    """The points at which the solution is likely to be singular, so that cells should meet there."""

    def __init__(self, problem: Problem, box: Box, materials: Materials) -> None:
        found = corners(problem.region).reshape(-1, len(problem.space) or 1)
        found = found[: MOST_CORNERS if len(found) <= MOST_CORNERS else 0]
        self._points = np.full((len(found), len(box)), np.nan)  # NaN along time
        self._points[:, [k for k, x in enumerate(box) if x != "t"]] = found[:, : len(problem.space)]
        self._planes = [[*ends, *materials.planes[x]] for x, ends in box.items()]

    def at(self, points: Array) -> Mask:
        """(..., axes) → whether the region turns there, or planes of the box and of the data meet."""
        on_planes = np.all(
            [np.isin(points[..., axis], each) for axis, each in enumerate(self._planes)], axis=0
        )
        return on_planes | (points[..., None, :] == self._points).all(axis=-1).any(axis=-1)

    def halved(self, cell: Cell, axis: int) -> Cell:
        """The cell split in its middle, or through a corner that is near it."""
        inside = self._points[~((self._points < cell.low) | (self._points > cell.high)).any(axis=1), axis]
        inside = np.append(inside, self._planes[axis])
        offsets = abs((inside - cell.low[axis]) / cell.widths[axis] - 0.5)
        return cell.split(axis, inside[np.nanargmin(offsets)] if (offsets < NEAR_MIDDLE).any() else None)


def first_tree(formulation: Formulation, box: Box, materials: Materials, known: Corners) -> Cell:
    """Split at every wall, in two along each axis, and until the cells are about square in space."""
    root, problem = box_cell(box), formulation.problem
    walls = [*_interfaces(problem, box, materials), *_flat_pieces(problem, box), *_layers(formulation, box)]
    in_space = [width for x, width in zip(box, root.widths, strict=True) if x != "t"]
    side = max(min(in_space, default=0) / 2, max(in_space, default=0) / MOST_ALONG[len(in_space)])
    longest = np.array(
        [w / 2 if x == "t" else min(side, w / 2) for x, w in zip(box, root.widths, strict=True)]
    )

    shells = _shells(problem, box)

    def divided(cell: Cell) -> Cell:
        excess, crossing = cell.widths / longest, [wall for wall in walls if wall.crosses(cell)]
        for axis in np.argsort(-excess, kind="stable").tolist():
            if places := sorted({wall.at for wall in crossing if wall.axis == axis}):
                return cell.split(axis, places[len(places) // 2])
        for wall, margin in shells:
            if wall.crosses(cell) and cell.low[wall.axis] + margin < wall.at < cell.high[wall.axis] - margin:
                return cell.split(wall.axis, wall.at)
        return known.halved(cell, int(excess.argmax())) if (excess > SLENDER).any() else cell

    return root.grown(divided)


def _shells(problem: Problem, box: Box) -> list[tuple[Plane, float]]:
    """Nested boxes around each source at a point or on a line, the largest first, down to that of its kernel.

    A wall comes with the least distance that it keeps from other faces. The kernel's own keep none.
    """
    root, found = box_cell(box), []
    for source in (each for each in problem.sources if len(each.box) > 1):
        axes, point = [list(box).index(x) for x in source.box], np.array([at for _, at in source.point])
        inner = np.transpose(list(source.box.values()))
        half, level = np.abs(inner - point).max(axis=0), 0
        while (half < root.widths[axes] / 2).any():
            outer = np.array(root[:2])
            outer[:, axes] = point - SHELL * half, point + SHELL * half
            for ends in inner:
                walls = zip(axes, ends.tolist(), half / 2 * bool(level), strict=True)
                found += [(-level, _plane(axis, at, *outer), margin) for axis, at, margin in walls]
            inner, half, level = outer[:, axes], SHELL * half, level + 1
    return [(wall, margin) for _, wall, margin in sorted(found, key=lambda each: each[0])]


def _interfaces(problem: Problem, box: Box, materials: Materials) -> Iterator[Plane]:
    """The planes at which data are switched. The sides of `in rectangle` reach no further than it does."""
    root, conjunctions = box_cell(box), set()

    def without_conjunctions(node: sympy.Basic) -> Iterator[sympy.Basic]:
        walk = sympy.preorder_traversal(node)
        for each in walk:
            if isinstance(each, sympy.And):
                conjunctions.add(each)
                walk.skip()
            elif not each.has(BooleanFunction) or not isinstance(
                each, sympy.Add | sympy.Mul | sympy.Piecewise | sympy.Tuple | BooleanFunction
            ):
                yield each
                walk.skip()

    others = [part for each in materials.data for part in without_conjunctions(each)]
    for parts, (low, high) in [(others, root[:2]), *(([c], _extent(problem, box, c)) for c in conjunctions)]:
        own = fixed_switches(problem, parts)
        for axis, name in enumerate(box):
            every = np.array(materials.planes[name])
            for at in planes(problem, name, own) if len(every) else ():
                yield _plane(axis, float(every[abs(every - at).argmin()]), low, high)


def _extent(problem: Problem, box: Box, conjunction: sympy.And) -> tuple[list[float], list[float]]:
    """A box outside which the conjunction is false, by its factors that depend on one coordinate each."""
    low, high = [], []
    for name, ends in box.items():
        own = [each for each in conjunction.args if each.free_symbols == {symbol(name)}]
        knots = np.array([ends[0], *planes(problem, name, fixed_switches(problem, own)), ends[1]])
        holds = (
            np.flatnonzero(Function(sympy.And(*own))({name: (knots[1:] + knots[:-1]) / 2})) if own else [0]
        )
        low.append(knots[min(holds, default=0)])
        high.append(knots[max(holds, default=-1) + 1])
    return low, high


def _flat_pieces(problem: Problem, box: Box) -> Iterator[Plane]:
    """The flat pieces of a solid's boundary that lie across an axis. In the plane, `Corners` finds those.

    Each reaches a little beyond its edges, so that a re-entrant edge is one of all the cells around it.
    """
    root, axes = box_cell(box), [list(box).index(x) for x in problem.space]
    margin = 1e3 * SAME_PLANE * root.widths
    for patch in (piece.patch for piece in problem.region.pieces if len(axes) == 3):
        flats: Iterable[tuple[int, Array, Array]] = ()
        if isinstance(patch, Facets):
            flats = patch.across_axes(problem.region.widths, LEAST_WALL)
        elif isinstance(patch, Flat) and np.count_nonzero(patch.inward) == 1:
            flats = [(int(np.abs(patch.inward).argmax()), *patch.bounds)]
        for axis, *bounds in flats:
            low, high = np.array(root[:2])
            low[axes], high[axes] = bounds
            yield _plane(axes[axis], float(low[axes[axis]]), low - margin, high + margin)


def _layers(formulation: Formulation, box: Box) -> Iterator[Plane]:
    """Planes that close in on a thin boundary layer, which a mask betrays by rising within its thickness.

    Least squares on cells that are too thick for the layer would smear it over the whole region.
    """
    problem, root = formulation.problem, box_cell(box)
    middle = {x: (a + b) / 2 for x, (a, b) in problem.domain.items()} | problem.unknowns
    depths = 0.5 * 3.0 ** -np.arange(1, 18)  # from a sixth of the interval down to 4e-9 of it
    for mask in (each for each in formulation.lifted.mask.values() if not each.has(symbol("t"))):
        function = Function(mask)
        for axis, (name, (low, high)) in enumerate(box.items()):
            for places in (low + (high - low) * depths, high - (high - low) * depths) * mask.has(
                symbol(name)
            ):
                # The secant's slope levels off inside the layer, far above its value outside.
                slopes = abs(function(middle | {name: places})) / depths
                if 10 * slopes[0] < slopes[-1] < 1.1 * slopes[-2]:
                    yield from (
                        _plane(axis, at, *root[:2]) for at in places[slopes < slopes[-1] / 2].tolist()
                    )
