"""From a rule with very many points, one with few of them and the same moments of low degree.

Points are picked in proportion to their leverage, which favours the rim as Gauss points do. Their weights are
then multiplied by exp(a polynomial): that stays positive, and Newton's method finds the one that fits.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from hspinn_lightning.geometry.surfaces import Array, Index

MOST_MOMENTS = 165
_BATCH = 8192


def thinned(
    block: Index, points: Array, weights: Array, most: int, degree: int = 3, normals: Array | None = None
) -> tuple[Index, Array]:
    """The rising numbers of the points to keep, and their positive weights. `points` is (N, d).

    The points with one number in `block` are thinned together, if they are more than `most`. About `most`
    remain, or three for each moment if that is more. They integrate polynomials up to the total `degree` as
    all of them did, to about 1e-5, and also the (N, d) `normals` times those of the lowest degrees.
    """
    ranks, found = np.argsort(block, kind="stable"), weights.copy()
    _, starts, counts = np.unique(block[ranks], return_index=True, return_counts=True)
    for start, count in zip(starts[counts > most], counts[counts > most], strict=True):
        own = ranks[start : start + count]
        across = np.zeros((count, 0)) if normals is None else normals[own]
        chosen, fitted = _thinned(points[own], weights[own], across, degree, most)
        found[own] = 0
        found[own[chosen]] = fitted
    return np.flatnonzero(found > 0), found[found > 0]


@cache
def _powers(d: int, degree: int) -> Index:
    """(moments, d) exponents, by rising total degree."""
    while math.comb(degree + d, d) > MOST_MOMENTS:
        degree -= 1
    every = np.indices((degree + 1,) * d).reshape(d, -1).T
    return every[np.argsort(every.sum(axis=1), kind="stable")][: math.comb(degree + d, d)]


def _basis(local: Array, normals: Array, degree: int) -> Callable[[Index | slice], Array]:
    """Legendre products and, on a surface, the normal times the lowest of them: more, the more it turns."""
    powers = _powers(local.shape[1], degree)
    loads = (powers.sum(axis=1) <= (4 if np.ptp(normals, axis=0).max(initial=0) > 1.5 else 2)).sum()

    def at(rows: Index | slice) -> Array:
        lines = legvander(local[rows].T, powers.max()).transpose(0, 2, 1)
        values: Any = math.prod(line[own] for line, own in zip(lines, powers.T, strict=True))
        if not normals.any():
            return values.T
        return np.vstack([values, *(values[:loads] * n for n in normals[rows].T)]).T

    return at


def _thinned(points: Array, weights: Array, normals: Array, degree: int, budget: int) -> tuple[Index, Array]:
    low, spans = points.min(axis=0), np.ptp(points, axis=0)
    free = spans > 1e-12 * abs(points).max(axis=0)
    if not free.any():
        return np.arange(1), weights.sum(keepdims=True)
    local, total = 2 * (points - low)[:, free] / spans[free] - 1, weights.sum()
    basis = _basis(local, normals, degree)
    shares = weights / total
    moments: Any = sum(
        shares[k : k + _BATCH] @ basis(slice(k, k + _BATCH)) for k in range(0, len(shares), _BATCH)
    )
    rows = _along_a_curve(local)
    if len(rows) > (most := max(4 * budget, (100 if normals.any() else 12) * len(moments))):
        picked, shares = _picked(shares[rows], np.sqrt(shares[rows]), most)
        rows = rows[picked]
    else:
        shares = shares[rows]
    values = basis(rows)
    sizes, axes = np.linalg.eigh(values.T * shares @ values)
    whiten = axes[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])
    values, moments = values @ whiten, moments @ whiten
    leverages, count = shares * (values**2).sum(axis=1), max(budget, 3 * len(moments))
    for factor in 1, 2, 4:
        picked, found = _picked(shares, leverages, factor * count)
        found = _matched(values[picked], found, moments)
        if abs((found @ values[picked] - moments) * np.sqrt(sizes[sizes > 1e-9])).max() < 1e-5:
            break
    return rows[picked], found * (total / found.sum())


def _along_a_curve(local: Array) -> Index:
    """Morton's order, in which neighbours in the list are mostly neighbours in space."""
    cells, d = (511.5 * (local + 1)).astype(np.int64), local.shape[1]
    spread: Any = sum((np.arange(1024) >> bit & 1) << (d * bit) for bit in range(10))
    return np.argsort((spread[cells] << np.arange(d)).sum(axis=1), kind="stable")


def _picked(weights: Array, merits: Array, count: int) -> tuple[Index, Array]:
    """Evenly spaced along the sum of the merits; each stands for its share of the rest."""
    if count >= len(weights):
        return np.arange(len(weights)), weights
    chances = merits
    for _ in range(4):
        chances = np.minimum(chances * (count / chances.sum()), 1)
    picked = np.flatnonzero(np.diff(np.floor(0.5 + chances.cumsum()), prepend=0))
    return picked, weights[picked] / chances[picked]


@np.errstate(over="ignore", invalid="ignore")
def _matched(values: Array, weights: Array, moments: Array) -> Array:
    """Minimise Σ w exp(v·λ) - λ·moments + ε|λ|²/2, with ε falling for as long as the match improves."""

    def state(factors: Array) -> tuple[float, Array]:
        found = weights * np.exp(values @ factors)
        return found.sum() - factors @ (moments - ridge / 2 * factors), found

    floor = 0.02 * weights  # so that no point loses all its weight
    moments = moments - floor @ values
    factors, best, least, ridge = np.zeros(len(moments)), weights, np.inf, 1e-4
    for _ in range(30):
        value, found = state(factors)
        gap = found @ values - moments
        if (miss := float(np.linalg.norm(gap))) < least:
            best, least = found, miss
        if least < 1e-9:
            break
        if np.linalg.norm(slope := gap + ridge * factors) < miss / 2:
            ridge = max(ridge / 100, 1e-10)
            continue
        step = np.linalg.solve(values.T * found @ values + ridge * np.eye(len(moments)), slope)
        while not state(factors - step)[0] <= value + 1e-14 and abs(step).max() > 1e-12:
            step /= 2
        factors = factors - step
    return best + floor
