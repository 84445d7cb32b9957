"""The basis functions of a cell: products of Legendre polynomials, orthonormal on [-1, 1]ᵈ."""

import itertools
from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
import torch
from numpy.polynomial.legendre import legder
from numpy.typing import NDArray
from torch import Tensor

Orders = tuple[int, ...]
"""How often each axis is differentiated."""
CACHED = 2**16
"""The entries of a table that are computed at once, so that their factors stay in a processor's cache."""


@cache
def exponents(dimension: int, degree: int) -> NDArray[np.int64]:
    """(basis functions, dimension): each basis function's degree along each axis, by rising total degree."""
    every = (each for each in itertools.product(range(degree + 1), repeat=dimension) if sum(each) <= degree)
    return np.array(sorted(every, key=sum), dtype=np.int64)


@cache
def _scale(k: int) -> float:
    """With Pₖ = scale · Sₖ, Bonnet's recursion is one fused operation: Sₖ₊₁ = Sₖ₋₁ + c x Sₖ."""
    return 1.0 if k < 2 else _scale(k - 2) * (1 - k) / k


@cache
def _derivative(degree: int, order: int) -> NDArray[np.float64]:
    """Row k: in terms of S₀, S₁, …, a derivative of √(2k + 1) Pₖ, which has a mean square of one."""
    series = legder(np.diag(np.sqrt(2 * np.arange(degree + 1.0) + 1)), order)
    return np.pad(series, ((0, degree + 1 - len(series)), (0, 0))).T.copy() * list(
        map(_scale, range(degree + 1))
    )


@cache
def _factors(degree: int, orders: tuple[Orders, ...], axis: int) -> NDArray[np.float64]:
    """(orders · basis functions, degree + 1): each one's factor along one axis, in terms of S₀, S₁, …"""
    own = exponents(len(orders[0]), degree)[:, axis]
    return np.concatenate([_derivative(degree, each[axis])[own] for each in orders])


@cache
def _full_grid(dimension: int, degree: int) -> NDArray[np.intp]:
    """For every choice of a degree along each axis, its basis function; their number if there is none."""
    functions = exponents(dimension, degree)
    grid = np.full((degree + 1,) * dimension, len(functions))
    grid[tuple(functions.T)] = np.arange(len(functions)) if dimension else 0
    return grid


def _polynomials(x: Tensor, degree: int) -> Tensor:
    """(degree + 1, ...): S₀(x), S₁(x) and so on."""
    plain = [torch.ones_like(x), x]
    for k in range(1, degree):
        c = (2 * k + 1) / (k + 1) * _scale(k) / _scale(k + 1)
        plain.append(torch.addcmul(plain[k - 1], x, plain[k], value=c))
    return torch.stack(plain[: degree + 1])


def basis_functions(position: Tensor, degree: int, orders: Sequence[Orders]) -> Tensor:
    """(..., dimension) → (..., orders, basis functions): their derivatives with respect to the position."""
    *shape, dimension = position.shape
    if not dimension:
        return position.new_ones(*shape, len(orders), 1)
    plain = _polynomials(position.reshape(-1, dimension).T.contiguous(), degree).permute(1, 2, 0)
    factors = [plain.new_tensor(_factors(degree, tuple(orders), axis)).T for axis in range(dimension)]
    found = plain.new_empty(plain.shape[1], factors[0].shape[1])
    step = len(found) + 1 if found.is_cuda else CACHED // found.shape[1] + 1
    for start in range(0, len(found), step):
        some = slice(start, start + step)
        found[some] = reduce(Tensor.mul_, map(torch.matmul, plain[:, some], factors))
    return found.view(*shape, len(orders), len(exponents(dimension, degree)))


def as_series(weights: Tensor, dimension: int, degree: int) -> Tensor:
    """(..., basis functions) → (..., degree + 1, ..., degree + 1), with zeros beyond the total degree."""
    grid = _full_grid(dimension, degree)
    functions = torch.tensor(grid.ravel(), device=weights.device)
    padded = torch.nn.functional.pad(weights, (0, 1))
    return padded.gather(-1, functions.expand(*weights.shape[:-1], -1)).view(*weights.shape[:-1], *grid.shape)


def sums(series: Tensor, position: Tensor, orders: Sequence[Orders]) -> list[Tensor]:
    """Some derivatives of Legendre series, each as (blocks, fields, points).

    `series` is (blocks, fields, a degree along each axis), and `position` (axes, blocks, points). The sums
    run over one axis after another, from the last, so no table of all functions at all points is ever made.
    """
    plain = _polynomials(position, max(series.shape[2:]) - 1)

    @cache
    def along(axis: int, order: int) -> Tensor:
        """(blocks, polynomials, points)."""
        count = series.shape[2 + axis]
        matrix = plain.new_tensor(_derivative(count - 1, order))
        return (matrix @ plain[:count, axis].flatten(1)).unflatten(1, position.shape[1:]).transpose(0, 1)

    last = len(position) - 1
    partial: dict[Orders, Tensor]  # by the orders along the axes that are summed
    partial = {(n,): series.flatten(1, -2) @ along(last, n) for n in {each[last] for each in orders}}
    for axis in reversed(range(last)):
        partial = {
            tail: (
                partial[tail[1:]].unflatten(1, (-1, series.shape[2 + axis])) * along(axis, tail[0])[:, None]
            ).sum(2)
            for tail in {each[axis:] for each in orders}
        }
    return [partial[each] for each in orders]
