"""The frozen hidden layer of a patch: products of Legendre polynomials, orthonormal on [-1, 1]ᵈ."""

import itertools
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from numpy.polynomial.legendre import legder
from numpy.typing import NDArray
from torch import Tensor

Orders = tuple[int, ...]
"""How often each axis is differentiated."""


@cache
def exponents(dimension: int, degree: int) -> NDArray[np.int64]:
    """(units, dimension): each unit's degree along each axis, by rising total degree."""
    every = (each for each in itertools.product(range(degree + 1), repeat=dimension) if sum(each) <= degree)
    return np.array(sorted(every, key=sum), dtype=np.int64)


@cache
def _derivative(degree: int, order: int) -> NDArray[np.float64]:
    """Row k: the Legendre series of a derivative of √(2k + 1) Pₖ, which has a mean square of one."""
    series = legder(np.diag(np.sqrt(2 * np.arange(degree + 1.0) + 1)), order)
    return np.pad(series, ((0, degree + 1 - len(series)), (0, 0))).T.copy()


def hidden_layer(position: Tensor, degree: int, orders: Sequence[Orders]) -> Tensor:
    """(..., dimension) → (..., orders, units): the units' derivatives with respect to the position."""
    *shape, dimension = position.shape
    if not dimension:
        return position.new_ones(*shape, len(orders), 1)
    x = position.reshape(-1, dimension).T.contiguous()
    plain = [torch.ones_like(x), x]
    for k in range(1, degree):
        plain.append(torch.addcmul(plain[k - 1] * (-k / (k + 1)), x, plain[k], value=(2 * k + 1) / (k + 1)))
    polynomials = torch.stack(plain[: degree + 1], dim=2)
    factors = {
        (axis, order): polynomials[axis]
        @ x.new_tensor(_derivative(degree, order)[exponents(dimension, degree)[:, axis]].T)
        for axis, order in {pair for each in orders for pair in enumerate(each)}
    }
    units = []
    for each in orders:
        product = factors[0, each[0]]
        for axis in range(1, dimension):
            product = product * factors[axis, each[axis]]
        units.append(product)
    return torch.stack(units, dim=1).reshape(*shape, len(orders), units[0].shape[1])
