"""Tables inside expressions: k(T) is Lookup(Tabulated(spline), T)."""

from collections.abc import Collection, Sequence
from typing import Any

import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.splines import Spline
from hspinn_lightning.errors import InputError, TooRough


class Tabulated(sympy.AtomicExpr):
    """A derivative of a spline. Two are equal if their numbers are, so one read from a checkpoint fits in."""

    is_number = False
    is_commutative = True
    spline: Spline
    orders: tuple[int, ...]

    def __new__(cls, spline: Spline, orders: Sequence[int] = ()) -> "Tabulated":
        self = super().__new__(cls)
        self.spline, self.orders = spline, tuple(orders) or (0,) * len(spline.degrees)
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.spline, self.orders

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.spline.name, self.spline.digest, self.orders

    def _sympystr(self, printer: Any) -> str:
        if len(self.orders) == 1:
            return self.spline.name + "'" * self.orders[0]
        return self.spline.name + (str(list(self.orders)) if any(self.orders) else "")

    def __call__(self, *arguments: Tensor) -> Tensor:
        return self.spline(self.orders, *arguments)


class Lookup(sympy.Function):
    """(table, arguments…): the table's value there."""

    is_real = is_commutative = True

    @classmethod
    def eval(cls, table: Tabulated, *arguments: sympy.Expr) -> sympy.Expr | None:
        if not all(each.is_number for each in arguments):
            return None
        point = torch.tensor([float(each) for each in arguments], dtype=torch.float64, device="cpu")
        return sympy.Float(float(table(*point)))

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        table, axis = self.args[0], argindex - 2
        if table.orders[axis] == table.spline.degrees[axis]:
            return sympy.S.Zero
        orders = [order + (each == axis) for each, order in enumerate(table.orders)]
        return Lookup(Tabulated(table.spline, orders), *self.args[1:])

    def require_smooth(self, order: int, varying: Collection[sympy.Symbol]) -> None:
        """Refuse so many more derivatives, if they would hold delta functions, which no point can see."""
        table, *arguments = self.args
        for axis, argument in enumerate(arguments):
            if argument.has(*varying) and table.spline.breaks(axis, table.orders[axis] + order):
                degree = table.spline.degrees[axis]
                raise (TooRough if degree > 1 else InputError)(
                    f"The table {table.spline.name} is differentiated more often than its interpolation "
                    f"of degree {degree} allows. Use `interpolation: smooth`, or write jumps with where(...)."
                )

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"{printer._print(self.args[0])}({printer.stringify(self.args[1:], ', ')})"
