"""An eigenvalue problem (A - μ B) u = 0 on one space, as the operator of shift and invert.

T v is the least-squares solution of (A - σ B) u = B v, with the same rows as for any other problem. Its
eigenvalues are 1/(μ - σ), so those of μ next to the shift σ are its largest. What the space cannot resolve is
damped by the least squares, and so gives no spurious eigenvalue near σ.

A column holds the coefficients of all cells and fields, and is complex if the fields are.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.algebra.program import Program
from hspinn_lightning.ansatz.legendre import exponents
from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.cost import Cost
from hspinn_lightning.elements.jacobian import Jacobian
from hspinn_lightning.elements.operator import Operator

SOLVES = 3
"""With the factor, for one product: the later ones refine it, and update the multipliers of conservation."""
TOLERANCE = 1e-4
"""Of each, if the factor iterates."""


class Pencil:
    """`work` counts all that it did."""

    def __init__(self, operator: Operator, amplitudes: Tensor, cost: Cost) -> None:
        self.operator, self.space, self.amplitudes, self._cost = operator, operator.space, amplitudes, cost
        self.is_complex, self.work = bool(self.space.form.problem.scope.complex), 0.0
        self._sizes: list[Tensor] = []  # of the rows, at the last shift

    def offsets(self, value: complex) -> Tensor:
        """μ as the unknowns of an iterate."""
        return self.space.like.new_tensor([value.real, value.imag][: 1 + self.is_complex])

    def columns(self, coefficients: Tensor) -> Tensor:
        """From (cells, fields, k, basis functions) to (n, k)."""
        return self._joined(coefficients, 1).movedim(2, 3).flatten(0, 2)

    def coefficients(self, columns: Tensor) -> Tensor:
        """The inverse."""
        cells, _, _, size = self.space.zeros(1).shape
        found = columns.unflatten(0, (cells, -1, size)).movedim(3, 2)
        return torch.stack([found.real, found.imag], 2).flatten(1, 2) if self.is_complex else found

    def _joined(self, parts: Tensor, axis: int) -> Tensor:
        return torch.complex(*parts.unflatten(axis, (-1, 2)).unbind(axis + 1)) if self.is_complex else parts

    def noise(self, count: int, seed: int) -> Tensor:
        """Random columns, the same on every rank, in which each field has about its amplitude."""
        space, mesh = self.space, self.space.mesh
        degrees = exponents(len(mesh.axes), space.degree).sum(axis=1)
        decay = 0.5**degrees * (degrees <= mesh.degrees[:, None])
        random = np.random.default_rng(seed).normal(size=space.zeros(count).shape) * decay[:, None, None]
        units = torch.where(torch.from_numpy(mesh.masked).to(space.like.device), 1, self.amplitudes)
        return self.columns(space.like.new_tensor(random) * units[..., None, None])

    @cached_property
    def _roots(self) -> list[Tensor]:
        """(blocks, 1, 1, points): of the weights in an integral over the region."""
        space, mesh, roots = self.space, self.space.mesh, []
        density = Program().compile([space.form.problem.scope.system.measure(space.form.box)])
        boxes = space.like.new_tensor((mesh.high - mesh.low).prod(axis=1))
        for blocks in (term.blocks for term in self.operator.interior):
            weights = boxes[blocks.cells, None] * density(blocks.columns)[0]
            roots.append((blocks.roots * weights.sqrt())[:, None, None])
        return roots

    def values(self, columns: Tensor) -> Tensor:
        """(real fields, this rank's points, k): their squares sum to the integral of each field's square."""
        coefficients, terms = self.coefficients(columns), self.operator.interior
        parts = [
            (t.change(coefficients) * r).permute(1, 0, 3, 2).flatten(1, 2)
            for t, r in zip(terms, self._roots, strict=True)
        ]
        return torch.cat([coefficients.new_zeros(coefficients.shape[1], 0, columns.shape[1]), *parts], 1)

    def measure(self, columns: Tensor, is_relative: bool = True) -> Tensor:
        """(rows, k), for inner products. If relative, each field counts by its amplitude."""
        values = self.values(columns)
        return self._joined(values / self.amplitudes[:, None, None] if is_relative else values, 0).flatten(
            0, 1
        )

    def misfit(self, column: Tensor, value: complex) -> float:
        """The norm of an eigenpair's rows: about the relative error that they leave room for."""
        iterate = Iterate(self.coefficients(column[:, None]), self.offsets(value))
        rows = self.operator.rows(self.operator.at_points(iterate), self._sizes)
        self.work += self._cost.residual
        return float(self.space.team.sum((rows * ~self.operator.is_conserving).square().sum()).sqrt())

    def inverse(self, shift: complex) -> Callable[[Tensor], Tensor]:
        """T, with one factor for all its products."""
        operator, offsets = self.operator, self.offsets(shift)
        jacobian = Jacobian(
            operator, Iterate(self.space.zeros(1), offsets), self.amplitudes, self._cost, True
        )
        self._sizes, self.work = jacobian.sizes, self.work + jacobian.work
        blank = [
            operator.space.like.new_zeros(t.shape[0], len(t.residuals), *t.shape[1:]) for t in operator.terms
        ]

        def right_side(coefficients: Tensor) -> Tensor:
            """The rows of -B v, which are the residuals' slopes in μ."""
            iterate = Iterate(coefficients, offsets)
            slopes = [
                term.by_unknowns(term.slopes(iterate), offsets, operator.unknowns)[0]
                if term.residuals.unknowns
                else zero
                for term, zero in zip(operator.terms, blank, strict=True)
            ]
            return operator.rows(slopes, jacobian.sizes)

        def product(columns: Tensor) -> Tensor:
            self.space.team.poll()
            before, found = jacobian.work, self.space.zeros(columns.shape[1])
            rows = torch.cat([right_side(each) for each in self.coefficients(columns).split(1, dim=2)], 1)
            multipliers = torch.zeros_like(rows)
            for _ in range(SOLVES):
                change, rest = jacobian.factors[0].solve(rows + multipliers, tolerance=TOLERANCE, rest=True)
                change = jacobian.unpacked(change)[:, :, 0].mT
                found[..., : change.shape[3]] += change
                rows, multipliers = rest - multipliers, torch.where(operator.is_conserving, rest, 0)
            self.work += jacobian.work - before + columns.shape[1] * self._cost.residual / 2
            return self.columns(found)

        return product
