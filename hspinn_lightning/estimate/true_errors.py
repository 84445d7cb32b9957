"""Errors against `exact` or `reference`, and of the conditions. Training never sees them."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.complexes import joined
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.ansatz.evaluator import Network, Prepared
from hspinn_lightning.estimate.metrics import FieldError
from hspinn_lightning.estimate.probes import field_range
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.objective import CHUNK
from hspinn_lightning.loss.terms import groups
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array, Columns

POINTS = 256 * 256
MOST_ROWS = 2**18
FEW = 2048
"""The points at a check during training."""


class _Comparison:
    """An expression's one or two parts against its target, on this rank's share of some points."""

    def __init__(
        self,
        formulation: Formulation,
        expressions: Sequence[sympy.Expr],
        columns: Columns,
        target: Array,
        like: Tensor,
        team: Team,
    ) -> None:
        self.evaluator, self.whole = formulation.evaluator(expressions), target
        rows = [*columns.values(), *(target.real, target.imag)[: len(expressions)]]
        table = torch.from_numpy(np.stack(rows)[:, team.share(len(target))]).to(like)
        self.chunks: list[tuple[Prepared, Tensor]] = [
            (self.evaluator.prepare(dict(zip(columns, part, strict=False))), joined(part[len(columns) :]))
            for part in table.split(2 * CHUNK, dim=1)
        ]

    def values(self, network: Network, weights: Sequence[Tensor]) -> Tensor:
        return torch.cat([joined(self.evaluator(network, weights, points)) for points, _ in self.chunks])

    def target(self) -> Tensor:
        return torch.cat([target for _, target in self.chunks])


class TrueErrors:
    def __init__(self, formulation: Formulation, like: Tensor, team: Team) -> None:
        self.formulation, self._metric, self._like, self._team = formulation, FieldError(like), like, team
        self._fields: dict[bool, dict[str, _Comparison]] = {}

    @cached_property
    def _conditions(self) -> dict[str, list[tuple[_Comparison, _Comparison | None]]]:
        formulation, problem, like, team = self.formulation, self.formulation.problem, self._like, self._team
        found: dict[str, list[tuple[_Comparison, _Comparison | None]]] = {}
        solved = {c.name: c.solved[0].symbol - c.solved[1] for c in problem.conditions if c.solved}
        for group in groups(problem):
            points = group.probes(256) if group.role in ("boundary", "initial") else {}
            for row in group.rows if points else ():
                zeros = np.zeros(len(next(iter(points.values()))))
                residual = solved.get(row.term, row.residual)
                sides = group.sides(points, 0) if group.is_jump else [points]
                here, *there = (
                    _Comparison(formulation, [residual], side, zeros, like, team) for side in sides
                )
                found.setdefault(row.kind, []).append((here, there[0] if there else None))
        return found

    @torch.no_grad()
    def of_fields(
        self, network: Network, x: Tensor, quickly: bool = False
    ) -> dict[str, dict[str, float | None]]:
        formulation, stated, found = self.formulation, self.formulation.problem.stated_fields, {}
        if quickly not in self._fields:
            self._fields[quickly] = {
                f: _Comparison(formulation, list(map(symbol, stated[f])), *known, self._like, self._team)
                for f, known in known_values(formulation.problem, quickly).items()
            }
        weights = formulation.ansatz.split(network, x)
        for f, each in self._fields[quickly].items():
            found[f] = errors = self._measured(each.values(network, weights), each.target())
            size = (
                field_range(each.whole, formulation.scales[stated[f][0]].amplitude) * len(each.whole) ** 0.5
            )
            errors["rel_range"] = (norm := errors.pop("norm")) and norm / size
        return found | dict(self._of_functions(weights[-1]))

    def _of_functions(self, offsets: Tensor) -> Iterator[tuple[str, dict[str, float | None]]]:
        """The unknown functions of a field, over the range that they are fitted on."""
        problem = self.formulation.problem
        unknowns = {name: float(each) for name, each in self.formulation.ansatz.unknowns(offsets).items()}
        for name, function in problem.unknown_functions.items():
            if function.span and name in problem.exact:
                along = {function.arguments[0]: np.linspace(*function.span, FEW)}
                pair = [
                    Function(each)(along | unknowns)
                    for each in (problem.scope.values[name], problem.exact[name])
                ]
                errors = self._measured(*self._like.new_tensor(np.stack(pair))[:, self._team.share(FEW)])
                size = field_range(pair[1], abs(function.guess) or 1) * FEW**0.5
                errors["rel_range"] = (norm := errors.pop("norm")) and norm / size
                yield name, errors

    @torch.no_grad()
    def of_conditions(self, network: Network, x: Tensor) -> dict[str, float | None]:
        """For each kind of condition, its largest error."""
        weights, largest = self.formulation.ansatz.split(network, x), {}
        for kind, pairs in self._conditions.items():
            values = torch.cat([here.values(network, weights) for here, _ in pairs])
            wanted = torch.cat(
                [there.values(network, weights) if there else here.target() for here, there in pairs]
            )
            largest[kind] = self._measured(values, wanted)["max_abs"]
        return largest

    def _measured(self, values: Tensor, target: Tensor) -> dict[str, float | None]:
        self._metric.reset()
        self._metric.update(values, target)
        numbers = {name: float(value) for name, value in self._metric.compute().items()}
        return {name: value if math.isfinite(value) else None for name, value in numbers.items()}


def known_values(problem: Problem, quickly: bool = False) -> dict[str, tuple[Columns, Array]]:
    """For each field whose answer is known, points of the region and the values there."""
    known = {}
    for name, parts in problem.stated_fields.items():
        if problem.reference and problem.reference.keys() >= set(parts):
            count = len(problem.reference[parts[0]])
            rows = np.arange(0, count, -(-count // MOST_ROWS))
            if quickly and count > FEW:  # at random, since a stride may keep to one line of a grid
                rows = np.random.default_rng(0).choice(count, FEW, replace=False)
            points, values = (
                {x: problem.reference[x][rows] for x in problem.inputs},
                joined([problem.reference[part][rows] for part in parts]),
            )
        elif parts[0] in problem.exact:
            points = groups(problem)[0].probes(min(FEW, POINTS)) if quickly else _grid(problem)
            values = joined(Function([problem.exact[part] for part in parts])(points))
        else:
            continue
        kept = np.isfinite(values)
        if not problem.moving:  # otherwise each row has a region of its own
            kept &= problem.region.contains(np.column_stack([points[x] for x in problem.domain]))
        if part := problem.parts.get(parts[0]):  # a row on its border counts from inside
            moved = part.reached(np.column_stack([points[x] for x in problem.domain]))[0]
            points = points | dict(zip(problem.domain, moved.T, strict=True))
        if (kept := kept & problem.lives_at(parts[0], points)).any():
            known[name] = {x: column[kept] for x, column in points.items()}, values[kept]
    return known


def _grid(problem: Problem) -> Columns:
    """Beyond three dimensions most points of a grid lie on faces, so take Sobol's there."""
    if len(problem.inputs) > 3 or problem.moving:
        return groups(problem)[0].probes(POINTS)
    count = round(POINTS ** (1 / len(problem.inputs)))
    axes = np.meshgrid(*(np.linspace(*ends, count) for ends in problem.inputs.values()), indexing="ij")
    return {name: axis.ravel() for name, axis in zip(problem.inputs, axes, strict=True)}
