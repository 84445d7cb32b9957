"""The few dense columns and rows beside the tree's sparse ones: unknown constants, and integrals.

With θ their change, the weights follow by d = d₀ + Zθ and leave the residuals ρ + Gθ. An integral's change
must equal Dᵀd + Hθ. The cheapest way to close a gap g in that is d = -Y M⁻¹g with Y = (JᵀJ)⁻¹D and M = DᵀY,
at the cost gᵀM⁻¹g. That leaves a small least-squares problem for θ.
"""

import torch
from torch import Tensor

from hspinn_lightning.patches.elimination import TreeFactor

UNSEEN = 1e-8
"""A change of the unknown constants that moves the residuals by less than this is not made."""


class Border:
    """`columns` are (this rank's rows, constants + integrals), `slopes` D is (cells, weights, integrals), and
    `direct` H is (integrals, constants + integrals)."""

    def __init__(self, factor: TreeFactor, columns: Tensor, slopes: Tensor, direct: Tensor) -> None:
        self._team, self._slopes = factor.dissection.team, slopes.flatten(0, 1)
        count, self._constants = len(direct), columns.shape[1] - len(direct)
        first, rest = factor.solve(columns, rest=True)
        second, self.unexplained = factor.solve(rest, rest=True)  # G
        self.sensitivities = first + second  # Z
        triangle = torch.linalg.qr(self.unexplained, mode="r")[1]
        rows = torch.linalg.qr(self._team.gather(triangle), mode="r")[1]

        self._closing, self._closing_rows, self._root = slopes, columns[:, :0], direct[:, :0]
        if count:
            blank = columns.new_zeros(len(columns), count)
            self._closing, self._closing_rows = factor.solve(blank, slopes, rest=True)  # Y and JY
            self._root = _inverse_root(self._slopes.T @ self._closing.flatten(0, 1))
        gaps = self._slopes.T @ self.sensitivities.flatten(0, 1) + direct
        gaps[:, self._constants :].diagonal().sub_(1)
        self._gaps = self._root @ gaps
        rows = torch.cat([rows, self._gaps])

        units = torch.ones_like(rows[0])  # the constants' offsets have none, but the integrals do
        units[self._constants :] = 1 / rows[:, self._constants :].norm(dim=0).clamp(min=1e-300)
        _, values, directions = torch.linalg.svd((rows * units).nan_to_num(0, 0, 0), full_matrices=False)
        self._directions = directions * units
        self._gains = torch.where(values > UNSEEN, values**-2, 0)

    def corrected(self, change: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        """From d₀ and ρ, the change of the weights and that of the constants."""
        step, closing = self._steps(change.flatten(0, 1).T @ self._slopes, rest)
        change = change + self.sensitivities @ step - self._closing @ closing
        return change[..., 0], step[: self._constants, 0]

    def closed(self, changes: Tensor, rest: Tensor, direct: Tensor) -> tuple[Tensor, Tensor]:
        """d₀ and ρ of many columns, once the integrals follow. The first also move those by `direct`."""
        gaps = changes.flatten(0, 1).T @ self._slopes
        gaps[: direct.shape[1]] += direct.T
        step, closing = self._steps(gaps, rest)
        return (
            changes + self.sensitivities @ step - self._closing @ closing,
            rest + self.unexplained @ step - self._closing_rows @ closing,
        )

    def _steps(self, gaps: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        """θ and M⁻¹g for each column, from the gaps (columns, integrals) that d₀ leaves."""
        gaps = self._root @ gaps.T
        gradient = self._team.sum(self.unexplained.T @ rest) + self._gaps.T @ gaps
        step = self._team.agree(-self._directions.T @ (self._gains[:, None] * (self._directions @ gradient)))
        return step, self._root.T @ (gaps + self._gaps @ step)


def _inverse_root(matrix: Tensor) -> Tensor:
    """A with AᵀA = matrix⁻¹. Integrals that depend on each other must do so all but exactly."""
    sizes = matrix.diagonal().clamp(min=1e-200).sqrt()
    values, vectors = torch.linalg.eigh((matrix / sizes / sizes[:, None]).nan_to_num(0, 0, 0))
    return (vectors / values.clamp(min=1e-12).sqrt()).T / sizes
