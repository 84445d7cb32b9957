"""Integrals over space where time is an axis of the tree.

Such an integral is a function of time. It has a value at each Gauss point of each slab between two times at
which cells end, and is a polynomial through those in between.
"""

import numpy as np
import sympy
from numpy.polynomial.legendre import leggauss, legvander
from torch import Tensor

from hspinn_lightning.loss.nodes import place_nodes
from hspinn_lightning.patches.blocks import Blocks, batches
from hspinn_lightning.patches.space import PatchSpace
from hspinn_lightning.problem.integrals import Integral


class Timeline:
    def __init__(self, space: PatchSpace) -> None:
        self.space, tiling = space, space.tiling
        self._axis = list(space.blueprint.box).index("t")
        self._ends = np.unique([tiling.low[:, self._axis], tiling.high[:, self._axis]])
        self._nodes = leggauss(space.degree + 1)[0]
        self.times = self._ends[:-1, None] + np.diff(self._ends)[:, None] * (self._nodes + 1) / 2  # by slab
        self.integrands = {name: self._blocks(each) for name, each in space.blueprint.integrals.items()}

    def _blocks(self, integral: Integral) -> list[Blocks]:
        """Those of this rank. Their tests sum the nodes of each time apart: (blocks, times, points)."""
        space, tiling, blueprint = self.space, self.space.tiling, self.space.blueprint
        corners = np.unique(np.stack([tiling.low, tiling.high], axis=1), axis=0)
        slabs = []
        for times in self.times:
            now = corners[(corners[:, 0, self._axis] < times[0]) & (times[0] < corners[:, 1, self._axis])]
            boxes = now[:, 0], now[:, 1]
            slabs.append(
                place_nodes(blueprint.problem, integral.place, [integral.integrand], "steady", boxes)
            )
        found = []
        for part in zip(*slabs, strict=True):  # a smooth part of the place, in every slab
            pairs = [(nodes, t) for nodes, own in zip(part, self.times, strict=True) for t in own]
            columns = {x: np.concatenate([nodes.columns[x] for nodes, _ in pairs]) for x in part[0].columns}
            columns["t"] = np.concatenate([np.full(len(nodes.weights), t) for nodes, t in pairs])
            if len(weights := np.concatenate([nodes.weights for nodes, _ in pairs])):
                gated = sympy.Piecewise((integral.integrand, part[0].where), (0, True))
                points = tiling._scattered(blueprint.residuals([gated]), "integral", columns, weights)
                found += [
                    each.mine for each in batches(tiling, points, space.like, False) if each.is_mine.any()
                ]
        for blocks in found:
            blocks.tests = blocks.tests * (
                blocks.columns["t"][:, None] == space.like.new_tensor(self.times).view(-1, 1)
            )
        return found

    def interpolation(self, blocks: Blocks) -> Tensor:
        """(blocks, points, times): from an integral's values to those at the blocks' points."""
        t, degree = blocks.columns["t"].cpu().numpy(), self.space.degree
        slab = np.searchsorted(self._ends[1:-1], t)
        position = 2 * (t - self._ends[slab]) / np.diff(self._ends)[slab] - 1
        own = self.space.like.new_tensor(
            legvander(position, degree) @ np.linalg.inv(legvander(self._nodes, degree))
        )
        is_in = self.space.like.new_tensor(slab[..., None] == np.arange(len(self.times)))
        return (is_in[..., None] * own[..., None, :]).flatten(2)
