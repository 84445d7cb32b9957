"""An equation as the balance that the user wrote: ∂S/∂t + Σ ∂Fₓ/∂x + R = 0.

The chain rule would turn `diff(theta, t)` into θ'(h)·h_t. The two agree where the solution is smooth, but at
a front only the first says what is conserved, and so how fast the front moves.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import sympy

from hspinn_lightning.algebra.expressions import Reader, Scope
from hspinn_lightning.algebra.fluxes import Flux
from hspinn_lightning.algebra.symbols import Partial, partials, symbol
from hspinn_lightning.algebra.tokens import Tokens
from hspinn_lightning.problem.equations import read_sides
from hspinn_lightning.problem.problem import Problem


class BalanceLaw(NamedTuple):
    under: dict[str, sympy.Expr]  # coordinate → what is differentiated by it: S for t, and else a flux
    rest: sympy.Expr  # R

    def mapped(self, change: Callable[[sympy.Expr], sympy.Expr]) -> "BalanceLaw":
        return BalanceLaw({x: change(each) for x, each in self.under.items()}, change(self.rest))

    def expanded(self, fields: Collection[str]) -> sympy.Expr:
        """The residual, by the chain rule."""
        terms = (each.diff(symbol(x)) + through_fields(each, x, fields) for x, each in self.under.items())
        return sympy.Add(self.rest, *terms)


def through_fields(value: sympy.Expr, coordinate: str, fields: Collection[str]) -> sympy.Expr:
    """The part of a derivative that comes from the change of the fields."""
    return sympy.Add(*(value.diff(p.symbol) * p.along(coordinate).symbol for p in partials(value, fields)))


class _BalanceReader(Reader):
    """Leaves a mark in place of each outermost derivative."""

    def __init__(self, scope: Scope) -> None:
        super().__init__(scope)
        self.fluxes: list[Flux] = []
        self.derivatives: dict[sympy.Symbol, sympy.Expr] = {}

    def _total(self, value: sympy.Expr, coordinate: str) -> sympy.Expr:
        value = value.xreplace(self.derivatives)
        derivative = super()._total(value, coordinate)
        if value.is_Symbol or not partials(value, self._scope.fields):
            return derivative
        self.fluxes.append(Flux(mark := symbol(f"flux[{len(self.fluxes)}]"), value, coordinate))
        self.derivatives[mark] = derivative
        return mark


def balance_of(text: str, problem: Problem) -> BalanceLaw:
    """Of a real equation. A derivative whose factor depends on the fields stays in the rest."""
    reader = _BalanceReader(scope := problem.scope)
    rest = scope.system.tempering(problem.domain) * reader.scalar(read_sides(Tokens(text)))
    plain = [
        Flux(p.symbol, Partial(p.field, p.by[1:]).symbol, p.by[0])
        for p in partials(rest, scope.fields)
        if p.by
    ]
    under = dict.fromkeys(problem.domain, sympy.S.Zero)
    for mark, value, x in [*reader.fluxes, *plain]:
        factor = rest.diff(mark)
        is_tested = any(test.has(mark) for test in rest.atoms(sympy.core.relational.Relational))
        if not (is_tested or factor.has(*reader.derivatives) or partials(factor, scope.fields)):
            under[x] += factor * value  # c ∂G = ∂(c G) - G ∂c
            rest = rest.xreplace({mark: sympy.S.Zero}) - factor.diff(symbol(x)) * value
    return BalanceLaw(under, rest.xreplace(reader.derivatives))
