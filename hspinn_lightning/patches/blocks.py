"""Points in batches of equal blocks, with the patches' hidden layer and the test functions on them.

A block is what one term has in one cell. Its rows are the moments of its residual against polynomials that
are orthonormal on the block. Plain least squares would let mass, heat, force and torque leak through small
residuals, so the mean and the first moments count far more than the rest.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.legendre import exponents, hidden_layer
from hspinn_lightning.patches.programs import closure
from hspinn_lightning.patches.tiling import Points, Tiling
from hspinn_lightning.patches.tree import Numbers

CONSERVING = {False: 1e3, True: 1e5}
"""The weight of the mean and the first moments, by whether the problem is delicate."""
EDGES = 3.0
"""The weight of conditions and joints, where that of the equations is one."""
SMOOTH = 3
"""A residual of this degree shows where an error ends up. What lies beyond shows where it arises."""
BATCH = 2**21
"""The most points times units in one batch."""
KEPT_POINTS = 700
"""The hidden layer of larger blocks is computed anew each time, to save memory."""


def size_class(counts: Numbers, step: float) -> Numbers:
    """The same number for counts that lie within a factor of `step`."""
    return np.ceil(np.log(counts + 0.5) / math.log(step)).astype(np.intp)


class Blocks:
    """Blocks of one size, as positions among `points`: (blocks, points), with -1 as padding."""

    def __init__(
        self, tiling: Tiling, points: Points, chosen: Numbers, like: Tensor, is_delicate: bool
    ) -> None:
        self.is_delicate = is_delicate
        self.tiling, self.points, self.chosen, self.like = tiling, points, chosen, like
        self.residuals, self.kind = points.residuals, points.kind
        self._filled = np.where(chosen < 0, chosen[:, :1], chosen)
        self._units: Tensor | None = None
        self.owners = points.cells[:, chosen[:, 0]]  # (sides, blocks)
        self._varying = np.flatnonzero(np.ptp(points.places[0][self._filled], axis=1).any(axis=0))

    @cached_property
    def is_mine(self) -> np.ndarray:
        """Which blocks touch a cell of this rank."""
        return self.tiling.is_mine[self.owners].max(axis=0)

    @property
    def mine(self) -> "Blocks":
        return self if self.is_mine.all() else self._some

    @cached_property
    def _some(self) -> "Blocks":
        some = Blocks(self.tiling, self.points, self.chosen[self.is_mine], self.like, self.is_delicate)
        some._varying = self._varying
        return some

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.like if array.dtype == float else self.like.device)

    @property
    def _test_degree(self) -> int:
        return self.tiling.degree + (self.kind != "joint")

    @property
    def row_counts(self) -> list[int]:
        """For each residual, its rows in one block at one moment."""
        whole = min(self.chosen.shape[1], len(exponents(len(self._varying), self._test_degree)))
        few = self.residuals.moments_only
        return [whole] * (len(self.residuals) - few) + [min(whole, 1 + len(self._varying))] * few

    @cached_property
    def cells(self) -> Tensor:
        """From here on, the blocks of a joint's second side follow those of its first."""
        return self._tensor(self.owners.ravel())

    @cached_property
    def columns(self) -> dict[str, Tensor]:
        sides = self.points.columns
        return {x: self._tensor(np.concatenate([side[x][self._filled] for side in sides])) for x in sides[0]}

    @cached_property
    def half(self) -> Tensor:
        return self._tensor((self.tiling.high - self.tiling.low)[self.owners.ravel()] / 2)

    @cached_property
    def emphasis(self) -> Tensor:
        """(blocks, residuals): weights as in the energy, where materials differ.

        A jump of the value counts as the softer side does, and a jump of the flux as the stiffer.
        """
        stiffness = self.tiling.stiffness[self.owners] ** (0 if self.kind == "readings" else 0.5)
        is_flux = [not each.is_Symbol for each in self.residuals.expressions]
        weights = np.where(is_flux, stiffness.max(axis=0)[:, None], stiffness.min(axis=0)[:, None])
        if (fixed := self.tiling.blueprint.weights) and self.points.group:
            weights = weights * np.sqrt([fixed[row.term] for row in self.points.group.rows])
        return self._tensor(np.tile(weights, (len(self.owners), 1)))

    @cached_property
    def masked(self) -> tuple[Tensor, Tensor]:
        """The blocks in which some field is masked, and (those blocks, fields) which are."""
        masked = self.tiling.masked[self.owners.ravel()]
        some = np.flatnonzero(masked.any(axis=1))
        return self._tensor(some), self._tensor(masked[some])

    @cached_property
    def indices(self) -> list[tuple[str, ...]]:
        """The derivatives to carry. The product with a mask needs all below those of the residuals."""
        used = {each.by for each in self.residuals.partials}
        return [each for each in closure(used) if each in used or not each or len(self.masked[0])]

    @cached_property
    def orders(self) -> list[tuple[int, ...]]:
        """For each of `indices`, its order along each axis."""
        return [tuple(index.count(x) for x in self.tiling.blueprint.box) for index in self.indices]

    @cached_property
    def scales(self) -> Tensor:
        """(indices, blocks): from derivatives in the reference cell to the true ones."""
        return (self.half ** -self.half.new_tensor(self.orders)[:, None]).prod(2)

    @cached_property
    def _positions(self) -> Tensor:
        """(blocks, points, axes) in the reference cell, or without the first axis if all are alike."""
        low, high = self.tiling.low[self.owners], self.tiling.high[self.owners]
        positions = (2 * self.points.places[:, self._filled] - (low + high)[:, :, None]) / (high - low)[
            :, :, None
        ]
        if self.kind == "equations" and not self.tiling.is_cut[self.owners].any():
            return self._tensor(positions[0, (high - low)[0].prod(axis=1).argmax()])  # the least rounded
        return self._tensor(np.concatenate(positions))

    @property
    def units(self) -> Tensor:
        """([blocks,] points, distinct orders, units)."""
        if self._units is not None:
            return self._units
        units = hidden_layer(self._positions, self.tiling.degree, sorted(set(self.orders)))
        if self.chosen.shape[1] <= KEPT_POINTS:
            self._units = units
        return units

    @cached_property
    def roots(self) -> Tensor:
        """(blocks, points): the roots of the quadrature weights."""
        weights = self.points.weights[self._filled] * (self.chosen >= 0)
        return self._tensor(np.tile(np.sqrt(weights), (len(self.owners), 1)))

    @cached_property
    def _spread(self) -> tuple[Tensor, Tensor]:
        """For one side: the positions about each block's middle, and the roots."""
        positions, count = self._positions[..., self._varying], len(self.chosen)
        if positions.ndim == 2:
            return positions, self.roots[0]
        positions = positions[:count]
        if len(self._varying):
            positions = positions - (positions.amax(1, keepdim=True) + positions.amin(1, keepdim=True)) / 2
        return positions, self.roots[:count]

    def _orthonormal(self, degree: int) -> Tensor:
        spread, roots = self._spread
        unit = spread / spread.abs().amax(-2, keepdim=True).clamp(min=1e-300)
        polynomials = hidden_layer(unit, degree, [(0,) * unit.shape[-1]])[..., 0, :]
        return torch.linalg.qr(roots[..., None] * polynomials)[0]

    def _on_both_sides(self, tensor: Tensor) -> Tensor:
        return torch.cat([tensor, tensor]) if self.kind == "joint" else tensor

    @cached_property
    def tests(self) -> Tensor:
        """([blocks,] rows, points): from a residual at the points to its rows."""
        if self.kind == "integral":
            return self.roots.square()[:, None]
        (spread, roots), tests = self._spread, self._orthonormal(self._test_degree).mT
        if self.kind == "readings":
            return tests * roots[..., None, :]
        # On a straight piece two coordinates vary together, and on a short arc all but so.
        extent = torch.nn.functional.pad(spread.abs(), (0, 1), value=1e-300).amax((-1, -2), keepdim=True)
        linear = roots[..., None] * torch.nn.functional.pad(spread / extent, (1, 0), value=1)
        squares, directions = torch.linalg.eigh(linear.mT @ linear)
        factors = torch.where(squares > 0.01 * squares[..., -1:], squares.rsqrt(), 0)
        low = linear @ directions * factors[..., None, :]
        tests = (tests + (CONSERVING[self.is_delicate] - 1) * (tests @ low) @ low.mT) * roots[..., None, :]
        return self._on_both_sides(tests if self.kind == "equations" else EDGES * tests)

    def roughness(self, residuals: Tensor) -> Tensor:
        """(blocks, rows, points) → (blocks,): the squared norm of what is not smooth in them."""
        weighted, smooth = residuals * self.roots[:, None], self._smooth
        return (weighted - weighted @ smooth @ smooth.mT).square().sum((1, 2))

    @cached_property
    def _smooth(self) -> Tensor:
        return self._on_both_sides(self._orthonormal(SMOOTH))


def batches(tiling: Tiling, points: Points, like: Tensor, is_delicate: bool) -> Iterator[Blocks]:
    order = np.argsort(points.block, kind="stable")
    _, first, counts = np.unique(points.block[order], return_index=True, return_counts=True)
    classes = 2 * size_class(counts, 1.5)
    if points.kind == "equations":
        classes += tiling.is_cut
    units = len(exponents(tiling.low.shape[1], tiling.degree))
    for each in np.unique(classes):
        members = np.flatnonzero(classes == each)
        slots = np.arange(counts[members].max())
        for some in np.array_split(
            members, min(len(members), -(-len(members) * len(slots) * units // BATCH))
        ):
            chosen = order[(first[some, None] + slots).clip(max=len(order) - 1)]
            yield Blocks(tiling, points, np.where(slots < counts[some, None], chosen, -1), like, is_delicate)
