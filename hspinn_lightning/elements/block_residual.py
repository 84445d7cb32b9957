"""The residuals on one batch of blocks, and their derivatives.

Residuals are (blocks, residuals, stages, points). The slope of one of them in one variable is (blocks,
stages, points).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.elements.block_fields import BlockFields, Iterate
from hspinn_lightning.elements.blocks import Blocks
from hspinn_lightning.elements.radau import Window
from hspinn_lightning.loss.approximation import Approximation

Factors = dict[tuple[int, int], dict[int, Tensor]]
"""(residual, field) → derivative → the factor on that derivative of the polynomial in the reference cell."""


class Homotopy(NamedTuple):
    """R(ū) + (R(ū + λ(u - ū)) - R(ū))/λ in place of R(u): linear as λ → 0, and for a flow λ times its Re."""

    parameter: float  # λ
    rest: Tensor  # ū, a constant for each field

    def weakened(self, jets: Tensor, parameter: float) -> Tensor:
        weakened = parameter * jets
        weakened[0] += (1 - parameter) * self.rest[:, None, None]
        return weakened


class BlockResidual(BlockFields):
    """The residuals of those fields. `integrals` holds the values of the integrals in them."""

    def __init__(
        self,
        blocks: Blocks,
        window: Window,
        background: Approximation | None,
        homotopy: Homotopy | None = None,
    ) -> None:
        super().__init__(blocks, window, background)
        self.residuals, self._homotopy = blocks.points.residuals, homotopy
        self.integrals: dict[str, Tensor] = {}
        # For each partial of the residuals, its derivative and its field among the jets.
        self._variables = [
            (self.indices.index(p.by), self.residuals.fields.index(p.field)) for p in self.residuals.partials
        ]

    def _inputs(self, jets: Tensor, offsets: Tensor) -> dict[str, Tensor]:
        pairs = zip(self.residuals.partials, self._variables, strict=True)
        values = {partial.symbol.name: jets[j, :, f].flatten() for partial, (j, f) in pairs}
        values |= {name: each[:, None].expand(self.shape).flatten() for name, each in self.integrals.items()}
        return values | self._unknowns(offsets, self._flat)

    @cached_property
    def _data(self) -> list:
        """The parts of the residuals that depend on the points alone."""
        return self.residuals.values.prepare(self._flat)

    def _evaluated(self, jets: Tensor, offsets: Tensor) -> Tensor:
        values = self.residuals.values.finish(self._data, self._inputs(jets, offsets))
        return torch.stack([each.view(self.shape) for each in values], dim=1)

    def values(self, iterate: Iterate) -> Tensor:
        """The residuals at the points. On each side of a face, that is half the jump."""
        jets = self.jets(iterate)
        if homotopy := self._homotopy:
            resting, moved = (
                self._evaluated(homotopy.weakened(jets, each), iterate.offsets)
                for each in (0, homotopy.parameter)
            )
            values = resting + (moved - resting) / homotopy.parameter
        else:
            values = self._evaluated(jets, iterate.offsets)
        return (values - values.roll(len(values) // 2, 0)) / 2 if self.blocks.kind == "face" else values

    def slopes(self, iterate: Iterate) -> list[Tensor]:
        """One for each entry of the residuals' pattern."""
        jets = self.jets(iterate)
        if self._homotopy:
            jets = self._homotopy.weakened(jets, self._homotopy.parameter)
        slopes = self.residuals.slopes(self._flat | self._inputs(jets, iterate.offsets))
        return [each.view(self.shape) for each in slopes]

    def _in_fields(self, slopes: list[Tensor]) -> Iterator[tuple[int, int, int, Tensor]]:
        """The slopes in the fields' derivatives, each with its residual, its derivative and its field."""
        for (row, column), slope in zip(self.residuals.pattern, slopes, strict=True):
            if column < len(self._variables):
                yield row, *self._variables[column], slope

    def coupling(self, slopes: list[Tensor]) -> Tensor:
        """(blocks, residuals, fields): the mean square of the slopes in a field, in the cell's units."""
        squares = self.blocks.like.new_zeros(len(self.residuals), len(self.residuals.fields), self.shape[0])
        for row, j, field, slope in self._in_fields(slopes):
            unit = self.blocks.scales[j] / (self.window.length / 2) ** self._in_time[j]
            squares[row, field].addcmul_(slope.square().mean((1, 2)), unit.square())
        return squares.nan_to_num(0, 0).permute(2, 0, 1)

    def sizes(self, coupling: Tensor, amplitudes: Tensor, otherwise: Tensor | float = 1) -> Tensor:
        """(blocks, residuals): divided by this, a residual is about the relative error that it causes.

        `amplitudes` is (cells, fields). A residual that depends on no field gets the size `otherwise`.
        """
        # A condition at one point fixes the level of the whole field, however small its own cell is.
        is_point = self.blocks.kind == "condition" and self.shape[2] == 1
        own = amplitudes.amin(0) if is_point else amplitudes[self.blocks.cells, None]
        squares = (coupling * own.square()).sum(2)
        if self.blocks.kind == "face":
            squares = torch.maximum(squares, squares.roll(self.shape[0] // 2, 0))
        return torch.where(squares > 0, squares.sqrt(), otherwise) / self.blocks.emphasis

    def factors(self, slopes: list[Tensor], sizes: Tensor, is_frozen: bool) -> Factors:
        """The chain rule from the residuals down to the polynomials. If frozen, the mean over the stages."""
        found: Factors = {}
        for row, j, field, slope in self._in_fields(slopes):
            found.setdefault((row, field), {})[j] = slope / sizes[:, row, None, None]
        for (row, field), own in found.items():
            found[row, field] = {
                j: (each.mean(1, keepdim=True) if is_frozen else each) * self._scales[j, :, 0]
                for j, each in self._through_masks(own, field).items()
            }
        return found

    def _through_masks(self, slopes: dict[int, Tensor], field: int) -> dict[int, Tensor]:
        """From slopes in the derivatives of u to slopes in those of the polynomial, by Leibniz's rule."""
        if not len(self._edge):
            return slopes
        through = {}
        for b in range(len(self.indices)):
            if above := [a for a in slopes if self._liftings.binomials[a, b]]:
                through[b] = slopes[b].clone() if b in slopes else torch.zeros_like(slopes[above[0]])
                through[b][self._edge] = sum(
                    slopes[a][self._edge] * self._leibniz[a, b, :, field] for a in above
                )
        return through

    def jacobians(
        self,
        factors: Factors,
        tests: Tensor,
        eigenvalues: Tensor | None = None,
        chosen: np.ndarray | None = None,
    ) -> Iterator[tuple[int, int, Tensor]]:
        """A residual, a field, and (blocks, stages, rows, stages, basis functions): the slopes of the rows.

        With the `eigenvalues` of a diagonalised window, the first axis of stages has one entry and the second
        runs over those. `chosen` selects some of the blocks.
        """
        basis, some = self.blocks.basis, slice(None) if chosen is None else chosen
        basis, tests = basis[some] if basis.ndim == 4 else basis, tests[some] if tests.ndim == 3 else tests
        for (row, field), own in factors.items():
            by_rate: dict[int, Tensor] = {}
            for j, factor in own.items():
                factor, values = factor[some][..., None], basis[..., None, :, self._in_space[j], :]
                rate = self._in_time[j]
                by_rate[rate] = by_rate[rate].addcmul_(factor, values) if rate in by_rate else factor * values
            parts = [(tests.unsqueeze(-3) @ each)[..., None, :] for each in by_rate.values()]
            if self.window.times is None:
                yield row, field, parts[0]
                continue
            rates = self._rates[:, :, None, self.window.known :, None]
            in_time = [rates[n] if eigenvalues is None else eigenvalues[:, None] ** n for n in by_rate]
            jacobian = parts[0] * in_time[0]
            for part, factor in zip(parts[1:], in_time[1:], strict=True):
                jacobian.addcmul_(part, factor)
            yield row, field, jacobian

    def by_unknowns(self, slopes: list[Tensor], offsets: Tensor, names: Sequence[str]) -> Tensor:
        """(names, blocks, residuals, stages, points): the slopes in the constants and the integrals."""
        found = offsets.new_zeros(len(names), self.shape[0], len(self.residuals), *self.shape[1:])
        for (row, column), slope in zip(self.residuals.pattern, slopes, strict=True):
            if column >= len(self._variables):
                found[names.index(self.residuals.unknowns[column - len(self._variables)]), :, row] += slope
        for unknown, jets in self._lifting_slopes(offsets).items():
            for row, j, field, slope in self._in_fields(slopes):
                found[unknown, self._edge, row] += slope[self._edge] * jets[j, :, field]
        return found
