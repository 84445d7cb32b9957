"""The tensor operation behind each kind of SymPy node. Arguments are tensors or Python numbers."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.lookups import Lookup
from hspinn_lightning.algebra.symbols import IfPositive

Operation = Callable[..., Any]


def _tensors(*values: Any) -> list[Tensor]:
    like = next(value for value in values if isinstance(value, Tensor))
    return [value if isinstance(value, Tensor) else torch.full_like(like, value) for value in values]


def _folded(operation: Operation) -> Operation:
    return lambda *values: reduce(operation, values)


OPERATIONS: dict[type, Operation] = {
    sympy.Add: _folded(operator.add),
    sympy.Mul: _folded(operator.mul),
    sympy.Pow: operator.pow,
    sympy.exp: torch.exp,
    sympy.log: torch.log,
    sympy.sin: torch.sin,
    sympy.cos: torch.cos,
    sympy.tan: torch.tan,
    sympy.cot: lambda x: 1 / torch.tan(x),
    sympy.asin: torch.asin,
    sympy.acos: torch.acos,
    sympy.atan: torch.atan,
    sympy.atan2: lambda y, x: torch.atan2(*_tensors(y, x)),
    sympy.sinh: torch.sinh,
    sympy.cosh: torch.cosh,
    sympy.tanh: torch.tanh,
    sympy.sech: lambda x: 1 / torch.cosh(x),
    sympy.asinh: torch.asinh,
    sympy.acosh: torch.acosh,
    sympy.atanh: torch.atanh,
    sympy.erf: torch.erf,
    sympy.erfc: torch.erfc,
    sympy.Abs: torch.abs,
    sympy.sign: torch.sign,
    sympy.floor: torch.floor,
    sympy.Heaviside: lambda x, at_zero=0.5: (torch.sign(x) + 1) / 2,
    sympy.DiracDelta: lambda x, order=0: torch.zeros_like(x),  # zero at almost every point
    sympy.Min: lambda *values: reduce(torch.minimum, _tensors(*values)),
    sympy.Max: lambda *values: reduce(torch.maximum, _tensors(*values)),
    sympy.StrictLessThan: operator.lt,
    sympy.LessThan: operator.le,
    sympy.StrictGreaterThan: operator.gt,
    sympy.GreaterThan: operator.ge,
    sympy.Equality: operator.eq,
    sympy.Unequality: operator.ne,
    sympy.And: _folded(operator.and_),
    sympy.Or: _folded(operator.or_),
    sympy.Not: operator.invert,
    IfPositive: lambda test, a, b: torch.where(test > 0, *_tensors(test, a, b)[1:]),
    Lookup: lambda table, *arguments: table(*_tensors(*arguments)),
    sympy.ITE: lambda condition, a, b: (condition & a) | (~condition & b),
}


def choose(like: Tensor, *pairs: Any) -> Tensor:
    """A Piecewise from its flattened (value, condition) pairs; NaN where no condition holds."""
    result = torch.full_like(like, torch.nan)
    for value, condition in zip(pairs[-2::-2], pairs[::-2], strict=True):
        value = _tensors(like, value)[1]
        result = value if condition is True else torch.where(condition, value, result)
    return result
