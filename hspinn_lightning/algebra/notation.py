"""Expressions written back in the language of a config, for people to read."""

import itertools
import re
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

_LONGEST = 240  # characters of one expression


def cut(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]} ... (cut short)"


def notation(expression: sympy.Expr) -> str:
    """An expression as a config would have it, to six digits, and cut short if it is long."""
    text = _Printer(expression).doprint(expression).replace("**", "^")
    return cut(re.sub(r"(?<![\w.^/])1\*", "", text))  # SymPy keeps a factor of 1.0


class _Printer(StrPrinter):
    """Stops after so many nodes: shared subexpressions can make a lifting exponentially long."""

    def __init__(self, expression: sympy.Expr) -> None:
        self._left = 4 * _LONGEST
        huge = any(True for _ in itertools.islice(sympy.preorder_traversal(expression), self._left, None))
        super().__init__({"order": "none" if huge else None})  # sorting would walk the whole tree

    def _print(self, expression: Any, **settings: Any) -> str:
        self._left -= 1
        return super()._print(expression, **settings) if self._left > 0 else "..."

    def _call(self, name: str, *arguments: sympy.Basic) -> str:
        return f"{name}({self.stringify(arguments, ', ')})"

    def _print_Symbol(self, found: sympy.Symbol) -> str:
        if delta := re.fullmatch(r"delta\[(.+),(.+)\]", found.name):
            return f"delta({self._print(sympy.Symbol(delta[1]) - sympy.Float(delta[2]))})"
        name, *by = found.name.replace("[", "'").removesuffix("]").split("'")
        return f"{name}_{''.join(by)}" if by else name

    def _print_Float(self, number: sympy.Float) -> str:
        return f"{float(number):.6g}"

    def _print_Exp1(self, _: sympy.Basic) -> str:
        return "exp(1)"

    def _print_Mul(self, product: sympy.Mul) -> str:
        # A decimal is held as a fraction, which nobody would recognise.
        factor, *others = product.args
        if factor.is_Rational and factor.q > 12:
            product = sympy.Mul(sympy.Float(factor), *others, evaluate=False)
        return super()._print_Mul(product)

    def _print_Rational(self, number: sympy.Rational) -> str:
        return self._print_Float(number) if number.q > 12 else super()._print_Rational(number)

    def _print_Function(self, call: sympy.Basic) -> str:
        return self._call(type(call).__name__.lower(), *call.args)

    _print_Min = _print_Max = _print_Function

    def _print_Piecewise(self, cases: sympy.Piecewise) -> str:
        opened = [f"where({self._print(case)}, {self._print(value)}, " for value, case in cases.args[:-1]]
        return "".join(opened) + self._print(cases.args[-1][0]) + ")" * len(opened)

    def _print_IfPositive(self, choice: sympy.Basic) -> str:
        test, *values = choice.args
        return f"where({self._print(test)} > 0, {self.stringify(values, ', ')})"

    def _print_ITE(self, choice: sympy.Basic) -> str:
        return self._call("where", *choice.args)

    def _print_Relational(self, comparison: sympy.Rel) -> str:
        return self.stringify(comparison.args, f" {comparison.rel_op} ")

    def _print_And(self, joined: sympy.Basic) -> str:
        return f"({self.stringify(joined.args, f' {type(joined).__name__.lower()} ')})"

    _print_Or = _print_And

    def _print_Not(self, negation: sympy.Not) -> str:
        return f"not {self._print(negation.args[0])}"
