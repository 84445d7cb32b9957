"""The equations S t = b for the face unknowns, with S = Σ (I - W Wᴴ) over the condensed cells.

Only the low moments of a jump reach far: the higher ones die out within a cell or two. So the low moments L
are eliminated exactly, and the high ones H are found by conjugate gradients on the Schur complement
S_HH - S_HL S_LL⁻¹ S_LH, with each face's own block of S as the preconditioner. The number of iterations then
does not grow with the number of cells. This is iterative substructuring for elements of high order (Babuška,
Craig, Mandel and Pitkäranta 1991). If all moments count as low, it is a direct solver.

A rank iterates on the faces of its own cells. Only those between two ranks are exchanged.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.linalg.condensation import BATCH, Condensed, adjoint_times, solve_triangular, times
from hspinn_lightning.linalg.dissection import Dissection
from hspinn_lightning.linalg.krylov import conjugate_gradients
from hspinn_lightning.linalg.multifrontal import Multifrontal, with_columns, with_rows

LEAST_PIVOT = 3e-7
"""Cholesky's factors have entries of at most about one. A pivot below this keeps under three digits."""
SHIFT = 1e-13
"""Keeps the block of a face positive definite in spite of rounding."""


class FaceSystem:
    """`by_qr` skips the attempt with Cholesky's method. Afterwards it says whether QR was used."""

    def __init__(
        self, dissection: Dissection, groups: Sequence[Condensed], like: Tensor, by_qr: bool
    ) -> None:
        self.dissection, self._groups, self._like = dissection, groups, like
        self._pattern, self._team = dissection.pattern, dissection.pattern.team
        self._number = torch.from_numpy(dissection.number).to(like.device)
        is_high, ranks = (
            dissection.number[:-1] == dissection.size,
            self._pattern.ranks[self._pattern.face_cells],
        )
        self._own_sides = (ranks == self._team.rank).sum(0)  # of each face
        self._is_between = ranks[0] != ranks[1]
        sides, is_between = np.repeat([self._own_sides, self._is_between], self._pattern.face_sizes, axis=1)
        self._between = torch.from_numpy(np.flatnonzero(is_high * is_between)).to(like.device)
        # A face between two ranks counts half on each.
        self._shares = like.real.new_tensor(np.append(is_high * sides / 2, 0))[:, None]
        self._is_iterated = self._shares > 0
        self._low = [self._low_rows(group) for group in groups]
        self.by_qr = by_qr
        self._direct = Multifrontal(dissection, dict(self._fronts()), like, by_qr)
        if not by_qr and self._direct.least_pivot <= LEAST_PIVOT:
            del self._direct
            self.by_qr = True
            self._direct = Multifrontal(dissection, dict(self._fronts()), like, by_qr=True)

    def _low_rows(self, group: Condensed) -> tuple[Tensor, Tensor, Tensor]:
        """The numbers of each cell's low unknowns, their positions among its face rows, and W at those."""
        numbers, size = self._number[group.faces], self.dissection.size
        count = int(self.dissection.front_sizes[group.cells].max())
        positions = torch.argsort((numbers == size).byte(), dim=1, stable=True)[:, :count]
        numbers = numbers.gather(1, positions)
        if self.dissection.is_whole:
            return numbers, positions, group.w[..., :count, :]
        if group.q.ndim == 2:
            return numbers, positions, group.w[positions[0]]
        w = with_rows(group.q, positions + group.own)
        return numbers, positions, w * (numbers < size)[..., None]

    def _fronts(self) -> Iterator[tuple[int, Tensor]]:
        """Each cell's part of S_LL or a root of that, with the unknowns in the order of their elimination."""
        for group, (numbers, positions, w) in zip(self._groups, self._low, strict=True):
            self._team.poll_alone()
            order = torch.argsort(numbers, dim=1, stable=True)
            if self.by_qr:
                fronts = with_columns(_root(group, positions, w).expand(len(order), -1, -1), order)
            elif w.ndim == 2:
                front = torch.diag(w.new_ones(len(w))) - w @ w.mH
                fronts = with_columns(front[order], order)
            else:
                w = with_rows(w, order)
                fronts = w @ -w.mH
                fronts.diagonal(dim1=1, dim2=2).add_(1)
            sizes = self.dissection.front_sizes[group.cells].tolist()
            for cell, front, size in zip(group.cells.tolist(), fronts, sizes, strict=True):
                yield cell, front[:size, :size]

    def iterates(self, right: Tensor) -> Iterator[tuple[Tensor, float]]:
        """Ever better high moments, each with the share of the first error that it has left.

        `right` is (face unknowns + 1, k), and holds the terms of this rank's cells.
        """
        reduced = self._add_cells(right.clone(), self._lifted(self._low_part(right), None))
        for high, left in conjugate_gradients(self._schur, self._smoothed, self._dot, self._joined(reduced)):
            yield high, float(left)

    def completed(self, right: Tensor, high: Tensor | None) -> Tensor:
        """The high moments with the low ones that go with them, on the faces of this rank's cells."""
        low = self._low_part(right)
        if high is not None:
            self._add_coupling(low, self._restricted(high))
        low = self._direct.solve(low)[self._number]
        return low if high is None else low + high

    def _low_part(self, right: Tensor) -> Tensor:
        low = right.new_zeros(self.dissection.size + 1, right.shape[1]).index_copy_(0, self._number, right)
        low[-1] = 0
        return low

    def _restricted(self, unknowns: Tensor) -> list[Tensor]:
        """Wᴴ t in each cell."""
        return [adjoint_times(group.w, unknowns[group.faces]) for group in self._groups]

    def _add_coupling(self, low: Tensor, restricted: list[Tensor]) -> Tensor:
        """Adds -S_LH t = Σ W_L Wᴴ t."""
        for (numbers, _, w), each in zip(self._low, restricted, strict=True):
            low.index_add_(0, numbers.flatten(), times(w, each).flatten(0, 1))
        return low

    def _lifted(self, low: Tensor, restricted: list[Tensor] | None) -> list[Tensor]:
        """W_Lᴴ S_LL⁻¹ `low` in each cell, added to `restricted`."""
        solved = self._direct.solve(low)
        found = [adjoint_times(w, solved[numbers]) for numbers, _, w in self._low]
        return found if restricted is None else list(map(torch.add, found, restricted))

    def _add_cells(self, total: Tensor, restricted: list[Tensor]) -> Tensor:
        """Adds Σ W y over this rank's cells."""
        for group, each in zip(self._groups, restricted, strict=True):
            total.index_add_(0, group.faces.flatten(), times(group.w, each).flatten(0, 1))
        return total

    def _schur(self, high: Tensor) -> Tensor:
        """The Schur complement's product. Each face has two cells, so the identities sum to 2 I."""
        self._team.poll_alone()
        restricted = self._restricted(high)
        low = self._add_coupling(high.new_zeros(self.dissection.size + 1, high.shape[1]), restricted)
        total = self._add_cells(torch.zeros_like(high), self._lifted(low, restricted))
        return 2 * high - self._joined(total)

    def _joined(self, terms: Tensor) -> Tensor:
        """From the terms of this rank's cells, the sums at the high moments of their faces; in place."""
        terms[self._between] = self._team.sum(terms[self._between])
        return terms.mul_(self._is_iterated)

    def _dot(self, a: Tensor, b: Tensor) -> Tensor:
        return self._team.sum(torch.linalg.vecdot(a, b * self._shares, dim=0).real.contiguous())

    def _smoothed(self, residual: Tensor) -> Tensor:
        """One step of the block Jacobi method."""
        found = torch.zeros_like(residual)
        for unknowns, inverses in self._face_inverses:
            found[unknowns] = times(inverses, residual[unknowns])
        return found.mul_(self._is_iterated)

    @cached_property
    def _face_inverses(self) -> list[tuple[Tensor, Tensor]]:
        """For each size of face: the unknowns of those at this rank's cells, and their inverse blocks."""
        pattern, found = self._pattern, []
        starts = np.cumsum(pattern.face_sizes) - pattern.face_sizes
        for size in np.unique(pattern.face_sizes).tolist():
            faces = np.flatnonzero((pattern.face_sizes == size) & (self._own_sides > 0))
            blocks = self._face_blocks(starts[faces], size)
            if len(between := np.flatnonzero((pattern.face_sizes == size) & self._is_between)):
                sums, own = blocks.new_zeros(len(between), size, size), np.isin(faces, between)
                sums[places := np.searchsorted(between, faces[own])] = blocks[np.flatnonzero(own)]
                blocks[np.flatnonzero(own)] = self._team.sum(sums)[places]
            blocks.diagonal(dim1=1, dim2=2).add_(2 + SHIFT)
            for some in blocks.split(max(1, BATCH // size**2)):
                some.copy_(torch.cholesky_inverse(torch.linalg.cholesky_ex(some)[0]))
            found.append((torch.from_numpy(starts[faces, None] + np.arange(size)).to(blocks.device), blocks))
        return found

    def _face_blocks(self, starts: np.ndarray, size: int) -> Tensor:
        """-Σ W Wᴴ over this rank's cells, on the faces whose unknowns begin at `starts`."""
        blocks, slot = self._like.new_zeros(len(starts), size, size), np.full(len(self._number), -1)
        slot[starts] = np.arange(len(starts))
        slots = torch.from_numpy(slot).to(blocks.device)
        span = torch.arange(size, device=blocks.device)
        for group in self._groups:
            own = slots[group.faces]
            if group.q.ndim == 2:
                for position in (own[0] >= 0).nonzero()[:, 0].tolist():
                    w = group.w[position : position + size]
                    blocks[own[:, position]] -= w @ w.mH
                continue
            for some in (own >= 0).nonzero().split(max(1, BATCH // (size * group.q.shape[2]))):
                self._team.poll_alone()
                w = group.w[some[:, :1], some[:, 1:] + span]
                blocks.index_add_(0, own[some[:, 0], some[:, 1]], w @ w.mH, alpha=-1)
        return blocks


def _root(group: Condensed, positions: Tensor, w: Tensor) -> Tensor:
    """A triangle A with AᴴA = I - W Wᴴ, from the columns (Q Qᴴ - I) E. No small number is squared."""
    q, r, damping, w = (each if group.q.ndim == 3 else each[None] for each in (*group[3:], w))
    damped = damping[..., None] * solve_triangular(r, w.mH, upper=True)
    columns = torch.cat([q @ w.mH, damped], dim=1)
    rows = (positions[: len(q)] + group.own)[:, None]
    columns.scatter_add_(1, rows, columns.new_full(rows.shape, -1))
    return torch.linalg.qr(columns, mode="r")[1]
