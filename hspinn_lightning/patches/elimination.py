"""The sparse least-squares problem of a step, factorised along the tree.

A cell's rows are M d + r - E t, where d changes its weights and E picks its traces t. With M = QR the best d
is -R⁻¹Qᵀ(r - E t), which leaves (I - WWᵀ) t = Eᵀ(I - QQᵀ) r with W = EᵀQ. Those are summed up the tree, and
each node removes its inner traces by Cholesky's method. That squares a condition number. Where the pivots
show that too few digits are left, as for a slender beam, the fronts are merged as square roots by QR instead.
Either way a solution is only the next step of an iteration on the true residuals.
"""

import torch
from torch import Tensor

from hspinn_lightning.patches.dissection import Dissection, Merge, Stack

DAMPING = (1e-15, 1e-11)
"""Relative to each column, for whole cells and for cut ones, where some sums of units are all but zero."""
LEAST_PIVOT = 3e-7
"""Of Cholesky's factors, whose entries are at most about one. Below it, QR takes over."""
FREE, PIN = 1e-11, 3e-8
"""A trace with a pivot below this is not determined, as where a field is free by a constant. A weak row
then keeps it in place, unless an integral moves it."""
BAND = 192
BATCH = 2**22
"""The most entries that are factorised at once."""


class TreeFactor:
    """`matrix` has this rank's rows, each over its own cell's weights. It becomes Q, and may be complex."""

    def __init__(self, dissection: Dissection, matrix: Tensor, by_roots: bool = False) -> None:
        self.dissection, self._team, self._q = dissection, dissection.team, matrix
        factors = [self._cells(stack) for stack in dissection.stacks]
        self._r, self._damping = [r for r, _ in factors], [damping for _, damping in factors]
        self._merged = [] if by_roots else self._merge_all(as_roots=False)
        pivots = [lower.diagonal(dim1=1, dim2=2).real.flatten() for lower, _ in self._merged]
        least = torch.cat([matrix.real.new_full((1,), not by_roots), *pivots]).nan_to_num(0).min()
        self.least_pivot = self._team.least(least)
        self.by_roots = self.least_pivot <= LEAST_PIVOT
        if self.by_roots:
            self._merged.clear()
            self._merged = self._merge_all(as_roots=True)

    def _cells(self, stack: Stack) -> tuple[Tensor, Tensor]:
        """Each cell's R, and the diagonal of rows that damp it."""
        matrices = stack.of(self._q)
        count, height, width = matrices.shape
        triangles, dampings = matrices.new_empty(count, width, width), matrices.real.new_empty(count, width)
        shares = dampings.new_tensor([DAMPING[each] for each in self.dissection.is_cut[stack.cells].tolist()])
        distinct, kinds = _alike(matrices)
        for some in distinct.split(max(1, BATCH // (height * width))):
            columns = matrices.new_zeros(len(some), width, height + width)
            columns[:, :, :height] = matrices[some].mT
            norms = torch.linalg.vector_norm(columns, dim=2)
            dampings[some] = damping = torch.where(norms > 0, shares[some, None] * norms, 1)
            columns.diagonal(height, 1, 2).copy_(damping)
            q, triangles[some] = torch.linalg.qr(columns.mT)
            matrices[some] = q[:, :height]
        copies = (distinct[kinds] != torch.arange(count, device=kinds.device)).nonzero()[:, 0]
        for some in copies.split(max(1, BATCH // (height * width))):
            for each in matrices, triangles, dampings:
                each[some] = each[distinct[kinds[some]]]
        return triangles, dampings

    def _merge_all(self, as_roots: bool) -> list[tuple[Tensor, Tensor]]:
        fronts: dict[int, Tensor] = {}
        for stack, triangles, damping in zip(self.dissection.stacks, self._r, self._damping, strict=True):
            q = stack.of(self._q)
            w = q[:, stack.own :]
            if as_roots:  # of (I - QQᵀ)E
                damped = damping[..., None] * torch.linalg.solve_triangular(triangles, w.mH, upper=True)
                complement = torch.cat([q @ w.mH, damped], dim=1)
                complement[:, stack.own : stack.height].diagonal(dim1=1, dim2=2).sub_(1)
                found = torch.linalg.qr(complement, mode="r")[1]
            else:
                found = torch.baddbmm(torch.diag(w.new_ones(w.shape[1])), w, w.mH, alpha=-1)
            for cell, front in zip(stack.cells.tolist(), found, strict=True):
                size = self.dissection.front_sizes[cell]
                fronts[cell] = front[:size, :size]
        return [self._merge(merge, fronts, as_roots) for merge in self.dissection.merges]

    def _merge(self, merge: Merge, fronts: dict[int, Tensor], as_roots: bool) -> tuple[Tensor, Tensor]:
        """The Cholesky factor L of the inner traces, and L⁻¹ times their coupling to the outer ones."""
        sides = []
        for children, size in zip(zip(*merge.children, strict=True), merge.sizes, strict=True):
            found = [fronts.pop(c) if c in fronts else self._q.new_zeros(size, size) for c in children]
            side = torch.stack(found) if len(found) > 1 or merge.is_shared else found[0][None]
            sides.append(self._team.sum(side) if merge.is_shared else side)
        lower, across, front = (_by_qr if as_roots else _by_cholesky)(sides[0], sides[1], merge)
        if not merge.is_shared or self._team.rank == 0:  # the sum over the ranks must count it once
            fronts.update(zip(merge.nodes, front, strict=True))
        return lower, across

    def _traces(self, right: Tensor) -> Tensor:
        """Solve for the traces, in place: up the tree and down again. Other ranks' stay unsolved."""
        steps = list(zip(self.dissection.merges, self._merged, strict=True))
        for is_shared in False, True:
            if is_shared and (shared := [m.inner.flatten() for m, _ in steps if m.is_shared]):
                right[torch.cat(shared)] = self._team.sum(right[torch.cat(shared)])
            for merge, (lower, across) in (each for each in steps if each[0].is_shared == is_shared):
                right[merge.inner] = inner = torch.linalg.solve_triangular(
                    lower, right[merge.inner], upper=False
                )
                right.index_add_(0, merge.outer.flatten(), (across.mH @ inner).flatten(0, 1), alpha=-1)
        for merge, (lower, across) in reversed(steps):
            inner = torch.baddbmm(right[merge.inner], across, right[merge.outer], alpha=-1)
            right[merge.inner] = torch.linalg.solve_triangular(lower.mH, inner, upper=True)
        right[-1] = 0
        return right

    def solve(self, rows: Tensor, pull: Tensor | None = None, *, rest: bool = False) -> tuple[Tensor, Tensor]:
        """The d that minimises ½‖J d + rows‖² - pullᵀd, and with `rest`, J d + rows.

        `rows` is (this rank's rows, k). `pull` and d are (all cells, weights, k), the same on every rank.
        """
        stacks, right = self.dissection.stacks, rows.new_zeros(self.dissection.traces + 1, rows.shape[1])
        projections = []
        for stack, triangles in zip(stacks, self._r, strict=True):
            q, own = stack.of(self._q), stack.of(rows)
            y = (own.mH @ q).mH
            if pull is not None:
                y = y - torch.linalg.solve_triangular(triangles.mH, pull[stack.cells], upper=False)
            left = own[:, stack.own :] - (y.mH @ q[:, stack.own :].mH).mH
            right.index_add_(0, stack.traces.flatten(), left.flatten(0, 1))
            projections.append(y)
        traces = self._traces(right)
        change = rows.new_zeros(self.dissection.cells, self._q.shape[1], rows.shape[1])
        remainder = rows.clone() if rest else rows[:0]
        for stack, triangles, y in zip(stacks, self._r, projections, strict=True):
            q, t = stack.of(self._q), traces[stack.traces]
            y = y - (t.mH @ q[:, stack.own :]).mH
            change[stack.cells] = -torch.linalg.solve_triangular(triangles, y, upper=True)
            if rest:
                stack.of(remainder).sub_((y.mH @ q.mH).mH)[:, stack.own :] -= t
        remainder[-1:] = 0
        return self._team.sum(change), remainder


def _alike(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """One matrix of each kind, and each one's kind. Like cells of a linear problem share their factor."""
    count, height, width = matrices.shape
    probe = (
        torch.arange(height + width, dtype=torch.float64, device=matrices.device).square().sin().to(matrices)
    )
    marks = probe[:height] @ matrices
    marks = torch.stack([(marks @ probe[height:]).real, marks.abs().sum(1), marks[:, 0].abs()], dim=1)
    mantissas, powers = torch.frexp(marks)
    kinds = torch.unique(
        torch.cat([(mantissas * 2**38).round().long(), powers], 1), dim=0, return_inverse=True
    )[1]
    numbers = torch.arange(count, device=kinds.device)
    return kinds.new_zeros(int(kinds.max()) + 1).scatter_reduce(0, kinds, numbers, "amax"), kinds


def _ordered(matrices: Tensor, merge: Merge) -> Tensor:
    """With the columns in the order of the outer traces."""
    return matrices.gather(2, merge.order[:, None].expand_as(matrices))


def _minus_gram(matrices: Tensor) -> Tensor:
    """-AᴴA. For a large one only the lower half is computed, in bands."""
    size, negative = matrices.shape[2], -matrices.mH
    if size < 2 * BAND:
        return negative @ matrices
    gram = matrices.new_empty(len(matrices), size, size)
    for start in range(0, size, BAND):
        gram[:, start : start + BAND, : start + BAND] = band = (
            negative[:, start : start + BAND] @ matrices[..., : start + BAND]
        )
        gram[:, :start, start : start + BAND] = band[..., :start].mH
    return gram


def _by_cholesky(a: Tensor, b: Tensor, merge: Merge) -> tuple[Tensor, Tensor, Tensor]:
    n = merge.inner.shape[1]
    lower, failed = torch.linalg.cholesky_ex(a[:, :n, :n] + b[:, :n, :n])
    lower.diagonal(dim1=1, dim2=2).mul_(failed[:, None] == 0)
    across = torch.linalg.solve_triangular(lower, torch.cat([a[:, :n, n:], b[:, :n, n:]], 2), upper=False)
    front, split = _minus_gram(across), a.shape[1] - n
    front[:, :split, :split] += a[:, n:, n:]
    front[:, split:, split:] += b[:, n:, n:]
    front = front[torch.arange(len(front), device=front.device)[:, None], merge.order]
    return lower, _ordered(across, merge), _ordered(front, merge)


def _by_qr(a: Tensor, b: Tensor, merge: Merge) -> tuple[Tensor, Tensor, Tensor]:
    n, pad = merge.inner.shape[1], torch.nn.functional.pad
    outer = torch.cat([pad(a[..., n:], (0, b.shape[2] - n)), pad(b[..., n:], (a.shape[2] - n, 0))], dim=1)
    rows = torch.cat([torch.cat([a[..., :n], b[..., :n]], dim=1), _ordered(outer, merge)], dim=2)
    r = torch.linalg.qr(rows, mode="r")[1]
    if (is_free := r.diagonal(dim1=1, dim2=2)[:, :n].abs() < FREE).any():
        pins = pad(PIN * torch.diag_embed(is_free.to(r)), (0, outer.shape[2]))
        r = torch.linalg.qr(torch.cat([r, pins], dim=1), mode="r")[1]
    return r[:, :n, :n].mH.clone(), r[:, :n, n:].clone(), r[:, n:, n:]
