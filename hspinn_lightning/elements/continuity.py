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
from hspinn_lightning.loss.formulation import Formulation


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
    fields = formulation.problem.fields
    flat = (group.interface for group in formulation.groups if group.interface)
    interface = next((each for each in flat if each.length.free_symbols == {symbol(x)}), None)
    rows = [
        Partial(f, (x,) * n).symbol for f in fields for n in _smooth_orders(formulation, f, [x], interface)
    ]
    rows += [flux for _, flux in interface.continuous] if interface else []
    tangential = [
        Partial(f, (y,)).symbol
        for f in fields
        for y in formulation.problem.space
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

    fields = formulation.problem.fields
    rows = [normal_derivative(f, n) for f in fields for n in _smooth_orders(formulation, f, axes, interface)]
    return Continuous([*rows, *(flux for _, flux in interface.continuous)])
