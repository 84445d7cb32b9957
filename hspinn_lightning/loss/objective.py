"""The loss on one batch, as each optimiser wants it: its value, gradient, residuals and Jacobian."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.evaluator import Evaluator, Network, Prepared
from hspinn_lightning.ansatz.networks import MLP, Tape
from hspinn_lightning.loss.collocation import WHOLE
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.integration import IntegralEvaluator, PreparedIntegrals
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.sampling import Array, Columns

CHUNK = 2048
"""The most points that go through the network at once, which bounds the memory. A GPU takes eight times as
many, or it would wait for the host."""


@dataclass(frozen=True)
class Chunk:
    """Some of a group's points. `count` is the number in the whole group, on all ranks."""

    group: int
    evaluator: Evaluator
    points: Prepared
    terms: list[int]
    count: int
    is_jump: bool

    def fold(self, values: Tensor) -> Tensor:
        return torch.sub(*values.chunk(2)) if self.is_jump else values


class Batch:
    """This rank's share of the points of the groups, or of the first ones, ready on the device of `like`."""

    def __init__(self, formulation: Formulation, points: Sequence[Columns], like: Tensor, team: Team) -> None:
        self.formulation, self.team = formulation, team
        self.chunks: list[Chunk] = []
        self.rows = 0
        names, most = list(formulation.terms), CHUNK * (1 if like.is_cpu else 8)
        for index, columns in enumerate(points):
            group, evaluator = formulation.groups[index], formulation.evaluators[index]
            count, terms = len(next(iter(columns.values()))), [names.index(row.term) for row in group.rows]
            self.rows += count * len(terms)
            mine = _share(evaluator, columns, count, team)
            for part in np.array_split(mine, -(-mine.shape[1] // most), axis=1) if mine.size else ():
                if group.is_jump:
                    sides = group.sides(
                        dict(zip(columns, part, strict=True)), torch.finfo(like.dtype).eps ** 0.75
                    )
                    part = np.hstack([np.stack([side[name] for name in columns]) for side in sides])
                prepared = evaluator.prepare(dict(zip(columns, torch.from_numpy(part).to(like), strict=True)))
                self.chunks.append(Chunk(index, evaluator, prepared, terms, count, group.is_jump))

    def residuals(self, network: Network, weights: Sequence[Tensor]) -> Iterator[tuple[Chunk, Tensor]]:
        """Chunk by chunk, the relative residuals, of shape (rows, points)."""
        for chunk in self.chunks:
            self.team.poll_alone()
            yield chunk, torch.stack([chunk.fold(r) for r in chunk.evaluator(network, weights, chunk.points)])

    @torch.no_grad()
    def by_group(self, network: Network, x: Tensor, group: int) -> Tensor:
        """A group's relative residuals from all ranks, of shape (points, rows)."""
        weights = self.formulation.ansatz.split(network, x)
        parts = [
            torch.stack([chunk.fold(r) for r in chunk.evaluator(network, weights, chunk.points)], dim=1)
            for chunk in self.chunks
            if chunk.group == group
        ]
        return self.team.gather(torch.cat([x.new_zeros(0, len(self.formulation.groups[group].rows)), *parts]))


def _share(evaluator: Evaluator, columns: Columns, count: int, team: Team) -> Array:
    """This rank's points, as (columns, points). Of a large batch it knows no others."""
    mine = team.share(count)
    if count > WHOLE:
        columns, mine = {name: column[mine] for name, column in columns.items()}, slice(None)
    if isinstance(evaluator, IntegralEvaluator):
        columns = evaluator.sharing_moments(columns)
    return np.stack([column[mine] for column in columns.values()])


@dataclass
class Objective:
    """Σ λ L over the terms, where L is the mean square of a term's relative residual."""

    batch: Batch
    network: Network
    term_weights: Tensor

    @property
    def team(self) -> Team:
        return self.batch.team

    @property
    def rows(self) -> int:
        return self.batch.rows

    def _split(self, x: Tensor) -> list[Tensor]:
        return self.batch.formulation.ansatz.split(self.network, x.detach())

    def _chunk_losses(self, weights: Sequence[Tensor]) -> Iterator[list[tuple[int, Tensor]]]:
        for chunk, residuals in self.batch.residuals(self.network, weights):
            yield list(zip(chunk.terms, (residuals.square().sum(1) / chunk.count).unbind(), strict=True))

    @torch.no_grad()
    def losses(self, x: Tensor) -> Tensor:
        """L, term by term."""
        losses = torch.zeros_like(self.term_weights)
        for parts in self._chunk_losses(self._split(x)):
            for term, loss in parts:
                losses[term] += loss
        return self.team.sum(losses)

    @torch.enable_grad()
    def differentiate(self, x: Tensor, *, by_term: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """L, the gradient of Σ λ L and, with `by_term`, the norm of each L's gradient in the last layer."""
        weights = [weight.requires_grad_() for weight in self._split(x)]
        head = weights[-3:-1] if by_term else []
        terms, width = len(self.term_weights), sum(weight.numel() for weight in head)
        sums = x.new_zeros(terms + len(x) + terms * width)  # one buffer, for one reduction
        losses, gradient, heads = sums.split([terms, len(x), terms * width])
        heads = heads.view(terms, width)
        for parts in self._chunk_losses(weights):
            for term, loss in parts:
                losses[term] += loss.detach()
                if by_term:
                    heads[term] += _gradient(loss, head, retain=True)
            gradient += _gradient(
                torch.stack([self.term_weights[term] * loss for term, loss in parts]).sum(), weights
            )
        self.team.sum(sums)
        return losses, gradient, heads.norm(dim=1)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        losses, gradient, _ = self.differentiate(x)
        return losses @ self.term_weights, gradient

    @cached_property
    def _roots(self) -> Tensor:
        return self.term_weights.sqrt()

    def _factor(self, chunk: Chunk, term: int) -> Tensor:
        return self._roots[term] / chunk.count**0.5

    @torch.no_grad()
    def residuals(self, x: Tensor) -> Tensor:
        """This rank's part of the vector r with ‖r‖² = Σ λ L."""
        parts = [
            row * self._factor(chunk, term)
            for chunk, rows in self.batch.residuals(self.network, self._split(x))
            for term, row in zip(chunk.terms, rows, strict=True)
        ]
        return torch.cat([x.new_zeros(0), *parts])

    @torch.enable_grad()
    def pull_back(self, x: Tensor, cotangent: Tensor) -> Tensor:
        """Jᵀ cotangent, for this rank's rows."""
        weights, total = [weight.requires_grad_() for weight in self._split(x)], torch.zeros_like(x)
        for chunk, rows in self.batch.residuals(self.network, weights):
            mine, cotangent = cotangent[: rows.numel()].view_as(rows), cotangent[rows.numel() :]
            factors = torch.stack([self._factor(chunk, term) for term in chunk.terms])
            total += _gradient((rows * mine).sum(1) @ factors, weights)
        return total

    def linearise(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """`residuals` and their Jacobian, block by block."""
        for chunk in self.batch.chunks:
            factors = [self._factor(chunk, term) for term in chunk.terms]
            rows = self._linearised(x, chunk.evaluator, chunk.points, factors)
            for factor, (row, jacobian) in zip(factors, rows, strict=True):
                yield chunk.fold(row) * factor, chunk.fold(jacobian)

    def _linearised(
        self, x: Tensor, evaluator: Evaluator, points: Prepared, factors: Sequence[Tensor]
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Each expression's values, and its Jacobian times its factor.

        Apart from its integrals a value depends on one point alone, so one backward pass yields every
        point's cotangents. An integral I adds ∂r/∂I times its own Jacobian at the point's moment.
        """
        assert isinstance(self.network, MLP)
        *layers, offsets = self._split(x)
        tape: Tape = []
        passes = len(evaluator.passes)
        size = points.features.shape[1] // passes
        per_point = offsets.expand(size, -1).clone().requires_grad_()
        integrals, slopes = self._integrals(x, evaluator, points)
        with torch.enable_grad():
            rows = evaluator(self.network, [*layers, per_point], points, tape, integrals)
        for row, factor in zip(rows, factors, strict=True):
            if not row.requires_grad:  # such as the 1 of integral(1)
                yield row, x.new_zeros(size, len(x))
                continue
            leaves = [*(z for _, z in tape), per_point, *integrals.values()]
            found = torch.autograd.grad(row, leaves, factor.expand(size), True, materialize_grads=True)
            cotangents = [each.detach() for each in found]
            jacobian = x.new_empty(passes * size, len(x))
            self.network.jacobian(tape, cotangents[: len(tape)], jacobian[:, : self.network.size])
            if passes > 1:
                jacobian = jacobian.unflatten(0, (passes, size)).sum(0)
            jacobian[:, self.network.size :] = cotangents[len(tape)]
            for by_integral, slope in zip(cotangents[len(tape) + 1 :], slopes.values(), strict=True):
                assert isinstance(points, PreparedIntegrals)
                jacobian.addcmul_(by_integral[:, None], slope[points.moments])
            yield row.detach(), jacobian

    def _integrals(
        self, x: Tensor, evaluator: Evaluator, points: Prepared
    ) -> tuple[Mapping[str, Tensor], Mapping[str, Tensor]]:
        """Their values at each point, and their Jacobians at each moment, (moments, weights)."""
        if not (isinstance(evaluator, IntegralEvaluator) and isinstance(points, PreparedIntegrals)):
            return {}, {}
        with torch.no_grad():
            values = evaluator.integrals(self.network, self._split(x), points)
        slopes = {name: x.new_zeros(points.count, len(x)) for name in values}
        for part in points.parts:
            rows = self._linearised(x, part.evaluator, part.points, [part.weights] * len(part.names))
            for name, (_, jacobian) in zip(part.names, rows, strict=True):
                slopes[name].index_add_(0, part.moments, jacobian)
        return {name: value.requires_grad_() for name, value in values.items()}, slopes


def _gradient(loss: Tensor, weights: Sequence[Tensor], retain: bool = False) -> Tensor:
    parts = torch.autograd.grad(loss, weights, retain_graph=retain, materialize_grads=True)
    return torch.cat([part.detach().flatten() for part in parts])  # in torch 2.9 the zeros require grad
