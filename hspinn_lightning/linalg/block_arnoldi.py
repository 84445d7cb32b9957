"""The largest eigenvalues of a linear operator T that is known by its products, with their vectors.

This is a block Arnoldi method with thick restarts. Each step extends an orthonormal basis V by the
residuals of the Ritz pairs that have not converged, and takes new pairs from H = Vᴴ T V (Saad 2011). A block
finds a multiple eigenvalue as often as it has columns. T need not be symmetric.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.optim.team import Team

Linear = Callable[[Tensor], Tensor]

GUARD = 1e-2
"""The relative residual to which the first unwanted pair converges, to show that none was passed over."""
CLOSE = 1e-2
"""An unwanted eigenvalue within this share of a wanted one may be the same, and converges like that."""
MOST_BLOCKS, KEPT_BLOCKS = 8, 3
"""The basis restarts at the first size, and keeps the second."""
DEPENDENT = 1e-12
"""A direction whose squared share of a block of unit vectors is below this adds nothing."""
PATIENCE, ROUNDING = 3, 1e-7
"""Residuals below the second that do not halve in so many steps have met the rounding of T."""


class Ritz(NamedTuple):
    """Of a real operator, a pair of complex eigenvalues has the real and the imaginary part of its vector."""

    values: np.ndarray  # (k,), complex, the wanted ones first
    vectors: Tensor  # (n, k)
    is_converged: bool


class BlockArnoldi:
    """Vectors are columns, the same on every rank. They may be complex.

    Args:
        operator: T, for a block of columns.
        measure: From columns to this rank's rows of a matrix, whose plain inner product is to be theirs.
        wanted: From the largest eigenvalues to the positions of those that are wanted.
    """

    def __init__(
        self, operator: Linear, measure: Linear, wanted: Callable[[np.ndarray], np.ndarray], team: Team
    ) -> None:
        self._operator, self._measure, self._wanted, self._team = operator, measure, wanted, team

    def solve(self, start: Tensor, goal: float, most_steps: int) -> Ritz:
        """As many pairs as `start` has columns. The wanted ones get a relative residual below `goal`."""
        size, new, history = start.shape[1], start, []
        basis = images = start[:, :0]
        seen = seen_images = self._measure(start[:, :1])[:, :0]
        for _ in range(most_steps):
            new, seen_new = self._orthonormal(new, basis, seen)
            image = self._operator(new)
            basis, images = torch.cat([basis, new], 1), torch.cat([images, image], 1)
            seen, seen_images = (
                torch.cat([seen, seen_new], 1),
                torch.cat([seen_images, self._measure(image)], 1),
            )
            projected = inner(seen, seen_images, self._team)
            values, every = self._pairs(projected)
            order, goals = self._goals(values[:size], goal)
            chosen = every[:, order]
            errors = self._norms(seen_images @ chosen - seen @ (projected @ chosen)) / np.abs(values[order])
            found = Ritz(values[order], images @ chosen, bool((errors <= goals).all()))
            history.append(float((errors / goals).max()))
            is_stuck = min(history[-PATIENCE:]) > min(history[:-PATIENCE], default=np.inf) / 2
            if found.is_converged or is_stuck and history[-1] * goal < ROUNDING:
                return found._replace(is_converged=True)
            going = chosen[:, np.flatnonzero(errors > np.minimum(goals, GUARD))]
            new = images @ going - basis @ (projected @ going)
            if basis.shape[1] + new.shape[1] > MOST_BLOCKS * size:
                kept = self._agreed(torch.linalg.qr(every[:, : KEPT_BLOCKS * size])[0])
                basis, images, seen, seen_images = (
                    each @ kept for each in (basis, images, seen, seen_images)
                )
        return found

    def _goals(self, values: np.ndarray, goal: float) -> tuple[np.ndarray, np.ndarray]:
        """An order with the wanted ones first, and the residual that each of those must reach."""
        wanted = self._wanted(values)
        others = np.setdiff1d(np.arange(len(values)), wanted)
        is_close = (np.abs(values[others, None] / values[wanted] - 1) < CLOSE).any(axis=1)
        goals = np.where(is_close, goal, np.inf)
        goals[np.flatnonzero(~is_close)[:1]] = GUARD
        return np.concatenate([wanted, others]), np.concatenate([np.full(len(wanted), goal), goals])

    def _pairs(self, projected: Tensor) -> tuple[np.ndarray, Tensor]:
        """Its eigenvalues, the largest first, and their vectors in its own dtype."""
        values, vectors = (self._agreed(each) for each in torch.linalg.eig(projected))
        if not projected.is_complex():
            vectors = torch.where(values.imag < 0, vectors.imag, vectors.real)
        order = np.argsort(-np.abs(every := values.cpu().numpy()), kind="stable")
        return every[order], (vectors / torch.linalg.vector_norm(vectors, dim=0))[:, order]

    def _orthonormal(self, new: Tensor, basis: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """Columns that extend the basis, and their measure. Twice is enough (Parlett 1998)."""
        for _ in range(2):
            own = self._measure(new)
            overlap = inner(seen, own, self._team)
            new, own = new - basis @ overlap, own - seen @ overlap
            gram = inner(own, own, self._team)
            sizes = gram.diagonal().real.sqrt().clamp(min=1e-150)
            squares, axes = (self._agreed(e) for e in torch.linalg.eigh(gram / sizes / sizes[:, None]))
            change = (axes / sizes[:, None] * squares.clamp(min=DEPENDENT).rsqrt())[:, squares > DEPENDENT]
            new, own = new @ change, own @ change
        return new, own

    def _norms(self, seen: Tensor) -> np.ndarray:
        return self._agreed(self._team.sum(seen.abs().square().sum(0)).sqrt()).cpu().numpy()

    def _agreed(self, tensor: Tensor) -> Tensor:
        return _as_real(self._team.agree, tensor)


def inner(a: Tensor, b: Tensor, team: Team) -> Tensor:
    """aᴴ b, where each rank has some of the rows."""
    return _as_real(team.sum, a.mH @ b)


def _as_real(collective: Linear, tensor: Tensor) -> Tensor:
    if not tensor.is_complex():
        return collective(tensor.contiguous())
    return torch.view_as_complex(collective(torch.view_as_real(tensor.resolve_conj()).contiguous()))
