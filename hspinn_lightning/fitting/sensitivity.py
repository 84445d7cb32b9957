"""The sensitivities of the readings to the unknowns θ, with the equations enforced.

Newton's method solves for the fields alone. The readings are rows of that least-squares problem, with so
small a weight that they settle only what the conditions leave open. Let R be all its residuals, J their
Jacobian in the fields' coefficients, and B that in θ. After a step δθ the best coefficients change by d₀ + Z
δθ, and leave the residuals ρ + G δθ, where

    [Z | d₀] = -J⁺[B | R]    and    [G | ρ] = (I - JJ⁺)[B | R].

This is variable projection (Golub and Pereyra 1973), and it costs one solve with Newton's factor for each
unknown. The readings' rows of G are the sensitivities S, less what the open part of the fields can imitate.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.elements.block_residual import BlockResidual
from hspinn_lightning.elements.operator import Operator
from hspinn_lightning.elements.points import READINGS
from hspinn_lightning.elements.projection import values_at
from hspinn_lightning.elements.space import Space
from hspinn_lightning.fitting.expansions import Expansion
from hspinn_lightning.fitting.posterior import UNSEEN, Readings
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.terms import OBSERVED, Group
from hspinn_lightning.solvers.newton import Newton

PROBES = 8
"""Draws of made-up noise, to count how much of it the fields follow (Hutchinson's estimate of a trace)."""
LEAST_WEIGHT = 1 / 30
"""Of its usual weight, for a noisy field's readings. They must still settle what conditions leave open."""


def observed(space: Space) -> dict[str, Group]:
    """The groups of readings, by the name of what was read."""
    groups = (each for each in space.form.formulation.groups if each.role == "observations")
    return {each.rows[0].term.removeprefix("observations_"): each for each in groups}


def _values(group: Group) -> Array:
    assert isinstance(group.source, dict)
    return group.source[OBSERVED]


def _expansions(space: Space) -> list[Expansion]:
    return getattr(space.form, "expansions", [])


def _batches(operator: Operator, group: Group) -> Iterator[tuple[BlockResidual, Tensor]]:
    return (
        (term, operator.row_numbers(term)) for term in operator.terms if term.blocks.points.group is group
    )


def amplitude_of(newton: Newton, name: str) -> float:
    """The amplitude of a field or, for an unknown function of a field, its largest reading."""
    if name in (fields := newton.space.form.fields):
        return float(newton.amplitudes[fields.index(name)])
    return float(np.abs(_values(observed(newton.space)[name])).max()) or 1.0


def _root(group: Group) -> float:
    """The square root of the quadrature weight that each reading has."""
    return math.sqrt(READINGS / len(_values(group)))


def weights_for(newton: Newton, noise: Mapping[str, float]) -> dict[str, float]:
    """The weight of one reading of each field: as 1/noise where that is known, and else as 1/amplitude."""
    groups = observed(newton.space)
    usual = {name: _root(group) / amplitude_of(newton, name) for name, group in groups.items()}
    each = min((usual[name] * noise[name] for name in noise), default=0)
    return usual | {name: max(each / noise[name], LEAST_WEIGHT * usual[name]) for name in noise}


def deviance(space: Space, readings: Mapping[str, Readings], step: Array) -> float:
    """Σ n log ‖S·step + r‖² over the fields: -2 log likelihood at the likeliest noise, but for a constant."""
    total = 0.0
    for name, group in observed(space).items():
        own, least = readings[name], UNSEEN * np.linalg.norm(_values(group)) or np.finfo(float).tiny
        total += 2 * own.count * math.log(math.hypot(*own.rows @ np.append(step, 1), own.outside**0.5, least))
    return total


def weigh(newton: Newton, weights: Mapping[str, float]) -> None:
    """Give the readings these weights in Newton's equations."""
    for name, group in observed(newton.space).items():
        for term, _ in _batches(newton.operator, group):
            newton.operator.fixed_sizes[term] = torch.full_like(
                term.blocks.emphasis, _root(group) / weights[name]
            )


def _aim(term: BlockResidual, functions: Sequence[Tensor]) -> Tensor:
    """(blocks, residuals, stages, points), with the values of the unknown functions in the last term."""
    values = torch.stack(list(functions), dim=1)
    return torch.nn.functional.pad(values, (0, 0, 0, 0, len(term.residuals) - len(functions), 0))


def prescribe(newton: Newton, series: Sequence[Array]) -> None:
    """Make each unknown function of coordinates equal its series."""
    pairs = list(zip(_expansions(newton.space), map(newton.space.like.new_tensor, series), strict=True))
    for term in newton.operator.interior if pairs else ():
        newton.operator.targets[term] = _aim(term, [each.basis(term.columns) @ c for each, c in pairs])


def take_as_fitted(newton: Newton, solution: Approximation) -> None:
    """Hold the unknown functions at a solution's, and put its values in place of the noisy readings."""
    operator, names = newton.operator, [symbol(each.name) for each in _expansions(newton.space)]
    for term in operator.interior if names else ():
        operator.targets[term] = _aim(term, values_at(solution, names, term).unbind(1))
    for name, group in observed(newton.space).items():
        for term, _ in _batches(operator, group):
            fitted = values_at(solution, [solution.formulation.problem.scope.values[name]], term)
            operator.targets[term] = fitted - term.columns[OBSERVED][:, None]


class Sensitivities:
    """Taken at Newton's iterate, where its factor must have been taken too. `weights` are the readings'.

    Attributes:
        changes: [Z | d₀], as the coefficients with a last axis of unknowns + 1.
        readings: the rows of [G | ρ] that belong to each field's readings.
        model: the other term, of the equations and conditions, compressed to a triangle.
    """

    def __init__(self, newton: Newton, weights: Mapping[str, float]) -> None:
        self._operator = operator = newton.operator
        self._offsets = newton.iterate.offsets
        self._team, jacobian = newton.space.team, newton.jacobian
        self._sizes = dict(zip(operator.terms, jacobian.sizes, strict=True))
        values = dict(zip(self._sizes, operator.at_points(newton.iterate), strict=True))
        residuals = operator.rows(list(values.values()), jacobian.sizes)
        interior, series = newton.space.form.groups[0], _expansions(newton.space)
        stated = len(interior.rows) - len(series)
        by_series = [
            self._columns(interior, stated + k, each.terms, lambda term, e=each: -e.basis(term.columns))
            for k, each in enumerate(series)
        ]
        # Rescaling an equation changes nothing but for the discretisation's error, which the response to
        # this column, the equation's own residual, therefore measures.
        rescalings = [
            self._columns(interior, k, 1, lambda term, k=k: values[term][:, k, ..., None])
            for k in range(stated)
        ]
        groups = observed(newton.space)
        probes = [self._columns(group, 0, PROBES, _signs) for group in groups.values()]
        columns = torch.cat([jacobian.by_constants, *by_series, residuals, *rescalings, *probes], dim=1)
        count = columns.shape[1] - stated - PROBES * len(groups)
        changes, rest = jacobian.response(columns)
        self.changes = changes[..., :count]
        self._followed = changes[..., count + stated :]

        self.readings: dict[str, Readings] = {}
        is_model = torch.ones_like(rest[:, 0], dtype=torch.bool)
        for k, (name, group) in enumerate(groups.items()):
            mine, total = torch.zeros_like(is_model), rest.new_zeros(1)
            for term, where in _batches(operator, group):
                mine[where.flatten()] = True
                total += (values[term][:, 0, 0] * (term.blocks.roots > 0)).square().sum()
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
        self.model = self._triangle(rest[is_model, :count])

    def field_errors(self, root: Array, noise: Mapping[str, float]) -> list[float]:
        """Each field's root-mean-square error from the noise. The unknowns' covariance is root·rootᵀ."""
        scales = np.repeat([noise[name] for name in self.readings], PROBES) / math.sqrt(PROBES)
        tensor = self.changes.new_tensor
        causes = torch.cat([self.changes[..., :-1] @ tensor(root), self._followed * tensor(scales)], dim=-1)
        constants = torch.nn.functional.pad(tensor(root), (0, len(scales)))
        squares = [
            self._operator.effect_with(each, self._offsets, own).square().sum(1)
            for each, own in zip(causes.unbind(-1), constants.T, strict=True)
        ]
        return self._team.sum(torch.stack(squares).sum(0)).sqrt().tolist()

    def _columns(self, group: Group, row: int, count: int, values: Callable[..., Tensor]) -> Tensor:
        """Columns that are zero but in one residual, whose `values` are (blocks, 1, points, count)."""
        space = self._operator.space
        table = space.like.new_zeros(space.pattern.rows + 1, count)
        for term, where in _batches(self._operator, group):
            tested = term.blocks.tests @ values(term)[:, 0] / self._sizes[term][:, row, None, None]
            table.index_copy_(0, where[:, row].flatten(), tested.flatten(0, 1))
        table[-1] = 0
        return table

    def _triangle(self, rows: Tensor) -> Array:
        """R of the QR factorisation of all ranks' term."""
        own = torch.linalg.qr(torch.nn.functional.pad(rows, (0, 0, 0, rows.shape[1])), mode="r")[1]
        return (
            self._team.agree(torch.linalg.qr(self._team.gather(own), mode="r")[1].contiguous()).cpu().numpy()
        )


def _signs(term: BlockResidual) -> Tensor:
    """±1 for each reading and probe, the same however the readings are shared out."""
    blocks = term.blocks
    random = np.random.default_rng(list(blocks.points.group.rows[0].term.encode()))  # type: ignore[union-attr]
    signs = random.choice([-1.0, 1.0], (len(blocks.points.block), PROBES))
    return blocks.like.new_tensor(signs[blocks.chosen])[:, None]
