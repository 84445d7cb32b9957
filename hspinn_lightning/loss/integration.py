"""Expressions that hold integrals, as functions of points and weights.

An integral is a function of the moment: the time and the parameters. So the quadrature is repeated for
each distinct moment among the points, and points that are free to move are made to share a few.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.program import Program
from hspinn_lightning.algebra.symbols import integral_names
from hspinn_lightning.ansatz.evaluator import Ansatz, Evaluator, Network, Prepared
from hspinn_lightning.ansatz.networks import Tape
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.loss.nodes import Boxes, Nodes, place_nodes
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Columns
from hspinn_lightning.problem.subdomains import InnerBoundary

NODES_AT_ONCE = 4096
NODES_A_STEP, MOMENTS = 12_000, (24, 128)
"""A group's points share as many moments as take about so many nodes, within these bounds."""


class NodeChunk(NamedTuple):
    """Some nodes, at which the integrands of the named integrals are evaluated together."""

    names: list[str]
    evaluator: Evaluator
    points: Prepared
    moments: Tensor  # (nodes,): to which each belongs
    weights: Tensor  # (nodes,)


class PreparedIntegrals(Prepared):
    moments: Tensor  # (points,): to which each belongs
    count: int  # of moments
    parts: list[NodeChunk]


def make_evaluator(
    problem: Problem,
    ansatz: Ansatz,
    expressions: Sequence[sympy.Expr],
    resolution: str | None = None,
    boxes: Boxes | None = None,
) -> Evaluator:
    if not integral_names(expressions):
        return Evaluator(ansatz, expressions)
    usual = "steady" if len(problem.inputs) == len(problem.space) else "evolving"
    return IntegralEvaluator(problem, ansatz, expressions, resolution or usual, boxes)


class IntegralEvaluator(Evaluator):
    """Each chunk of points, on each rank, computes the integrals that it needs in full."""

    def __init__(
        self,
        problem: Problem,
        ansatz: Ansatz,
        expressions: Sequence[sympy.Expr],
        resolution: str,
        boxes: Boxes | None,
    ) -> None:
        super().__init__(ansatz, expressions)
        self._moment = [name for name in problem.inputs if name not in problem.space]
        self._integrals = problem.integrals_in(expressions)
        by_place: dict[Boundary | Section | InnerBoundary, list[str]] = {}
        for name, integral in self._integrals.items():
            by_place.setdefault(integral.place, []).append(name)
        self._rules: list[tuple[list[str], Evaluator, Nodes]] = []
        for place, names in by_place.items():
            integrands = [self._integrals[name].integrand for name in names]
            inner = make_evaluator(problem, ansatz, integrands, resolution, boxes)
            parts = place_nodes(problem, place, integrands, resolution, boxes)
            self._rules += [(names, inner, nodes) for nodes in parts if len(nodes.weights)]
        self.size = sum(len(nodes.weights) for _, _, nodes in self._rules)

    def sharing_moments(self, points: Columns) -> Columns:
        """The points, each moved to the moment of one that is near it in time."""
        if not self._moment or not len(points[self._moment[0]]):
            return points
        table = np.stack([points[name] for name in self._moment])
        most, count = int(np.clip(NODES_A_STEP // self.size, *MOMENTS)), table.shape[1]
        if np.unique(table, axis=1).shape[1] <= most:
            return points
        order = np.lexsort(table[::-1])
        leaders = np.linspace(0, count - 1, most).round().astype(int)  # the first and the last stay
        table[:, order] = table[:, order[leaders[np.arange(count) * most // count]]]
        return points | dict(zip(self._moment, table, strict=True))

    def prepare(self, columns: Mapping[str, Tensor]) -> PreparedIntegrals:
        points, like = PreparedIntegrals(self, columns), next(iter(columns.values()))
        # The column of zeros makes a steady problem one of a single moment.
        table = torch.stack([torch.zeros_like(like), *(columns[name] for name in self._moment)], dim=1)
        if table.requires_grad and self._moment:  # autograd must find each point's own
            points.moments = torch.arange(len(table), device=like.device)
        else:
            table, points.moments = table.unique(dim=0, return_inverse=True)
        points.count, points.parts = len(table), []
        for names, evaluator, nodes in self._rules:
            size, holds = len(nodes.weights), Program().compile([nodes.where])
            rule = torch.from_numpy(np.stack([nodes.weights, *nodes.columns.values()])).to(like)
            for pairs in torch.arange(len(table) * size, device=like.device).split(NODES_AT_ONCE):
                moments, (weights, *values) = pairs // size, rule[:, pairs % size]
                at = dict(zip(self._moment, table[moments].T[1:], strict=True))
                at |= zip(nodes.columns, values, strict=True)
                points.parts.append(
                    NodeChunk(names, evaluator, evaluator.prepare(at), moments, weights * holds(at)[0])
                )
        return points

    def integrals(self, network: Network, weights: Sequence[Tensor], points: Prepared) -> dict[str, Tensor]:
        """Each integral's value, for each of the points."""
        assert isinstance(points, PreparedIntegrals)
        totals = {name: weights[-1].new_zeros(points.count) for name in self._integrals}
        for part in points.parts:
            for name, values in zip(part.names, part.evaluator(network, weights, part.points), strict=True):
                terms = part.weights * values.masked_fill(part.weights == 0, 0)
                totals[name] = totals[name].index_put((part.moments,), terms, accumulate=True)
        return {name: total[points.moments] for name, total in totals.items()}

    def __call__(
        self,
        network: Network,
        weights: Sequence[Tensor],
        points: Prepared,
        tape: Tape | None = None,
        integrals: Mapping[str, Tensor] | None = None,
    ) -> list[Tensor]:
        return super().__call__(
            network, weights, points, tape, integrals or self.integrals(network, weights, points)
        )
