"""What must not jump across the faces between cells, and across the interfaces between materials.

The basis functions of two cells are unrelated, so continuity is a term of the least-squares functional. For
an equation of order n it covers the value and the normal derivatives below n. Where a coefficient jumps, the
flux takes the place of the highest of those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import sympy

from hspinn_lightning.algebra.symbols import Partial, normal, partials, symbol
from hspinn_lightning.lifting.interfaces import Interface
from hspinn_lightning.lifting.transmission import on_border, within
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.subdomains import InnerBoundary, Subdomain

REACH = 1e-9
"""In widths of the box: how far beside a face to look for a part. Its two sides lie much closer."""


class Continuous(NamedTuple):
    expressions: list[sympy.Expr]
    conserved_only: int = 0  # so many of the last count only by the low moments of their jumps


def _derivatives(formulation: Formulation, field: str) -> list[Partial]:
    return partials((row.residual for row in formulation.groups[0].rows), [field])


def order_along(formulation: Formulation, field: str, axes: Sequence[str]) -> int:
    """The order of the equations in a field, counting only derivatives along these axes."""
    return max((sum(x in axes for x in each.by) for each in _derivatives(formulation, field)), default=0)


def _smooth_orders(
    formulation: Formulation, field: str, axes: Sequence[str], interface: Interface | None
) -> range:
    order = order_along(formulation, field, axes)
    return range(min(order, interface.power) if interface and interface.continuous else order)


def across_face(formulation: Formulation, x: str) -> Continuous:
    """On the faces across the axis x.

    With a mixed derivative u_xy in the equations, as in elasticity, the flux through such a face holds u_y.
    The jump of that is small if the jump of u is, but force and torque balance only if its low moments
    vanish.
    """
    problem, fields = formulation.problem, formulation.problem.fields
    flat = (group.interface for group in formulation.groups if group.interface)
    interface = next((each for each in flat if each.length.free_symbols == {symbol(x)}), None)
    orders = [(f, n) for f in fields for n in _smooth_orders(formulation, f, [x], interface)]
    rows = _with_fluxes(problem, [(f, Partial(f, (x,) * n).symbol) for f, n in orders], interface, symbol(x))
    tangential = [
        _of_part(problem.parts.get(f), Partial(f, (y,)).symbol)
        for f in fields
        for y in problem.space
        if y != x != "t" and Partial(f, (x,)).along(y) in _derivatives(formulation, f)
    ]
    return Continuous([*rows, *tangential], len(tangential))


def across_interface(formulation: Formulation, interface: Interface, axes: Sequence[str]) -> Continuous:
    """On a curved interface."""

    def normal_derivative(field: str, order: int) -> sympy.Expr:
        terms = [(sympy.S.One, Partial(field))]
        for _ in range(order):
            terms = [(k * normal(x), partial.along(x)) for k, partial in terms for x in axes]
        return sympy.Add(*(k * partial.symbol for k, partial in terms))

    problem = formulation.problem
    orders = [(f, n) for f in problem.fields for n in _smooth_orders(formulation, f, axes, interface)]
    rows = [(f, normal_derivative(f, n)) for f, n in orders]
    return Continuous(_with_fluxes(problem, rows, interface, interface.length))


def _with_fluxes(
    problem: Problem, smooth: list[tuple[str, sympy.Expr]], interface: Interface | None, level: sympy.Expr
) -> list[sympy.Expr]:
    """The derivatives of each field, the fluxes, and the conditions on borders that may run along `level`.

    What belongs to a part is continuous only within it. On its border a condition takes over that row.
    """
    owned = [(problem.parts.get(field), each) for field, each in smooth]
    owned += [(problem.part_of(name), flux) for name, flux in interface.continuous] if interface else []
    rows, owners = [_of_part(*each) for each in owned], [part for part, _ in owned]
    for condition in problem.conditions:
        if not isinstance(place := condition.place, InnerBoundary):
            continue
        if any(
            each.free_symbols == level.free_symbols or len(level.free_symbols) > 1
            for each in place.part.levels
        ):
            if place.part not in owners:
                rows, owners = [*rows, sympy.S.Zero], [*owners, place.part]
            free = owners.index(place.part)
            rows[free], owners[free] = rows[free] + on_border(condition, problem, REACH), None
    return rows


def _of_part(part: Subdomain | None, row: sympy.Expr) -> sympy.Expr:
    return within(part, row, REACH) if part else row
