"""The fields on one batch of blocks, at the stages of a window.

A jet holds the fields with their derivatives, as (derivatives, blocks, fields, stages, points).
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import Index, Partial
from hspinn_lightning.elements.blocks import Blocks
from hspinn_lightning.elements.radau import Window
from hspinn_lightning.loss.approximation import Approximation


class Iterate(NamedTuple):
    """What a solver changes."""

    coefficients: Tensor  # (cells, fields, values in time, basis functions)
    offsets: Tensor  # of the unknown constants


class BlockFields:
    """The fields u = h + m·p on masked blocks and u = p on the others, where p is the polynomial.

    `background` is the global network's solution, if the polynomials add to that. `indices` names the
    derivatives to compute, if those are not the residuals' own but only derivatives in time.
    """

    def __init__(
        self,
        blocks: Blocks,
        window: Window,
        background: Approximation | None,
        indices: list[Index] | None = None,
    ) -> None:
        self.blocks, self.window, like = blocks, window, blocks.like
        self.ansatz, self.indices = blocks.mesh.form.formulation.ansatz, indices or blocks.indices
        self.shape = (len(blocks.cells), window.stages, blocks.chosen.shape[1])
        self.columns = {x: column[:, None].expand(self.shape) for x, column in blocks.columns.items()}
        if window.times is not None:
            self.columns["t"] = like.new_tensor(window.times)[:, None].expand(self.shape)
        # Each derivative is one of the window's rates, of one of the basis functions' derivatives.
        self._in_time = [0 if window.times is None else index.count("t") for index in self.indices]
        self._rates = like.new_tensor(window.rates[: max(self._in_time) + 1])
        distinct = sorted(set(blocks.orders))
        self._in_space = [0] * len(indices) if indices else [distinct.index(each) for each in blocks.orders]
        self._scales = (blocks.scales[[0] * len(indices)] if indices else blocks.scales)[
            ..., None, None, None
        ]
        self._background = self._of_network(background) if background else None
        self._edge, masked = blocks.masked  # the blocks with a mask
        if len(self._edge):
            self._liftings = blocks.mesh.form.liftings(self.indices)
            self._is_masked = masked[..., None, None]
            self._edge_columns = {x: column[self._edge].flatten() for x, column in self.columns.items()}
            self._lifting_data = self._liftings.liftings.prepare(self._edge_columns)
            self._lifting: Tensor | None = None
            guesses = self._unknowns(like.new_zeros(len(self.ansatz.guesses)), self._edge_columns)
            masks = self._as_jets(self._liftings.masks(self._edge_columns | guesses))
            masks[0] += ~self._is_masked
            binomials = like.new_tensor(self._liftings.binomials)[..., None, None, None, None]
            self._leibniz = binomials * masks[torch.from_numpy(self._liftings.differences).to(like.device)]
            if background and self._background is not None:
                self._background[:, self._edge] -= self._lifted(background.x[background.network.size :])

    def _of_network(self, background: Approximation) -> Tensor:
        wanted = [Partial(field, index).symbol for index in self.indices for field in self.ansatz.lifting]
        with torch.no_grad():
            jets = background.tensors(wanted, self._flat)
        return torch.stack(jets).view(len(self.indices), -1, *self.shape).transpose(1, 2)

    @cached_property
    def _flat(self) -> dict[str, Tensor]:
        return {x: column.flatten() for x, column in self.columns.items()}

    def _unknowns(self, offsets: Tensor, columns: dict[str, Tensor]) -> dict[str, Tensor]:
        count = len(next(iter(columns.values())))
        return self.ansatz.unknowns(offsets.expand(count, -1)) if len(offsets) else {}

    def _as_jets(self, values: list[Tensor]) -> Tensor:
        """The outputs of a program of `Liftings` as a jet on the masked blocks, zero for unmasked fields."""
        jets = torch.stack(values).view(len(self.indices), -1, len(self._edge), *self.shape[1:])
        return torch.where(self._is_masked, jets.transpose(1, 2), 0)

    def _lifted(self, offsets: Tensor) -> Tensor:
        if self._lifting is None or self._liftings.by_unknown:
            unknowns = self._unknowns(offsets, self._edge_columns)
            self._lifting = self._as_jets(self._liftings.liftings.finish(self._lifting_data, unknowns))
        return self._lifting

    def _lifting_slopes(self, offsets: Tensor) -> dict[int, Tensor]:
        """For each constant in the Dirichlet data, the jet of the lifting's derivative by it."""
        return {
            unknown: self._as_jets(program(self._edge_columns | self._unknowns(offsets, self._edge_columns)))
            for unknown, program in (self._liftings.by_unknown.items() if len(self._edge) else ())
        }

    @property
    def masks(self) -> Tensor:
        """(blocks, fields, stages, points): what multiplies the polynomials."""
        masks = self.blocks.like.new_ones(self.shape[0], len(self.ansatz.mask), *self.shape[1:])
        if len(self._edge):
            masks[self._edge] = self._leibniz[0, 0]
        return masks

    def _own(self, coefficients: Tensor) -> Tensor:
        return coefficients[self.blocks.cells, :, :, : self.blocks.size]

    def jets(self, iterate: Iterate) -> Tensor:
        own, basis = self._own(iterate.coefficients), self.blocks.basis
        by_rate = [own] if self.window.times is None else [rate @ own for rate in self._rates]
        jets = own.new_empty(len(self.indices), len(own), own.shape[1], *self.shape[1:])
        for jet, scale, t, x in zip(jets, self._scales, self._in_time, self._in_space, strict=True):
            torch.matmul((scale * by_rate[t]).flatten(1, 2), basis[..., x, :].mT, out=jet.flatten(1, 2))
        if len(self._edge):
            jets[:, self._edge] = (self._leibniz * jets[:, self._edge]).sum(1) + self._lifted(iterate.offsets)
        return jets if self._background is None else jets + self._background

    def change(self, coefficients: Tensor) -> Tensor:
        """(blocks, fields, stages, points): what a change of the values at the stages adds to the fields."""
        values = self._own(coefficients).flatten(1, 2) @ self.blocks.basis[..., 0, :].mT
        values = values.unflatten(1, coefficients.shape[1:3])
        if len(self._edge):
            values[self._edge] *= self._leibniz[0, 0]
        return values

    def change_with(self, coefficients: Tensor, offsets: Tensor, constants: Tensor) -> Tensor:
        """`change`, together with what a small change of the constants does to the liftings."""
        values = self.change(coefficients)
        for unknown, jets in self._lifting_slopes(offsets).items():
            values[self._edge] += constants[unknown] * jets[0]
        return values
