"""The distribution of each quantity over a family, and the share of its variance that each input causes."""

from typing import Any

import numpy as np

from hspinn_lightning.ansatz.blend import Blend
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array, Columns, sobol

SAMPLES, PAIRS = 2**16, 2**13
"""Sobol points: for the moments and quantiles, and for each of the two samples of the sensitivities."""
QUANTILES = (0.05, 0.5, 0.95)


def _members(problem: Problem, shares: Array) -> Columns:
    pairs = zip(problem.distributions.items(), shares.T, strict=True)
    return {name: each.quantile(column) for (name, each), column in pairs}


def sampled_quantities(problem: Problem, blend: Blend) -> Array:
    """(quantities, samples), with the parameters as they are distributed."""
    return blend.quantities_at(
        _members(problem, sobol(SAMPLES, len(problem.parameters), np.random.default_rng(0)))
    )


def statistics(problem: Problem, blend: Blend) -> dict[str, dict[str, Any]]:
    """Quantity → `mean`, `std`, `quantiles`, and the `sensitivity` to each parameter or function.

    That is the total Sobol index, by Jansen's formula (1999): half the mean square by which the quantity
    changes when that input alone is drawn again, over its variance.
    """
    if not problem.quantities:
        return {}
    values, count = sampled_quantities(problem, blend), len(problem.parameters)
    shares = sobol(PAIRS, 2 * count, np.random.default_rng(0))
    first, second = _members(problem, shares[:, ::2]), _members(problem, shares[:, 1::2])
    base, variances = blend.quantities_at(first), values.var(axis=1)
    varies = variances > (1e-9 * np.abs(values).max(axis=1)) ** 2
    indices = {}
    for stated, names in problem.stated_parameters.items():
        changes = blend.quantities_at(first | {name: second[name] for name in names}) - base
        indices[stated] = np.mean(changes**2, axis=1) / 2 / np.where(varies, variances, np.inf)
    return {
        name: {
            "mean": float(own.mean()),
            "std": float(own.std()),
            "quantiles": {f"{q:.0%}": float(np.quantile(own, q)) for q in QUANTILES},
            "sensitivity": {stated: min(float(each[k]), 1.0) for stated, each in indices.items()},
        }
        for k, (name, own) in enumerate(zip(problem.quantities, values, strict=True))
    }
