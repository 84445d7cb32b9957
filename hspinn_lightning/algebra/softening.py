"""Expressions of the fields without their jumps, and with their roots defined for any argument.

Newton's method needs a slope, and a polynomial overshoots the range in which a formula holds.
"""

from collections.abc import Callable, Collection

import sympy
from sympy.core.relational import Relational

from hspinn_lightning.algebra.symbols import IfPositive, partials

FLOOR = 1e-12
"""The least base of a fractional power, over its range."""
ROUNDED = 0.1
"""The slope of max(s, 0) becomes that of (s + √(s² + r))/2, where r is this much of a ramp's share. A ramp
would turn a diffusivity on within a far shorter distance than any cell resolves."""


def ramp(s: sympy.Expr) -> sympy.Expr:
    """0 below 0 and 1 above 1, with a continuous slope."""
    return IfPositive(s, IfPositive(1 - s, s**2 * (3 - 2 * s), 1), 0)


class Softener:
    """Puts a ramp in place of each jump. It spans a `share` of the range of its argument, which `size` gives.

    A ramp lies on the side that a comparison leaves open, so `where(T > 0, a, b)` is still b at T = 0.
    """

    def __init__(
        self, fields: Collection[str], share: sympy.Expr, size: Callable[[sympy.Expr], float]
    ) -> None:
        self._fields, self._share, self._size = fields, share, size
        self._done: dict[sympy.Basic, sympy.Expr] = {}

    def __call__(self, node: sympy.Expr) -> sympy.Expr:
        if node not in self._done:
            self._done[node] = self._changed(node) if node.args and partials(node, self._fields) else node
        return self._done[node]

    def _changed(self, node: sympy.Expr) -> sympy.Expr:
        if isinstance(node, sympy.Piecewise):
            found = self(node.args[-1].expr)
            for value, test in (pair.args for pair in node.args[-2::-1]):
                if partials(test, self._fields):
                    found += self._truth(test) * (self(value) - found)
                else:
                    found = sympy.Piecewise((self(value), test), (found, True))
            return found
        if isinstance(node, sympy.Heaviside):
            s = self(node.args[0]) / self._size(node.args[0])
            return (1 + s / sympy.sqrt(s**2 + ROUNDED * self._share)) / 2
        if isinstance(node, sympy.sign):
            return self._step(node.args[0]) - self._step(-node.args[0])
        if node.is_Pow and node.exp.is_number and not (node.exp % 1).is_zero:
            base, least = self(node.base), FLOOR * self._size(node.base)
            return IfPositive(base - least, base, least) ** node.exp
        return node.func(*map(self, node.args))

    def _step(self, argument: sympy.Expr) -> sympy.Expr:
        return ramp(self(argument) / (self._share * self._size(argument)))

    def _truth(self, test: sympy.Basic) -> sympy.Expr:
        """Between 0 and 1."""
        if partials(test, self._fields):
            if isinstance(test, sympy.And):
                return sympy.Mul(*map(self._truth, test.args))
            if isinstance(test, sympy.Or):
                return 1 - sympy.Mul(*(1 - self._truth(each) for each in test.args))
            if isinstance(test, sympy.Not):
                return 1 - self._truth(test.args[0])
            if isinstance(test, Relational) and test.rel_op in ("<", ">"):
                return self._step(test.gts - test.lts)
            if isinstance(test, Relational) and test.rel_op in ("<=", ">="):
                return 1 - self._step(test.lts - test.gts)
        return sympy.Piecewise((1, test), (0, True))


def blended(data: sympy.Expr, width: Callable[[sympy.Expr], float]) -> sympy.Expr:
    """Data with a ramp across each `where` on an inequality. It is centred, so their integral stays.

    `width` gives that of the ramp, for the difference of the inequality's two sides.
    """

    def truth(test: sympy.Basic) -> sympy.Expr:
        if isinstance(test, sympy.And):
            return sympy.Mul(*map(truth, test.args))
        if isinstance(test, sympy.Or):
            return 1 - sympy.Mul(*(1 - truth(each) for each in test.args))
        if isinstance(test, Relational) and test.rel_op in ("<", ">", "<=", ">="):
            return ramp((test.gts - test.lts) / width(test.gts - test.lts) + sympy.S.Half)
        return sympy.Piecewise((1, test), (0, True))

    def blend(*pairs: sympy.Basic) -> sympy.Expr:
        found = pairs[-1].args[0]
        for value, test in (pair.args for pair in pairs[-2::-1]):
            found += truth(test) * (value - found)
        return found

    return data.replace(sympy.Piecewise, blend)
