"""What holds across the border of a part, as expressions that must not jump.

Each is evaluated on both sides of a surface, with the same normal. It finds out by itself whether that
surface is the border, by looking a little way ahead and behind. So it may stand on any face of any cell.
"""

import sympy
from sympy.logic.boolalg import Boolean

from hspinn_lightning.algebra.symbols import normal, symbol
from hspinn_lightning.problem.conditions import Condition
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.subdomains import InnerBoundary, Subdomain, fields_beyond, separated


def _sides(part: Subdomain, reach: float) -> tuple[Boolean, Boolean]:
    """Whether the part lies behind a surface, and whether it lies ahead; `reach` is in widths of the box."""
    step = reach * float(part.region.widths.min())
    behind, ahead = (
        part.inside.xreplace({symbol(x): symbol(x) + sign * step * normal(x) for x in part.region.space})
        for sign in (-1, 1)
    )
    return behind, ahead


def within(part: Subdomain, expression: sympy.Expr, reach: float) -> sympy.Expr:
    """The expression where the part lies on both sides, and zero elsewhere."""
    return sympy.Piecewise((expression, sympy.And(*_sides(part, reach))), (0, True))


def as_jump(condition: Condition, problem: Problem) -> sympy.Expr:
    """A condition f(a) + g(b) = 0 as f(a) inside its part and -g(b) outside. The normal is the part's."""
    place = condition.place
    assert isinstance(place, InnerBoundary)
    beyond = fields_beyond(condition.residual, place, problem.parts)
    near, far = separated(condition.residual, beyond, problem.scope)
    return sympy.Piecewise((near, place.part.inside), (-far, True))


def on_border(condition: Condition, problem: Problem, reach: float) -> sympy.Expr:
    """The same on its own place, whichever way the normal points; and zero on any other surface."""
    place, jump = condition.place, as_jump(condition, problem)
    assert isinstance(place, InnerBoundary)
    (behind, ahead), is_placed = _sides(place.part, reach), sympy.And(place.chosen, place.where)
    turned = jump.xreplace({normal(x): -normal(x) for x in problem.space})
    cases = (jump, behind & ~ahead & is_placed), (turned, ahead & ~behind & is_placed)
    return sympy.Add(*(sympy.Piecewise(case, (0, True)) for case in cases))
