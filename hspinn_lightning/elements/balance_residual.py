"""The residuals of balances ∂S/∂t + Σ ∂Fₓ/∂x + R on whole cells, in a form that conserves exactly.

S and F are evaluated first and differentiated afterwards: S by Radau's method, and F by parts, from its
values at the Gauss points and on the cell's faces. So the mean of a residual is the change of what the cell
stores plus what flows through its faces, however poorly the cell resolves a front (Celia, Bouloutas and Zarba
1990).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from weakref import WeakKeyDictionary

import numpy as np
import sympy
import torch
from numpy.polynomial import legendre
from torch import Tensor

from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.block_residual import BlockResidual, Factors, Homotopy
from hspinn_lightning.elements.blocks import Blocks
from hspinn_lightning.elements.fronts import FrontForm
from hspinn_lightning.elements.points import Points
from hspinn_lightning.elements.radau import Window
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.approximation import Approximation

INSIDE = 1 - 1e-8
"""Where in the reference cell a face's flux is taken, so that data which jump there are the cell's own."""

_PARTS: WeakKeyDictionary[Blocks, list[tuple[Blocks, Tensor]]] = WeakKeyDictionary()


def residual_class(blocks: Blocks) -> type[BlockResidual]:
    is_whole = blocks.kind == "equations" and blocks.positions.ndim == 2  # whole cells share their positions
    return BalanceResidual if is_whole and isinstance(blocks.mesh.form, FrontForm) else BlockResidual


class BalanceResidual(BlockResidual):
    """A sum of parts: R, S, and a flux for each axis. Each part is evaluated on points of its own."""

    def __init__(
        self,
        blocks: Blocks,
        window: Window,
        background: Approximation | None,
        homotopy: Homotopy | None = None,
    ) -> None:
        super().__init__(blocks, window, background)
        rest, stored, *fluxes = _parts_of(blocks)
        assert window.times is not None
        times = np.append(np.nextafter(window.ends[0], window.ends[1]), window.times)
        with_start = Window(window.ends, times, np.eye(len(times))[None], window.known)
        self._stored = BlockResidual(stored[0], with_start, background)
        self._parts = [self._stored, *(BlockResidual(own, window, background) for own, _ in (rest, *fluxes))]
        self._in_time_matrix = blocks.like.new_tensor(window.rates[1] * window.length / 2)
        # For each part: the matrix from its points to the Gauss points, and (blocks, 1) its divisor.
        self._matrices = [matrix for _, matrix in (stored, rest, *fluxes)]
        halves = blocks.like.new_tensor((blocks.mesh.high - blocks.mesh.low)[blocks.owners[0]] / 2).split(
            1, 1
        )
        one = torch.ones_like(halves[0])
        self._lengths = [one * window.length / 2, one, *halves]

    def values(self, iterate: Iterate) -> Tensor:
        total = []
        for part, matrix, length in zip(self._parts, self._matrices, self._lengths, strict=True):
            values = part.values(iterate) / length[..., None, None]
            total.append(self._in_time_matrix @ values if part is self._stored else values @ matrix.T)
        return torch.stack(total).sum(0)

    def slopes(self, iterate: Iterate) -> list[Tensor]:
        return [slope for part in self._parts for slope in part.slopes(iterate)]

    def _with_slopes(self, slopes: list[Tensor]) -> Iterator[tuple[BlockResidual, list[Tensor], Tensor]]:
        every = iter(slopes)
        for part, length in zip(self._parts, self._lengths, strict=True):
            yield part, list(islice(every, len(part.residuals.pattern))), length

    def coupling(self, slopes: list[Tensor]) -> Tensor:
        parts = [
            part.coupling(own) / length[..., None] ** 2 for part, own, length in self._with_slopes(slopes)
        ]
        return torch.stack(parts).sum(0)

    def factors(self, slopes: list[Tensor], sizes: Tensor, is_frozen: bool) -> Factors:
        """The residuals of the parts are numbered one after another."""
        return {
            (number * len(self.residuals) + row, field): factors
            for number, (part, own, length) in enumerate(self._with_slopes(slopes))
            for (row, field), factors in part.factors(own, sizes * length, is_frozen).items()
        }

    def jacobians(
        self,
        factors: Factors,
        tests: Tensor,
        eigenvalues: Tensor | None = None,
        chosen: np.ndarray | None = None,
    ) -> Iterator[tuple[int, int, Tensor]]:
        total: dict[tuple[int, int], Tensor] = {}
        for (position, field), own in factors.items():
            number, row = divmod(position, len(self.residuals))
            part = self._parts[number]
            [(_, _, found)] = part.jacobians(
                {(row, field): own}, tests @ self._matrices[number], None, chosen
            )
            if part is self._stored:
                found = (self._in_time_matrix @ found.flatten(2)).unflatten(2, found.shape[2:])
            total[row, field] = total.get((row, field), 0) + found
        yield from ((row, field, each) for (row, field), each in total.items())


def _form_of(blocks: Blocks) -> FrontForm:
    assert isinstance(blocks.mesh.form, FrontForm)
    return blocks.mesh.form


def _parts_of(blocks: Blocks) -> list[tuple[Blocks, Tensor]]:
    """For R, S and each flux: its points, and the matrix from those to the Gauss points. Kept for a mesh."""
    if blocks not in _PARTS:
        form, gauss = _form_of(blocks), blocks.positions
        same = gauss, np.eye(len(gauss))
        layouts = [same, same, *(_by_parts(gauss, axis) for axis in range(len(form.box)))]
        expressions = [[each.rest for each in form.balances]]
        expressions += [[each.under[x] for each in form.balances] for x in ("t", *form.box)]
        _PARTS[blocks] = [
            (_at(blocks, positions, own), blocks.like.new_tensor(matrix))
            for own, (positions, matrix) in zip(expressions, layouts, strict=True)
        ]
    return _PARTS[blocks]


def _at(blocks: Blocks, positions: Array, expressions: Sequence[sympy.Expr]) -> Blocks:
    """The same cells, with other expressions at other positions of the reference cell."""
    mesh, cells = blocks.mesh, blocks.owners[0]
    low, high = mesh.low[cells, None], mesh.high[cells, None]
    places = ((low + high + positions * (high - low)) / 2).reshape(-1, len(mesh.axes))
    owners, columns = cells.repeat(len(positions)), dict(zip(mesh.form.box, places.T, strict=True))
    residuals, weights = mesh.form.residuals(expressions), np.ones(len(owners))
    points = Points(
        residuals, "equations", owners, owners[None], [columns], places[None], weights, len(mesh.axes)
    )
    return replace(blocks, points=points, chosen=np.arange(len(owners)).reshape(len(cells), -1), whole=None)


def _by_parts(gauss: Array, axis: int) -> tuple[Array, Array]:
    """A grid of Gauss points with both ends of each line along an axis, and the derivative from all those."""
    count = round(len(gauss) ** (1 / gauss.shape[1]))
    nodes, matrix = _derivative(count)
    index = abs(gauss[..., None] - nodes).argmin(axis=2)
    first = np.flatnonzero(index[:, axis] == 0)
    ends = np.tile(gauss[first], (2, 1))
    ends[:, axis] = np.repeat([-INSIDE, INSIDE], len(first))
    along = np.concatenate([index[:, axis], np.repeat([count, count + 1], len(first))])
    across = np.delete(np.concatenate([index, index[first], index[first]]), axis, axis=1)
    on_line = (across[: len(gauss), None] == across).all(axis=2)
    return np.concatenate([gauss, ends]), on_line * matrix[index[:, axis, None], along]


@cache
def _derivative(count: int) -> tuple[Array, Array]:
    """The Gauss points, and the matrix from F there and at -1 and 1 to F' there: ∫φF' = [φF] - ∫φ'F."""
    nodes, weights = legendre.leggauss(count)
    series = np.diag(np.sqrt(np.arange(count) + 0.5))
    inner = -legendre.legval(nodes, legendre.legder(series)) * weights
    ends = legendre.legval(np.array([-1.0, 1.0]), series) * [-1, 1]
    return nodes, legendre.legval(nodes, series).T @ np.hstack([inner, ends])
