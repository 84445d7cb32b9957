"""Unknown functions as Legendre series, whose coefficients are fitted beside the constants."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from hspinn_lightning.algebra.symbols import partials, symbol
from hspinn_lightning.ansatz.legendre import exponents, hidden_layer
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.terms import Group
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.unknowns import TERMS

DEGREES = {1: 31, 2: 16, 3: 8}
"""By the number of arguments. The readings choose how many of the terms count."""


@dataclass(frozen=True)
class Expansion:
    name: str
    box: Mapping[str, tuple[float, float]]  # of its arguments
    degree: int

    @property
    def terms(self) -> int:
        return len(exponents(len(self.box), self.degree))

    def basis(self, columns: Mapping[str, Tensor]) -> Tensor:
        """(..., terms)."""
        unit = [(2 * columns[x] - low - high) / (high - low) for x, (low, high) in self.box.items()]
        return hidden_layer(torch.stack(unit, dim=-1), self.degree, [(0,) * len(unit)])[..., 0, :]

    def at(self, columns: Mapping[str, Array]) -> Array:
        return self.basis({x: torch.from_numpy(np.array(columns[x])) for x in self.box}).numpy()

    def to_bernstein(self) -> Array:
        """From a series of one argument to the coefficients that `UnknownFunction` has."""
        [(name, (low, high))], n = self.box.items(), self.degree
        s = (1 - np.cos(np.linspace(0, np.pi, n + 1))) / 2
        bernstein = np.column_stack([math.comb(n, i) * s**i * (1 - s) ** (n - i) for i in range(n + 1)])
        return np.linalg.solve(bernstein, self.at({name: low + (high - low) * s}))


def fitted_fields(problem: Problem) -> list[str]:
    """The fields that no equation governs: unknown functions, whether declared as such or as fields.

    Each equation takes the field of which it has the highest derivative, or else an observed or earlier one.
    """
    declared = [f for f in problem.fields if f in problem.unknown_functions]
    others = [f for f in problem.fields if f not in declared]
    claims = np.zeros((len(problem.equations), len(others)))
    for row, equation in zip(claims, problem.equations, strict=True):
        for each in partials(equation.residual, others):
            k, is_observed = others.index(each.field), each.field in (problem.observations or ())
            row[k] = max(row[k], 10 + len(each.by) + 0.5 * is_observed - 0.01 * k)
    governed = linear_sum_assignment(claims, maximize=True)[1]
    left = [f for k, f in enumerate(others) if k not in governed and f not in problem.scope.arguments]
    return [f for f in problem.fields if f in declared or f in left]


def of_fields(problem: Problem) -> list[Expansion]:
    """The unknown functions of a field. Their coefficients are among the problem's unknowns."""
    functions = problem.unknown_functions.values()
    return [Expansion(f.name, {f.arguments[0]: f.span}, TERMS - 1) for f in functions if f.span]


class FitBlueprint(Blueprint):
    """A field that no equation governs gets one, after the others: that it equals its series."""

    @cached_property
    def expansions(self) -> list[Expansion]:
        boxes = {
            f: {x: self.problem.domain[x] for x in self.problem.arguments[f]}
            for f in fitted_fields(self.problem)
        }
        return [Expansion(f, box, DEGREES[len(box)]) for f, box in boxes.items()]

    @cached_property
    def groups(self) -> list[Group]:
        interior, *others = super().groups
        own = [interior.rows[0]._replace(residual=symbol(each.name)) for each in self.expansions]
        return [replace(interior, rows=[*interior.rows, *own]), *others]


def blueprint_of(formulation: Formulation, weights: Mapping[str, float] | None = None) -> Blueprint:
    return (FitBlueprint if formulation.problem.observations else Blueprint)(formulation, weights)
