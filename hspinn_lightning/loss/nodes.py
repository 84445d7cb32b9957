"""Quadrature in space, for the integrals over one place."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import normal, symbol
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.geometry.quadrature import Level, Rule, boundary_rule, level_rule, volume_rule
from hspinn_lightning.lifting.survey import switches
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array, Columns, sobol
from hspinn_lightning.problem.subdomains import InnerBoundary, at_points

Boxes = tuple[Array, Array]
"""The low and the high corners, each (boxes, space coordinates). A column for t is passed over."""

RESOLUTIONS = {
    "fine": {1: (32, 12), 2: (8, 12), 3: (3, 10)},
    "steady": {1: (8, 16), 2: (4, 12), 3: (2, 8)},
    "evolving": {1: (3, 16), 2: (2, 12), 3: (1, 12)},
}
"""By the dimension of a place: boxes along each axis, and Gauss points along each axis of a box."""
SOBOL_POINTS = {"fine": 2**17, "steady": 2**13, "evolving": 2**11}
"""With more than three space coordinates."""


class Nodes(NamedTuple):
    columns: Columns  # the space coordinates and the normal; t too, if the place fixes it
    weights: Array
    where: sympy.Basic  # the weights count only where this holds, which may change with time


def place_nodes(
    problem: Problem,
    place: Boundary | Section | InnerBoundary,
    integrands: Sequence[sympy.Expr],
    resolution: str,
    boxes: Boxes | None = None,
) -> list[Nodes]:
    """Nodes on each part of a place. The rules are cut wherever an integrand or a `where` switches."""
    region = problem.region
    if isinstance(place, InnerBoundary):
        outer = place_nodes(problem, place.outer, integrands, resolution, boxes) if place.outer else []
        return [*outer, *_border_nodes(problem, place, resolution, boxes)]
    fixed = dict(place.fixed) if isinstance(place, Section) else {}
    dimension = len(set(problem.space) - fixed.keys()) - isinstance(place, Boundary)
    count, order = RESOLUTIONS[resolution][min(max(dimension, 1), 3)]
    parts = place.parts if isinstance(place, Boundary) else ((None, place.where),)
    found = []
    for piece, where in parts:
        if len(problem.space) > 3:
            section = Section(region, (piece.face,)) if piece and piece.face else place
            assert isinstance(section, Section)
            rule = _sobol_rule(section, SOBOL_POINTS[resolution])
        else:
            low, high = _flattened(problem, boxes or _grid(problem, count, fixed), fixed)
            levels = list(_levels(problem, [where, *integrands]))
            if piece:
                rule = boundary_rule(region, piece, low, high, order, levels)
            else:
                rule = volume_rule(region, low, high, order, levels)
                rule.normals[:] = place.sample(1)[1]
                if not dimension:  # a point, which rounding may have put just outside
                    rule = Rule(np.zeros(1, int), place.sample(1)[0], np.ones(1), place.sample(1)[1])
        columns = {x: rule.points[:, k] for k, x in enumerate(problem.domain) if x != "t" or x in fixed}
        columns |= {normal(x).name: rule.normals[:, k] for k, x in enumerate(problem.domain)}
        found.append(Nodes(columns, rule.weights, where))
    return found


def _border_nodes(
    problem: Problem, place: InnerBoundary, resolution: str, boxes: Boxes | None
) -> Iterator[Nodes]:
    """On each surface that bounds a part, those nodes that have it on one side, moved onto that side."""
    part, region, (count, order) = (
        place.part,
        problem.region,
        RESOLUTIONS[resolution][max(len(problem.space) - 1, 1)],
    )
    low, high = _flattened(problem, boxes or _grid(problem, count, {}), {})
    done: list[sympy.Expr] = []
    for surface in part.levels:
        others = [each for each in part.levels if each not in (surface, -surface)]
        levels = [*(as_level(problem, each) for each in others), *_levels(problem, [place.where])]
        rule = level_rule(region, as_level(problem, surface), low, high, order, levels)
        below, above = (part.holds(part.beside(rule.points, rule.normals, side)) for side in (-1, 1))
        is_new = ~at_points(part.on(done), region)(rule.points)
        normals = (rule.normals * np.where(below, 1, -1)[:, None])[kept := (below != above) & is_new]
        points = part.beside(rule.points[kept], normals, -1)
        columns = {x: points[:, k] for k, x in enumerate(problem.domain) if x != "t"}
        columns |= {normal(x).name: normals[:, k] for k, x in enumerate(problem.domain)}
        yield Nodes(columns, rule.weights[kept], sympy.And(place.chosen, place.where))
        done.append(surface)


def _grid(problem: Problem, count: int, fixed: dict[str, float]) -> Boxes:
    edges = [np.linspace(*problem.domain[x], 2 if x in fixed else count + 1) for x in problem.space]
    low, high = (np.array(list(itertools.product(*(e[part] for e in edges)))) for part in np.s_[:-1, 1:])
    return low, high


def _flattened(problem: Problem, boxes: Boxes, fixed: dict[str, float]) -> Boxes:
    """The boxes at one moment, and cut down to the planes. A plane between two belongs to the upper."""
    region = problem.region
    low, high = np.zeros((2, len(boxes[0]), len(problem.domain)))
    for corner, given in zip((low, high), boxes, strict=True):
        corner[:, region.columns] = (
            given if given.shape[1] == len(problem.space) else given[:, region.columns]
        )
    kept = np.ones(len(low), dtype=bool)
    for k, (x, (start, end)) in enumerate(problem.domain.items()):
        if x in fixed and x != "t":
            at = min(fixed[x] + 1e-12 * (end - start), end - 1e-12 * (end - start))
            kept &= (low[:, k] <= at) & (at < high[:, k])
        if x in fixed or x == "t":
            low[:, k] = high[:, k] = fixed.get(x, start)
    return low[kept], high[kept]


def _levels(problem: Problem, expressions: Sequence[sympy.Basic]) -> Iterator[Level]:
    """The smooth functions of space alone, at whose change of sign an expression may jump or bend."""
    space = set(map(symbol, problem.space))
    for switch in dict.fromkeys(found for expression in expressions for found in switches(expression)):
        is_smooth = not switch.has(sympy.Abs, sympy.Min, sympy.Max, sympy.Piecewise, sympy.sign, sympy.floor)
        if is_smooth and set() < switch.free_symbols <= space:
            level = as_level(problem, switch)
            values = level(Section(problem.region).sample(1024)[0])
            if np.isfinite(values).all() and values.min() < 0 < values.max():
                yield level


def as_level(problem: Problem, expression: sympy.Basic) -> Level:
    return at_points(expression, problem.region)


def _sobol_rule(section: Section, count: int) -> Rule:
    region, fixed = section.region, dict(section.fixed)
    widths = [width for x, width in zip(region.space, region.widths, strict=True) if x not in fixed]
    count = count if widths else 1
    unit = sobol(count, len(region.domain) + 1, np.random.default_rng(0))
    points, normals, keep = Section(region, section.fixed).map(unit)
    weights = np.full(keep.sum(), np.prod(widths) / count)
    return Rule(np.zeros(len(weights), int), points[keep], weights, normals[keep])


def local_form(problem: Problem, residual: sympy.Expr) -> sympy.Expr:
    """For judging sizes: each integral as its place's size times the integrand at a typical point."""
    forms = {}
    for name, integral in problem.integrals_in([residual]).items():
        parts = place_nodes(problem, integral.place, [], "evolving")
        columns = {x: np.concatenate([part.columns[x] for part in parts]) for x in parts[0].columns}
        others = {found.name: 0.5 for found in integral.integrand.free_symbols}
        others |= {x: sum(ends) / 2 for x, ends in problem.inputs.items()} | problem.unknowns
        sizes = np.nan_to_num(np.abs(Function(integral.integrand)(others | columns)))
        ranked = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes == 0) if sizes.any() else 0 :]
        point = {symbol(x): sympy.Float(each[ranked[len(ranked) * 3 // 4]]) for x, each in columns.items()}
        size = float(sum(part.weights.sum() for part in parts))
        forms[symbol(name)] = size * integral.integrand.xreplace(point)
    return residual.xreplace(forms) if forms else residual
