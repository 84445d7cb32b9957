"""The residuals of one batch of blocks at a window's moments, and their Jacobian."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import Partial
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.patches.blocks import Blocks
from hspinn_lightning.patches.moments import Moments


class Guess(NamedTuple):
    """What the steps change."""

    weights: Tensor  # (cells, fields, values in time, units)
    offsets: Tensor  # of the unknown constants


class Homotopy(NamedTuple):
    """R(ū) + (R(ū + λ(u - ū)) - R(ū))/λ in place of R(u): linear as λ → 0, and for a flow λ times its Re."""

    strength: float  # λ
    rest: Tensor  # ū, a constant for each field


class Rows:
    """Jets are (derivatives, blocks, fields, moments, points); residuals (blocks, rows, moments, points).

    `background` is the global network's solution, if the patches add to that.
    """

    def __init__(
        self, blocks: Blocks, moments: Moments, background: Approximation | None, indices: list | None = None
    ) -> None:
        self.blocks, self.moments, self.residuals = blocks, moments, blocks.residuals
        self.ansatz, like = blocks.tiling.blueprint.formulation.ansatz, blocks.like
        self.indices = indices or blocks.indices
        self.shape = (len(blocks.cells), moments.rates.shape[1], blocks.chosen.shape[1])
        self.columns = {x: column[:, None].expand(self.shape) for x, column in blocks.columns.items()}
        if moments.times is not None:
            self.columns["t"] = like.new_tensor(moments.times)[:, None].expand(self.shape)
        self._in_time = [0 if moments.times is None else index.count("t") for index in self.indices]
        self._rates = like.new_tensor(moments.rates[: max(self._in_time) + 1])
        distinct = sorted(set(blocks.orders))
        self._in_space = (
            [distinct.index(each) for each in blocks.orders] if not indices else [0] * len(indices)
        )
        self._scales = (blocks.scales[:1] if indices else blocks.scales)[:, :, None, None, None]
        self._some, masked = blocks.masked
        self.integrals: dict[str, Tensor] = {}  # their values at the moments, which the owner keeps current
        self._h: Tensor | None = None
        self._background = self._of_network(background) if background else None
        if len(self._some):
            self._liftings = blocks.tiling.blueprint.liftings(self.indices)
            self._masked = masked[..., None, None]
            self._edge = {x: column[self._some].flatten() for x, column in self.columns.items()}
            self._lifting = self._liftings.liftings.prepare(self._edge)
            guesses = self._unknowns(like.new_zeros(len(self.ansatz.guesses)), self._edge)
            masks = self._as_jets(self._liftings.masks(self._edge | guesses))
            masks[0] += ~self._masked
            binomials = like.new_tensor(self._liftings.binomials)[..., None, None, None, None]
            self._leibniz = binomials * masks[torch.from_numpy(self._liftings.differences).to(like.device)]
            if background and self._background is not None:
                self._background[:, self._some] -= self._lifted(background.x[background.network.size :])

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
        jets = torch.stack(values).view(len(self.indices), -1, len(self._some), *self.shape[1:])
        return torch.where(self._masked, jets.transpose(1, 2), 0)

    def _lifted(self, offsets: Tensor) -> Tensor:
        if self._h is None or self._liftings.by_unknown:
            unknowns = self._unknowns(offsets, self._edge)
            self._h = self._as_jets(self._liftings.liftings.finish(self._lifting, unknowns))
        return self._h

    @property
    def masks(self) -> Tensor:
        """(blocks, fields, moments, points): what multiplies the patches."""
        masks = self.blocks.like.new_ones(self.shape[0], len(self.ansatz.mask), *self.shape[1:])
        if len(self._some):
            masks[self._some] = self._leibniz[0, 0]
        return masks

    def change(self, weights: Tensor) -> Tensor:
        """(blocks, fields, moments, points): what these values at the moments add to the fields."""
        values = weights[self.blocks.cells].flatten(1, 2) @ self.blocks.units[..., 0, :].mT
        values = values.unflatten(1, weights.shape[1:3])
        if len(self._some):
            values[self._some] *= self._leibniz[0, 0]
        return values

    def jets(self, guess: Guess) -> Tensor:
        weights, units = guess.weights[self.blocks.cells], self.blocks.units
        if self.moments.times is not None:
            weights = self._rates.flatten(0, 1) @ weights
        every = weights.flatten(1, 2) @ units.flatten(-3, -2).mT
        every = every.view(*weights.shape[:2], len(self._rates), *self.shape[1:], -1)
        jets = torch.stack(
            [every[:, :, t, ..., x] for t, x in zip(self._in_time, self._in_space, strict=True)]
        )
        jets *= self._scales
        if len(self._some):
            jets[:, self._some] = (self._leibniz * jets[:, self._some]).sum(1) + self._lifted(guess.offsets)
        return jets if self._background is None else jets + self._background

    @cached_property
    def _variables(self) -> list[tuple[int, int]]:
        """For each partial of the residuals, its derivative and its field among the jets."""
        return [
            (self.indices.index(p.by), self.residuals.fields.index(p.field)) for p in self.residuals.partials
        ]

    def _inputs(self, jets: Tensor, offsets: Tensor) -> dict[str, Tensor]:
        pairs = zip(self.residuals.partials, self._variables, strict=True)
        values = {partial.symbol.name: jets[j, :, f].flatten() for partial, (j, f) in pairs}
        used = self.integrals.keys() & self.residuals.unknowns
        values |= {name: self.integrals[name][:, None].expand(self.shape).flatten() for name in used}
        return values | self._unknowns(offsets, self._flat)

    @cached_property
    def _prepared(self) -> list:
        return self.residuals.values.prepare(self._flat)

    def _run(self, jets: Tensor, offsets: Tensor) -> Tensor:
        values = self.residuals.values.finish(self._prepared, self._inputs(jets, offsets))
        return torch.stack([each.view(self.shape) for each in values], dim=1)

    def _weakened(self, jets: Tensor, homotopy: Homotopy, strength: float) -> Tensor:
        weakened = strength * jets
        weakened[0] += (1 - strength) * homotopy.rest[:, None, None]
        return weakened

    def at_points(self, guess: Guess, homotopy: Homotopy | None) -> Tensor:
        """The residuals. On each side of a joint, that is half the jump."""
        jets = self.jets(guess)
        if homotopy:
            resting, moved = (
                self._run(self._weakened(jets, homotopy, each), guess.offsets)
                for each in (0, homotopy.strength)
            )
            values = resting + (moved - resting) / homotopy.strength
        else:
            values = self._run(jets, guess.offsets)
        return (values - values.roll(len(values) // 2, 0)) / 2 if self.blocks.kind == "joint" else values

    def tested(self, values: Tensor, sizes: Tensor) -> Tensor:
        """(blocks, residuals, moments, rows), from values at the points."""
        return (values / sizes[..., None, None]).flatten(1, 2) @ self.blocks.tests.mT

    def slopes(self, guess: Guess, homotopy: Homotopy | None) -> list[Tensor]:
        """(blocks, moments, points) for each entry of the residuals' pattern."""
        jets = self.jets(guess)
        state = self._weakened(jets, homotopy, homotopy.strength) if homotopy else jets
        return [
            each.view(self.shape)
            for each in self.residuals.slopes(self._flat | self._inputs(state, guess.offsets))
        ]

    def coefficients(self, slopes: list[Tensor]) -> Tensor:
        """(blocks, residuals, fields): the squared size of a field's coefficients, in the cell's units."""
        squares = self.blocks.like.new_zeros(len(self.residuals), len(self.residuals.fields), self.shape[0])
        for (row, column), slope in zip(self.residuals.pattern, slopes, strict=True):
            if column < len(self._variables):
                j, field = self._variables[column]
                unit = self.blocks.scales[j] / self.moments.half ** self._in_time[j]
                squares[row, field].addcmul_(slope.square().mean((1, 2)), unit.square())
        return squares.nan_to_num(0, 0).permute(2, 0, 1)

    def sizes(self, coefficients: Tensor, amplitudes: Tensor, otherwise: Tensor | float = 1) -> Tensor:
        """(blocks, residuals): divided by this, a residual is about the relative error that it causes."""
        # A condition at one point fixes the level of the whole field, however small its own cell is.
        is_point = self.blocks.kind == "condition" and self.shape[2] == 1
        own = amplitudes.amin(0) if is_point else amplitudes[self.blocks.cells, None]
        squares = (coefficients * own.square()).sum(2)
        if self.blocks.kind == "joint":
            squares = torch.maximum(squares, squares.roll(self.shape[0] // 2, 0))
        return torch.where(squares > 0, squares.sqrt(), otherwise) / self.blocks.emphasis

    def by_weights(
        self, slopes: list[Tensor], sizes: Tensor, modes: Tensor | None
    ) -> Iterator[tuple[int, int, Tensor]]:
        """A residual, a field, and the Jacobian (blocks, moments, rows, unknown values in time, units).

        With `modes` there is one moment, their mean, and the modes stand in for the values in time.
        """
        units, tests, known = self.blocks.units, self.blocks.tests.unsqueeze(-3), self.moments.known
        pairs: dict[tuple[int, int], dict[int, Tensor]] = {}
        for (row, column), slope in zip(self.residuals.pattern, slopes, strict=True):
            if column < len(self._variables):
                j, field = self._variables[column]
                pairs.setdefault((row, field), {})[j] = slope / sizes[:, row, None, None]
        for (row, field), own in pairs.items():
            by_rate: dict[int, Tensor] = {}
            for j, factor in self._through_masks(own, field).items():
                factor = factor if modes is None else factor.mean(1, keepdim=True)
                factor = (factor * self._scales[j, :, 0])[..., None]
                layer, rate = units[..., None, :, self._in_space[j], :], self._in_time[j]
                by_rate[rate] = by_rate[rate].addcmul_(factor, layer) if rate in by_rate else factor * layer
            parts = [(tests @ each)[..., None, :] for each in by_rate.values()]
            if self.moments.times is None:
                yield row, field, parts[0]
                continue
            in_time = [
                self._rates[n, :, None, known:, None] if modes is None else modes[:, None] ** n
                for n in by_rate
            ]
            jacobian = parts[0] * in_time[0]
            for part, factor in zip(parts[1:], in_time[1:], strict=True):
                jacobian.addcmul_(part, factor)
            yield row, field, jacobian

    def _through_masks(self, slopes: dict[int, Tensor], field: int) -> dict[int, Tensor]:
        """From slopes in the derivatives of u to slopes in those of the patch."""
        if not len(self._some):
            return slopes
        through = {}
        for b in range(len(self.indices)):
            if above := [a for a in slopes if self._liftings.binomials[a, b]]:
                through[b] = slopes[b].clone() if b in slopes else torch.zeros_like(slopes[above[0]])
                through[b][self._some] = sum(
                    slopes[a][self._some] * self._leibniz[a, b, :, field] for a in above
                )
        return through

    def _lifting_slopes(self, offsets: Tensor) -> dict[int, Tensor]:
        """For each constant in the Dirichlet data, the jets of the lifting's derivative by it."""
        return {
            unknown: self._as_jets(program(self._edge | self._unknowns(offsets, self._edge)))
            for unknown, program in (self._liftings.by_unknown.items() if len(self._some) else ())
        }

    def change_with(self, weights: Tensor, offsets: Tensor, constants: Tensor) -> Tensor:
        """`change`, together with what a small change of the constants does to the liftings."""
        values = self.change(weights)
        for unknown, jets in self._lifting_slopes(offsets).items():
            values[self._some] += constants[unknown] * jets[0]
        return values

    def by_unknowns(self, slopes: list[Tensor], offsets: Tensor, names: Sequence[str]) -> Tensor:
        """(unknowns, blocks, residuals, moments, points): the slopes in constants and integrals."""
        found = offsets.new_zeros(len(names), self.shape[0], len(self.residuals), *self.shape[1:])
        lifted = self._lifting_slopes(offsets)
        for (row, column), slope in zip(self.residuals.pattern, slopes, strict=True):
            if column >= len(self._variables):
                found[names.index(self.residuals.unknowns[column - len(self._variables)]), :, row] += slope
                continue
            j, field = self._variables[column]
            for unknown, jets in lifted.items():
                found[unknown, self._some, row] += slope[self._some] * jets[j, :, field]
        return found
