"""The members that are solved, as a few modes on common cells and the surpluses of a sparse grid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from hspinn_lightning.ansatz.blend import Blend
from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.families.common_cells import CommonCells
from hspinn_lightning.families.motion import Motion
from hspinn_lightning.families.sparse_grid import Levels, SparseGrid

AHEAD = 100.0
"""A quantity may need a derivative, and so be this much less accurate than the fields."""
PASSES = 3
"""Of Gram-Schmidt. On cells that were split, the modes are only as orthogonal as the quadrature is exact."""


@dataclass
class Interpolant:
    """Each field has modes of its own, which are orthonormal in the mean over the region."""

    skeleton: Patchwork
    modes: Tensor  # (fields, modes, windows, cells, polynomials in time, basis functions)
    amounts: Tensor  # (members, fields, modes): the surpluses of the fields
    surpluses: Tensor  # (members, quantities)
    values: Tensor  # (members, quantities)

    @classmethod
    def empty(cls, cells: CommonCells, quantities: int) -> "Interpolant":
        like, fields = cells.space.like, len(cells.space.form.fields)
        none = like.new_zeros(0, quantities)
        return cls(
            cells.skeleton, like.new_zeros(fields, 0, *cells.shape), like.new_zeros(0, fields, 0), none, none
        )

    def move(self, coarse: CommonCells, cells: CommonCells) -> None:
        self.skeleton, self.modes = cells.skeleton, cells.taken_from(coarse, self.modes)

    def add(
        self,
        grid: SparseGrid,
        index: Levels,
        cells: CommonCells,
        coefficients: Tensor,
        quantities: Tensor,
        sizes: Tensor,
        allowed: float,
    ) -> None:
        """What the modes leave of the member is a new one, if it is above the `allowed` share of `sizes`."""
        amounts = self._reduced(cells, coefficients, allowed * sizes)
        member = {name: sizes.new_tensor([value]) for name, value in grid.member(index).items()}
        weights = grid.polynomials(member)[:, 0] if grid.indices else sizes.new_zeros(0)
        amounts, surplus = (
            amounts - torch.tensordot(weights, self.amounts, 1),
            quantities - weights @ self.surpluses,
        )
        self.amounts = torch.cat([self.amounts, amounts[None]])
        self.surpluses, self.values = (
            torch.cat([self.surpluses, surplus[None]]),
            torch.cat([self.values, quantities[None]]),
        )
        grid.add(index, self.error(float((amounts.norm(dim=1) / sizes).max()), surplus, allowed))

    def error(self, of_fields: float, gaps: Tensor, floor: float) -> float:
        """The larger of a relative error of the fields, and of the quantities' `gaps` over their sizes.

        Those count for at most `AHEAD` times the fields' error, or the `floor`. Otherwise a quantity that is
        zero but for rounding would draw all members to itself.
        """
        shares = (gaps.abs() / self.values.abs().amax(0)).nan_to_num(0, 0, 0)
        return min(float(pad(shares, (1, 0), value=of_fields).max()), AHEAD * max(of_fields, floor))

    def _reduced(self, cells: CommonCells, rest: Tensor, allowed: Tensor) -> Tensor:
        """(fields, modes)."""
        flat, amounts = self.modes.flatten(2), allowed.new_zeros(self.modes.shape[:2])
        for _ in range(PASSES):
            more = (flat @ cells.weighed(rest).flatten(1)[..., None])[..., 0]
            rest, amounts = rest - (more[:, None] @ flat).view(rest.shape), amounts + more
        norms = (rest * cells.weighed(rest)).flatten(1).sum(1).clamp(min=0).sqrt()
        if not (is_new := norms > allowed).any() and self.modes.shape[1]:
            return amounts
        mode = rest * torch.where(is_new, 1 / norms, 0.0)[:, None, None, None, None]
        self.modes, self.amounts = torch.cat([self.modes, mode[:, None]], dim=1), pad(self.amounts, (0, 1))
        return torch.cat([amounts, (norms * is_new)[:, None]], dim=1)

    def blend(self, grid: SparseGrid, motion: Motion | None) -> Blend:
        own = replace(self.skeleton, weights=self.modes.flatten(2, 3)).plain()
        return Blend(
            **own, polynomials=grid.polynomials, amounts=self.amounts, surpluses=self.surpluses, motion=motion
        )

    def plain(self) -> dict[str, Any]:
        return vars(self) | {"skeleton": self.skeleton.plain()}

    @classmethod
    def restored(cls, plain: Mapping[str, Any], like: Tensor) -> "Interpolant":
        tensors = {name: each.to(like) for name, each in plain.items() if name != "skeleton"}
        return cls(Patchwork(**plain["skeleton"]).to(like), **tensors)
