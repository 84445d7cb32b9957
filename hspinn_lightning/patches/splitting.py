"""How the chosen cells are split: along the axes on which the solution is rough, and toward where it is."""

import itertools
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.legendre import exponents
from hspinn_lightning.geometry.surfaces import Array, Mask
from hspinn_lightning.patches.space import PatchSpace
from hspinn_lightning.patches.tree import Cell, Numbers

SMALLEST = 1e-9
"""No cell is split below this width, relative to the box."""
ANISOTROPY = 8.0
"""An axis is left whole if the tail of the spectrum is this much smaller along it."""
SINGULAR = 0.02
"""If the highest degrees hold this much of what the middle ones do, the solution is not analytic there."""


def scores(space: PatchSpace, errors: Tensor) -> Array:
    """Each cell's claim to be split. Where u jumps the error never falls, so the cell's size must count."""
    dimension = 1 if space.blueprint.marches else len(space.tree.low)
    return np.nan_to_num(errors.cpu().numpy(), nan=np.inf) * space.tiling.shares ** (0.5 / dimension)


class Splitting:
    """`along` says for each cell and axis whether to split, and `sides` is -1 or 1 where one is singular."""

    def __init__(self, space: PatchSpace, weights: Tensor, amplitudes: Tensor) -> None:
        self.space, tiling, degree = space, space.tiling, space.degree
        dimension = len(space.tree.low)
        powers = exponents(dimension, degree)
        total = powers.sum(axis=1)
        units = torch.where(torch.from_numpy(tiling.masked).to(weights.device), 1, amplitudes)
        spectrum = (weights / units[..., None, None]).flatten(1, 2).cpu().double().numpy()
        energy = np.square(spectrum).sum(axis=1)
        tails = np.sqrt(energy @ (powers > degree // 2))

        # At a singular vertex the high terms all have one sign.
        vertices = np.array(list(itertools.product((-1, 1), repeat=dimension)))
        high = (np.sqrt(2 * powers + 1) * vertices[:, None] ** powers).prod(axis=2) * (total > degree // 2)
        at_vertices = np.square(spectrum @ high.T).sum(axis=1)
        lower, upper = at_vertices @ (vertices < 0), at_vertices @ (vertices > 0)
        is_slow = energy @ (total >= degree - 1) > SINGULAR**2 * (
            energy @ (abs(total - degree // 2 - 0.5) < 1)
        )

        # The spectrum of a cut cell says little, and there is none before the first solve: make those square.
        is_blind = (tiling.is_cut | ~(tails.max(axis=1) > 1e-14))[:, None]
        widths = (tiling.high - tiling.low) / (space.tree.widths if "t" in space.blueprint.box else 1)
        is_long = widths * 1.6 > widths.max(axis=1, keepdims=True)
        self.along = np.where(is_blind, is_long, tails * ANISOTROPY >= tails.max(axis=1, keepdims=True))
        self.sides = ((upper > 10 * lower) * 1 - (lower > 10 * upper)) * (
            self.along & is_slow[:, None] & ~is_blind
        )
        # A known corner is a surer guide.
        is_corner = space.blueprint.is_corner(
            np.where(vertices > 0, tiling.high[:, None], tiling.low[:, None])
        )
        cornered = (is_corner.sum(axis=1) == 1) & is_slow & self.along.all(axis=1) & ~is_blind[:, 0]
        self.sides[cornered] = vertices[is_corner.argmax(axis=1)[cornered]]
        self.is_singular = self.sides.any(axis=1)
        self.is_slow = is_slow
        self.is_unresolved = energy @ (total > degree // 2) > 0.02 * energy.sum(axis=1)

    def tree(self, chosen: Mask, levels: Numbers | None = None) -> Cell:
        """The tree with the chosen cells split, each `levels` more times toward a singular side or corner."""
        cells = {
            self.space.tiling.leaves[self.space.tiling.leaf[cell]]: cell for cell in np.flatnonzero(chosen)
        }

        def changed(leaf: Cell) -> Cell:
            if (cell := cells.get(leaf)) is None:
                return leaf
            return self._divided(
                leaf, self.along[cell], self.sides[cell], 0 if levels is None else levels[cell]
            )

        return self.space.tree.mapped(changed)

    def _divided(self, whole: Cell, along: Mask, toward: Numbers, again: int) -> Cell:
        cell, relative = whole, whole.widths / self.space.tree.widths
        for axis in np.argsort(-relative, kind="stable").tolist():
            if along[axis] and relative[axis] > SMALLEST:
                cell = cell.mapped(partial(self.space.blueprint.halved, axis=axis))

        def graded(part: Cell) -> Cell:
            ends = np.where(toward > 0, np.equal(part.high, whole.high), np.equal(part.low, whole.low))
            return self._divided(part, toward != 0, toward, again - 1) if ends[toward != 0].all() else part

        return cell.mapped(graded) if again and toward.any() else cell
