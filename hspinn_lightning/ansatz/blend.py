"""The patches of a whole family: p(x; μ) = Σₖ Nₖ(μ) Σᵣ aₖᵣ pᵣ(Ψ(x; μ)).

The Nₖ are Newton's polynomials on a sparse grid of members, and the pᵣ a few modes on one set of cells. If
the region or a border in it moves, Ψ carries each member to the middle one; otherwise it is the identity.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.jets import Basis
from hspinn_lightning.ansatz.networks import nested_jet
from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.problem.distributions import Distribution

ENTRIES = 2**19
"""Of the table of polynomials at members that is made at once. Then it stays in the processor's cache."""
MODES_AT_ONCE = 16
"""In an exported program, which gathers each mode's coefficients for every point."""


@dataclass(frozen=True, eq=False)
class NewtonBasis:
    """For each index ν, the product over the parameters d of Π_{l < ν_d} (z_d - z_dl)/(z_dν - z_dl).

    z_d is the parameter's position, and z_dl its knot l. So a polynomial is one at its own member, and zero
    at all that were solved before it.
    """

    distributions: Mapping[str, Distribution]
    knots: Sequence[Sequence[float]]
    indices: Sequence[Sequence[int]]

    @cached_property
    def _rows(self) -> np.ndarray:
        """(factors, indices): each polynomial's factors, as rows of one table whose first row is one."""
        levels = np.reshape(self.indices, (len(self.indices), len(self.knots))).astype(int)
        before = np.cumsum([0, *(len(each) - 1 for each in self.knots[:-1])])
        rows = -np.sort(-np.where(levels > 0, before + levels, 0), axis=1)
        return rows.T[: max(1, int((levels > 0).sum(axis=1).max(initial=0)))].copy()

    def __call__(self, members: Mapping[str, Tensor]) -> Tensor:
        """(indices, members), from a flat column for each parameter."""
        like = members[next(iter(self.distributions))]
        table = [torch.ones_like(like)]
        for (name, distribution), knots in zip(self.distributions.items(), self.knots, strict=True):
            z, product = distribution.position(members[name]) if len(knots) > 1 else like, table[0]
            for level in range(1, len(knots)):
                product = product * (z - knots[level - 1])
                table.append(product / float(np.prod(knots[level] - np.array(knots[:level]))))
        stacked, rows = torch.stack(table), torch.tensor(self._rows, device=like.device)
        values = stacked.index_select(0, rows[0])
        for k in range(1, len(self._rows)):
            values = values * stacked.index_select(0, rows[k])
        return values

    def combined(self, surpluses: Tensor, members: Mapping[str, Tensor]) -> Tensor:
        """(members, columns): the interpolant of the (indices, columns) surpluses."""
        if torch.compiler.is_exporting():
            return self(members).T @ surpluses
        size = max(ENTRIES // len(self.indices), 256)
        chunks = zip(*(members[name].split(size) for name in self.distributions), strict=True)
        return torch.cat(
            [self(dict(zip(self.distributions, each, strict=True))).T @ surpluses for each in chunks]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Blend(Patchwork):
    """Its `weights` are the modes: (fields, modes, cells, Legendre polynomials in time, basis functions)."""

    polynomials: NewtonBasis
    amounts: Tensor  # (indices, fields, modes)
    surpluses: Tensor  # (indices, quantities)
    motion: Callable[[Mapping[str, Tensor]], dict[str, Tensor]] | None = None  # Ψ
    member: Mapping[str, float] = field(default_factory=dict)  # if it stands for just one

    def quantities(self, members: Mapping[str, Tensor]) -> Tensor:
        """(members, quantities), at the last time."""
        return self.polynomials.combined(self.surpluses, members)

    def quantities_at(self, members: Mapping[str, np.ndarray]) -> np.ndarray:
        """The same from arrays, as (quantities, members)."""
        columns = {
            name: self.at.new_tensor(np.array(members[name])) for name in self.polynomials.distributions
        }
        return self.quantities(columns).T.cpu().numpy()

    def _with(self, weights: Tensor) -> Patchwork:
        own: dict[str, Any] = {each.name: getattr(self, each.name) for each in fields(Patchwork)}
        return replace(Patchwork(**own), weights=weights)

    def _amounts(self, members: Mapping[str, Tensor]) -> Tensor:
        return self.polynomials.combined(self.amounts.flatten(1), members).unflatten(
            1, self.amounts.shape[1:]
        )

    @cached_property
    def _last(self) -> dict[tuple[float, ...], Patchwork]:
        return {}

    def _one(self, values: tuple[float, ...]) -> Patchwork:
        """The patches of one member. The last is kept, since its points come in chunks."""
        if values not in self._last:
            columns = self.amounts.new_tensor(values)[:, None].unbind()
            amounts = self._amounts(dict(zip(self.polynomials.distributions, columns, strict=True)))[0]
            weights = (amounts[:, None] @ self.weights.flatten(2)).view(len(amounts), *self.weights.shape[2:])
            self._last.clear()
            self._last[values] = self._with(weights.transpose(0, 1).contiguous())
        return self._last[values]

    def _shared(self, columns: Mapping[str, Tensor]) -> tuple[float, ...] | None:
        """The parameters, if all points have the same ones and autograd does not follow them."""
        if self.member:
            return tuple(self.member[name] for name in self.polynomials.distributions)
        own = [columns[name] for name in self.polynomials.distributions]
        if torch.compiler.is_exporting() or not len(own[0]) or any(each.requires_grad for each in own):
            return None
        return tuple(float(each[0]) for each in own) if all((each == each[0]).all() for each in own) else None

    def jet(self, columns: Mapping[str, Tensor], basis: Basis) -> tuple[Tensor, Tensor]:
        shared = self._shared(columns)
        evaluate = self._one(shared).jet if shared else self._of_many
        if not self.motion:
            return evaluate(columns, basis)
        given, others = (
            dict(columns),
            {} if shared else {x: columns[x] for x in self.polynomials.distributions},
        )
        if shared:
            given |= zip(
                self.polynomials.distributions, self.at.new_tensor(shared)[:, None].unbind(), strict=True
            )
        if not basis.order:
            return evaluate(self.motion(given) | others, basis)
        is_traced = torch.is_grad_enabled() and any(each.requires_grad for each in columns.values())
        with torch.enable_grad():
            names = [*self.box, *["t"] * bool(len(self.times))]
            coordinates = {x: columns[x].clone().requires_grad_() for x in names}
            values, masked = evaluate(self.motion(given | coordinates) | others, Basis())
            jet = nested_jet(values[0], coordinates, basis)
        return jet if is_traced else jet.detach(), masked

    def _of_many(self, columns: Mapping[str, Tensor], basis: Basis) -> tuple[Tensor, Tensor]:
        """Each point gets coefficients of its own, as if it were a cell."""
        amounts, columns = self._amounts(columns), self._wrapped(columns)
        cells = self._cells(columns, window := self._window(columns)).clamp(min=0)
        own = replace(
            self._with(self._gathered(amounts, cells)), middle=self.middle[cells], half=self.half[cells]
        )
        each_alone = torch.arange(cells.shape[0], device=cells.device)
        p = own._in_blocks({x: each[:, None] for x, each in columns.items()}, each_alone, window, basis)
        return p[..., 0], self.masked[cells]

    def _gathered(self, amounts: Tensor, cells: Tensor) -> Tensor:
        """(points, fields, polynomials in time, basis functions), from (points, fields, modes) amounts."""
        if torch.compiler.is_exporting() or not len(cells):
            pairs = zip(amounts.split(MODES_AT_ONCE, 2), self.weights.split(MODES_AT_ONCE, 1), strict=True)
            parts = [
                (a.permute(1, 2, 0)[..., None, None] * w.index_select(2, cells)).sum(1) for a, w in pairs
            ]
            return sum(parts[1:], parts[0]).transpose(0, 1)
        ordered, order = cells.sort(stable=True)
        used, counts = ordered.unique_consecutive(return_counts=True)
        groups = zip(used.tolist(), amounts[order].transpose(0, 1).split(counts.tolist(), 1), strict=True)
        found = torch.cat([own @ self.weights[:, :, cell].flatten(2) for cell, own in groups], 1)
        return found.transpose(0, 1)[order.argsort()].unflatten(2, self.weights.shape[3:])
