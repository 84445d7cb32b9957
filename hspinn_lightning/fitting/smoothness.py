"""The prior of an unknown function, chosen by the marginal likelihood (MacKay 1992, Bayesian interpolation).

The function is a constant plus a Gaussian process with the covariance s² exp(-|ξ - ξ'|² / 2ℓ²), where ξ spans
[-1, 1] along each argument. Its Legendre coefficients c then have a covariance K, which depends on s and ℓ.
If Ac + b is white noise of variance one, the marginal likelihood L of s and ℓ is, but for a constant,

    -2 log L = bᵀ(I + AKAᵀ)⁻¹b + log det(I + AKAᵀ)

(Rasmussen and Williams 2006, Gaussian Processes for Machine Learning, section 5.4).

Some rows of A are not readings but conditions, such as a = 2 on the boundary. The first term makes the prior
wide enough to meet them. But their share of the second term, the Occam factor, is taken out. It would count a
flat boundary as dozens of exact samples which show that the function varies little, and flatten the interior.
"""

from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from hspinn_lightning.ansatz.legendre import exponents
from hspinn_lightning.geometry.surfaces import Array

SIZES = np.geomspace(1e-6, 30, 100)
"""The values of s that are tried, in units of the function's own size."""
LENGTHS, LONGEST = 16, 5.0
"""So many values of ℓ are tried, from the shortest that the series resolves to one that is all but linear."""
LEAST_VARIANCE = 1e-15
"""Relative to the largest eigenvalue of K. Smaller ones are rounding, and may be negative."""


@cache
def _covariance_root(arguments: int, degree: int, length: float) -> Array:
    """C with orthogonal columns and CCᵀ = K, for s = 1 and the coefficients after the first."""
    nodes, weights = leggauss(2 * degree + 16)  # enough for the product of a polynomial and the kernel
    projection = legvander(nodes, degree).T * np.sqrt(2 * np.arange(degree + 1) + 1)[:, None] * weights / 2
    along = projection @ np.exp(-0.5 * np.square((nodes[:, None] - nodes) / length)) @ projection.T
    covariance = np.prod([along[np.ix_(each, each)] for each in exponents(arguments, degree)[1:].T], axis=0)
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(variances.clip(min=LEAST_VARIANCE * variances.max()))


def likeliest_prior(matrix: Array, misfit: Array, conditions: Array, arguments: int, degree: int) -> Array:
    """P with PᵀP = K⁻¹ at the likeliest s and ℓ, so that ‖Pc‖² is the penalty.

    `matrix` and `misfit` are A and b, and `conditions` is A of the conditions alone. Both are square.
    """
    found = []
    for length in np.geomspace(2 / degree, LONGEST, LENGTHS).tolist():
        root = _covariance_root(arguments, degree, length)
        left, gains, _ = np.linalg.svd(matrix @ root)
        variances = 1 + np.square(SIZES[:, None] * gains)  # (sizes, terms): the eigenvalues of I + AKAᵀ
        given = 1 + np.square(SIZES[:, None] * np.linalg.svd(conditions @ root, compute_uv=False))
        costs = (np.square(misfit @ left) / variances + np.log(variances / given)).sum(axis=1)
        found.append((costs.min(), SIZES[costs.argmin()], length))
    _, size, length = min(found)
    root = size * _covariance_root(arguments, degree, length)
    return (root / np.square(root).sum(axis=0)).T
