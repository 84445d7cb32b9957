"""What an equation differentiates across a jump, such as k u_x in div(k*grad(u)) between two materials.

The derivative holds a delta function, which no collocation point can see. It vanishes if the flux is
continuous, so that must be a condition of its own.
"""

from typing import NamedTuple

import sympy

from hspinn_lightning.algebra.complexes import IMAGINARY, components, split
from hspinn_lightning.algebra.effort import bounded_effort
from hspinn_lightning.algebra.expressions import Reader, Scope
from hspinn_lightning.algebra.symbols import symbol


class Flux(NamedTuple):
    mark: sympy.Symbol  # stands for its derivative
    value: sympy.Expr
    coordinate: str


class FluxReader(Reader):
    """Leaves a mark in place of each derivative of something that may jump."""

    def __init__(self, scope: Scope) -> None:
        super().__init__(scope)
        self.fluxes: list[Flux] = []
        self.nested: set[sympy.Symbol] = set()  # the marks that stand within another flux
        self._derivatives: dict[sympy.Symbol, sympy.Expr] = {}

    def unmarked(self, expression: sympy.Expr) -> sympy.Expr:
        """With the derivatives in place of their marks."""
        with bounded_effort():
            return self._builder.bounded(expression.xreplace(self._derivatives))

    def _total(self, value: sympy.Expr, coordinate: str) -> sympy.Expr:
        self.nested |= value.free_symbols & self._derivatives.keys()
        value = value.xreplace(self._derivatives)
        derivative = super()._total(value, coordinate)
        if not value.has(sympy.core.relational.Relational, sympy.sign, sympy.floor):
            return derivative
        marks = []
        for unit, part, slope in zip((1, IMAGINARY), components(value), split(derivative), strict=False):
            self.fluxes.append(Flux(mark := symbol(f"flux[{len(self.fluxes)}]"), part, coordinate))
            self._derivatives[mark] = slope
            marks.append(unit * mark)
        return sympy.Add(*marks)
