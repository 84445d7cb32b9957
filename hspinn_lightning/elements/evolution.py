"""Whether a problem is an initial-value problem, which can be marched in time, and its initial state."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy

from hspinn_lightning.algebra.symbols import Partial, partials, symbol
from hspinn_lightning.elements.materials import Materials
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.terms import Group
from hspinn_lightning.problem.problem import Problem

Cases = list[tuple[sympy.Expr, sympy.Basic]]
"""Values, each with the condition under which it holds."""


class Evolution(NamedTuple):
    span: tuple[float, float]  # the first time and the last. With a final condition, time runs backward
    orders: list[int]  # for each field, its highest derivative in time
    initial: dict[Partial, sympy.Expr]  # each field's value and lower derivatives in time, at the first time

    @property
    def order(self) -> int:
        return max(self.orders)


def evolution_of(formulation: Formulation, groups: Sequence[Group], materials: Materials) -> Evolution | None:
    """None unless the whole state is given at one end, and nothing ties the times together."""
    problem = formulation.problem
    if "t" not in problem.domain or "t" in problem.periodic:
        return None
    is_tied = any("t" in dict(getattr(each.place, "fixed", ())) for each in problem.integrals.values())
    if is_tied or any(each.length.has(symbol("t")) for each in materials.curved):
        return None
    used = partials((row.residual for g in groups if g.role != "initial" for row in g.rows), problem.fields)
    orders = [max((p.by.count("t") for p in used if p.field == f), default=0) for f in problem.fields]
    state = [
        Partial(f, ("t",) * n) for f, order in zip(problem.fields, orders, strict=True) for n in range(order)
    ]
    given = _given(formulation)
    if not state or not all(_covers(problem, given.get(each, [])) for each in state):
        return None
    initial = {each: sympy.Piecewise(*given[each][:-1], (given[each][-1][0], True)) for each in state}
    first, last = problem.domain["t"]
    return Evolution((first, last) if problem.evolves else (last, first), orders, initial)


def _given(formulation: Formulation) -> dict[Partial, Cases]:
    """What the conditions at fixed times prescribe. Nothing, unless all are loss terms at one end."""
    found: dict[Partial, Cases] = {}
    kinds = set()
    for each in formulation.problem.conditions:
        if isinstance(each.place, Section) and "t" in dict(each.place.fixed):
            kinds.add(each.kind)
            if len(kinds) > 1 or each.kind == "point" or each.name in formulation.exact:
                return {}
            if each.solved:
                found.setdefault(each.solved[0], []).append((each.solved[1], each.place.where))
    return found


def _covers(problem: Problem, cases: Cases) -> bool:
    nowhere = sympy.Not(sympy.Or(*(where for _, where in cases)))
    return nowhere == sympy.false or bool(cases) and not Section(problem.region, (), nowhere).share
