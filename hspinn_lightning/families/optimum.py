"""The best design by the interpolated quantities: an even search, and then SLSQP from its best points."""

from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from hspinn_lightning.algebra.program import Function
from hspinn_lightning.ansatz.blend import Blend
from hspinn_lightning.problem.design import quantity_key
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array, Columns, sobol

SAMPLES, STARTS = 4096, 6
STEP = 1e-5
"""Of the central differences, in positions."""
SLACK = 1e-8
"""A constraint counts as met if it is missed by less than this share of its spread among the members."""


def searched(problem: Problem) -> list[str]:
    """The ranges. The other parameters stay at their means."""
    return [name for name, each in problem.distributions.items() if each.kind != "normal"]


def members_at(problem: Problem, positions: Array) -> Columns:
    """From (members, searched parameters)."""
    given = dict(zip(searched(problem), positions.T, strict=True))
    return {
        name: each.value(given.get(name, np.zeros(len(positions))))
        for name, each in problem.distributions.items()
    }


def merits(problem: Problem) -> Function:
    """The objective, and then the constraints' margins, from what `with_quantities` gives."""
    assert problem.design
    return Function([problem.design.objective, *problem.design.margins])


def with_quantities(problem: Problem, members: Columns, quantities: Array) -> Columns:
    return members | dict(zip(map(quantity_key, problem.quantities), quantities, strict=True))


def best_design(problem: Problem, blend: Blend) -> dict[str, float] | None:
    """Its parameters, or None if no member meets the constraints."""
    assert problem.design
    function, count, sign = merits(problem), len(searched(problem)), problem.design.sign

    def raw(positions: Array) -> Array:
        members = members_at(problem, positions)
        return function(with_quantities(problem, members, blend.quantities_at(members)))

    starts = 2 * sobol(SAMPLES, count, np.random.default_rng(0)) - 1
    table = raw(starts)
    scales = np.array([np.std(row[np.isfinite(row)]) or 1.0 for row in table])[:, None]
    scales[0] *= sign
    table = np.nan_to_num(table / scales, nan=-np.inf)
    misses = np.where(np.isfinite(table[0]), -table[1:].clip(max=0).sum(axis=0), np.inf)
    shifts = STEP * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])

    @lru_cache(maxsize=2)
    def around(*z: float) -> tuple[Array, Array]:
        values = raw(np.array(z) + shifts) / scales
        return values[:, 0], (values[:, 1 : 1 + count] - values[:, 1 + count :]) / (2 * STEP)

    constraint = {"type": "ineq", "fun": lambda z: around(*z)[0][1:], "jac": lambda z: around(*z)[1][1:]}
    found = []
    for start in starts[np.lexsort((table[0], misses))[:STARTS]]:
        result = minimize(
            lambda z: (around(*z)[0][0], around(*z)[1][0].copy()),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(-1, 1)] * count,
            constraints=[constraint] if len(table) > 1 else [],
            options={"ftol": 1e-15, "maxiter": 100},
        )
        found += [start, result.x.clip(-1, 1)]
    feasible = [z for z in found if (around(*z)[0][1:] >= -SLACK).all() and np.isfinite(around(*z)[0][0])]
    if not feasible:
        return None
    best = members_at(problem, min(feasible, key=lambda z: around(*z)[0][0])[None])
    return {name: float(np.clip(column[0], *problem.parameters[name])) for name, column in best.items()}
