"""A few dense columns and rows beside the sparse ones: unknown constants, and integrals.

Let θ be the change of the constants and of the integrals' values. The cells' unknowns follow by d = d₀ + Zθ,
and leave the residuals ρ + Gθ. An integral's value must change by Dᵀd + Hθ. The cheapest way to close a gap g
in that is d = -Y M⁻¹g with Y = (JᵀJ)⁻¹D and M = DᵀY, which adds gᵀM⁻¹g to the sum of squares. What remains is
a small dense least-squares problem for θ.
"""

import torch
from torch import Tensor

from hspinn_lightning.linalg.factor import Factor

UNSEEN = 1e-8
"""A change of θ that moves the residuals by less than this is not made."""
DEPENDENT = 1e-12
"""The least eigenvalue of M, scaled to a unit diagonal. Integrals may depend on each other."""


def solve_twice(factor: Factor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """`Factor.solve` with its remainder, to four digits and then refined once against rounding."""
    first, rest = factor.solve(columns, tolerance=1e-4, rest=True)
    second, rest = factor.solve(rest, tolerance=0.3, rest=True)
    return first + second, rest


class Border:
    """Args:
    columns: (this rank's rows + 1, constants + integrals), the slopes of the residuals in θ.
    slopes: D, as (cells, width, integrals).
    direct: H, as (integrals, constants + integrals).
    """

    def __init__(self, factor: Factor, columns: Tensor, slopes: Tensor, direct: Tensor) -> None:
        self._team, self._slopes = factor.pattern.team, slopes.flatten(0, 1)
        count, self._constants = len(direct), columns.shape[1] - len(direct)
        self._z, self._g = solve_twice(factor, columns)
        triangle = torch.linalg.qr(self._g, mode="r")[1]
        rows = torch.linalg.qr(self._team.gather(triangle), mode="r")[1]

        self._y, self._jy, self._root = slopes, columns[:, :0], direct[:, :0]
        if count:
            self._y, self._jy = factor.solve(
                columns.new_zeros(len(columns), count), slopes, tolerance=1e-3, rest=True
            )
            self._root = _inverse_root(self._slopes.T @ self._y.flatten(0, 1))
        gaps = self._slopes.T @ self._z.flatten(0, 1) + direct
        gaps[:, self._constants :].diagonal().sub_(1)
        self._gaps = self._root @ gaps
        rows = torch.cat([rows, self._gaps])

        units = torch.ones_like(rows[0])  # the constants are relative already, but the integrals are not
        units[self._constants :] = 1 / rows[:, self._constants :].norm(dim=0).clamp(min=1e-300)
        _, values, directions = torch.linalg.svd((rows * units).nan_to_num(0, 0, 0), full_matrices=False)
        self._directions = directions * units
        self._gains = torch.where(values > UNSEEN, values**-2, 0)

    def complete(self, changes: Tensor, rest: Tensor, direct: Tensor | None = None) -> tuple[Tensor, ...]:
        """From d₀ and ρ for k right sides: d, the residuals that are left, and the change of the constants.

        `direct` is (integrals, up to k): how the first right sides move the integrals, other than through d.
        """
        gaps = self._slopes.T @ changes.flatten(0, 1)
        if direct is not None:
            gaps[:, : direct.shape[1]] += direct
        gaps = self._root @ gaps
        gradient = self._team.sum(self._g.T @ rest) + self._gaps.T @ gaps
        step = self._team.agree(-self._directions.T @ (self._gains[:, None] * (self._directions @ gradient)))
        closing = self._root.T @ (gaps + self._gaps @ step)  # M⁻¹g
        changes = changes + self._z @ step - self._y @ closing
        return changes, rest + self._g @ step - self._jy @ closing, step[: self._constants]


def _inverse_root(matrix: Tensor) -> Tensor:
    """A with AᵀA = matrix⁻¹."""
    sizes = matrix.diagonal().clamp(min=1e-200).sqrt()
    values, vectors = torch.linalg.eigh((matrix / sizes / sizes[:, None]).nan_to_num(0, 0, 0))
    return (vectors / values.clamp(min=DEPENDENT).sqrt()).T / sizes
