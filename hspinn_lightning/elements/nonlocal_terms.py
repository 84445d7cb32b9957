"""Integrals over space that stand in equations and conditions.

Such an integral is a function of time, and is held by its values at some times. In a steady problem that is
one value, and in a window of a march one for each stage. Where time is an axis of the tree, it has one at
each Gauss point of each slab between two times at which cells end, and is a polynomial through those in
between.
"""

from functools import cached_property

import numpy as np
import sympy
import torch
from numpy.polynomial.legendre import leggauss, legvander
from torch import Tensor

from hspinn_lightning.elements.blocks import Blocks
from hspinn_lightning.elements.points import scattered_points
from hspinn_lightning.elements.space import Space, mine
from hspinn_lightning.loss.nodes import place_nodes
from hspinn_lightning.problem.integrals import Integral


class IntegralRules:
    """`blocks` has each integral's nodes in this rank's cells, and `count` is the number of its values."""

    def __init__(self, space: Space) -> None:
        self._space, mesh, box = space, space.mesh, list(space.form.box)
        self._times: np.ndarray | None = None  # (slabs, Gauss points)
        if "t" in box:
            self._ends = np.unique([mesh.low[:, box.index("t")], mesh.high[:, box.index("t")]])
            self._times = self._ends[:-1, None] + np.diff(self._ends)[:, None] * (self._gauss + 1) / 2
        self.count = space.stages if self._times is None else self._times.size
        self.blocks = {name: self._blocks(each) for name, each in space.form.integrals.items()}

    @cached_property
    def _gauss(self) -> np.ndarray:
        return leggauss(self._space.degree + 1)[0]

    def _blocks(self, integral: Integral) -> list[Blocks]:
        space, mesh, problem = self._space, self._space.mesh, self._space.form.problem
        low, high = mesh.leaf_low[mesh.used_leaves], mesh.leaf_high[mesh.used_leaves]
        copies = []  # for each time, the nodes of each smooth part of the place, and the columns to add
        for times in [None] if self._times is None else self._times:
            axis = 0 if times is None else list(problem.domain).index("t")
            now = slice(None) if times is None else (low[:, axis] < times[0]) & (times[0] < high[:, axis])
            parts = place_nodes(
                problem, integral.place, [integral.integrand], "steady", (low[now], high[now])
            )
            copies += [(parts, {})] if times is None else [(parts, {"t": t}) for t in times]
        found = []
        for k, first in enumerate(copies[0][0]):
            tables = [
                parts[k].columns | {x: np.full_like(parts[k].weights, t) for x, t in own.items()}
                for parts, own in copies
            ]
            columns = {x: np.concatenate([each[x] for each in tables]) for x in tables[0]}
            if len(weights := np.concatenate([parts[k].weights for parts, _ in copies])):
                gated = space.form.residuals([sympy.Piecewise((integral.integrand, first.where), (0, True))])
                found += mine(space.batches(scattered_points(mesh, gated, "integral", columns, weights)))
        return found

    def weights(self, blocks: Blocks) -> Tensor:
        """(blocks, times of the tree, points): the quadrature weights, for the nodes of each time apart."""
        weights = blocks.roots.square()[:, None]
        if self._times is None:
            return weights
        return weights * (blocks.columns["t"][:, None] == weights.new_tensor(self._times).view(-1, 1))

    def interpolation(self, blocks: Blocks) -> Tensor:
        """From an integral's values to those at the stages, or at the (blocks, points) if time is an axis."""
        like, degree = self._space.like, self._space.degree
        if self._times is None:
            return torch.diag(like.new_ones(self.count))
        t = blocks.columns["t"].cpu().numpy()
        slab = np.searchsorted(self._ends[1:-1], t)
        position = 2 * (t - self._ends[slab]) / np.diff(self._ends)[slab] - 1
        own = like.new_tensor(legvander(position, degree) @ np.linalg.inv(legvander(self._gauss, degree)))
        is_in = like.new_tensor(slab[..., None] == np.arange(len(self._times)))
        return (is_in[..., None] * own[..., None, :]).flatten(2)
