"""Residuals, liftings and masks, compiled to programs over tensors together with their derivatives."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import sympy

from hspinn_lightning.algebra.program import Compiled, Program
from hspinn_lightning.algebra.symbols import Index, integral_names, partials, symbol
from hspinn_lightning.ansatz.evaluator import Ansatz
from hspinn_lightning.lifting.survey import switches


def closure(indices: Iterable[Index]) -> list[Index]:
    """These derivatives and all below them, the value first."""
    below = {
        part for index in indices for n in range(len(index) + 1) for part in itertools.combinations(index, n)
    }
    return sorted(below | {()}, key=lambda index: (len(index), index))


class Residuals:
    """Expressions of the fields that are evaluated at the same points.

    Their variables are the `partials` of the fields, followed by the `unknowns`: constants and integrals.
    `values` computes the expressions, and `slopes` their derivatives by the variables, one for each pair
    (expression, variable) of `pattern`. The last `conserved_only` are to vanish only in their low moments.
    """

    def __init__(self, ansatz: Ansatz, expressions: Sequence[sympy.Expr], conserved_only: int = 0) -> None:
        self.expressions, self.conserved_only = list(expressions), conserved_only
        self.fields, self.unknowns = list(ansatz.lifting), [*ansatz.guesses, *integral_names(expressions)]
        self.partials = partials(expressions, self.fields)
        program = Program()
        self._variables = [*(each.symbol for each in self.partials), *map(symbol, self.unknowns)]
        self.values = program.compile(expressions, self._variables)
        slopes = {
            (row, column): program.diff(expression, variable)
            for row, expression in enumerate(expressions)
            for column, variable in enumerate(self._variables)
            if expression.has(variable)
        }
        self.pattern = list(slopes)
        self.slopes = program.compile(slopes.values(), self._variables)

    def __len__(self) -> int:
        return len(self.expressions)

    @cached_property
    def is_linear(self) -> bool:
        names = {variable.name for variable in self._variables}
        rough = (switch for expression in self.expressions for switch in switches(expression))
        return names.isdisjoint(self.slopes.inputs) and not partials(rough, self.fields)


class Liftings:
    """The derivatives `indices` of every field's lifting h and mask m, and Leibniz's rule for those of m·v:

    ∂ᵃ(m v) = Σ_b binomials[a, b] · ∂^differences[a, b] m · ∂ᵇv, where a and b are positions in `indices`.
    """

    def __init__(self, ansatz: Ansatz, indices: Sequence[Index]) -> None:
        program, unknowns = Program(), list(map(symbol, ansatz.guesses))

        def jets(expressions: Iterable[sympy.Expr]) -> list[sympy.Basic]:
            return [
                program.diff(each, *map(symbol, by)) for by, each in itertools.product(indices, expressions)
            ]

        liftings = jets(ansatz.lifting.values())
        self.liftings = program.compile(liftings, unknowns)
        self.masks = program.compile(jets(ansatz.mask.values()), unknowns)
        self.by_unknown: dict[int, Compiled] = {  # for the constants that occur in Dirichlet data
            column: program.compile([program.diff(each, unknown) for each in liftings], unknowns)
            for column, unknown in enumerate(unknowns)
            if any(each.has(unknown) for each in ansatz.lifting.values())
        }
        self.binomials = np.zeros((len(indices),) * 2)
        self.differences = np.zeros((len(indices),) * 2, dtype=np.int64)
        for (a, whole), (b, part) in itertools.product(enumerate(map(Counter, indices)), repeat=2):
            if part <= whole:
                self.binomials[a, b] = math.prod(math.comb(whole[x], part[x]) for x in whole)
                self.differences[a, b] = indices.index(tuple(sorted((whole - part).elements())))
