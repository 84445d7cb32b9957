"""The equations of one window on one tree, and the correction that a factor of their Jacobian gives."""

from functools import cached_property

import torch
from torch import Tensor

from hspinn_lightning.ansatz.evaluator import Ansatz
from hspinn_lightning.patches.border import Border
from hspinn_lightning.patches.elimination import TreeFactor
from hspinn_lightning.patches.moments import Moments
from hspinn_lightning.patches.rows import Guess, Homotopy, Rows
from hspinn_lightning.patches.space import PatchSpace
from hspinn_lightning.patches.timeline import Timeline


class PatchEquations:
    def __init__(self, space: PatchSpace, window: tuple[float, ...] = ()) -> None:
        self.space, self.window, self.team = space, window, space.team
        self.moments = Moments.steady()
        if window:
            self.moments = Moments.of_window(window, space.moments, max(space.blueprint.time_orders))
        self.batches = [
            (space.rows(blocks, self.moments), where) for blocks, where in space.dissection.blocks
        ]
        self.interior = [rows for rows, _ in self.batches if rows.blocks.kind == "equations"]
        is_timed = space.blueprint.integrals and "t" in space.blueprint.box
        self._timeline = Timeline(space) if is_timed else None
        self.times = self._timeline.times.size if self._timeline else space.moments  # of an integral's values
        self._interpolations: dict[Rows, Tensor] = {}
        self.integrands = {
            name: [space.rows(blocks, self.moments) for blocks in each]
            for name, each in (self._timeline or space).integrands.items()
        }
        self.unknowns = [*space.blueprint.problem.unknowns, *self.integrands]
        # Of a fit: what some residuals are to equal in place of zero, and the sizes of the readings.
        self.targets: dict[Rows, Tensor] = {}
        self.sizes: dict[Rows, Tensor] = {}

    def integrate(self, guess: Guess) -> None:
        """Give every batch the integrals of this guess."""
        values: dict[str, Tensor] = {}
        for name, parts in self.integrands.items():
            total = self.space.like.new_zeros(self.times)
            for rows in parts:
                self._tell(rows, values)
                total += (rows.at_points(guess, None)[:, 0] @ rows.blocks.tests.mT).sum(0).flatten()
            values[name] = self.team.sum(total)
        for rows, _ in self.batches:
            self._tell(rows, values)

    def _tell(self, rows: Rows, integrals: dict[str, Tensor]) -> None:
        used = integrals.keys() & rows.residuals.unknowns
        rows.integrals = {name: self.interpolated(rows, integrals[name]) for name in used}

    def interpolated(self, rows: Rows, values: Tensor) -> Tensor:
        """An integral's values at a batch's moments, or at its (blocks, points) if time is an axis."""
        if self._timeline and rows not in self._interpolations:
            self._interpolations[rows] = self._timeline.interpolation(rows.blocks)
        return self._interpolations[rows] @ values if self._timeline else values

    def at_points(self, guess: Guess, homotopy: Homotopy | None) -> list[Tensor]:
        self.integrate(guess)
        return [self._missed(rows, guess, homotopy) for rows, _ in self.batches]

    def _missed(self, rows: Rows, guess: Guess, homotopy: Homotopy | None) -> Tensor:
        values = rows.at_points(guess, homotopy)
        return values - self.targets[rows] if rows in self.targets else values

    def gathered(self, values: list[Tensor], sizes: list[Tensor]) -> Tensor:
        """This rank's rows, from each batch's residuals at its points. By modes, a column for each moment."""
        columns = self.space.moments // self.space.coupled
        table = self.space.like.new_zeros(self.space.dissection.rows + 1, columns)
        for (rows, where), each, size in zip(self.batches, values, sizes, strict=True):
            tested = rows.tested(each, size).unflatten(1, (-1, columns))
            table.index_copy_(0, where.flatten(), tested.mT.reshape(-1, columns))
        table[-1] = 0
        return table

    @cached_property
    def _roots(self) -> list[Tensor]:
        """(blocks, 1, 1, points): their squares sum to one over the region and the moments."""
        tiling = self.space.tiling
        widths = self.space.like.new_tensor((tiling.high - tiling.low).prod(axis=1))
        shares = (widths / (tiling.volumes.sum() * self.space.moments)).sqrt()
        return [
            (rows.blocks.roots * shares[rows.blocks.cells, None])[:, None, None] for rows in self.interior
        ]

    def _by_field(self, values: list[Tensor]) -> Tensor:
        parts = (
            (each * root).transpose(0, 1).flatten(1) for each, root in zip(values, self._roots, strict=True)
        )
        return torch.cat([self.space.like.new_zeros(len(self.space.blueprint.fields), 0), *parts], dim=1)

    def effect(self, weights: Tensor) -> Tensor:
        """(fields, this rank's points): the squares sum to the mean square of what the weights add."""
        return self._by_field([rows.change(weights) for rows in self.interior])

    def effect_with(self, weights: Tensor, offsets: Tensor, constants: Tensor) -> Tensor:
        """The same where the constants, now at `offsets`, change too."""
        return self._by_field([rows.change_with(weights, offsets, constants) for rows in self.interior])

    def linearised(
        self, guess: Guess, homotopy: Homotopy | None, amplitudes: Tensor
    ) -> tuple[list[list[Tensor]], list[Tensor]]:
        """Each batch's slopes, and the sizes of its residuals.

        In each cell a field counts as at least so large that it matters in one equation. The pressure of a
        viscous flow would otherwise drop out of small cells.
        """
        self.integrate(guess)
        slopes = [rows.slopes(guess, homotopy) for rows, _ in self.batches]
        coefficients = [rows.coefficients(own) for (rows, _), own in zip(self.batches, slopes, strict=True)]
        local = amplitudes.new_zeros(len(self.space.tiling), len(amplitudes))
        for rows, squares in zip(self.interior, coefficients, strict=False):
            parts = squares * amplitudes.square()
            shares = (parts / parts.amax(2, keepdim=True)).nan_to_num(0).amax(1)
            local[rows.blocks.cells] = amplitudes * torch.where(shares > 1e-16, shares, 1).rsqrt()
        self.team.sum(local)
        sizes = amplitudes.new_zeros(len(self.unknowns))  # of the integrals, for conditions on them alone
        for name, batches in self.integrands.items():
            for rows in batches:
                own = rows.sizes(rows.coefficients(rows.slopes(guess, None)), local, 0)[:, 0]
                sizes[self.unknowns.index(name)] += own @ rows.blocks.tests.sum(2).mean(1)

        def otherwise(rows: Rows, own: list[Tensor]) -> Tensor | float:
            if not self.integrands:
                return 1
            by_integrals = rows.by_unknowns(own, guess.offsets, self.unknowns).abs().mean((3, 4))
            return torch.where((found := torch.tensordot(sizes, by_integrals, 1)) > 0, found, 1)

        self.team.sum(sizes)
        triples = zip(self.batches, slopes, coefficients, strict=True)
        return slopes, [
            self.sizes[rows] if rows in self.sizes else rows.sizes(squares, local, otherwise(rows, own))
            for (rows, _), own, squares in triples
        ]

    def roughness(self, guess: Guess, homotopy: Homotopy | None, amplitudes: Tensor) -> Tensor:
        """(2, cells): the norm of the rough part of a cell's residuals and jumps, and that of its jumps."""
        squares = self.space.like.new_zeros(2, len(self.space.tiling))
        for (rows, _), sizes in zip(
            self.batches, self.linearised(guess, homotopy, amplitudes)[1], strict=True
        ):
            if (blocks := rows.blocks).kind == "readings":
                continue
            relative = self._missed(rows, guess, homotopy) / sizes[..., None, None]
            counted = relative[:, : len(rows.residuals) - rows.residuals.moments_only].flatten(1, 2)
            squares[0].index_add_(0, blocks.cells, blocks.roughness(counted))
            if blocks.kind == "joint":
                squares[1].index_add_(0, blocks.cells, (counted * blocks.roots[:, None]).square().sum((1, 2)))
        is_mine = torch.from_numpy(self.space.tiling.is_mine).to(squares)
        return (self.team.sum(squares * is_mine) / self.space.moments).sqrt()

    def spread(self, guess: Guess) -> tuple[Tensor, Tensor]:
        """Each field's mean, and its standard deviation."""
        values = [rows.jets(guess)[0] for rows in self.interior]
        weighted, roots = self._by_field(values), self._by_field([torch.ones_like(each) for each in values])
        mean = self.team.sum((weighted * roots).sum(1))
        return mean, self.team.sum((weighted - mean[:, None] * roots).square().sum(1)).sqrt()


class Linearisation:
    """The Jacobian at one guess. It serves other guesses too, and later windows of the same length."""

    def __init__(
        self, equations: PatchEquations, guess: Guess, homotopy: Homotopy | None, amplitudes: Tensor
    ) -> None:
        space, self.team = equations.space, equations.team
        self._shape = (len(space.blueprint.fields), space.coupled, space.units)
        self._modes, modes = None, None
        if space.by_modes:
            modes, *self._modes = (
                torch.from_numpy(each).to(space.like.device) for each in equations.moments.modes()
            )
        matrices = (space.like if modes is None else modes).new_zeros(
            1 if modes is None else len(modes), space.dissection.rows + 1, *self._shape
        )
        every, self.sizes = equations.linearised(guess, homotopy, amplitudes)
        by_unknowns = []
        for (rows, where), slopes, sizes in zip(equations.batches, every, self.sizes, strict=True):
            for row, field, jacobian in rows.by_weights(slopes, sizes, modes):
                for matrix, part in zip(
                    matrices, jacobian.flatten(0, 2).split(space.coupled, 1), strict=True
                ):
                    matrix[:, field].index_copy_(0, where[:, row].flatten(), part)
            by_unknowns.append(rows.by_unknowns(slopes, guess.offsets, equations.unknowns))
        self.factors = [TreeFactor(space.dissection, each.flatten(1), space.is_delicate) for each in matrices]
        self.factor = self.factors[0]
        self.border, self.by_constants = None, space.like.new_zeros(space.dissection.rows + 1, 0)
        if equations.unknowns:  # continuation holds the constants fast, and a fit moves them itself
            is_held = bool(homotopy or space.blueprint.problem.observations)
            self.border = self._border(equations, guess, by_unknowns, is_held)

    def _border(
        self, equations: PatchEquations, guess: Guess, by_unknowns: list[Tensor], is_held: bool
    ) -> Border | None:
        """A column for each constant, and one for each value of each integral."""
        space, count, times = equations.space, len(guess.offsets), equations.times

        def column(unknown: int, pick: Tensor | None = None) -> Tensor:
            values = [each[unknown] for each in by_unknowns]
            for k, (rows, _) in enumerate(equations.batches):
                if pick is not None and equations.unknowns[unknown] in rows.residuals.unknowns:
                    values[k] = values[k] * equations.interpolated(rows, pick)[:, None].unsqueeze(-3)
            return equations.gathered(values, self.sizes)

        picks, integrals = torch.diag(space.like.new_ones(times)), range(count, len(equations.unknowns))
        columns = torch.cat(
            [*map(column, range(count)), *(column(k, p) for k in integrals for p in picks)], 1
        )
        slopes = columns.new_zeros(len(integrals), times, len(space.tiling), *self._shape)
        sums = columns.new_zeros(len(integrals), times, len(equations.unknowns))
        for by_weights, by_others, parts in zip(slopes, sums, equations.integrands.values(), strict=True):
            for rows in parts:
                own, tests = rows.slopes(guess, None), rows.blocks.tests
                for _, field, jacobian in rows.by_weights(own, torch.ones_like(tests[:, :1, 0]), None):
                    by_weights[:, :, field].index_add_(
                        1, rows.blocks.cells, jacobian.flatten(1, 2).transpose(0, 1)
                    )
                by_each = rows.by_unknowns(own, guess.offsets, equations.unknowns)[:, :, 0] @ tests.mT
                by_others += by_each.sum(1).flatten(1).T
        self.team.sum(sums)  # an integral under another moves that at the same time only
        direct = torch.cat(
            [sums[..., :count], (sums[..., count:, None] * picks[:, None]).flatten(2)], 2
        ).flatten(0, 1)
        if is_held:
            self.by_constants, self._direct = columns[:, :count], direct[:, :count]
            columns, direct = columns[:, count:], direct[:, count:]
            if not len(direct):
                return None
        elif count:
            chain = _chain(space.blueprint.formulation.ansatz, guess.offsets)
            columns[:, :count], direct[:, :count] = columns[:, :count] @ chain, direct[:, :count] @ chain
        return Border(
            self.factor, columns, self.team.sum(slopes).flatten(3).flatten(0, 1).permute(1, 2, 0), direct
        )

    def correction(self, equations: PatchEquations, guess: Guess, homotopy: Homotopy | None) -> Guess:
        """The change of the unknown weights and of the constants."""
        residuals = equations.gathered(equations.at_points(guess, homotopy), self.sizes)
        if self._modes:
            into, back = self._modes
            columns = (residuals.to(into) @ into.T).split(1, dim=1)
            changes = torch.cat([f.solve(each)[0] for f, each in zip(self.factors, columns, strict=True)], 2)
            return Guess((changes @ back.T).real.unflatten(1, self._shape[::2]).mT, guess.offsets)
        change, rest = self.factor.solve(residuals, rest=self.border is not None)
        change, offsets = self.border.corrected(change, rest) if self.border else (change, guess.offsets[:0])
        return Guess(change.reshape(-1, *self._shape), offsets if len(offsets) else 0 * guess.offsets)

    def response(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The weights' best answer to each column, and what it leaves. `by_constants` must come first."""
        first, rest = self.factor.solve(columns, rest=True)
        second, rest = self.factor.solve(rest, rest=True)
        return (
            self.border.closed(first + second, rest, self._direct) if self.border else (first + second, rest)
        )


def _chain(ansatz: Ansatz, offsets: Tensor) -> Tensor:
    """The derivatives of the constants with respect to their offsets."""
    return torch.func.jacrev(lambda each: torch.stack(list(ansatz.unknowns(each).values())))(offsets)
