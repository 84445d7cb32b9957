"""Integrals over the region and over places, with the measure of the coordinate system."""

from dataclasses import dataclass

import sympy

from hspinn_lightning.algebra.scope import Integrand, Scope
from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.problem.conditions import is_face, pieces, snapped


@dataclass(frozen=True)
class Integral:
    """∫ integrand, over the place drawn with Cartesian axes. At a point, the integrand's value.

    Time is not integrated over. Unless the place fixes it, this is a function of t and the parameters.
    """

    integrand: sympy.Expr
    place: Boundary | Section
    kind: str = "integral"  # or the integrand's maximum or minimum


def place_integral(written: Integrand, scope: Scope, region: Region) -> Integral:
    (value, place, where, kind), system = written, scope.system
    if place == "rest":
        raise InputError("'rest' is a place for conditions alone. Name the parts of the boundary.")
    axes = [] if isinstance(place, str) else [x for x, at in place if system.is_axis(x, at)]
    if is_face(place, region) and not axes:
        boundary = Boundary(region, tuple((piece, where) for piece in pieces(place, scope, region))).pruned()
        if kind != "integral":
            return Integral(value, boundary, kind)
        if len(scope.space) > 3 and not all(piece.face for piece, _ in boundary.parts):
            raise InputError(
                "With more than three space coordinates, only faces of the box can be integrated over."
            )
        return Integral(value * system.measure(scope.space) * system.stretch, boundary)
    assert not isinstance(place, str)
    fixed = {x: snapped(x, at, region) for x, at in place}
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
