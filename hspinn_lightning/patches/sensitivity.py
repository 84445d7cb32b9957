"""How the readings move with the unknowns while the equations stay enforced.

Newton's method solves for the fields alone. The readings are weak rows of that, and settle only what the
conditions leave open. With θ the change of the unknowns, the weights then follow by d₀ + Zθ and leave the
residuals ρ + Gθ. The readings' rows of G are the sensitivities S, without what such open parts can imitate.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.terms import OBSERVED, Group
from hspinn_lightning.patches.expansions import Expansion
from hspinn_lightning.patches.linearisation import PatchEquations
from hspinn_lightning.patches.newton import Newton
from hspinn_lightning.patches.posterior import Readings
from hspinn_lightning.patches.rows import Rows
from hspinn_lightning.patches.space import PatchSpace
from hspinn_lightning.patches.tiling import READINGS

PROBES = 8
"""Draws of made-up noise, to count how much of it the fields follow (Hutchinson's estimate of a trace)."""


def observed(space: PatchSpace) -> dict[str, Group]:
    """By the name of what was read."""
    groups = (each for each in space.blueprint.groups if each.role == "observations")
    return {each.rows[0].term.removeprefix("observations_"): each for each in groups}


def _values(group: Group) -> Array:
    assert isinstance(group.source, dict)
    return group.source[OBSERVED]


def _expansions(space: PatchSpace) -> list[Expansion]:
    return getattr(space.blueprint, "expansions", [])


def _batches(equations: PatchEquations, group: Group) -> Iterator[tuple[Rows, Tensor]]:
    return (each for each in equations.batches if each[0].blocks.points.group is group)


def amplitude_of(newton: Newton, name: str) -> float:
    """Of a field, or of the readings of an unknown function of one."""
    if name in (fields := newton.space.blueprint.fields):
        return float(newton.amplitudes[fields.index(name)])
    return float(np.abs(_values(observed(newton.space)[name])).max()) or 1.0


def _root(group: Group) -> float:
    """Of the quadrature weight that each reading has."""
    return math.sqrt(READINGS / len(_values(group)))


def weights_for(newton: Newton, noise: Mapping[str, float]) -> dict[str, float]:
    """For a reading of each field: in proportion to one over its noise where that is known, within limits."""
    groups = observed(newton.space)
    usual = {name: _root(group) / amplitude_of(newton, name) for name, group in groups.items()}
    each = min((usual[name] * noise[name] for name in noise), default=0)
    return usual | {name: max(each / noise[name], usual[name] / 30) for name in noise}


def weigh(newton: Newton, weights: Mapping[str, float]) -> None:
    for name, group in observed(newton.space).items():
        for rows, _ in _batches(newton.equations, group):
            newton.equations.sizes[rows] = torch.full_like(rows.blocks.emphasis, _root(group) / weights[name])


def _aim(rows: Rows, functions: Sequence[Tensor]) -> Tensor:
    """(blocks, residuals, moments, points), with the values of the unknown functions in the last rows."""
    values = torch.stack(list(functions), dim=1)
    return torch.nn.functional.pad(values, (0, 0, 0, 0, len(rows.residuals) - len(functions), 0))


def prescribe(newton: Newton, series: Sequence[Array]) -> None:
    """Make each unknown function of coordinates equal its series."""
    pairs = list(zip(_expansions(newton.space), map(newton.space.like.new_tensor, series), strict=True))
    for rows in newton.equations.interior if pairs else ():
        newton.equations.targets[rows] = _aim(rows, [each.basis(rows.columns) @ c for each, c in pairs])


def _of(solution: Approximation, expressions: Sequence[sympy.Expr], rows: Rows) -> Tensor:
    columns = {x: rows.columns[x].flatten() for x in solution.formulation.problem.domain}
    return torch.stack([each.view(rows.shape) for each in solution.tensors(expressions, columns)], dim=1)


def take_as_fitted(newton: Newton, solution: Approximation) -> None:
    """Keep a solution's unknown functions, and its values in place of the readings: no noise is left."""
    equations, names = newton.equations, [symbol(each.name) for each in _expansions(newton.space)]
    for rows in equations.interior if names else ():
        equations.targets[rows] = _aim(rows, _of(solution, names, rows).unbind(1))
    for name, group in observed(newton.space).items():
        for rows, _ in _batches(equations, group):
            fitted = _of(solution, [solution.formulation.problem.scope.values[name]], rows)
            equations.targets[rows] = fitted - rows.columns[OBSERVED][:, None]


class Sensitivities:
    """At Newton's guess, where its factor must have been taken. `weights` are those of the readings."""

    def __init__(self, newton: Newton, weights: Mapping[str, float]) -> None:
        self._equations = equations = newton.equations
        self._offsets = newton.guess.offsets
        self._team, linearisation = newton.space.team, newton.linearisation
        self._sizes = {rows: s for (rows, _), s in zip(equations.batches, linearisation.sizes, strict=True)}
        values = dict(zip(self._sizes, equations.at_points(newton.guess, None), strict=True))
        residuals = equations.gathered(list(values.values()), linearisation.sizes)
        interior, series = newton.space.blueprint.groups[0], _expansions(newton.space)
        stated = len(interior.rows) - len(series)
        by_series = [
            self._columns(interior, stated + k, each.terms, lambda rows, e=each: -e.basis(rows.columns))
            for k, each in enumerate(series)
        ]
        # A change that only rescales an equation has that equation's residual as its column.
        rescalings = [
            self._columns(interior, k, 1, lambda rows, k=k: values[rows][:, k, ..., None])
            for k in range(stated)
        ]
        groups = observed(newton.space)
        probes = [self._columns(group, 0, PROBES, _signs) for group in groups.values()]
        columns = torch.cat([linearisation.by_constants, *by_series, residuals, *rescalings, *probes], dim=1)
        count = columns.shape[1] - stated - PROBES * len(groups)
        changes, rest = linearisation.response(columns)
        newton.work += newton.space.solve_work * (1 + columns.shape[1] / 8)
        self.changes = changes[..., :count]  # Z and then d₀, as (cells, weights, unknowns + 1)
        self._followed, self._shape = changes[..., count + stated :], newton.guess.weights.shape

        self.readings: dict[str, Readings] = {}
        is_model = torch.ones_like(rest[:, 0], dtype=torch.bool)
        for k, (name, group) in enumerate(groups.items()):
            mine, total = torch.zeros_like(is_model), rest.new_zeros(1)
            for rows, where in _batches(equations, group):
                mine[where.flatten()] = True
                total += (values[rows][:, 0, 0] * (rows.blocks.roots > 0)).square().sum()
            is_model &= ~mine
            before, after = columns[mine] / weights[name], rest[mine] / weights[name]
            squares = self._team.sum(torch.stack([each.square().sum(0) for each in (before, after)]))
            self.readings[name] = Readings(
                rows=self._triangle(after[:, :count]),
                outside=max(float(self._team.sum(total) - squares[0, count - 1]), 0),
                count=len(_values(group)),
                followed=max(
                    float((squares[0] - squares[1])[count + stated :].view(-1, PROBES)[k].mean()), 0
                ),
                doubt=float(squares[1, count : count + stated].max().sqrt()),
                amplitude=amplitude_of(newton, name),
                weight=weights[name],
            )
        self.model = self._triangle(rest[is_model, :count])  # the rows of the equations and conditions

    def field_errors(self, root: Array, noise: Mapping[str, float]) -> list[float]:
        """Each field's root-mean-square error from the noise. The unknowns' covariance is root·rootᵀ."""
        scales = np.repeat([noise[name] for name in self.readings], PROBES) / math.sqrt(PROBES)
        tensor = self.changes.new_tensor
        causes = torch.cat([self.changes[..., :-1] @ tensor(root), self._followed * tensor(scales)], dim=2)
        constants = torch.nn.functional.pad(tensor(root), (0, len(scales)))
        squares = [
            self._equations.effect_with(each.reshape(self._shape), self._offsets, own).square().sum(1)
            for each, own in zip(causes.unbind(2), constants.T, strict=True)
        ]
        return self._team.sum(torch.stack(squares).sum(0)).sqrt().tolist()

    def _columns(self, group: Group, row: int, count: int, values: Callable[..., Tensor]) -> Tensor:
        """Columns that are zero but in one residual, whose `values` are (blocks, 1, points, count)."""
        space = self._equations.space
        table = space.like.new_zeros(space.dissection.rows + 1, count)
        for rows, where in _batches(self._equations, group):
            tested = rows.blocks.tests @ values(rows)[:, 0] / self._sizes[rows][:, row, None, None]
            table.index_copy_(0, where[:, row].flatten(), tested.flatten(0, 1))
        table[-1] = 0
        return table

    def _triangle(self, rows: Tensor) -> Array:
        """R of the QR factorisation of all ranks' rows."""
        own = torch.linalg.qr(torch.nn.functional.pad(rows, (0, 0, 0, rows.shape[1])), mode="r")[1]
        return (
            self._team.agree(torch.linalg.qr(self._team.gather(own), mode="r")[1].contiguous()).cpu().numpy()
        )


def _signs(rows: Rows) -> Tensor:
    """±1 for each reading and probe, the same however the readings are shared out."""
    blocks = rows.blocks
    random = np.random.default_rng(list(blocks.points.group.rows[0].term.encode()))  # type: ignore[union-attr]
    signs = random.choice([-1.0, 1.0], (len(blocks.points.block), PROBES))
    return blocks.like.new_tensor(signs[blocks.chosen])[:, None]
