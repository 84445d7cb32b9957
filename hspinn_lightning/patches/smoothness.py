"""The prior of an unknown function, and its choice by the evidence (MacKay 1992).

The function is a constant plus a Gaussian process with the covariance s² exp(-|ξ - ξ'|² / 2ℓ²), where ξ spans
[-1, 1] along each argument. Its size s and its length ℓ are those that make the readings likeliest.
"""

from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from hspinn_lightning.ansatz.legendre import exponents
from hspinn_lightning.geometry.surfaces import Array

SIZES = np.geomspace(1e-6, 30, 100)
LENGTHS, LONGEST = 16, 5.0


@cache
def _spectrum(arguments: int, degree: int, length: float) -> tuple[Array, Array]:
    """The standard deviations and the axes of the Legendre coefficients after the first, for s = 1."""
    nodes, weights = leggauss(2 * degree + 16)
    projection = legvander(nodes, degree).T * np.sqrt(2 * np.arange(degree + 1) + 1)[:, None] * weights / 2
    along = projection @ np.exp(-0.5 * np.square((nodes[:, None] - nodes) / length)) @ projection.T
    covariance = np.prod([along[np.ix_(each, each)] for each in exponents(arguments, degree)[1:].T], axis=0)
    variances, axes = np.linalg.eigh(covariance)
    return np.sqrt(variances.clip(min=1e-15 * variances.max())), axes


def likeliest_prior(matrix: Array, misfit: Array, arguments: int, degree: int) -> Array:
    """P, for which ‖Pc‖² is the penalty. `matrix`·c + `misfit` is noise of variance one."""
    found = []
    for length in np.geomspace(2 / degree, LONGEST, LENGTHS).tolist():
        deviations, axes = _spectrum(arguments, degree, length)
        left, gains, _ = np.linalg.svd(matrix @ axes * deviations)
        variances = 1 + np.square(SIZES[:, None] * gains)  # of the misfit along `left`
        costs = (np.square(misfit @ left) / variances + np.log(variances)).sum(axis=1)  # -2 log evidence
        found.append((costs.min(), SIZES[costs.argmin()], length))
    _, size, length = min(found)
    deviations, axes = _spectrum(arguments, degree, length)
    return (axes / (size * deviations)).T
