"""Unknown functions as Legendre series, whose coefficients are fitted beside the constants."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from hspinn_lightning.algebra.symbols import Partial, partials, symbol
from hspinn_lightning.ansatz.legendre import basis_functions, exponents
from hspinn_lightning.elements.form import Form
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.terms import Group
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.unknowns import TERMS

DEGREES = {1: 31, 2: 16, 3: 8}
"""The total degree of a series, by its number of arguments. The prior decides how many terms count."""
MATCHED = 10
"""The weight of matching an equation with any of its fields. It outweighs the preferences among them."""
NORMALS = 64
"""The points at which a boundary is asked which way it faces."""


@dataclass(frozen=True)
class Expansion:
    """The products of Legendre polynomials up to a total degree, orthonormal over a box."""

    name: str
    box: Mapping[str, tuple[float, float]]  # of its arguments
    degree: int

    @property
    def terms(self) -> int:
        return len(exponents(len(self.box), self.degree))

    def basis(self, columns: Mapping[str, Tensor]) -> Tensor:
        """(..., terms): the basis functions at points whose coordinates are the columns."""
        unit = [(2 * columns[x] - low - high) / (high - low) for x, (low, high) in self.box.items()]
        return basis_functions(torch.stack(unit, dim=-1), self.degree, [(0,) * len(unit)])[..., 0, :]

    def at(self, columns: Mapping[str, Array]) -> Array:
        """The same in NumPy."""
        return self.basis({x: torch.from_numpy(np.array(columns[x])) for x in self.box}).numpy()

    def to_bernstein(self) -> Array:
        """The matrix from Legendre to Bernstein coefficients in one argument, by Chebyshev interpolation."""
        [(name, (low, high))], n = self.box.items(), self.degree
        s = (1 - np.cos(np.linspace(0, np.pi, n + 1))) / 2
        bernstein = np.column_stack([math.comb(n, i) * s**i * (1 - s) ** (n - i) for i in range(n + 1)])
        return np.linalg.solve(bernstein, self.at({name: low + (high - low) * s}))


def fitted_fields(problem: Problem) -> dict[str, tuple[str, ...]]:
    """Each field that is an unknown function, with the coordinates that it depends on.

    It is declared as one, or no equation governs it. An equation such as a_t = 0 governs nothing unless a
    condition gives `a` at some time: it only takes t from the arguments of `a`.
    """
    arguments, governing = dict(problem.arguments), []
    for equation in problem.equations:
        slope = _vanishing_slope(problem, equation.residual)
        if slope and problem.observations and not _is_given_across(problem, slope):
            arguments[slope.field] = tuple(x for x in arguments[slope.field] if x not in slope.by)
        else:
            governing.append(equation.residual)
    # A field declared with fewer coordinates, as s(t), is the unknown of a condition. One with no arguments
    # left is a single number, which the readings settle without a prior.
    candidates = [f for f in problem.fields if f not in problem.unknown_functions and arguments[f]]
    settled = {*_governed(problem, governing, candidates), *problem.scope.arguments}
    fitted = {*problem.unknown_functions, *(f for f in candidates if f not in settled)}
    return {f: arguments[f] for f in problem.fields if f in fitted and arguments[f]}


def _vanishing_slope(problem: Problem, residual: sympy.Expr) -> Partial | None:
    """The first derivative that an equation sets to zero, if that is all it says: a_t in 2*a_t = 0."""
    used = partials(residual, problem.fields)
    if len(used) != 1 or len(used[0].by) != 1:
        return None
    [slope] = used
    return None if residual.xreplace({slope.symbol: sympy.S.Zero}) != 0 else slope


def _is_given_across(problem: Problem, slope: Partial) -> bool:
    """Whether a condition on the field alone holds on a surface that crosses the slope's coordinate."""
    [x] = slope.by
    for each in problem.conditions:
        if partials(each.residual, problem.fields) != [Partial(slope.field)]:
            continue
        if isinstance(each.place, Section) and list(dict(each.place.fixed)) == [x]:
            return True
        if isinstance(each.place, Boundary):
            normals = each.place.sample(NORMALS)[1]
            if normals[:, list(problem.domain).index(x)].any():
                return True
    return False


def _governed(problem: Problem, residuals: list[sympy.Expr], fields: list[str]) -> list[str]:
    """Match each equation with one of its fields, by a maximum-weight bipartite matching.

    An equation prefers its highest derivative, then a field that was read, then one that is listed earlier.
    """
    read = problem.observations or {}
    pairs = [(row, p) for row, residual in enumerate(residuals) for p in partials(residual, fields)]
    weights = np.zeros((len(residuals), len(fields)))
    for row, partial in pairs:
        k = fields.index(partial.field)
        preference = len(partial.by) + (partial.field in read) / 2 - k / 100
        weights[row, k] = max(weights[row, k], MATCHED + preference)
    return [fields[k] for k in linear_sum_assignment(weights, maximize=True)[1]]


def of_fields(problem: Problem) -> list[Expansion]:
    """The unknown functions of a field. Their coefficients are among the problem's unknowns."""
    functions = problem.unknown_functions.values()
    return [Expansion(f.name, {f.arguments[0]: f.span}, TERMS - 1) for f in functions if f.span]


class FitForm(Form):
    """Each fitted field gets a further equation, after the stated ones: that it equals its series."""

    @cached_property
    def expansions(self) -> list[Expansion]:
        return [
            Expansion(f, {x: self.problem.domain[x] for x in arguments}, DEGREES[len(arguments)])
            for f, arguments in fitted_fields(self.problem).items()
        ]

    @cached_property
    def groups(self) -> list[Group]:
        interior, *others = super().groups
        own = [interior.rows[0]._replace(residual=symbol(each.name)) for each in self.expansions]
        return [replace(interior, rows=[*interior.rows, *own]), *others]
