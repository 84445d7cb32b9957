"""SymPy expressions built one operation at a time, each checked to be real, finite and of bounded size.

Constants stay exact while they are short and made of fractions and pi, so that sin(pi*1.0) is 0;
others become floats. Functions of variables are left as written, since SymPy's own simplification
assumes complex arguments and can take unbounded time.
"""

import math
from fractions import Fraction
from typing import Any

import sympy
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import BooleanAtom

from hspinn_lightning.algebra.lookups import Lookup, Tabulated
from hspinn_lightning.algebra.operations import OPERATIONS
from hspinn_lightning.algebra.program import Program
from hspinn_lightning.errors import InputError
from hspinn_lightning.limits import MAX_DEPTH, MAX_EXPONENT, MAX_SIZE

_EXACT_BITS = 256  # of a constant's numerator and denominator
_EXACT_SIZE = 16
_COEFFICIENT_BITS = 4096
_SIMPLIFIED = (
    sympy.Add,
    sympy.Mul,
    sympy.Pow,
    sympy.And,
    sympy.Or,
    sympy.Not,
    sympy.ITE,
    ExprCondPair,
    Lookup,
)
_TOO_LARGE = "A number in it is beyond the limit of 1.8e308. Change the units or the power."


def number(text: str) -> sympy.Expr:
    """A decimal number as the exact fraction that it spells."""
    if math.isinf(value := float(text)):
        raise InputError(_TOO_LARGE)
    return sympy.Rational(Fraction(repr(value)))


def _bits(constant: sympy.Basic) -> int:
    return max((max(abs(part.p), part.q).bit_length() for part in constant.atoms(sympy.Rational)), default=0)


def _real(constant: sympy.Expr) -> float:
    if constant.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
        raise InputError("It divides by zero, or holds an undefined value such as log(0). Correct it.")
    try:
        value = float(constant)
    except TypeError:
        raise InputError(
            "It holds a complex number, such as a root of a negative one. "
            "Correct it, or write the imaginary unit out: i*sqrt(2) for sqrt(-2)."
        ) from None
    if not math.isfinite(value):
        raise InputError(_TOO_LARGE)
    return value


def _constant(function: Any, args: tuple[Any, ...]) -> sympy.Expr:
    if function is sympy.Pow and (not args[1].is_Rational or abs(args[1]) > 64 or args[1].q > 64):
        exponent = args[1] if args[1].is_Integer else sympy.Float(args[1].evalf(30), 30)
        return sympy.Float(_real(args[0].evalf(30) ** exponent))
    result = function(*args)
    value, parts = _real(result), list(sympy.preorder_traversal(result))
    plain = all(part.is_Atom or part.is_Add or part.is_Mul or _is_whole_power(part) for part in parts)
    if plain and not result.has(sympy.Float, sympy.E) and len(parts) <= _EXACT_SIZE:
        return result if _bits(result) <= _EXACT_BITS else sympy.Float(value)
    return sympy.Integer(int(value)) if value.is_integer() and abs(value) < 2**53 else sympy.Float(value)


def _is_whole_power(part: sympy.Basic) -> bool:
    return part.is_Pow and part.exp.is_Integer


def _check_exponent(exponent: sympy.Expr) -> None:
    if exponent.is_number and abs(exponent) > MAX_EXPONENT:
        raise InputError(f"An exponent in it is beyond the limit of {MAX_EXPONENT:,}. Use a smaller one.")


class Builder:
    """Builds the expressions of one line."""

    def __init__(self) -> None:
        self._measures: dict[sympy.Basic, tuple[int, int]] = {}
        self._program = Program()
        self._written: dict[sympy.Basic, sympy.Basic] = {}

    def apply(self, function: Any, *args: Any) -> Any:
        self._bound(args)
        constant = all(arg.is_number for arg in args)
        if constant and issubclass(function, sympy.core.relational.Relational):
            return function(*(sympy.Float(float(arg)) for arg in args))
        if constant:
            return _constant(function, args)
        if function is sympy.Pow:
            _check_exponent(args[1])
            args = (args[0].evalf(), args[1]) if args[0].is_number else args
        if function is sympy.exp:  # SymPy turns exp(c*log(a)) into a^c
            for term in sympy.Add.make_args(args[0]):
                coefficient, factor = term.as_coeff_Mul()
                _check_exponent(coefficient if isinstance(factor, sympy.log) else sympy.S.One)
        result = function(*args) if function in _SIMPLIFIED else function(*args, evaluate=False)
        self._measure(result)
        return _constant(sympy.Add, (result,)) if result.is_number else result

    def choose(self, *cases: tuple[Any, Any]) -> sympy.Expr:
        """A Piecewise of (value, condition) pairs."""
        return self.bounded(sympy.Piecewise(*cases))

    def bounded(self, expression: sympy.Expr) -> sympy.Expr:
        """An expression that was built elsewhere, held to the same limits."""
        self._measure(expression)
        return expression

    def diff(self, expression: sympy.Expr, by: sympy.Symbol) -> sympy.Expr:
        """The derivative with every other symbol held fixed."""
        return self._write(self._program.diff(expression, by))

    def _write(self, name: sympy.Basic) -> Any:
        if name.is_Symbol and name not in self._program.steps or not name.free_symbols:
            return _constant(sympy.Add, (name,)) if name.is_number else name
        if name not in self._written:
            step = self._program.steps[name]
            if isinstance(step, sympy.Piecewise):
                self._written[name] = self.choose(*((self._write(a), self._write(b)) for a, b in step.args))
            else:
                self._written[name] = self.apply(step.func, *map(self._write, step.args))
        return self._written[name]

    def _bound(self, args: tuple[sympy.Basic, ...]) -> tuple[int, int]:
        """The size and depth of an operation on these arguments."""
        sizes, depths = zip((0, 0), *map(self._measure, args), strict=True)
        size, depth = 1 + sum(sizes), 1 + max(depths)
        if size > MAX_SIZE or depth > MAX_DEPTH:
            limit = f"{MAX_SIZE:,} terms" if size > MAX_SIZE else f"{MAX_DEPTH} levels"
            raise InputError(
                f"With `define` and derivatives written out, it passes the limit of {limit}. Simplify it."
            )
        return size, depth

    def _measure(self, node: sympy.Basic) -> tuple[int, int]:
        if node not in self._measures:
            self._measures[node] = self._bound(node.args)
            if node.is_number:
                _real(node)
                if _bits(node) > _COEFFICIENT_BITS:
                    raise InputError("A coefficient in it grows beyond the limit of 1,200 digits.")
            elif node.is_Pow:
                _check_exponent(node.exp)
            elif not isinstance(
                node, (*OPERATIONS, Tabulated, sympy.Symbol, sympy.Piecewise, ExprCondPair, BooleanAtom)
            ):
                raise InputError(f"It leads to '{node.func}', which cannot be computed. Rewrite it.")
        return self._measures[node]


def linear_parts(expression: sympy.Expr, variable: sympy.Symbol) -> tuple[sympy.Expr, sympy.Expr] | None:
    """(a, b) if the expression is written as a*variable + b, with neither holding the variable."""
    if not expression.has(variable):
        return sympy.S.Zero, expression
    if expression == variable:
        return sympy.S.One, sympy.S.Zero
    if expression.is_Add:
        terms = [parts for term in expression.args if (parts := linear_parts(term, variable))]
        if len(terms) == len(expression.args):
            return sympy.Add(*(a for a, _ in terms)), sympy.Add(*(b for _, b in terms))
    if expression.is_Mul:
        factor, inner = expression.as_independent(variable, as_Add=False)
        if not inner.is_Mul and (parts := linear_parts(inner, variable)):
            return factor * parts[0], factor * parts[1]
    return None
