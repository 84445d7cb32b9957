"""The damped linear least-squares problem of a Gauss–Newton step, through JᵀJ or JJᵀ."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from hspinn_lightning.optim.team import Team

KEPT_ENTRIES = 2**24
"""A Jacobian with more entries than this is not stored: products with Jᵀ are then backward passes."""
BAND = 128


class LeastSquares(Protocol):
    """‖r(x)‖², whose `rows` residuals are shared out among the team."""

    @property
    def team(self) -> Team: ...
    @property
    def rows(self) -> int: ...
    def residuals(self, x: Tensor) -> Tensor: ...
    def pull_back(self, x: Tensor, cotangent: Tensor) -> Tensor: ...
    def linearise(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]: ...


def add_gram(total: Tensor, matrix: Tensor) -> None:
    """total += matrixᵀ matrix in the lower triangle, which is little over half the work."""
    for start in range(0, matrix.shape[1], BAND):
        stop = start + BAND
        total[start:stop, :stop].addmm_(matrix[:, start:stop].T, matrix[:, :stop])


class NormalEquations:
    """r(x + d) ≈ r + J d. Vectors of residuals are this rank's rows."""

    def __init__(self, problem: LeastSquares, x: Tensor) -> None:
        self._problem, self._x, self._team = problem, x.clone(), problem.team
        self._wide = problem.rows < len(x)
        keep = self._wide or problem.rows * len(x) <= KEPT_ENTRIES
        size = min(problem.rows, len(x))
        self._gram = x.new_zeros(size, size)
        self.work = problem.rows * len(x) * size  # in multiplications and additions, on all ranks together
        self._kept: list[Tensor] | None = [] if keep else None
        residuals = [x.new_zeros(0)]
        for residual, block in problem.linearise(x):
            self._team.poll_alone()
            residuals.append(residual)
            if not self._wide:
                add_gram(self._gram, block)
            if self._kept is not None:
                self._kept.append(block)
        self.residuals = torch.cat(residuals)
        if self._wide:
            self._whole = self._team.gather(torch.cat([x.new_zeros(0, len(x)), *self._blocks()]))
            self._kept = None
            add_gram(self._gram, self._whole.T)
        else:
            self._team.sum(self._gram)
        self._diagonal = self._gram.diagonal().clone()
        self._rounding = torch.finfo(x.dtype).eps * float(self._team.agree(self._diagonal.sum()))

    def _blocks(self) -> Iterable[Tensor]:
        return (block for _, block in self._problem.linearise(self._x)) if self._kept is None else self._kept

    def factorise(self, damping: float) -> None:
        """Find the triangle R with RᵀR = the matrix + damping. If this fails, every solution is NaN."""
        self._damping = damping
        if damping < self._rounding:  # it would drown in the product's rounding errors, but not in J's
            self.work += 4 * len(self._gram) ** 3
            root = torch.diag(torch.full_like(self._diagonal, damping**0.5))
            self._factor, self._poison = _triangle(self._undamped, root), self._gram.new_zeros(())
            return
        self.work += len(self._gram) ** 3  # thrice its count, as it runs slower than a product
        self._gram.diagonal().copy_(self._diagonal + damping)
        lower, failed = torch.linalg.cholesky_ex(self._gram)
        self._factor, self._poison = lower.T, torch.where(failed > 0, torch.nan, self._gram.new_zeros(()))

    @cached_property
    def _undamped(self) -> Tensor:
        """Few rows with the same product as J's."""
        self.work += 2 * self._problem.rows * len(self._x) * len(self._gram)
        if self._wide:
            return _triangle(self._whole.T)
        rows = self._gram[:0]
        for block in self._blocks():
            self._team.poll_alone()
            rows = torch.cat([_triangle(rows) if len(rows) > 2 * len(self._x) else rows, block])
        return _triangle(self._team.gather(_triangle(rows)) if self._team.size > 1 else rows)

    def _inverse(self, right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._factor.T, right[:, None], upper=False)
        return torch.linalg.solve_triangular(self._factor, half, upper=True)[:, 0] + self._poison

    def corrected(self, step: Tensor, residuals: Tensor) -> Tensor:
        """The d that minimises ‖residuals + J (d - step)‖² + damping ‖d‖², given those at x + step."""
        if self._wide:
            return -self._inverse(self._team.gather(residuals) - self._whole @ step) @ self._whole
        if self._kept is None:
            gradient = self._problem.pull_back(self._x, residuals)
        else:
            gradient, start = torch.zeros_like(step), 0
            for block in self._kept:
                gradient.addmv_(block.T, residuals[start : start + len(block)])
                start += len(block)
        return step - self._inverse(self._team.sum(gradient) + self._damping * step)


def _triangle(*blocks: Tensor) -> Tensor:
    return torch.linalg.qr(torch.cat(blocks), mode="r")[1]
