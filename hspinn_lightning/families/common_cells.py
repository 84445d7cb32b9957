"""The cells and windows on which all members are stored. They are split until each member fits.

Coefficients have the shape (fields, ..., windows, cells, polynomials in time, basis functions). A problem
that is solved at once has one window, with one polynomial.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from hspinn_lightning.ansatz.legendre import basis_functions
from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.elements.marking import Spectra
from hspinn_lightning.elements.space import Space
from hspinn_lightning.elements.tree import Cell

Sampled = Callable[[dict[str, Tensor]], tuple[Tensor, Tensor, Tensor]]
"""From flat columns to a member's u, its lifting and its mask, each as (fields, points)."""

IN_TIME = (20, 11, 7)
"""The polynomials of a window, by the dimension of space."""
DAMPING = 1e-11
"""The Tikhonov term of the fit, for the slivers among cut cells."""
MOST_COEFFICIENTS = 1_000_000
"""Of one field of one member."""
MARKED = 0.05
"""Cells and windows are split if their squared misfit is above this share of the largest."""
PATIENCE = 4
"""The rounds of splitting within which the misfit must halve. Otherwise it is the member's own error."""


class _Batch(NamedTuple):
    cells: Tensor  # (blocks,)
    columns: dict[str, Tensor]  # (blocks, points)
    roots: Tensor  # (blocks, points): of the quadrature weights, as if the cell were a unit cube
    q: Tensor  # (blocks, points, basis functions): roots · basis = q · r
    r: Tensor


class Projection(NamedTuple):
    cells: "CommonCells"
    coefficients: Tensor
    in_space: Tensor  # (fields, cells): the squared misfit that each adds to the whole
    in_time: Tensor  # (fields, windows)

    def relative(self, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """Those two over the fields' squared `sizes`, summed over the fields."""
        return sizes**-2 @ self.in_space, sizes**-2 @ self.in_time

    def misfit(self, sizes: Tensor) -> float:
        return float(torch.cat(self.relative(sizes)).sum().sqrt())


@dataclass(frozen=True, eq=False)
class CommonCells:
    """The parts of a masked cell stay masked. So what is stored passes to finer cells unchanged."""

    space: Space
    times: Sequence[float]  # the ends of the windows, rising; none if there is no march
    masked: Tensor  # (cells, fields)

    @cached_property
    def skeleton(self) -> Patchwork:
        own = replace(self.space.mesh.skeleton.to(self.space.like), masked=self.masked)
        windows = [replace(own, times=own.at.new_tensor(ends)) for ends in pairwise(self.times)]
        return Patchwork.joined(windows) if windows else own

    @cached_property
    def _batches(self) -> list[_Batch]:
        batches = []
        for blocks in self.space.interior_blocks:
            roots, size = blocks.roots, blocks.size
            basis = blocks.basis[..., 0, :] * roots[..., None]
            damping = DAMPING * roots.norm(dim=1)[:, None, None] * torch.diag(basis.new_ones(size))
            q, r = torch.linalg.qr(torch.cat([basis, damping], dim=1))
            columns = {x: blocks.columns[x] for x in self.space.form.box}
            batches.append(_Batch(blocks.cells, columns, roots, q[:, :-size], r))
        return batches

    @property
    def _count(self) -> int:
        """Of the polynomials in time."""
        return IN_TIME[len(self.space.form.box)] if self.times else 1

    @property
    def shape(self) -> tuple[int, ...]:
        space = self.space
        return max(len(self.times) - 1, 1), len(space.mesh), self._count, space.basis_size(space.degree)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """Gauss points in [-1, 1], two more than polynomials; and the matrix from values to a series."""
        nodes, weights = map(self.space.like.new_tensor, leggauss(self._count + 2 * bool(self.times)))
        return nodes, (_legendre(nodes, len(nodes)) * weights[:, None] / 2).T

    @cached_property
    def _shares(self) -> Tensor:
        """(fields, windows, cells): the weight of a squared coefficient in the mean square of u."""
        like, ends = self.space.like, np.array(self.times or [0.0, 1.0])
        units = torch.where(self.masked, self.space.expected, 1.0).T ** 2 * like.new_tensor(
            self.space.mesh.shares
        )
        return like.new_tensor(np.diff(ends) / np.ptp(ends))[:, None] * units[:, None]

    def weighed(self, coefficients: Tensor) -> Tensor:
        """Times the mass matrix: its dot product with other coefficients is the mean of the product."""
        found = torch.zeros_like(coefficients)
        for cells, _, _, _, r in self._batches:
            found[:, :, cells, :, : r.shape[2]] = coefficients[:, :, cells, :, : r.shape[2]] @ r.mT @ r
        return found * self._shares[..., None, None]

    def _points(self) -> dict[str, Tensor]:
        """Flat columns, of (windows, moments, points of all batches)."""
        columns = {x: torch.cat([b.columns[x].flatten() for b in self._batches]) for x in self.space.form.box}
        if not self.times:
            return columns
        ends = self.space.like.new_tensor(self.times)[:, None]
        moments = (ends[:-1] + ends.diff(dim=0) * (self._moments[0] + 1) / 2).flatten()
        count = sum(each.roots.numel() for each in self._batches)
        return {x: each.repeat(len(moments)) for x, each in columns.items()} | {
            "t": moments.repeat_interleave(count)
        }

    def projected(self, sampled: Sampled) -> Projection:
        to_series, fields = self._moments[1], len(self.space.form.fields)
        counts = [each.roots.numel() for each in self._batches]
        every = (
            each.view(fields, self.shape[0], len(to_series), -1).split(counts, 3)
            for each in sampled(self._points())
        )
        found = to_series.new_zeros(fields, *self.shape)
        in_space, in_time = found.new_zeros(2, *found.shape[:3])
        for (cells, _, roots, q, r), *own in zip(self._batches, *every, strict=True):
            u, lifting, mask = (each.unflatten(3, roots.shape).transpose(2, 3) for each in own)
            masked = self.masked[cells].T[:, None, :, None, None]
            p = (
                to_series
                @ torch.where(masked, ((u - lifting) / mask).nan_to_num(0, 0, 0), u)
                * roots[:, None]
            )
            moments = p @ q
            # Where the mask is small, so is what a misfit of p does to u.
            felt = (
                torch.where(masked, mask / self.space.expected[:, None, None, None, None], 1.0)
                .square()
                .mean(3)
            )
            in_space[:, :, cells] = ((p - moments @ q.mT).square().sum(3) * felt).sum(3)
            in_time[:, :, cells] = (p[..., self._count :, :].square().sum(3) * felt).sum(3)
            solved = torch.linalg.solve_triangular(r, moments[..., : self._count, :].mT, upper=True)
            found[:, :, cells, :, : r.shape[2]] = solved.mT
        return Projection(self, found, (in_space * self._shares).sum(1), (in_time * self._shares).sum(2))

    def fitted(self, sampled: Sampled, early: Projection, sizes: Tensor, allowed: float) -> Projection:
        """On cells where a member fits as well as is `allowed`, or as splitting can bring about.

        An `early` projection serves as the first try, unless the cells were split since.
        """
        tried = [early if early.cells is self else self.projected(sampled)]
        while (misfit := (last := tried[-1]).misfit(sizes)) > allowed:
            if len(tried) > PATIENCE and misfit > tried[-1 - PATIENCE].misfit(sizes) / 2:
                return tried[-1 - PATIENCE]
            finer = self.refined(*last.cells._split(last, sizes))
            if np.prod(finer.shape) > MOST_COEFFICIENTS:
                break
            tried = [*tried[-PATIENCE:], finer.projected(sampled)]
        return tried[-1]

    def _split(self, projection: Projection, sizes: Tensor) -> tuple[Cell, list[float]]:
        coefficients, (in_space, in_time) = projection.coefficients, projection.relative(sizes)
        tree, least = self.space.tree, MARKED * max(in_space.max(), in_time.max())
        if (marked := (in_space > least).cpu().numpy()).any():
            relative = coefficients * (self._shares.sqrt() / sizes[:, None, None])[..., None, None]
            relative = relative / relative.new_tensor(self.space.mesh.shares).sqrt()[:, None, None]
            by_cell = relative.permute(2, 0, 1, 3, 4).flatten(2, 3)
            tree = Spectra(self.space, by_cell, torch.ones_like(sizes)).refined(marked).tree
        windows = zip(pairwise(self.times), (in_time > least).tolist(), strict=False)
        return tree, sorted([*self.times, *((a + b) / 2 for (a, b), is_marked in windows if is_marked)])

    def refined(self, tree: Cell, times: Sequence[float]) -> "CommonCells":
        """With more cells or windows."""
        space = self.space.on(tree)
        if space is self.space and list(times) == list(self.times):
            return self
        return CommonCells(space, times, self.masked[self._parents(space)])

    def _parents(self, finer: Space) -> Tensor:
        """The cell in which each of the finer ones lies."""
        parents = torch.arange(len(finer.mesh), device=self.masked.device)
        for blocks in finer.interior_blocks if finer is not self.space else ():
            inner = blocks.roots.argmax(1, keepdim=True)
            columns = {x: blocks.columns[x].gather(1, inner)[:, 0] for x in finer.form.box}
            parents[blocks.cells] = self.space.mesh.skeleton.to(finer.like).locate(columns).clamp(min=0)
        return parents

    def taken_from(self, coarse: "CommonCells", coefficients: Tensor) -> Tensor:
        """The same functions, from their coefficients on coarser cells."""
        if list(self.times) != list(coarse.times):
            coefficients = torch.stack(list(self._by_window(coarse, coefficients)), dim=-4)
        if self.space.tree == coarse.space.tree:
            return coefficients
        found = coefficients.new_zeros(*coefficients.shape[:-4], *self.shape)
        parents, old = coarse._parents(self.space), coarse.skeleton
        for cells, columns, roots, q, r in self._batches:
            own, x = parents[cells], torch.stack(list(columns.values()), dim=2)
            positions = (x - old.middle[own, None]) / old.half[own, None]
            basis = (
                basis_functions(positions, old.degree, [(0,) * len(columns)])[..., 0, :] * roots[..., None]
            )
            matrix = torch.linalg.solve_triangular(r, q.mT @ basis, upper=True)
            found[..., cells, :, : r.shape[2]] = torch.einsum(
                "...ctb,cab->...cta", coefficients[..., own, :, :], matrix
            )
        return found

    def _by_window(self, coarse: "CommonCells", coefficients: Tensor) -> Iterator[Tensor]:
        nodes, to_series = self._moments
        for first, last in pairwise(self.times):
            k = int(np.searchsorted(coarse.times, (first + last) / 2)) - 1
            moments = first + (last - first) * (nodes + 1) / 2
            positions = 2 * (moments - coarse.times[k]) / (coarse.times[k + 1] - coarse.times[k]) - 1
            yield to_series[: self._count] @ _legendre(positions, self._count) @ coefficients[..., k, :, :, :]


def _legendre(positions: Tensor, count: int) -> Tensor:
    """(points, polynomials), each with a mean square of one."""
    return (
        basis_functions(positions[:, None], count - 1, [(0,)])[:, 0]
        if count > 1
        else positions[:, None] * 0 + 1
    )
