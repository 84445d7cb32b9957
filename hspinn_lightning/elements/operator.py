"""The discrete residual: from coefficients to the rows whose squares are to be least, in one window."""

from collections.abc import Sequence
from functools import cached_property
from math import inf

import torch
from torch import Tensor

from hspinn_lightning.elements.balance_residual import residual_class
from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.block_residual import BlockResidual, Homotopy
from hspinn_lightning.elements.blocks import Blocks
from hspinn_lightning.elements.continuity import order_along
from hspinn_lightning.elements.nonlocal_terms import IntegralRules
from hspinn_lightning.elements.space import Space

NEGLIGIBLE = 1e-16
"""A field whose squared share of every equation is below this is absent from them."""
LEAST_AMPLITUDE = 1e-3
"""A field that is all but constant is measured against this share of its level, or of the other fields."""


class Operator:
    """`ends` are those of the window. With a `continuation` parameter below one it is less nonlinear.

    Attributes:
        terms: This rank's batches, in the order of the pattern's sets. `interior` are those of the equations.
        unknowns: The names of the constants, and then of the integrals.
        targets: In a fit, what some terms are to equal in place of zero.
        fixed_sizes: In a fit, the sizes of the readings.
    """

    def __init__(
        self,
        space: Space,
        ends: Sequence[float] = (),
        continuation: float = 1.0,
        rules: IntegralRules | None = None,
    ) -> None:
        self.space, self.team, self.window, self.continuation = (
            space,
            space.team,
            space.window(ends),
            continuation,
        )
        homotopy = None
        if continuation < 1:
            scales = space.form.formulation.scales.values()
            nearest_to_zero = [min(max(0, s.offset - s.amplitude), s.offset + s.amplitude) for s in scales]
            homotopy = Homotopy(continuation, space.like.new_tensor(nearest_to_zero))
        self.terms = [self._term(blocks, homotopy) for blocks in space.blocks]
        self.interior = [term for term in self.terms if term.blocks.kind == "equations"]
        self.rules = rules or IntegralRules(space)
        self.integrands = {name: list(map(self._term, each)) for name, each in self.rules.blocks.items()}
        self.unknowns = [*space.form.problem.unknowns, *self.integrands]
        self.targets: dict[BlockResidual, Tensor] = {}
        self.fixed_sizes: dict[BlockResidual, Tensor] = {}
        self._interpolations: dict[BlockResidual, Tensor] = {}

    def _term(self, blocks: Blocks, homotopy: Homotopy | None = None) -> BlockResidual:
        return residual_class(blocks)(
            blocks, self.window, self.space.start if self.space.with_network else None, homotopy
        )

    def in_window(self, ends: Sequence[float]) -> "Operator":
        return Operator(self.space, ends, self.continuation, self.rules)

    # The rows

    def _integrate(self, iterate: Iterate) -> None:
        """Give every term the integrals of this iterate."""
        values: dict[str, Tensor] = {}

        def inform(term: BlockResidual) -> None:
            used = values.keys() & term.residuals.unknowns
            term.integrals = {name: self.interpolated(term, values[name]) for name in used}

        for name, parts in self.integrands.items():
            total = self.space.like.new_zeros(self.rules.count)
            for term in parts:
                inform(term)
                total += (term.values(iterate)[:, 0] @ self.rules.weights(term.blocks).mT).sum(0).flatten()
            values[name] = self.team.sum(total)
        for term in self.terms if values else ():
            inform(term)

    def interpolated(self, term: BlockResidual, values: Tensor) -> Tensor:
        """An integral's values as a term needs them."""
        if term not in self._interpolations:
            self._interpolations[term] = self.rules.interpolation(term.blocks)
        return self._interpolations[term] @ values

    def at_points(self, iterate: Iterate) -> list[Tensor]:
        """Each term's residuals, as (blocks, residuals, stages, points)."""
        self._integrate(iterate)
        values = [term.values(iterate) for term in self.terms]
        return [
            each - self.targets[t] if t in self.targets else each
            for t, each in zip(self.terms, values, strict=True)
        ]

    def rows(self, values: Sequence[Tensor], sizes: Sequence[Tensor]) -> Tensor:
        """The rows, from values at the points. A diagonalised window has a column for each stage."""
        columns = self.space.stages // self.space.coupled
        parts = [
            ((each / size[..., None, None]).flatten(1, 2) @ term.blocks.tests.mT)
            .unflatten(1, (-1, columns))
            .mT.reshape(-1, columns)
            for term, each, size in zip(self.terms, values, sizes, strict=True)
        ]
        return torch.where(self.is_used, torch.cat([*parts, self.space.like.new_zeros(1, columns)]), 0)

    @cached_property
    def is_used(self) -> Tensor:
        """(rows + 1, 1)."""
        return torch.from_numpy(self.space.pattern.is_used).to(self.space.like.device)[:, None]

    def row_numbers(self, term: BlockResidual) -> Tensor:
        """(blocks, residuals, coupled stages · test functions): where the rows of a term stand."""
        numbers = torch.from_numpy(self.space.pattern.set_rows[self.terms.index(term)])
        return numbers.to(self.space.like.device).unflatten(1, (len(term.residuals), -1))

    @cached_property
    def is_conserving(self) -> Tensor:
        """(rows + 1, 1): whether a row is a conserving moment."""
        found = torch.zeros_like(self.is_used)
        for term in self.terms:
            numbers = self.row_numbers(term).unflatten(2, (self.space.coupled, -1))
            found[numbers[..., : term.blocks.conserving].flatten()] = True
        return found & self.is_used

    def linearised(self, iterate: Iterate, amplitudes: Tensor) -> tuple[list[list[Tensor]], list[Tensor]]:
        """Each term's slopes, and the sizes by which its residuals are divided.

        In each cell a field counts as at least so large that it matters in one equation. The pressure of a
        viscous flow would otherwise drop out of small cells.
        """
        self._integrate(iterate)
        slopes = [term.slopes(iterate) for term in self.terms]
        couplings = [term.coupling(own) for term, own in zip(self.terms, slopes, strict=True)]
        amplitudes = self._balanced(amplitudes, couplings[: len(self.interior)])
        local = amplitudes.new_zeros(len(self.space.mesh), len(amplitudes))
        for term, coupling in zip(self.interior, couplings, strict=False):
            parts = coupling * amplitudes.square()
            shares = (parts / parts.amax(2, keepdim=True)).nan_to_num(0).amax(1)
            local[term.blocks.cells] = amplitudes * torch.where(shares > NEGLIGIBLE, shares, 1).rsqrt()
        self.team.sum(local)
        of_integrals = self._integral_sizes(iterate, local) if self.integrands else None
        sizes = []
        for term, own, coupling in zip(self.terms, slopes, couplings, strict=True):
            otherwise: Tensor | float = 1
            if of_integrals is not None:  # for a condition on integrals alone
                by_integrals = term.by_unknowns(own, iterate.offsets, self.unknowns).abs().mean((3, 4))
                otherwise = torch.where(
                    (found := torch.tensordot(of_integrals, by_integrals, 1)) > 0, found, 1
                )
            sizes.append(
                self.fixed_sizes[term] if term in self.fixed_sizes else term.sizes(coupling, local, otherwise)
            )
        return slopes, sizes

    def _balanced(self, amplitudes: Tensor, couplings: list[Tensor]) -> Tensor:
        """Raised until fields that drive each other, in a linear and steady problem, do so equally strongly.

        A weak field's rows would otherwise weigh far more than a strong one's, and least squares would make
        its residuals small by falsifying what drives it. The ratio of two fields is the geometric mean of
        their couplings' ratios in the two equations where those differ most, as in the balancing of a matrix.
        """
        form, count = self.space.form, len(amplitudes)
        if count < 2 or form.evolution or not form.is_linear:
            return amplitudes
        logs = torch.cat([amplitudes.new_zeros(0, len(form.groups[0].rows), count), *couplings]).log() / 2
        ratios = logs[..., None, :] - logs[..., None]  # (cells, equations, field, other field)
        highest, lowest = (
            ratios.nan_to_num(-inf, -inf, -inf).amax(1),
            ratios.nan_to_num(inf, inf, inf).amin(1),
        )
        is_mutual = ratios.isfinite().sum(1) > 1
        sums = torch.stack([torch.where(is_mutual, (highest + lowest) / 2, 0).sum(0), is_mutual.sum(0)])
        total, cells = self.team.sum(sums)
        orders = amplitudes.new_tensor(
            [order_along(form.formulation, f, list(form.box)) for f in form.fields]
        )
        is_pair = (cells > 0) & (orders == orders[:, None])
        return torch.maximum(amplitudes, torch.where(is_pair, (total / cells).exp() * amplitudes, 0).amax(1))

    def _integral_sizes(self, iterate: Iterate, amplitudes: Tensor) -> Tensor:
        sizes = amplitudes.new_zeros(len(self.unknowns))
        for name, parts in self.integrands.items():
            for term in parts:
                own = term.sizes(term.coupling(term.slopes(iterate)), amplitudes, 0)[:, 0]
                sizes[self.unknowns.index(name)] += own @ self.rules.weights(term.blocks).sum(2).mean(1)
        return self.team.sum(sizes)

    # Norms of the fields

    @cached_property
    def _roots(self) -> list[Tensor]:
        """(blocks, 1, 1, points): their squares sum to one over the region and the stages."""
        mesh = self.space.mesh
        boxes = self.space.like.new_tensor((mesh.high - mesh.low).prod(axis=1))
        shares = (boxes / (mesh.volumes.sum() * self.space.stages)).sqrt()
        return [
            (term.blocks.roots * shares[term.blocks.cells, None])[:, None, None] for term in self.interior
        ]

    def _by_field(self, values: list[Tensor]) -> Tensor:
        parts = (
            (each * root).transpose(0, 1).flatten(1) for each, root in zip(values, self._roots, strict=True)
        )
        return torch.cat([self.space.like.new_zeros(len(self.space.form.fields), 0), *parts], dim=1)

    def effect(self, change: Tensor) -> Tensor:
        """(fields, this rank's points): what a change adds, weighted so that squares sum to their mean."""
        return self._by_field([term.change(change) for term in self.interior])

    def effect_with(self, change: Tensor, offsets: Tensor, constants: Tensor) -> Tensor:
        """The same where the constants, now at `offsets`, change too."""
        return self._by_field([term.change_with(change, offsets, constants) for term in self.interior])

    def norms(self, effect: Tensor) -> Tensor:
        """For each field, the root mean square of an effect."""
        return self.team.sum(effect.square().sum(1)).sqrt()

    def relative_size(self, change: Tensor, amplitudes: Tensor) -> float:
        """The root mean square of what a change adds to a field, over its amplitude, for the worst field."""
        return float((self.norms(self.effect(change)) / amplitudes).max())

    def amplitudes(self, iterate: Iterate, otherwise: Tensor) -> Tensor:
        """Twice each field's standard deviation, or `otherwise` if all vanish."""
        values, expected = [term.jets(iterate)[0] for term in self.interior], self.space.expected
        weighted, roots = self._by_field(values), self._by_field([torch.ones_like(each) for each in values])
        mean = self.team.sum((weighted * roots).sum(1))
        found = torch.maximum(2 * self.norms(weighted - mean[:, None] * roots), LEAST_AMPLITUDE * mean.abs())
        for parts in self.space.form.problem.stated_fields.values():  # those of a complex field share one
            own = list(map(self.space.form.fields.index, parts))
            found[own] = found[own].max()
        if self.space.form.box:
            found = torch.maximum(found, LEAST_AMPLITUDE * (found / expected).max() * expected)
        return torch.where(found > 1e-100 * expected, found, otherwise)
