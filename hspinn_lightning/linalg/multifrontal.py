"""A direct solver for the face unknowns: the multifrontal method (Duff and Reid 1983) along the tree.

Each cell contributes a symmetric front. A node adds the fronts of its children, eliminates its inner unknowns
by Cholesky's method, and passes the Schur complement up. That works with a squared condition number. For
problems such as a slender beam too few digits are then left, and the nodes work by QR on square roots of the
fronts instead, at about three times the cost.
"""

import torch
from torch import Tensor

from hspinn_lightning.linalg.dissection import Dissection, Level, Merge
from hspinn_lightning.optim.team import Team

FREE = 1e-11
"""An unknown whose pivot is below this is not determined, as where a field is free by a constant."""
PIN = 3e-8
"""The weight of a row that keeps such an unknown in place. It is so weak that an integral can overrule it."""
BAND = 192
"""The rows of a large symmetric product that are computed at once."""


class Multifrontal:
    """`fronts` maps this rank's cells to their fronts S, or with `by_qr` to roots A with AᴴA = S."""

    def __init__(self, dissection: Dissection, fronts: dict[int, Tensor], like: Tensor, by_qr: bool) -> None:
        self._team, self._like, self._by_qr = dissection.pattern.team, like, by_qr
        self._levels: dict[bool, list[tuple[Tensor, ...]]] = {False: [], True: []}
        least = like.real.new_ones(1)
        for level in dissection.levels:
            lower, coupling = self._factorise(level, fronts)
            inner, outer = (torch.from_numpy(each).to(like.device) for each in (level.inner, level.outer))
            self._levels[level.is_shared].append((inner, outer, lower, coupling))
            least = torch.cat([least, lower.diagonal(dim1=1, dim2=2).abs().flatten()]).min()[None]
        self.least_pivot = self._team.least(least[0].nan_to_num(0))

    def _factorise(self, level: Level, fronts: dict[int, Tensor]) -> tuple[Tensor, Tensor]:
        """The Cholesky factors L of the inner unknowns, and L⁻¹ times their coupling to the outer ones."""
        if len(level.merges) == 1:
            return self._merge(level.merges[0], fronts, level.is_shared)
        lower, start = torch.diag_embed(self._like.new_ones(level.inner.shape)), 0
        coupling = self._like.new_zeros(*level.inner.shape, level.outer.shape[1])
        for merge in level.merges:
            nodes, inner, outer = (
                slice(start, start := start + len(merge.nodes)),
                merge.inner,
                merge.order.shape[1],
            )
            own = self._merge(merge, fronts, level.is_shared)
            lower[nodes, :inner, :inner], coupling[nodes, :inner, :outer] = own
        return lower, coupling

    def _merge(self, merge: Merge, fronts: dict[int, Tensor], is_shared: bool) -> tuple[Tensor, Tensor]:
        (self._team.poll if is_shared else self._team.poll_alone)()
        sides = []
        for children, size in zip(zip(*merge.children, strict=True), merge.sizes, strict=True):
            found = [fronts.pop(c) if c in fronts else self._like.new_zeros(size, size) for c in children]
            sides.append(torch.stack(found) if len(found) > 1 or is_shared else found[0][None])
        team, inner = self._team if is_shared else Team(), merge.inner
        order = torch.from_numpy(merge.order).to(self._like.device)
        # A shared front is the sum of the ranks' parts. Cholesky's method needs only its first rows whole.
        for rows in (side if self._by_qr else side[:, :inner] for side in sides if is_shared):
            rows.copy_(team.sum(rows.contiguous()))
        if self._by_qr:
            lower, coupling, front = _by_qr(sides[0], sides[1], inner, order)
            front = torch.zeros_like(front) if team.rank else front
        else:
            lower, coupling, front = _by_cholesky(sides[0], sides[1], inner, order, team)
        fronts.update(zip(merge.nodes, front, strict=True))
        return lower, coupling

    def solve(self, right: Tensor) -> Tensor:
        """Solve in place, up the tree and down again.

        `right` is (unknowns + 1, k), and holds the terms of this rank's cells. On return it holds the
        solution on the faces of those cells.
        """
        own, shared = self._levels[False], self._levels[True]
        _forward(own, right)
        if shared:
            above = torch.cat([inner.flatten() for inner, *_ in shared])
            right[above] = self._team.sum(right[above])
            _forward(shared, right)
        for inner, outer, lower, coupling in reversed(own + shared):
            remainder = right[inner] - (right[outer].mT @ coupling.mT).mT
            right[inner] = torch.linalg.solve_triangular(lower.mH, remainder, upper=True)
        right[-1] = 0
        return right


def _forward(levels: list[tuple[Tensor, ...]], right: Tensor) -> None:
    for inner, outer, lower, coupling in levels:
        right[inner] = solved = torch.linalg.solve_triangular(lower, right[inner], upper=False)
        right.index_add_(0, outer.flatten(), (solved.mH @ coupling).mH.flatten(0, 1), alpha=-1)


def with_columns(matrices: Tensor, order: Tensor) -> Tensor:
    """(batch, m, n) with the columns of each matrix in its own order."""
    return matrices.gather(2, order[:, None].expand(-1, matrices.shape[1], -1))


def with_rows(matrices: Tensor, order: Tensor) -> Tensor:
    """The same for the rows."""
    starts = matrices.shape[1] * torch.arange(len(order), device=order.device)[:, None]
    return matrices.flatten(0, 1).index_select(0, (starts + order).flatten()).unflatten(0, order.shape)


def _minus_gram(matrices: Tensor) -> Tensor:
    """-AᴴA. Of a large one only the lower half is computed, in bands."""
    size, negative = matrices.shape[2], -matrices.mH
    if size < 2 * BAND:
        return negative @ matrices
    gram = matrices.new_empty(len(matrices), size, size)
    for start in range(0, size, BAND):
        band = negative[:, start : start + BAND] @ matrices[..., : start + BAND]
        gram[:, start : start + BAND, : start + BAND] = band
        gram[:, :start, start : start + BAND] = band[..., :start].mH
    return gram


def _by_cholesky(a: Tensor, b: Tensor, n: int, order: Tensor, team: Team) -> tuple[Tensor, Tensor, Tensor]:
    """Eliminate the first n unknowns of two fronts. Returns L, the coupling and the parent's front.

    Each rank of the team gets a part of that front. The parts must all come from one rounding of the factor.
    """
    lower, failed = torch.linalg.cholesky_ex(a[:, :n, :n] + b[:, :n, :n])
    lower.diagonal(dim1=1, dim2=2).mul_(failed[:, None] == 0)
    coupling = torch.linalg.solve_triangular(lower, torch.cat([a[:, :n, n:], b[:, :n, n:]], 2), upper=False)
    lower, coupling = team.agree(lower.mT.contiguous()).mT, team.agree(with_columns(coupling, order))
    front = _minus_gram(coupling[:, team.share(n)])
    for child, places in zip((a, b), order.argsort(1).tensor_split([a.shape[1] - n], 1), strict=True):
        entries = (places * order.shape[1])[:, :, None] + places[:, None]
        front.flatten(1).scatter_add_(1, entries.flatten(1), child[:, n:, n:].flatten(1))
    return lower, coupling, front


def _by_qr(a: Tensor, b: Tensor, n: int, order: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The same for the roots of two fronts."""
    pad = torch.nn.functional.pad
    outer = torch.cat([pad(a[..., n:], (0, b.shape[2] - n)), pad(b[..., n:], (a.shape[2] - n, 0))], dim=1)
    rows = torch.cat([torch.cat([a[..., :n], b[..., :n]], dim=1), with_columns(outer, order)], dim=2)
    r = torch.linalg.qr(rows, mode="r")[1]
    if (is_free := r.diagonal(dim1=1, dim2=2)[:, :n].abs() < FREE).any():
        pins = pad(PIN * torch.diag_embed(is_free.to(r)), (0, outer.shape[2]))
        r = torch.linalg.qr(torch.cat([r, pins], dim=1), mode="r")[1]
    return r[:, :n, :n].mH.clone(), r[:, :n, n:].clone(), r[:, n:, n:]
