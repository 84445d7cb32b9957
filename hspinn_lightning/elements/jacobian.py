"""The derivative of an operator at one iterate, factorised, and the Gauss–Newton correction that it gives."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.block_residual import BlockResidual, Factors
from hspinn_lightning.elements.blocks import equal_rows
from hspinn_lightning.elements.cost import Cost
from hspinn_lightning.elements.operator import Operator
from hspinn_lightning.linalg.border import Border, solve_twice
from hspinn_lightning.linalg.condensation import CellMatrices
from hspinn_lightning.linalg.factor import Factor
from hspinn_lightning.linalg.pattern import Numbers

DAMPING, CUT_DAMPING = 1e-15, 1e-11
"""The Tikhonov term of a whole cell, and of a cut one, where the basis is nearly dependent."""
FORCING, LOOSEST = 1e-2, 0.15
"""The range of the relative accuracy to which a correction is iterated. The next one removes what is left."""


class Jacobian:
    """It serves other iterates too, and later windows of the same length.

    With `holds_constants` the unknown constants stay as they are, and `by_constants` has their columns.
    `by_qr` is for a problem that is known to be very ill-conditioned.
    """

    def __init__(
        self,
        operator: Operator,
        iterate: Iterate,
        amplitudes: Tensor,
        cost: Cost,
        holds_constants: bool = False,
        by_qr: bool = False,
    ) -> None:
        self.space = space = operator.space
        self._cost, self._transforms, eigenvalues = cost, None, None
        if space.is_diagonalised:
            arrays = (
                operator.window.with_one_shift() if space.has_one_shift else operator.window.diagonalised()
            )
            eigenvalues, *self._transforms = (torch.from_numpy(each).to(space.like.device) for each in arrays)
        slopes, self.sizes = operator.linearised(iterate, amplitudes)
        matrices = _assemble(operator, slopes, self.sizes, amplitudes, eigenvalues)
        damping = np.where(space.mesh.is_cut, CUT_DAMPING, DAMPING)
        self.factors = [
            Factor(matrices.pop(0), damping, cost.elimination, cost.entries, by_qr) for _ in list(matrices)
        ]
        self.border: Border | None = None
        self.by_constants = space.like.new_zeros(space.pattern.rows + 1, 0)
        has_constants = operator.unknowns and not space.form.evolution  # a march holds them
        if operator.integrands or has_constants:
            self._add_border(operator, iterate, slopes, holds_constants)

    @property
    def work(self) -> float:
        """All that it has spent so far, on its factors and on solves with them."""
        return self._cost.assembly + self._cost.of_factors * float(
            np.mean([each.work for each in self.factors])
        )

    def unpacked(self, change: Tensor) -> Tensor:
        """From the factor's (cells, width, k) to (cells, fields, coupled stages, basis functions, k)."""
        return change.unflatten(1, (-1, len(self.space.form.fields), self.space.coupled)).permute(
            0, 2, 3, 1, 4
        )

    @staticmethod
    def packed(coefficients: Tensor) -> Tensor:
        """The inverse. The basis functions run slowest, so a lower degree takes the first columns."""
        return coefficients.permute(0, 3, 1, 2, 4).flatten(1, 3)

    def correction(
        self, rows: Tensor, with_rest: bool = False, forcing: float = 0.0
    ) -> tuple[Iterate, Tensor]:
        """The change of the unknown values and of the constants that minimises the linearised rows.

        `with_rest`, also what it leaves of those. A diagonalised window does not offer that. `forcing` is
        the relative accuracy that would do.
        """
        # With one shift for all stages, even an exact correction leaves a third of the error.
        forcing = LOOSEST if self.space.has_one_shift else min(max(forcing, FORCING), LOOSEST)
        constants = rows.new_zeros(len(self.space.form.problem.unknowns))
        if self._transforms:
            into, back = self._transforms
            columns = (rows.to(into) @ into.T).chunk(len(self.factors), dim=1)
            changes = [
                f.solve(each, tolerance=forcing)[0] for f, each in zip(self.factors, columns, strict=True)
            ]
            change = (torch.cat(changes, 2) @ back.T).real
            return Iterate(self.unpacked(change)[:, :, 0].mT, constants), rows[:0]
        change, rest = self.factors[0].solve(rows, tolerance=forcing, rest=with_rest or bool(self.border))
        if self.border:
            change, rest, step = self.border.complete(change, rest)
            constants[: len(step)] = step[:, 0]
        return Iterate(self.unpacked(change)[..., 0], constants), rest

    def response(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients' best answer to each column, unpacked, and what it leaves of the column.

        `by_constants` must be the first columns.
        """
        changes, rest = solve_twice(self.factors[0], columns)
        if self.border:
            changes, rest, _ = self.border.complete(changes, rest, self._direct)
        return self.unpacked(changes), rest

    def _add_border(
        self, operator: Operator, iterate: Iterate, slopes: list[list[Tensor]], holds_constants: bool
    ) -> None:
        """A column for each constant, and a column and a row for each value of each integral."""
        count, times = len(iterate.offsets), operator.rules.count
        by_unknowns = [
            t.by_unknowns(own, iterate.offsets, operator.unknowns)
            for t, own in zip(operator.terms, slopes, strict=True)
        ]

        def column(unknown: int, unit: Tensor | None = None) -> Tensor:
            values = [each[unknown] for each in by_unknowns]
            for k, term in enumerate(operator.terms):
                if unit is not None and operator.unknowns[unknown] in term.residuals.unknowns:
                    values[k] = values[k] * operator.interpolated(term, unit)[:, None].unsqueeze(-3)
            return operator.rows(values, self.sizes)

        units, integrals = torch.diag(self.space.like.new_ones(times)), range(count, len(operator.unknowns))
        columns = torch.cat(
            [*map(column, range(count)), *(column(k, unit) for k in integrals for unit in units)], 1
        )
        by_coefficients, by_others = self._integral_slopes(operator, iterate)
        # An integral inside another moves that at the same time only.
        by_integrals = (by_others[..., count:, None] * units[:, None]).flatten(2)
        direct = torch.cat([by_others[..., :count], by_integrals], 2).flatten(0, 1)
        if holds_constants:
            self.by_constants, self._direct = columns[:, :count], direct[:, :count]
            columns, direct = columns[:, count:], direct[:, count:]
        elif count:
            ansatz = self.space.form.formulation.ansatz
            chain = torch.func.jacrev(lambda each: torch.stack(list(ansatz.unknowns(each).values())))(
                iterate.offsets
            )
            columns[:, :count], direct[:, :count] = columns[:, :count] @ chain, direct[:, :count] @ chain
        if columns.shape[1]:
            self.border = Border(self.factors[0], columns, by_coefficients, direct)

    def _integral_slopes(self, operator: Operator, iterate: Iterate) -> tuple[Tensor, Tensor]:
        """In the coefficients, packed; and (integrals, times, unknowns) in the constants and integrals."""
        space, shape = self.space, (len(operator.integrands), operator.rules.count)
        slopes = space.like.new_zeros(*shape, *space.zeros(space.coupled).shape)
        direct = space.like.new_zeros(*shape, len(operator.unknowns))
        for by_coefficients, by_others, parts in zip(
            slopes, direct, operator.integrands.values(), strict=True
        ):
            for term in parts:
                own, weights = term.slopes(iterate), operator.rules.weights(term.blocks)
                factors = term.factors(own, torch.ones_like(weights[:, :1, 0]), is_frozen=False)
                for _, field, part in term.jacobians(factors, weights):
                    target = by_coefficients[:, :, field, :, : term.blocks.size]
                    target.index_add_(1, term.blocks.cells, part.flatten(1, 2).transpose(0, 1))
                by_each = term.by_unknowns(own, iterate.offsets, operator.unknowns)[:, :, 0] @ weights.mT
                by_others += by_each.sum(1).flatten(1).T
        packed = self.packed(space.team.sum(slopes).flatten(0, 1).movedim(0, -1))
        return packed[:, : int(space.pattern.widths.max())], space.team.sum(direct)


def _assemble(
    operator: Operator,
    slopes: list[list[Tensor]],
    sizes: list[Tensor],
    amplitudes: Tensor,
    eigenvalues: Tensor | None,
) -> list[CellMatrices]:
    """The cells' matrices: one set of them, or one for each eigenvalue of a diagonalised window."""
    space, pattern = operator.space, operator.space.pattern
    factors = [
        t.factors(own, size, eigenvalues is not None)
        for t, own, size in zip(operator.terms, slopes, sizes, strict=True)
    ]
    models = _models(operator, factors, amplitudes)
    every = [
        CellMatrices(pattern, models, each) for each in ([space.like] if eigenvalues is None else eigenvalues)
    ]
    for term, own, numbers in zip(operator.terms, factors, pattern.set_rows, strict=True):
        cells = term.blocks.owners.ravel()
        widths = np.where(every[0].is_model[cells], pattern.widths[cells], 0)
        for width in np.unique(widths[widths > 0]).tolist():
            space.team.poll_alone()
            chosen = None if (widths == width).all() else np.flatnonzero(widths == width)
            positions = every[0].position[numbers[widths == width]] % len(every[0].tables[width])
            positions = (
                torch.from_numpy(positions).to(space.like.device).unflatten(1, (len(term.residuals), -1))
            )
            for row, field, jacobian in term.jacobians(own, term.blocks.tests, eigenvalues, chosen):
                for matrices, part in zip(every, jacobian.flatten(0, 2).split(space.coupled, 1), strict=True):
                    table = matrices.tables[width].unflatten(1, (-1, len(space.form.fields), space.coupled))
                    table[:, :, field].index_copy_(
                        0, positions[:, row].flatten(), part.mT[:, : table.shape[1]]
                    )
    return every


def _models(operator: Operator, factors: Sequence[Factors], amplitudes: Tensor) -> Numbers:
    """For each cell, the first one with the same matrix: equal points, tests and factors in every block.

    Rows are scaled in the units of their cell, so under constant coefficients that holds for cells of any
    size.
    """
    mesh = operator.space.mesh
    keys: list[list[tuple[int, int]]] = [[(degree, 0)] for degree in mesh.degrees.tolist()]
    for number, (term, own) in enumerate(zip(operator.terms, factors, strict=True)):
        for cell, kind in zip(
            term.blocks.owners.ravel().tolist(), _kinds(term, own, amplitudes).tolist(), strict=True
        ):
            keys[cell].append((number, kind))
    models: dict[tuple, int] = {}
    return np.array(
        [models.setdefault(tuple(key), cell) if mesh.is_mine[cell] else cell for cell, key in enumerate(keys)]
    )


def _kinds(term: BlockResidual, factors: Factors, amplitudes: Tensor) -> Numbers:
    blocks = term.blocks
    if blocks.mesh.is_cut[blocks.owners].all():
        return np.arange(blocks.owners.size)
    relative = [
        each.flatten(1) * amplitudes[field] for (_, field), own in factors.items() for each in own.values()
    ]
    columns = [blocks.rule[:, None], *(each.cpu().numpy() for each in relative)]
    columns += [blocks.positions.reshape(len(blocks.positions), -1)] * (blocks.positions.ndim == 3)
    return equal_rows(np.hstack(columns))[1]
