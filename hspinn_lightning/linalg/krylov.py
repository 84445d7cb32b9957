"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), for several right sides at once."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def conjugate_gradients(
    matrix: Map, preconditioner: Map, dot: Callable[[Tensor, Tensor], Tensor], right: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """The iterates for A x = `right`, which is (n, k), from x = 0 on. A is Hermitian and semidefinite.

    With each comes the worst column's √(rᴴ P r) over that of the start, where r is the residual and P the
    preconditioner. If P is near A⁻¹, that is about the relative error in the norm of A. `dot` gives the inner
    products of the columns of two arrays.
    """
    solution, residual = torch.zeros_like(right), right.clone()
    direction = preconditioner(residual)
    first = energy = dot(residual, direction)
    while True:
        image = matrix(direction)
        length = _quotient(energy, dot(direction, image))
        solution.addcmul_(length, direction)
        residual.addcmul_(length, image, value=-1)
        preconditioned = preconditioner(residual)
        energy, before = dot(residual, preconditioned), energy
        direction = preconditioned.addcmul_(_quotient(energy, before), direction)
        yield solution, _quotient(energy, first).abs().max().sqrt()


def _quotient(a: Tensor, b: Tensor) -> Tensor:
    """Zero for a column that is solved already."""
    return torch.where(b > 0, a / b, 0)
