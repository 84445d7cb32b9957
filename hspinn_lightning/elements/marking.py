"""How marked cells are refined: by their degree, by halving, or by grading toward a singular corner or edge.

The decay of a cell's Legendre coefficients tells which (Mavriplis 1994). Around a singular place the mesh is
graded geometrically, and the layers that close in on it start at a lower degree (Gui and Babuška 1986).
"""

import itertools
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.legendre import exponents
from hspinn_lightning.elements.first_mesh import SLENDER
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.space import Space
from hspinn_lightning.elements.tree import Cell, neighbours
from hspinn_lightning.geometry.surfaces import Mask
from hspinn_lightning.linalg.pattern import Numbers

SMALLEST = 1e-9
"""No cell is split below this width, relative to the box."""
ANISOTROPY = 8.0
"""An axis is left whole if the tail of the spectrum is this much smaller along it."""
SLOW = 0.02
"""If the two highest degrees hold this much of what the two middle ones do, the solution is not analytic."""
UNRESOLVED = 0.02
"""If the upper half of the degrees holds this share of the energy, the cell is too large for its waves."""
ONE_SIDED = 10
"""The high terms point to one side of a cell if their square is this many times larger there."""
MOST_IMBALANCE = 4.5
"""Between the lengths of two neighbours along their face."""
ROUNDING = 1e-14
"""A tail below this is no sign of anything."""


class Spectra:
    """What the coefficients of each cell say.

    Attributes:
        along: (cells, axes), whether to split along an axis.
        toward: (cells, axes), -1 or 1 if the solution is singular on the lower or the upper side, else 0.
        is_at_corner: Whether that place is a corner of the region or of the data.
        is_slow: Whether the coefficients decay too slowly for an analytic function.
        is_unresolved: Whether they have not yet begun to decay.
    """

    def __init__(self, space: Space, coefficients: Tensor, amplitudes: Tensor) -> None:
        self.space, mesh, degree = space, space.mesh, space.degree
        powers = exponents(len(mesh.axes), degree)
        total = powers.sum(axis=1)
        units = torch.where(torch.from_numpy(mesh.masked).to(coefficients.device), 1, amplitudes)
        spectrum = (coefficients / units[..., None, None]).flatten(1, 2).cpu().double().numpy()
        energy = np.square(spectrum).sum(axis=1)
        tails = np.sqrt(energy @ (powers > degree // 2))
        self.is_slow = energy @ (total >= degree - 1) > SLOW**2 * (
            energy @ (abs(total - degree // 2 - 0.5) < 1)
        )
        self.is_unresolved = energy @ (total > degree // 2) > UNRESOLVED * energy.sum(axis=1)

        # The spectrum of a cut cell says little, and there is none before the first solve: make those square.
        is_blind = (mesh.is_cut | ~(tails.max(axis=1) > ROUNDING))[:, None]
        widths = (mesh.high - mesh.low) / (space.tree.widths if "t" in space.form.box else 1)
        is_long = widths * SLENDER > widths.max(axis=1, keepdims=True)
        self.along = np.where(is_blind, is_long, tails * ANISOTROPY >= tails.max(axis=1, keepdims=True))

        # At a singular vertex the high terms all have one sign, so their sum is largest there.
        vertices = np.array(list(itertools.product((-1, 1), repeat=len(mesh.axes))))
        high = (np.sqrt(2 * powers + 1) * vertices[:, None] ** powers).prod(axis=2) * (total > degree // 2)
        at_vertices = np.square(spectrum @ high.T).sum(axis=1)
        lower, upper = at_vertices @ (vertices < 0), at_vertices @ (vertices > 0)
        is_rough = self.along & self.is_slow[:, None] & ~is_blind
        self.toward = ((upper > ONE_SIDED * lower) * 1 - (lower > ONE_SIDED * upper)) * is_rough
        # A known corner is a surer guide.
        is_corner = space.form.corners.at(np.where(vertices > 0, mesh.high[:, None], mesh.low[:, None]))
        self.is_at_corner = (is_corner.sum(axis=1) == 1) & is_rough.all(axis=1)
        self.toward[self.is_at_corner] = vertices[is_corner.argmax(axis=1)[self.is_at_corner]]

    @property
    def is_singular(self) -> Mask:
        return self.toward.any(axis=1)

    def refined(self, marked: Mask, levels: Numbers | int = 0, drop: int = 0) -> Space:
        """The space with the marked cells refined.

        A cell of a lower degree gets the full one. Any other is halved, and then `levels` more times toward
        its singular place if it has one. The layers that this adds get a degree that is lower by `drop`.
        """
        mesh, levels = self.space.mesh, np.broadcast_to(levels, marked.shape)
        cells = {mesh.leaves[mesh.leaf[cell]]: cell for cell in np.flatnonzero(marked)}

        def changed(leaf: Cell) -> Cell:
            if (cell := cells.get(leaf)) is None:
                return leaf
            if leaf.drop:
                return leaf._replace(drop=0)
            return self._graded(self._halved(leaf, self.along[cell]), self.toward[cell], levels[cell], drop)

        return self.space.on(self.space.tree.mapped(changed))

    def _halved(self, cell: Cell, along: Mask) -> Cell:
        relative = cell.widths / self.space.tree.widths
        return _halved(self.space.form, cell, np.flatnonzero(along & (relative > SMALLEST)).tolist())

    def _graded(self, whole: Cell, toward: Numbers, levels: int, drop: int, is_inner: bool = False) -> Cell:
        """A cell that was just halved, with the parts at its singular place halved `levels` more times."""

        def changed(part: Cell) -> Cell:
            touches = np.where(toward > 0, np.equal(part.high, whole.high), np.equal(part.low, whole.low))
            if not touches[toward != 0].all():
                return part._replace(drop=drop * is_inner)
            if not levels:
                return part
            return self._graded(self._halved(part, toward != 0), toward, levels - 1, drop, is_inner=True)

        return whole.mapped(changed) if toward.any() else whole


def balanced(space: Space) -> Space:
    """With cells halved until none is much longer, along a face, than its neighbour there.

    A cell cannot follow many small neighbours. They would all be held back, and the iteration would be slow.
    """
    tree, form = space.tree, space.form
    while len(form.box) > 1:
        leaves = tree.leaves()
        low, high = (np.array([leaf[end] for leaf in leaves]) for end in (0, 1))
        least = high - low
        for axis, (name, ends) in enumerate(form.box.items()):
            pairs = neighbours(low, high, axis, ends if name in form.problem.periodic else None)
            for own, other in pairs, pairs[::-1]:
                np.minimum.at(
                    least, own, np.where(np.arange(len(form.box)) == axis, np.inf, (high - low)[other])
                )
        is_long = high - low > MOST_IMBALANCE * least
        axes = {leaves[k]: np.flatnonzero(is_long[k]).tolist() for k in np.flatnonzero(is_long.any(axis=1))}
        if not axes:
            break
        tree = tree.mapped(lambda leaf, axes=axes: _halved(form, leaf, axes.get(leaf, [])))  # type: ignore[misc]
    return space.on(tree)


def _halved(form: Form, cell: Cell, axes: list[int]) -> Cell:
    for axis in sorted(axes, key=lambda axis: -cell.widths[axis] / form.first_tree.widths[axis]):
        cell = cell.mapped(partial(form.corners.halved, axis=axis))
    return cell
