"""Tensor-product B-splines, with their derivatives, on tensors of any device and dtype."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

MARGIN = 1e-6
"""How far beyond its ends, in widths, a spline still counts as defined: tables hold six or seven digits."""


class Spline:
    """Σ c[i, j, …] B_i(x) B_j(y) …, which holds its end values beyond the outer knots.

    An axis with n coefficients and degree k has n + k + 1 knots, of which the outer ones repeat.
    """

    def __init__(self, name: str, knots: Sequence[ArrayLike], coefficients: ArrayLike) -> None:
        arrays = [np.array(each, dtype=float, order="C") for each in (*knots, coefficients)]
        self.name, self.knots, self.coefficients = name, arrays[:-1], arrays[-1]
        self.degrees = [len(t) - n - 1 for t, n in zip(self.knots, self.coefficients.shape, strict=True)]
        self.ranges = [(float(t[0]), float(t[-1])) for t in self.knots]
        self.digest = hashlib.sha256(b"|".join(each.tobytes() for each in arrays)).hexdigest()
        self._exact = [torch.from_numpy(each.reshape(-1)) for each in arrays]
        self._copies: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}

    def plain(self) -> list[Any]:
        """The arguments that make it again."""
        return [self.name, [t.tolist() for t in self.knots], self.coefficients.tolist()]

    def breaks(self, axis: int, order: int) -> bool:
        """Whether a derivative of this order holds delta functions at the inner knots."""
        return order > self.degrees[axis] and self.coefficients.shape[axis] > self.degrees[axis] + 1

    def __call__(self, orders: Sequence[int], *arguments: Tensor) -> Tensor:
        """The derivative of these orders, one for each axis."""
        arguments = torch.broadcast_tensors(*arguments)
        *knots, coefficients = self._like(arguments[0])
        bases, index = [], arguments[0].new_zeros(1, 1, dtype=torch.long)
        for axis, x in enumerate(arguments):
            columns, basis = self._basis(axis, knots[axis], x.reshape(-1), orders[axis])
            index = (index[:, :, None] * self.coefficients.shape[axis] + columns[:, None, :]).flatten(1)
            bases.append(basis)
        values = coefficients[index]  # (points, the B-splines that are not zero there)
        for basis in reversed(bases):
            values = (values.unflatten(1, (-1, basis.shape[1])) * basis[:, None, :]).sum(2)
        return values.reshape(arguments[0].shape)

    def _like(self, like: Tensor) -> list[Tensor]:
        key = like.device, like.dtype
        tensors = self._copies.get(key) or [each.to(like) for each in self._exact]
        if not torch.compiler.is_compiling():  # a tracer's tensors hold no values
            self._copies[key] = tensors
        return tensors

    def _basis(self, axis: int, knots: Tensor, x: Tensor, order: int) -> tuple[Tensor, Tensor]:
        """The numbers and the values of the B-splines that are not zero, each (points, degree + 1).

        By the recurrence of Cox and de Boor, whose last `order` steps differentiate.
        """
        k, (start, end) = self.degrees[axis], self.ranges[axis]
        held = x.clamp(start, end)
        first = torch.searchsorted(knots[k + 1 : len(knots) - k - 1], held.detach().contiguous(), right=True)
        window = knots[first[:, None] + torch.arange(1, 2 * k + 1, device=x.device)]
        basis = torch.ones_like(held)[:, None]
        for j in range(1, k + 1):
            low, high = window[:, k - j : k], window[:, k : k + j]
            share = basis / (high - low)
            rising, falling = (j, -j) if j > k - order else (held[:, None] - low, high - held[:, None])
            basis = pad(rising * share, (1, 0)) + pad(falling * share, (0, 1))
        if order:
            basis = basis * ((x - held).abs() <= MARGIN * (end - start))[:, None]
        return first[:, None] + torch.arange(k + 1, device=x.device), basis
