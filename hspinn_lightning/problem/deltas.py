"""Deltas in equations, replaced by narrow kernels that act on smooth functions as a delta does.

A kernel K is a polynomial on a small box, with ∫ K q = q(a) for every polynomial q up to some degree n. The
solution is ∫ K G with Green's function G, so where G changes over a length l it is off by O((w/l)^(n+1)), and
w is the box's half-width (Tornberg and Engquist 2004). Only the region's part of the box counts, so a source
on the boundary keeps all of its strength.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy
from numpy.polynomial.legendre import leggauss
from sympy.core.relational import Relational

from hspinn_lightning.algebra.building import Builder
from hspinn_lightning.algebra.scope import Planes, Scope
from hspinn_lightning.algebra.symbols import IfPositive, partials, symbol
from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.geometry.quadrature import volume_rule
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.problem.equations import Equation, Source
from hspinn_lightning.problem.spec import Intervals, blame
from hspinn_lightning.problem.subdomains import Parts, Subdomain, at_points


class Kernel(NamedTuple):
    width: float  # w, as a share of the domain
    degree: int  # n
    smoothness: int = 0  # the order to which it vanishes on the box's faces


THIN = Kernel(1e-6, 1)
"""For a plane or an impulse, which costs one cell or window however thin it is."""
POINT = {2: Kernel(1e-5, 1), 3: Kernel(1e-4, 1)}
"""For a line or a point, by the dimension of space. Each factor of four costs one more shell of cells."""
THICK = Kernel(1 / 256, 3)
"""In a beam, whose third derivative a tiny cell would lose to rounding. Also for a point in a march, and for
a plane at one instant: every window would pay for the tiny cells."""
WIDE = Kernel(1 / 64, 3)
"""In a plate. A force bends a smaller cell so little that the least squares would drop it."""
PEAK = Kernel(0.08, 1, 3)
"""For the network, whose random points would miss the others."""


def with_kernels(equation: Equation, scope: Scope, region: Region, parts: Parts, wide: bool) -> Equation:
    """`wide` chooses the peaks that a network can follow."""
    if equation.residual.free_symbols.isdisjoint(scope.deltas):
        return equation
    part = next((each for each in parts.values() if each.name == equation.part), None)
    none = dict.fromkeys(scope.deltas, sympy.S.Zero)
    rest, added, spread, sources = equation.residual.xreplace(none), [], [], []
    with blame("equations", equation.text):
        if any(flux.value.has(*scope.deltas) for flux in equation.fluxes):
            raise InputError("A delta stands under a derivative. Write it as a factor in front.")
        for point, factor in _terms(equation.residual, scope, ()):
            _check_finite(point, factor, rest, scope)
            kernel = sympy.S.One
            for planes, kind in _kinds(point, rest, scope):
                box = _box(planes, region, kind := PEAK if wide else kind, scope.system.name == "cartesian")
                kernel *= _kernel(planes, box, _quadrature(planes, box, region, part), region, kind)
                # A field has a kink on a thin source, so its mean there is off in the first order.
                is_kinked = kind == THIN and partials(factor, scope.fields)
                sources.append(
                    Source(planes, box, THIN.width if is_kinked else WIDE.width**2 * (kind == WIDE))
                )
            added.append(factor * kernel)
            spread.append(factor / math.prod(float(np.ptp(region.domain[x])) for x, _ in point))
    return replace(
        equation,
        residual=sympy.Add(rest, *added),
        marked=sympy.Add(equation.marked.xreplace(none), *added),
        typical=sympy.Add(rest, *spread),
        sources=tuple(sources),
    )


def _terms(expression: sympy.Expr, scope: Scope, point: Planes) -> Iterator[tuple[Planes, sympy.Expr]]:
    """Each product of deltas, with its factor."""
    for delta in sorted(expression.free_symbols & scope.deltas.keys(), key=str):
        factor, tests = (
            Builder().diff(expression, delta),
            expression.atoms(Relational, sympy.sign, sympy.floor),
        )
        if factor.has(delta) or scope.deltas[delta][0] in dict(point) or any(t.has(delta) for t in tests):
            raise InputError(
                "A delta has no square, and no function takes it. It is a factor of a term, once for each "
                "coordinate: write f*delta(x - a)*delta(y - b)."
            )
        yield from _terms(factor, scope, (*point, scope.deltas[delta]))
        expression = expression.xreplace({delta: sympy.S.Zero})
    if point and expression != 0:
        yield point, expression


def _check_finite(point: Planes, factor: sympy.Expr, rest: sympy.Expr, scope: Scope) -> None:
    """In d coordinates, an equation of order m has a Green's function like r^(m - d), or log r if m = d."""
    across = [x for x, _ in point if x != "t"]
    orders = {p: sum(x in across for x in p.by) for p in partials(rest, scope.fields)}
    order = max(orders.values(), default=0)
    driven = {p.field for p, own in orders.items() if own == order}
    for held in partials(factor, driven) if len(across) > 1 and order else ():
        if order - len(across) <= sum(x in across for x in held.by):
            raise InputError(
                f"A source at a point or on a line makes {held.field} infinite there, so it cannot depend "
                f"on {held.field}. Give it a size: a small shape with a condition, or a where(...)."
            )


def _kinds(point: Planes, rest: sympy.Expr, scope: Scope) -> Iterator[tuple[Planes, Kernel]]:
    """A kernel in space and one in time, each with its planes."""
    for planes in (tuple(p for p in point if (p[0] == "t") == is_time) for is_time in (False, True)):
        across = [x for x, _ in planes]
        order = max((sum(x in across for x in p.by) for p in partials(rest, scope.fields)), default=0)
        if order > 2 and len(scope.space) > 1:
            yield planes, WIDE
        elif len(planes) > 1:
            yield planes, THICK if "t" in scope.coordinates else POINT[min(len(scope.space), 3)]
        elif planes:
            yield planes, THICK if order > 2 or len(point) > 1 and across != ["t"] else THIN


def _box(planes: Planes, region: Region, kind: Kernel, is_cartesian: bool) -> Intervals:
    """A cube, where lengths along the coordinates compare; cut off at the faces of the domain."""
    widths = {x: float(np.ptp(region.domain[x])) for x, _ in planes}
    box = {}
    for x, at in planes:
        half, (low, high) = (
            kind.width * (min(widths.values()) if is_cartesian else widths[x]),
            region.domain[x],
        )
        box[x] = (
            (low if at - half < low + half / 2 else at - half),
            (high if at + half > high - half / 2 else at + half),
        )
    return box


def _quadrature(
    planes: Planes, box: Intervals, region: Region, part: Subdomain | None
) -> tuple[Array, Array]:
    """Nodes, (n, len(box)), and weights, for what lies of the box in the region and in the part."""
    section = Section(region, planes, part.closure if part else sympy.true)
    if not section.share:
        spot = ", ".join(f"{x} = {at:g}" for x, at in planes)
        raise InputError(f"The source at {spot} lies outside {part.name if part else 'the region'}. Move it.")
    axes = [list(region.domain).index(x) for x in box]
    low, high = section.sample(1)[0].repeat(2, axis=0)  # one cross-section of a line or a plane
    low[axes], high[axes] = np.transpose(list(box.values()))
    nodes, weights = (np.array(list(itertools.product(each, repeat=len(box)))) for each in leggauss(8))
    half = (high - low)[axes] / 2
    if "t" in box or region.is_box and not part:
        return low[axes] + half * (1 + nodes), weights.prod(axis=1) * half.prod()
    levels = [at_points(each, region) for each in part.levels] if part else []
    rule = volume_rule(region, low[None], high[None], 8, levels)
    return rule.points[:, axes], rule.weights * (part.holds(rule.points) if part else 1)


def _kernel(
    planes: Planes, box: Intervals, rule: tuple[Array, Array], region: Region, kind: Kernel
) -> sympy.Expr:
    """K = (1 - ξ²)^smoothness times a polynomial of degree n, where ξ runs from -1 to 1 across the box."""
    low, high = np.transpose(list(box.values()))
    middle, half = (low + high) / 2, (high - low) / 2
    nodes, source = (rule[0] - middle) / half, (np.array([at for _, at in planes]) - middle) / half
    every = itertools.product(range(kind.degree + 1), repeat=len(box))
    powers = np.array([each for each in every if sum(each) <= kind.degree])
    monomials = (nodes[:, None] ** powers).prod(axis=2)
    weights = rule[1] * (1 - nodes**2).prod(axis=1) ** kind.smoothness
    coefficients = np.linalg.solve(monomials.T * weights @ monomials, (source**powers).prod(axis=1))
    xi = [
        sympy.Mul(1 / h, symbol(x) - c, evaluate=False)
        for x, c, h in zip(box, middle.tolist(), half.tolist(), strict=True)
    ]
    terms = (
        c * math.prod(each**n for each, n in zip(xi, power, strict=True))
        for c, power in zip(coefficients.tolist(), powers.tolist(), strict=True)
        if abs(c) > 1e-9 * abs(coefficients).max()
    )
    value = sympy.Add(*terms) * math.prod((1 - each**2) ** kind.smoothness for each in xi)
    gaps = [symbol(x) - a for x, (a, _) in box.items() if a > region.domain[x][0]]
    gaps += [b - symbol(x) for x, (_, b) in box.items() if b < region.domain[x][1]]
    if len(box) == 1:  # a case, at whose switches cells and windows end
        return sympy.Piecewise((value, sympy.And(*(gap > 0 for gap in gaps))), (0, True))
    for gap in gaps:  # no switch: its planes must not cut the whole region into slender cells
        value = IfPositive(gap, value, 0)
    return value


def source_notices(sources: tuple[Source, ...], domain: Intervals, wide: bool) -> Iterator[str]:
    """For those that are wide enough to be seen."""
    for planes, box, _ in sources:
        if len(box) > 1 or any(np.ptp(box[x]) > 10 * THIN.width * np.ptp(domain[x]) for x in box):
            spot = ", ".join(f"{x} = {at:g}" for x, at in planes)
            reach = max(abs(end - at) for x, at in planes for end in box[x])
            yield (
                f"For the network, the source at {spot} is a peak that reaches {reach:.2g} from there. "
                "The estimated error leaves out how that differs from a delta."
                if wide
                else f"Within {reach:.2g} of the source at {spot}, the solution is rounded off."
            )
