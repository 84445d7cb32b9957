"""Fewer points where a cut leaves a cell with very many. Least squares needs no exact quadrature."""

import numpy as np

from hspinn_lightning.ansatz.legendre import exponents
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.patches.tree import Numbers

GOLDEN = (5**0.5 - 1) / 2
EXACT = 3
"""The degree up to which the remaining points integrate as all of them did."""


def thinned(block: Numbers, places: Array, weights: Array, most: int) -> tuple[Numbers, Array]:
    """The points to keep, at most about `most` in a block, and their weights."""
    order, weights = np.argsort(block, kind="stable"), weights.copy()
    _, first, counts = np.unique(block[order], return_index=True, return_counts=True)
    for start, count in zip(first[counts > most], counts[counts > most], strict=True):
        own = order[start : start + count]
        weights[own] = _thin(places[own], weights[own], most)
    return np.flatnonzero(weights > 0), weights[weights > 0]


def _thin(places: Array, weights: Array, most: int) -> Array:
    # By the root of the weight, so that small parts and the edges keep some.
    chances = (0.9 * most * np.sqrt(weights) / np.sqrt(weights).sum()).clip(max=1)
    kept = np.arange(len(weights)) * GOLDEN % 1 < chances
    unit = (places - places.mean(axis=0)) / (np.ptp(places, axis=0) + 1e-300) * 2
    powers, table = exponents(places.shape[1], EXACT), np.polynomial.polynomial.polyvander(unit.T, EXACT)
    monomials = np.prod([each[:, powers[:, axis]] for axis, each in enumerate(table)], axis=0)
    guess, sample = weights[kept] / chances[kept], monomials[kept]
    tilt = np.linalg.lstsq((sample.T * guess) @ sample, weights @ monomials - guess @ sample, rcond=1e-10)[0]
    thin = np.zeros_like(weights)
    thin[kept] = guess * (1 + sample @ tilt).clip(min=0.05)
    return thin
