"""Static condensation: the unknowns of each cell are eliminated by a QR factorisation of its rows.

With M = QR, the d that minimises ‖M d + r - E t‖ is -R⁻¹Qᴴ(r - E t). What remains for the face unknowns is
Σ (I - W Wᴴ) t = Σ Eᴴ(I - Q Qᴴ) r, summed over the cells, where W = EᴴQ are the rows of Q on the faces.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.linalg.pattern import Numbers, Pattern, Stack

BATCH = 2**20
"""The most entries that are factorised at once."""
SHARED = 2**17
"""Equal cells whose matrices have this many entries in all are worth a batch of their own, with one Q."""
INDEPENDENT = 1e-11
"""A column needs no damping if this share of it lies outside the span of those before it."""


def times(matrices: Tensor, columns: Tensor) -> Tensor:
    """A x, for x of (cells, n, k) and A of (cells, m, n) or (m, n). Row vectors are the quicker form."""
    return (columns.mT @ matrices.mT).mT


def adjoint_times(matrices: Tensor, columns: Tensor) -> Tensor:
    """Aᴴ x, likewise."""
    return (columns.mH @ matrices).mH


def solve_triangular(triangles: Tensor, columns: Tensor, *, upper: bool) -> Tensor:
    """T⁻¹ x, likewise."""
    if triangles.ndim == 3:
        return torch.linalg.solve_triangular(triangles, columns, upper=upper)
    solved = torch.linalg.solve_triangular(triangles, columns.transpose(0, 1).flatten(1), upper=upper)
    return solved.unflatten(1, (len(columns), -1)).transpose(0, 1)


class CellMatrices:
    """Room for the matrices M of this rank's cells, to be filled by the caller.

    `models` names for each cell one that has the same matrix, and only those models are stored. Row i of the
    pattern is `tables[width][position[i]]`, where `width` is the number of unknowns in its cell.
    """

    def __init__(self, pattern: Pattern, models: Numbers, like: Tensor) -> None:
        self.pattern, self.models, self._starts = pattern, models, []
        self.is_model = pattern.is_mine & (models == np.arange(pattern.cells))
        self.position, heights = np.full(pattern.rows + 1, -1), dict.fromkeys(pattern.widths.tolist(), 0)
        for stack in pattern.stacks:
            rows, start = stack.rows[self.stored(stack)], heights[stack.width]
            self.position[rows.ravel()] = start + np.arange(rows.size)
            self._starts.append(start)
            heights[stack.width] += rows.size
        # Each table has a spare last row, which takes the rows that are not used.
        self.tables = {width: like.new_zeros(height + 1, width) for width, height in heights.items()}

    def stored(self, stack: Stack) -> Numbers:
        """The positions of a stack's models, in the order of their matrices: those for fewer cells first."""
        own = np.flatnonzero(self.is_model[stack.cells])
        return own[np.argsort(np.bincount(self.models)[stack.cells[own]], kind="stable")]

    def stacks(self) -> Iterator[tuple[Stack, Tensor]]:
        """Each stack with the matrices of its models, as (models, height, width)."""
        for stack, start in zip(self.pattern.stacks, self._starts, strict=True):
            shape = int(self.is_model[stack.cells].sum()), stack.rows.shape[1]
            yield stack, self.tables[stack.width][start : start + shape[0] * shape[1]].unflatten(0, shape)


class Condensed(NamedTuple):
    """Cells of one stack after their QR. If all are equal, the last three lack the axis of the cells."""

    cells: Numbers
    rows: Tensor  # (cells, height), as in `Stack`
    faces: Tensor  # (cells, rows of faces)
    q: Tensor  # (cells, height, width)
    r: Tensor  # (cells, width, width)
    damping: Tensor  # (cells, width): the diagonal of the rows that were appended to M

    @property
    def own(self) -> int:
        """The number of rows before those of the faces."""
        return self.rows.shape[1] - self.faces.shape[1]

    @property
    def w(self) -> Tensor:
        return self.q[..., self.own :, :]


def condense(matrices: CellMatrices, damping: np.ndarray) -> Iterator[Condensed]:
    """Overwrites each M with its Q. `damping` is each cell's Tikhonov term, relative to a column's norm."""
    for stack, q in matrices.stacks():
        models = stack.cells[matrices.stored(stack)]
        r, diagonals = _factorise(q, damping[models], matrices.pattern)
        kinds = np.argsort(models)[np.searchsorted(np.sort(models), matrices.models[stack.cells])]
        counts = np.bincount(kinds)
        is_shared = (counts > 1) & (counts * q[0].numel() >= SHARED)
        parts: list[tuple[np.ndarray, int | slice | np.ndarray]] = [
            (np.flatnonzero(kinds == kind), kind) for kind in np.flatnonzero(is_shared).tolist()
        ]
        if len(others := np.flatnonzero(~is_shared[kinds])):
            is_each_single = counts[kinds[others]].max() == 1  # then their matrices lead, and need no copy
            parts.append((others, slice(len(others)) if is_each_single else kinds[others]))
        for chosen, index in parts:
            rows, faces = (torch.from_numpy(each[chosen]).to(q.device) for each in (stack.rows, stack.faces))
            yield Condensed(stack.cells[chosen], rows, faces, q[index], r[index], diagonals[index])


def _factorise(matrices: Tensor, damping: np.ndarray, pattern: Pattern) -> tuple[Tensor, Tensor]:
    """Householder QR in place. Returns R, and the diagonal of the damping rows.

    Those rows are a third of the work, so a matrix is first tried without them if they are mere rounding.
    """
    count, height, width = matrices.shape
    triangles, diagonals = matrices.new_empty(count, width, width), matrices.real.new_zeros(count, width)

    def batches(chosen: np.ndarray) -> Iterator[Numbers]:
        numbers, step = np.flatnonzero(chosen), max(1, BATCH // (height * width))
        for start in range(0, len(numbers), step):
            pattern.team.poll_alone()
            yield numbers[start : start + step]

    is_damped = (damping > 1e-2 * INDEPENDENT) | (height < width)
    for some in batches(~is_damped):
        q, r = torch.linalg.qr(matrices[some])
        pivots = r.diagonal(dim1=1, dim2=2).abs()
        is_sound = (pivots > INDEPENDENT * torch.linalg.vector_norm(r, dim=1)).all(1).cpu().numpy()
        is_damped[some], triangles[some] = ~is_sound, r
        matrices[some[is_sound]] = q if is_sound.all() else q[np.flatnonzero(is_sound)]
    for some in batches(is_damped):
        columns = torch.nn.functional.pad(matrices[some].mT, (0, width))
        norms = torch.linalg.vector_norm(columns, dim=2)
        diagonals[some] = torch.where(norms > 0, norms.new_tensor(damping[some, None]) * norms, 1)
        columns.diagonal(height, 1, 2).copy_(diagonals[some])
        q, triangles[some] = torch.linalg.qr(columns.mT)
        matrices[some] = q[:, :height]
    return triangles, diagonals
