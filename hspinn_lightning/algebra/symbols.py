"""The SymPy symbols that stand for names, derivatives of fields and the outward normal."""

from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import NamedTuple

import sympy

Index = tuple[str, ...]
"""The coordinates of a derivative, sorted, one entry for each order: ("t", "x", "x")."""


@lru_cache(maxsize=2**16)
def symbol(name: str) -> sympy.Symbol:
    """A coordinate, a parameter, an unknown constant or the value of a field."""
    return sympy.Symbol(name, real=True)


def normal(coordinate: str) -> sympy.Symbol:
    """One component of the outward unit normal."""
    return symbol(f"n[{coordinate}]")


def integral(number: int) -> sympy.Symbol:
    """The value of an integral over space, which `Scope.integrands` spells out."""
    return symbol(f"integral[{number}]")


@lru_cache(maxsize=1024)
def names_in(expression: sympy.Basic) -> frozenset[str]:
    """The names of its symbols. SymPy would walk the whole tree each time that it is asked."""
    return frozenset(found.name for found in expression.free_symbols)


def integral_names(expressions: Iterable[sympy.Basic]) -> list[str]:
    """The integrals that occur in the expressions, in a fixed order."""
    names = {name for expression in expressions for name in names_in(expression)}
    return sorted(name for name in names if name.startswith("integral["))


class IfPositive(sympy.Function):
    """(test, a, b): a where test > 0, else b. SymPy leaves it alone, and would labour over a Piecewise."""

    nargs = 3
    is_real = is_commutative = True

    def _eval_derivative(self, by: sympy.Symbol) -> sympy.Expr:
        test, a, b = self.args
        return IfPositive(test, a.diff(by), b.diff(by))

    @classmethod
    def eval(cls, test: sympy.Expr, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        if test.is_number:
            return a if test > 0 else b
        return a if a == b else None


class Partial(NamedTuple):
    """A derivative of a field; with an empty index, its value."""

    field: str
    by: Index = ()

    @property
    def symbol(self) -> sympy.Symbol:
        return symbol("'".join((self.field, *self.by)))

    def along(self, *coordinates: str) -> "Partial":
        return Partial(self.field, tuple(sorted((*self.by, *coordinates))))


def partials(expressions: sympy.Basic | Iterable[sympy.Basic], fields: Collection[str]) -> list[Partial]:
    """The values and derivatives of the fields that occur in the expressions, in a fixed order."""
    if isinstance(expressions, sympy.Basic):
        expressions = [expressions]
    names = {name for expression in expressions for name in names_in(expression)}
    split = (name.split("'") for name in sorted(names))
    return [Partial(field, tuple(by)) for field, *by in split if field in fields]
