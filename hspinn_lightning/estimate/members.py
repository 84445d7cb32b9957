"""A solution restated for the patches: one member of a family, in double precision, with no regulariser."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy
import torch

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.ansatz.blend import Blend
from hspinn_lightning.ansatz.patchwork import Patched
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array

Member = Mapping[str, float]


def to_shares(checked: Array, values: Array) -> Array:
    """Where values of a parameter lie among those that were checked, from 0 to 1."""
    knots = np.unique(checked)
    return np.interp(values, knots, np.linspace(0, 1, len(knots)))


def at_share(problem: Problem, name: str, share: float) -> float:
    return float(problem.distributions[name].value(2 * share - 1))


def middle_of(problem: Problem) -> dict[str, float]:
    return {name: each.middle for name, each in problem.distributions.items()}


def members(problem: Problem) -> list[dict[str, float]]:
    """The middle of a family and corners of it, where a fit is worst. Any other problem is its one member."""
    count = len(problem.parameters)
    corners = [tuple((k + turn * axis) % 2 for axis in range(count)) for turn in (0, 1) for k in (0, 1)]
    chosen: list[tuple[float, ...]] = [(0.5,) * count, *corners]
    return [
        {name: at_share(problem, name, share) for name, share in zip(problem.parameters, shares, strict=True)}
        for shares in dict.fromkeys(chosen)
    ]


def restated(solution: Approximation, member: Member) -> Approximation:
    """The same function, as a solution of the member's own problem."""
    formulation, x = solution.formulation, solution.x
    x = x if x.dtype == torch.float64 else (x.cpu() if x.is_mps else x).double()
    if not member and not formulation.settings.regulariser:
        return replace(solution, x=x)
    problem, lifted, ansatz = formulation.problem, formulation.lifted, formulation.ansatz
    values = {symbol(name): sympy.Float(value) for name, value in member.items()}

    def fixed(expressions: Mapping[str, sympy.Expr]) -> dict[str, sympy.Expr]:
        return {name: each.xreplace(values) for name, each in expressions.items()}

    problem, network = problem.member(member) if member else problem, solution.network
    if isinstance(blend := network.patchwork, Blend):
        network = Patched(network.base, replace(blend, member=member))
    lifted = replace(
        lifted, lifting=fixed(lifted.lifting), mask=fixed(lifted.mask), fade=lifted.fade.xreplace(values)
    )
    own = Formulation(problem, replace(formulation.settings, regulariser=0.0), lifted, formulation.scales)
    own.ansatz = replace(
        ansatz,
        inputs=tuple(problem.inputs),
        features=[each.xreplace(values) for each in ansatz.features],
        lifting=fixed(ansatz.lifting),
        mask=fixed(ansatz.mask),
    )
    return Approximation(own, network, x)
