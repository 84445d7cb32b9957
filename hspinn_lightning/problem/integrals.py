"""Integrals over the region and over places, with the measure of the coordinate system."""

import math
from dataclasses import dataclass, replace

import sympy

from hspinn_lightning.algebra.scope import Integrand, Scope
from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.problem.conditions import is_face, rim_at, snapped
from hspinn_lightning.problem.subdomains import InnerBoundary, Parts, fields_beyond, home_part, seen_from


@dataclass(frozen=True)
class Integral:
    """∫ integrand, over the place drawn with Cartesian axes. At a point, the integrand's value.

    Time is not integrated over. Unless the place fixes it, this is a function of t and the parameters.
    """

    integrand: sympy.Expr
    place: Boundary | Section | InnerBoundary
    kind: str = "integral"  # or the integrand's maximum or minimum


def place_integral(written: Integrand, scope: Scope, region: Region, parts: Parts) -> Integral:
    """A field of one part adds nothing to an integral outside it, and has no extremum there."""
    (value, place, where, kind), system = written, scope.system
    if place == "rest":
        raise InputError("'rest' is a place for conditions alone. Name the parts of the boundary.")
    home = home_part([value], parts, parts) if place else None
    value = seen_from(None, value, parts, 0 if kind == "integral" else math.nan)
    axes = [] if isinstance(place, str) else [x for x, at in place if system.is_axis(x, at)]
    outer, inner, others = rim_at([place], where, home, scope, region) if not axes else (None, None, [place])
    if outer and not others and (kind == "integral" or is_face(place, region)):
        boundary = outer.pruned()
        if inner and (kind != "integral" or len(scope.space) > 3):
            raise InputError(
                f"This cannot be taken over the border of {inner.part.name}. Name a plane, or no place."
            )
        if kind != "integral":
            return Integral(value, boundary, kind)
        if len(scope.space) > 3 and not all(piece.face for piece, _ in boundary.parts):
            raise InputError(
                "With more than three space coordinates, only faces of the box can be integrated over."
            )
        for field in fields_beyond(value, inner, parts) if inner else ():
            raise InputError(
                f"{field} lives on the other side of this border. Give it an integral of its own."
            )
        whole = replace(inner, outer=boundary) if inner else boundary
        return Integral(value * system.measure(scope.space) * system.stretch, whole)
    assert not isinstance(place, str)
    fixed = {x: snapped(x, at, region) for x, at in place}
    fixed = dict(home.nudged(tuple(fixed.items()))) if home else fixed
    if kind != "integral":
        return Integral(value, Section(region, tuple(fixed.items()), where), kind)
    if axes:  # the angles about the axis make no difference there
        angles = ("theta", "phi") if system.roles.get("r") in axes else ("phi",)
        fixed = {x: sum(region.domain[x]) / 2 for role, x in system.roles.items() if role in angles} | fixed
    free = [x for x in scope.space if x not in fixed]
    measure = system.measure(free)
    if axes or not free and len(scope.space) > 1:
        measure /= system.swept
    return Integral(value * measure, Section(region, tuple(fixed.items()), where))
