"""Surfaces inside the region across which a coefficient or a source of the equations is not smooth.

There some derivative of u jumps. The network gets a feature sign(ℓ) ℓⁿ, whose derivative of order n does.
If that is below the equation's order, the fluxes must still be continuous, which becomes a loss term.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy

from hspinn_lightning.algebra.symbols import IfPositive, Partial, normal, partials, symbol
from hspinn_lightning.lifting.survey import Survey
from hspinn_lightning.problem.equations import Equation
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Columns


@dataclass(frozen=True)
class Interface:
    survey: Survey
    length: sympy.Expr  # ℓ, which vanishes on it
    power: int
    continuous: list[tuple[str, sympy.Expr]]  # an equation's name, and what it forbids to jump

    @property
    def feature(self) -> sympy.Expr:
        return IfPositive(self.length, 1, -1) * self.length**self.power

    def project(self, points: Columns) -> Columns:
        return self.survey.zeros([self.length], points, most=512)

    def sides(self, points: Columns, gap: float) -> tuple[Columns, Columns]:
        """The points, moved by `gap` widths of the box to either side, with the normal of the surface."""
        slopes = self.survey.gradients([self.length], points)[:, 0]
        shift = gap * slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
        across = (
            slopes / self.survey.widths / np.linalg.norm(slopes / self.survey.widths, axis=1, keepdims=True)
        )
        points = points | {
            normal(x).name: n for x, n in zip(self.survey.problem.domain, across.T, strict=True)
        }
        return self.survey.moved(points, shift), self.survey.moved(points, -shift)


def interfaces(problem: Problem) -> tuple[Interface, ...]:
    if "interfaces" not in problem.findings:
        problem.findings["interfaces"] = tuple(_search(problem))
    return problem.findings["interfaces"]


def _search(problem: Problem) -> list[Interface]:
    residuals = [equation.residual for equation in problem.equations]
    fluxes = [flux.value for equation in problem.equations for flux in equation.fluxes]
    survey = Survey(problem)
    lengths = survey.crease_lengths_of([*fluxes, *residuals])
    return [_interface(survey, length) for length in lengths if _is_fixed_surface(survey, length)]


def _is_fixed_surface(survey: Survey, length: sympy.Expr) -> bool:
    """Not a point, as where x² + y² vanishes, and not moved by an unknown."""
    slopes = survey.gradients([length], survey.zeros([length], survey.inside))
    return np.abs(slopes).max() > 1e-4 and not length.has(*map(symbol, survey.problem.unknowns))


def _interface(survey: Survey, length: sympy.Expr) -> Interface:
    problem = survey.problem
    across = [x for x in problem.domain if length.has(symbol(x))]

    def order(expression: sympy.Expr) -> int:
        return max((sum(x in across for x in p.by) for p in partials(expression, problem.fields)), default=0)

    fluxes = [f.value for equation in problem.equations for f in equation.fluxes if f.coordinate in across]
    plain = max(order(equation.marked) for equation in problem.equations)
    power = max(1, plain - bool(fluxes), min(map(order, fluxes), default=0))
    continuous = [
        (equation.name, each)
        for equation in (problem.equations if fluxes else ())
        for each in _continuous(problem, equation, length, power)
        if partials(each, problem.fields)
    ]
    return Interface(survey, length, power, continuous)


def _continuous(problem: Problem, equation: Equation, length: sympy.Expr, power: int) -> Iterator[sympy.Expr]:
    """For an equation Σ c ∂F/∂x + … = 0, the sum Σ c F ∂ℓ/∂x; and each flux that lies within another."""
    terms = []
    for flux in equation.fluxes:
        through = flux.value * length.diff(symbol(flux.coordinate))
        if equation.marked.has(flux.mark):
            terms.append((equation.marked.diff(flux.mark), through))
        else:
            yield through
    for partial in partials(equation.marked, problem.fields):
        across = [x for x in partial.by if length.has(symbol(x))]
        if len(across) > power:
            by = list(partial.by)
            by.remove(across[0])
            through = Partial(partial.field, tuple(by)).symbol * length.diff(symbol(across[0]))
            terms.append((equation.marked.diff(partial.symbol), through))
    # A common factor, such as the 1/(ρc) of a heat equation, may jump too, and is no part of the flux.
    terms = [(factor, through) for factor, through in terms if through != 0]
    yield sympy.Add(*(factor / terms[0][0] * through for factor, through in terms))
