"""Many polynomials on [-1, 1]ᵈ at once, each a tensor of Chebyshev coefficients: (count, n, ..., n).

They are scaled so that rounding errors are about 1e-16. Values below `ZERO` have no sign.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander

from hspinn_lightning.geometry.surfaces import Array, Index, Mask

ZERO = 2e-15
_SHORT = 81
"""Up to so many coefficients, as a quadric has, one product with a full matrix is fastest."""


@cache
def nodes(n: int) -> Array:
    return np.sin(np.linspace(-np.pi / 2, np.pi / 2, n))


def grid(line: Array, d: int) -> Array:
    """The tensor grid in C order, (len(line)ᵈ, d)."""
    return line[np.indices((len(line),) * d).reshape(d, len(line) ** d).T]


@cache
def _matrices(n: int) -> dict[str, Array]:
    """Values at the nodes to coefficients ("fit"), and coefficients to the others."""
    x, k = nodes(n), np.arange(n)
    values = chebvander(x, n - 1)
    fit, share = np.linalg.inv(values), (x[:, None] + 1) / 2
    bernstein = [math.comb(n - 1, i) for i in k] * share**k * (1 - share) ** k[::-1]
    return {
        "fit": fit,
        "values": values,
        "bernstein": np.linalg.solve(bernstein, values),
        "lower": fit @ chebvander((x - 1) / 2, n - 1),
        "upper": fit @ chebvander((x + 1) / 2, n - 1),
    }


@cache
def _product(name: str, n: int, d: int) -> Array:
    """The matrix along all axes at once, transposed."""
    return np.asarray(np.kron(_matrices(n)[name].T, _product(name, n, d - 1))) if d else np.ones((1, 1))


def _transformed(name: str, series: Array) -> Array:
    n, d = series.shape[1], series.ndim - 1
    if n**d <= _SHORT:
        return (rows(series) @ _product(name, n, d)).reshape(series.shape)
    for _ in range(d):
        series = np.tensordot(series, _matrices(n)[name], (1, 1))
    return series


def rows(series: Array) -> Array:
    return series.reshape(len(series), math.prod(series.shape[1:]))


def each(factors: Array, series: Array) -> Array:
    return series * factors.reshape(-1, *(1,) * (series.ndim - 1))


def _chopped(series: Array) -> Array:
    return np.where(abs(series) < ZERO / 4, 0.0, series)


def fit(values: Array) -> Array:
    return _chopped(_transformed("fit", values))


def degrees(series: Array) -> Index:
    """(coefficients, d): the degree along each axis that belongs to each entry of `rows`."""
    return _degrees(series.shape[1], series.ndim - 1)


@cache
def _degrees(n: int, d: int) -> Index:
    return grid(np.arange(n, dtype=float), d).astype(np.intp)


def tail(series: Array) -> Array:
    """The largest coefficient of the two highest degrees: about the error of the fit."""
    return abs(rows(series)[:, degrees(series).max(axis=1) >= series.shape[1] - 2]).max(axis=1)


def joined(parts: list[Array]) -> Array:
    """Series of several lengths in one array, as short as they allow."""
    d = parts[0].ndim - 1
    n = 1 + max(degrees(part)[rows(part).any(axis=0)].max(initial=2) for part in parts)
    found, start = np.zeros((sum(map(len, parts)), *(n,) * d)), 0
    for part in parts:
        corner = (slice(min(n, part.shape[1])),) * d
        found[(slice(start, start + len(part)), *corner)] = part[(slice(None), *corner)]
        start += len(part)
    return found


def bends(series: Array) -> Array:
    """(count, d): how much of what is not linear varies along each axis."""
    orders = degrees(series)
    return abs(rows(series)) @ (orders**2 * (orders.sum(axis=1, keepdims=True) > 1))


def halves(series: Array, axes: Index) -> Array:
    """Each polynomial on the lower and then the upper half of its axis, (2 count, n, ..., n)."""
    found = np.empty((2, *series.shape))
    for axis in np.unique(axes):
        chosen = series[own := axes == axis].swapaxes(axis + 1, -1)
        lines = chosen.reshape(-1, series.shape[1])
        for half, name in zip(found, ("lower", "upper"), strict=True):
            halved = lines @ _matrices(series.shape[1])[name].T
            half[own] = halved.reshape(chosen.shape).swapaxes(axis + 1, -1)
    return _chopped(found.reshape(-1, *series.shape[1:]))


def slope_bounds(series: Array) -> tuple[Array, Array]:
    """Lower and upper bounds of the derivatives, each (count, d), from the Bernstein form."""
    control = _transformed("bernstein", series) * ((series.shape[1] - 1) / 2)
    slopes = np.stack([rows(np.diff(control, axis=axis)) for axis in range(1, series.ndim)], axis=1)
    return slopes.min(axis=2), slopes.max(axis=2)


def changes_sign(series: Array) -> Mask:
    """Values prove that a sign is taken, and Bernstein coefficients that it is not. In between, halve."""
    count = len(series)
    series, owner = np.concatenate([series, -series]), np.arange(2 * count)
    positive = np.zeros(2 * count, dtype=bool)
    while True:
        positive[owner[rows(_transformed("values", series)).max(axis=1) > ZERO]] = True
        positive |= np.bincount(owner, minlength=2 * count) > 64  # it grazes zero along a whole curve
        unsure = ~positive[owner] & (rows(_transformed("bernstein", series)).max(axis=1) > 2 * ZERO)
        if not unsure.any():
            return positive[:count] & positive[count:]
        series, owner = (
            halves(series[unsure], bends(series[unsure]).argmax(axis=1)),
            np.tile(owner[unsure], 2),
        )


def on_lines(series: Array, which: Index, base: Array) -> Array:
    """(N, n): the polynomials `which` along their last axis, with the others at the (N, d - 1) `base`."""
    n, step = series.shape[1], 2**21 // math.prod(series.shape[1:]) + 1
    found = np.empty((len(which), n))
    for start in range(0, len(which), step):
        lines = series[which[start : start + step]]
        for x in base[start : start + step].T:
            lines = np.einsum("pi,pi...->p...", chebvander(x, n - 1), lines)
        found[start : start + step] = lines
    return found


def at(lines: Array, x: Array) -> Array:
    """Polynomials of one variable, each at its own point or row of points."""
    return np.asarray(chebval(x.T, lines.T, tensor=False), dtype=np.float64).T


def derivatives(lines: Array) -> Array:
    return chebder(lines, axis=1).astype(np.float64)


def gradients(series: Array, which: Index, points: Array) -> Array:
    found = np.empty_like(points)
    for axis in range(points.shape[1]):
        lines = on_lines(np.moveaxis(series, axis + 1, -1), which, np.delete(points, axis, axis=1))
        found[:, axis] = at(derivatives(lines), points[:, axis])
    return found


@np.errstate(all="ignore")
def _between(lines: Array, low: Array, high: Array) -> Array:
    """The root in each bracket, by Newton's method, with bisection where that would leave it."""
    slopes, first, last = derivatives(lines), at(lines, low), at(lines, high)
    x = low + (high - low) * np.clip(np.nan_to_num(first / (first - last)), 0, 1)
    for _ in range(60):
        value = at(lines, x)
        beyond = (value > 0) == (last > first)
        low, high = np.where(beyond, low, x), np.where(beyond, x, high)
        new = x - value / at(slopes, x)
        x, old = np.where((low - 1e-14 <= new) & (new <= high + 1e-14), new, (low + high) / 2), x
        if not (abs(x - old) > 1e-10).any():
            break
    return x


def roots(lines: Array, *, ends: bool = False) -> tuple[Index, Array]:
    """Where polynomials of one variable change sign, and whose each root is. With `ends`, zeros at ±1 too."""
    x = np.tile(nodes(2 if lines.shape[1] <= 3 else 2 * lines.shape[1]), (len(lines), 1))
    slopes = derivatives(lines)
    line, k = np.nonzero(np.diff((at(slopes, x) > 0).astype(int)))
    if len(line):  # add the turning points, between which each is monotone
        turns = x[:, :-1].copy()
        turns[line, k] = _between(slopes[line], x[line, k], x[line, k + 1])
        x = np.sort(np.hstack([x, turns]))
    values = at(lines, x)
    signs = np.sign(values) * (abs(values) > ZERO)
    if ends:
        for end, inner in (0, signs), (-1, signs[:, ::-1]):
            nearest = inner[np.arange(len(inner)), (inner != 0).argmax(axis=1)]
            signs[:, end] = np.where(signs[:, end], signs[:, end], -nearest)
    line, k = np.nonzero(signs)
    flips = np.flatnonzero((np.diff(line) == 0) & (np.diff(signs[line, k]) != 0))
    line = line[flips]
    return line, np.clip(_between(lines[line], x[line, k[flips]], x[line, k[flips + 1]]), -1, 1)
