"""The basis functions and the test functions at the quadrature points, in batches of equal blocks.

A block is what one term has in one cell, or on one face. Its rows are the moments of its residual against
polynomials that are orthonormal on the block, so their squares sum to the residual's mean square. Plain least
squares would let mass, heat, force and torque leak through small residuals. So the conserving moments, the
mean and the first ones, weigh far more than the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.legendre import basis_functions, exponents
from hspinn_lightning.elements.kernels import closure
from hspinn_lightning.elements.mesh import Mesh
from hspinn_lightning.elements.points import Points
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.linalg.pattern import Numbers, RowSet, padded, size_class

EDGES = 3.0
"""The weight of conditions and faces, where that of the equations is one."""
SMOOTH = 3
"""The moments of a residual up to this degree show where an error ends up, and the others where it arises."""
FIRST_MOMENTS_FROM = {0: 0, 1: 3, 2: 4, 3: 5}
"""By dimension. A cell of a lower degree has too few coefficients to conserve more than the mean."""
BATCH = 2**21
"""The most points times basis functions in one batch."""
KEPT_POINTS = 700
"""The basis functions on larger blocks are computed anew each time, to save memory."""


def equal_rows(table: Array, digits: int = 11) -> tuple[Numbers, Numbers]:
    """The first of each kind among the rows of a table, and each row's kind. Entries are of order one."""
    rounded = np.ascontiguousarray(np.round(table.reshape(len(table), -1), digits) + 0.0)
    kinds: dict[bytes, int] = {}
    kind = np.array([kinds.setdefault(row.tobytes(), len(kinds)) for row in rounded])
    return np.unique(kind, return_index=True)[1], kind


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks with one degree and about equally many points.

    Tensors run over the blocks of the first side and then, for faces, over those of the second. A tensor that
    is the same for all blocks may lack that axis.
    """

    mesh: Mesh
    points: Points
    chosen: Numbers  # (blocks, points): positions among `points`, and -1 as padding
    degree: int  # the highest among their cells
    conservation: float  # the weight of the conserving moments
    like: Tensor
    whole: "Blocks | None" = None  # the batch, if these are only those of it at this rank's cells

    @property
    def kind(self) -> str:
        return self.points.kind

    @cached_property
    def owners(self) -> Numbers:
        """(sides, blocks): their cells."""
        return self.points.cells[:, self.chosen[:, 0]]

    @cached_property
    def is_mine(self) -> np.ndarray:
        """Which blocks touch a cell of this rank."""
        return self.mesh.is_mine[self.owners].any(axis=0)

    def mine(self) -> "Blocks":
        return self if self.is_mine.all() else replace(self, chosen=self.chosen[self.is_mine], whole=self)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.like if array.dtype == float else self.like.device)

    @cached_property
    def _filled(self) -> Numbers:
        """`chosen`, with the first point of a block as its padding."""
        return np.where(self.chosen < 0, self.chosen[:, :1], self.chosen)

    @cached_property
    def cells(self) -> Tensor:
        return self._tensor(self.owners.ravel())

    @cached_property
    def columns(self) -> dict[str, Tensor]:
        """Name → (blocks, points)."""
        sides = self.points.columns
        return {x: self._tensor(np.concatenate([side[x][self._filled] for side in sides])) for x in sides[0]}

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(self.points.weights[self._filled] * (self.chosen >= 0))

    @cached_property
    def roots(self) -> Tensor:
        """(blocks, points): the square roots of the quadrature weights."""
        return self._tensor(np.tile(self._roots, (len(self.owners), 1)))

    @cached_property
    def emphasis(self) -> Tensor:
        """(blocks, residuals): a factor on the rows. Where materials differ, they weigh as in the energy.

        A jump of the value counts as the softer side does, and a jump of the flux as the stiffer.
        """
        stiffness = self.mesh.stiffness[self.owners] ** (0 if self.kind == "readings" else 0.5)
        is_flux = [not each.is_Symbol for each in self.points.residuals.expressions]
        weights = np.where(is_flux, stiffness.max(axis=0)[:, None], stiffness.min(axis=0)[:, None])
        if (fixed := self.mesh.form.weights) and self.points.group:
            weights = weights * np.sqrt([fixed[row.term] for row in self.points.group.rows])
        return self._tensor(np.tile(weights, (len(self.owners), 1)))

    # The basis functions

    @cached_property
    def masked(self) -> tuple[Tensor, Tensor]:
        """The blocks in which some field is masked, and (those blocks, fields) which fields are."""
        masked = self.mesh.masked[self.owners.ravel()]
        some = np.flatnonzero(masked.any(axis=1))
        return self._tensor(some), self._tensor(masked[some])

    @cached_property
    def indices(self) -> list[tuple[str, ...]]:
        """The derivatives of the fields to compute. A product with a mask needs all below those in use."""
        used = {each.by for each in self.points.residuals.partials}
        return [each for each in closure(used) if each in used or not each or len(self.masked[0])]

    @cached_property
    def orders(self) -> list[tuple[int, ...]]:
        """For each of `indices`, its order along each axis of the tree."""
        return [tuple(index.count(x) for x in self.mesh.form.box) for index in self.indices]

    @cached_property
    def scales(self) -> Tensor:
        """(indices, blocks): the factor from a derivative in the reference cell to the true one."""
        half = self._tensor((self.mesh.high - self.mesh.low)[self.owners.ravel()] / 2)
        return (half ** -half.new_tensor(self.orders)[:, None]).prod(2)

    @cached_property
    def positions(self) -> Array:
        """([blocks,] points, axes) in the reference cell [-1, 1]ᵈ."""
        low, high = self.mesh.low[self.owners][:, :, None], self.mesh.high[self.owners][:, :, None]
        positions = (2 * self.points.places[:, self._filled] - (low + high)) / (high - low)
        if self.kind == "equations" and not self.mesh.is_cut[self.owners].any():
            largest = (high - low).prod(axis=3).argmax()  # whose positions are the least rounded
            return positions[0, largest]
        return np.concatenate(positions)

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(exponents(len(self.mesh.axes), self.degree))

    @property
    def basis(self) -> Tensor:
        """([blocks,] points, distinct orders, basis functions), with the orders sorted."""
        return self._kept_basis if self.chosen.shape[1] <= KEPT_POINTS else self._basis()

    def _basis(self) -> Tensor:
        return basis_functions(self._tensor(self.positions), self.degree, sorted(set(self.orders)))

    @cached_property
    def _kept_basis(self) -> Tensor:
        return self._basis()

    # The test functions

    @cached_property
    def _varying(self) -> Numbers:
        """The axes along which the points of some block differ."""
        if self.whole:
            return self.whole._varying
        return np.flatnonzero(np.ptp(self.points.places[0][self._filled], axis=1).any(axis=0))

    @cached_property
    def _degrees(self) -> Numbers:
        """Those of the test functions. They span the basis on a face, and one degree more elsewhere."""
        every = exponents(len(self._varying), self.degree + (self.kind != "face")).sum(axis=1)
        return every[: self.chosen.shape[1]]

    @cached_property
    def conserving(self) -> int:
        """The number of leading test functions whose moments are conserved."""
        if self.kind in ("readings", "integral"):
            return 0
        first = len(self._varying) * (self.degree >= FIRST_MOMENTS_FROM[len(self.mesh.axes)])
        return min(1 + first, len(self._degrees))

    def row_set(self, stages: int) -> RowSet:
        """The rows of a block run over its residuals, then the stages, then the test functions."""
        residuals = self.points.residuals
        degrees = np.tile(self._degrees, (len(residuals), stages, 1))
        degrees[len(residuals) - residuals.conserved_only :, :, self.conserving :] = -1
        return RowSet(self.owners, degrees.ravel())

    @cached_property
    def _shapes(self) -> tuple[Array, Array, Numbers]:
        """The distinct rules of the blocks, each scaled to [-1, 1]: points, roots; and each block's rule."""
        if self.whole:  # the two ranks of a face must choose the same test functions
            points, roots, rule = self.whole._shapes
            used, rule = np.unique(rule[self.whole.is_mine], return_inverse=True)
            return points[used], roots[used], rule
        if self.positions.ndim == 2:
            return (
                self.positions[None, :, self._varying],
                self._roots[:1],
                np.zeros(len(self.chosen), dtype=np.intp),
            )
        points = self.positions[: len(self.chosen)][..., self._varying]
        points = points - (points.max(axis=1, keepdims=True) + points.min(axis=1, keepdims=True)) / 2
        points = points / abs(points).max(axis=1, keepdims=True).clip(min=1e-300)
        first, rule = equal_rows(np.concatenate([points, self._roots[..., None]], axis=2), digits=8)
        return points[first], self._roots[first], rule

    @property
    def rule(self) -> Numbers:
        """A number for each block, which is the same for blocks with the same test functions."""
        return np.tile(self._shapes[2], len(self.owners))

    @cached_property
    def _orthonormal(self) -> Tensor:
        """([blocks,] test functions, points): their values, times the roots of the weights."""
        points, roots, _ = self._shapes
        values = basis_functions(self._tensor(points), int(self._degrees[-1]), [(0,) * points.shape[2]])
        found = torch.linalg.qr(self._tensor(roots)[..., None] * values[..., 0, : len(self._degrees)])[0].mT
        return found[0] if len(found) == 1 else found[self._tensor(self.rule)]

    @cached_property
    def tests(self) -> Tensor:
        """([blocks,] rows, points): from a residual at the points to its rows."""
        weights = self.like.new_full(
            (len(self._degrees), 1), EDGES if self.kind in ("condition", "face") else 1.0
        )
        weights[: self.conserving] *= self.conservation
        roots = self._tensor(self._shapes[1][0]) if self._orthonormal.ndim == 2 else self.roots[:, None]
        return weights * self._orthonormal * roots

    def rough_squares(self, residuals: Tensor) -> Tensor:
        """(blocks, any, points) → (blocks,): the squared norm of what is left without the smooth moments."""
        smooth = self._orthonormal[..., : np.count_nonzero(self._degrees <= min(SMOOTH, self.degree - 3)), :]
        weighted = residuals * self.roots[:, None]
        return (weighted - weighted @ smooth.mT @ smooth).square().sum((1, 2))


def batches(mesh: Mesh, points: Points, conservation: float, like: Tensor) -> Iterator[Blocks]:
    order = np.argsort(points.block, kind="stable")
    _, first, counts = np.unique(points.block[order], return_index=True, return_counts=True)
    owners = points.cells[:, order[first]]
    degrees, is_cut = mesh.degrees[owners].max(axis=0), mesh.is_cut[owners].any(axis=0)
    classes = (1000 * degrees + size_class(counts, 1.5)) * 2 + is_cut
    for each in np.unique(classes):
        members, degree = np.flatnonzero(classes == each), int(each // 2000)
        entries = len(members) * counts[members].max() * len(exponents(len(mesh.axes), degree))
        for some in np.array_split(members, min(len(members), -(-entries // BATCH))):
            yield Blocks(
                mesh, points, padded(order, first[some], counts[some], -1), degree, conservation, like
            )
