"""SymPy expressions as straight-line programs: differentiated step by step, and run on tensors.

Every subexpression is named once. Differentiating the steps, not the tree, keeps high derivatives
of a lifting or a mask small, and no source text is generated or executed.
"""

import math
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
import torch
from numpy.typing import ArrayLike, NDArray
from sympy.logic.boolalg import BooleanAtom
from torch import Tensor

from hspinn_lightning.algebra.lookups import Tabulated
from hspinn_lightning.algebra.operations import OPERATIONS, Operation, choose
from hspinn_lightning.algebra.symbols import IfPositive, symbol
from hspinn_lightning.errors import InputError

Registers = list[Any]

_NAME = operator.attrgetter("name")


class Program:
    """A growing list of steps, each one operation on inputs, numbers and earlier steps."""

    def __init__(self) -> None:
        self.steps: dict[sympy.Symbol, sympy.Basic] = {}
        self._names: dict[sympy.Basic, sympy.Basic] = {}
        self._derivatives: dict[tuple[sympy.Basic, sympy.Symbol], sympy.Basic] = {}

    def let(self, expression: Any) -> sympy.Basic:
        """The symbol or number that stands for `expression`, which may use earlier steps."""
        expression = sympy.sympify(expression, strict=True)
        if expression.is_Atom or expression.is_number:
            return expression
        if expression not in self._names:
            step = _rebuilt(expression, [self.let(operand) for operand in operands(expression)])
            if step.func is not expression.func or not all(a.is_Atom or a.is_number for a in operands(step)):
                self._names[expression] = self.let(step)  # SymPy has rewritten it
            else:
                self._names[expression] = self._names[step] = self._names.get(step) or self._name(step)
        return self._names[expression]

    def _name(self, step: sympy.Basic) -> sympy.Symbol:
        # Numbered names fix the order of sums and products, and so the rounding, from run to run.
        name = symbol(f"#{len(self.steps):07}")
        self.steps[name] = step
        return name

    def diff(self, expression: Any, *by: sympy.Symbol) -> sympy.Basic:
        """The step that holds a derivative of `expression` with respect to inputs."""
        name = self.let(expression)
        for variable in by:
            name = self._diff(name, variable)
        return name

    def _diff(self, name: sympy.Basic, by: sympy.Symbol) -> sympy.Basic:
        if name not in self.steps:
            return sympy.Integer(name == by)
        if (name, by) not in self._derivatives:
            step = self.steps[name]
            if isinstance(step, sympy.Piecewise):
                parts = [part for value, case in step.args for part in (self._diff(value, by), case)]
                total = parts[0] if len(set(parts[::2])) == 1 else _rebuilt(step, parts)
            elif isinstance(step, IfPositive):
                total = IfPositive(step.args[0], *(self._diff(value, by) for value in step.args[1:]))
            elif isinstance(step, sympy.sign | sympy.floor | sympy.Heaviside | sympy.DiracDelta):
                total = sympy.S.Zero
            elif step.is_Mul and len(step.free_symbols) > 2:
                # By halves, the k-th derivative of n factors takes O(n) steps, not O(n^k).
                half = len(step.args) // 2
                halves = (self.let(sympy.Mul(*part)) for part in (step.args[:half], step.args[half:]))
                total = self._diff(self.let(sympy.Mul(*halves)), by)
            else:
                inner = {arg: self._diff(arg, by) for arg in sorted(step.free_symbols, key=_NAME)}
                total = sympy.Add(*(self.let(_slope(step, arg)) * d for arg, d in inner.items() if d != 0))
            self._derivatives[name, by] = self.let(total)
        return self._derivatives[name, by]

    def compile(self, outputs: Iterable[Any], varying: Collection[sympy.Symbol] = ()) -> "Compiled":
        return Compiled(self.steps, [self.let(output) for output in outputs], varying)


def _rebuilt(expression: sympy.Basic, parts: Sequence[sympy.Basic]) -> sympy.Basic:
    """The same operation on other operands. SymPy labours over cases and comparisons of symbols in vain."""
    if isinstance(expression, sympy.Piecewise):
        is_plain = all(case.is_Symbol for case in parts[1:-1:2]) and len(set(parts[::2])) > 1
        return sympy.Piecewise(*zip(parts[::2], parts[1::2], strict=True), evaluate=not is_plain)
    if expression.is_Relational and any(part.is_Symbol for part in parts):
        return expression.func(*parts, evaluate=False)
    return expression.func(*parts)


def _slope(step: sympy.Basic, argument: sympy.Symbol) -> sympy.Basic:
    """∂step/∂argument. The common cases are spelled out, since SymPy's general `diff` is slow."""
    if step.is_Add:
        return sympy.S.One
    if step.is_Mul:
        return sympy.Mul(*(factor for factor in step.args if factor != argument))
    if step.is_Pow and step.base == argument and step.exp != argument:
        return step.exp * argument ** (step.exp - 1)  # SymPy's own form divides by the base
    if step.is_Function and step.args == (argument,):
        return step.fdiff()
    return step.diff(argument)


def operands(step: sympy.Basic) -> Sequence[sympy.Basic]:
    return [part for pair in step.args for part in pair] if isinstance(step, sympy.Piecewise) else step.args


def _constant(constant: sympy.Basic) -> float | bool | Tabulated:
    if isinstance(constant, Tabulated):
        return constant
    if isinstance(constant, BooleanAtom):
        return bool(constant)
    try:
        return float(constant)
    except TypeError:  # complex, as torch would have it
        return math.nan


class Compiled:
    """The steps that some outputs need, in two parts, so that the fixed part runs once a batch.

    `prepare` runs what does not depend on the `varying` inputs, and `finish` runs the rest.
    """

    def __init__(
        self,
        steps: Mapping[sympy.Symbol, sympy.Basic],
        outputs: Sequence[sympy.Basic],
        varying: Collection[sympy.Symbol],
    ) -> None:
        needed, pending = set(), list(outputs)
        while pending:
            if (name := pending.pop()) not in needed:
                needed.add(name)
                pending += operands(steps[name]) if name in steps else ()
        slots = {name: slot for slot, name in enumerate(needed, start=1)}  # slot 0: any input
        leaves = {name for name in needed if name not in steps}
        self.inputs = {name.name: slots[name] for name in leaves if name.is_Symbol}
        self._outputs = [slots[name] for name in outputs]
        self._start: Registers = [None] * (len(slots) + 1)
        for name in leaves:
            self._start[slots[name]] = None if name.is_Symbol else _constant(name)

        self._fixed: list[tuple[int, Operation, list[int]]] = []
        self._moving: list[tuple[int, Operation, list[int]]] = []
        moving = set(varying)
        for name in sorted(needed - leaves, key=_NAME):
            step = steps[name]
            used = [slots[operand] for operand in operands(step)]
            if isinstance(step, sympy.Piecewise):
                line: tuple[int, Operation, list[int]] = (slots[name], choose, [0, *used])
            elif step.func in OPERATIONS:
                line = (slots[name], OPERATIONS[step.func], used)
            else:
                raise InputError(f"The function '{step.func}' cannot be computed here. Rewrite it.")
            if moving.intersection(operands(step)):
                moving.add(name)
            (self._moving if name in moving else self._fixed).append(line)
        kept = {0, *self._outputs, *(slot for _, _, used in self._moving for slot in used)}
        self._kept = [slot in kept for slot in range(len(self._start))]

    def _run(self, lines: list[Any], registers: Registers, values: Mapping[str, Tensor]) -> Registers:
        registers = registers.copy()
        for name, value in values.items():
            if name in self.inputs:
                registers[self.inputs[name]] = value
        for slot, operation, used in lines:
            registers[slot] = operation(*[registers[operand] for operand in used])
        return registers

    def prepare(self, values: Mapping[str, Tensor]) -> Registers:
        """Run the fixed steps on inputs of one shape, given by name."""
        registers = self._run(self._fixed, [next(iter(values.values())), *self._start[1:]], values)
        return [value if kept else None for value, kept in zip(registers, self._kept, strict=True)]

    def finish(self, prepared: Registers, values: Mapping[str, Tensor]) -> list[Tensor]:
        """Run the other steps on the varying inputs. Each output has the inputs' shape."""
        registers = self._run(self._moving, prepared, values)
        return [_filled(registers[slot], registers[0]) for slot in self._outputs]

    def __call__(self, values: Mapping[str, Tensor]) -> list[Tensor]:
        return self.finish(self.prepare(values), values)


def _filled(value: Tensor | float | bool, like: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value
    return torch.full_like(like, value, dtype=torch.bool if isinstance(value, bool) else None)


class Function:
    """An expression or a predicate as a function of NumPy arrays, given by name.

    A list of expressions gives one row for each. They may use the steps of `program`.
    """

    def __init__(self, expression: Any, program: Program | None = None) -> None:
        self._several = isinstance(expression, list)
        self._compiled = (program or Program()).compile(expression if self._several else [expression])
        self.inputs = self._compiled.inputs.keys()

    def __call__(self, values: Mapping[str, ArrayLike]) -> NDArray[Any]:
        arrays = np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in values.values()))
        pairs = enumerate(zip(values, arrays, strict=True))  # the first gives the shape, needed or not
        tensors = {name: torch.from_numpy(a.copy()) for k, (name, a) in pairs if not k or name in self.inputs}
        results = self._compiled(tensors or {"": torch.from_numpy(np.zeros(()))})
        return (torch.stack(results) if self._several else results[0]).numpy()
