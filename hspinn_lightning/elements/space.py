"""The discrete space: the polynomials of one degree on one tree, under the ansatz."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.ansatz.legendre import exponents
from hspinn_lightning.ansatz.patchwork import Patched, Patchwork
from hspinn_lightning.elements.blocks import Blocks, batches
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.mesh import Mesh
from hspinn_lightning.elements.points import Points, interior_points, other_points
from hspinn_lightning.elements.radau import Window, to_series
from hspinn_lightning.elements.tree import Cell
from hspinn_lightning.linalg.pattern import Numbers, Pattern
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.optim.team import Team

STEADY = {1: ((16, 1), (16, 1)), 2: ((12, 1), (10, 1)), 3: ((6, 1), (5, 1))}
MARCHING = {0: ((0, 12), (0, 12)), 1: ((16, 8), (12, 6)), 2: ((8, 6), (7, 4)), 3: ((5, 3), (5, 3))}
"""By the dimension of the tree: the first degree and the stages of a window, for few fields and for many. A
cell costs the cube of its unknowns, so a system gets less."""
CONSERVATION = (1e3, 1e3, 1e3, 1e4)
"""By the dimension of the tree, the weight of the conserving moments. More costs Cholesky's method digits,
and less takes more updates of the multipliers, which in a solid are dear."""
COUPLED_STAGES = 3
"""Of a window in the plane that cannot be diagonalised."""
MOST_DIAGONALISED = 6
"""The eigenvectors of more stages are so nearly parallel that a march of waves becomes unstable."""


@dataclass(frozen=True, eq=False)
class Space:
    """A function of it has coefficients of the shape (cells, fields, values in time, basis functions).

    Cells of a lower degree have zeros for the last of those. The mesh and all that follows from it are laid
    out when they are first needed.
    """

    form: Form
    start: Approximation  # the global network's solution, which may be the lifting alone
    with_network: bool  # whether the polynomials add to that, or take its place
    team: Team
    degree: int
    stages: int  # of a window; 1 if there are none
    tree: Cell
    memory: float = 6.0  # the GiB that each process may use
    conservation: float | None = None  # in place of `CONSERVATION`

    @classmethod
    def first(
        cls, form: Form, start: Approximation, with_network: bool, team: Team, memory: float = 6.0
    ) -> "Space":
        few, many = (MARCHING if form.evolution else STEADY)[len(form.box)]
        degree, stages = few if len(form.fields) < 2 + (len(form.box) < 2) else many
        degree = degree and max(degree, 2 * form.order)
        space = cls(form, start, with_network, team, degree, stages, form.first_tree, memory)
        if space.has_one_shift:
            return replace(space, stages=min(stages, MOST_DIAGONALISED - 1))  # the estimate adds one
        return replace(space, stages=COUPLED_STAGES) if space.coupled > 1 and len(form.box) > 1 else space

    def on(self, tree: Cell) -> "Space":
        return self if tree == self.tree else replace(self, tree=tree)

    def window(self, ends: Sequence[float] = ()) -> Window:
        evolution = self.form.evolution
        return Window.between(ends, self.stages, evolution.order) if evolution else Window.steady()

    @property
    def like(self) -> Tensor:
        """Gives the device and the dtype."""
        return self.start.x

    @cached_property
    def expected(self) -> Tensor:
        """The fields' amplitudes, as the problem's data suggest them."""
        return self.like.new_tensor([each.amplitude for each in self.form.formulation.scales.values()])

    @cached_property
    def say(self) -> Tensor:
        """How much each field's corrections count. In a march one with no rate follows from the others."""
        evolution = self.form.evolution if self.has_one_shift else None
        orders = evolution.orders if evolution else [1] * len(self.form.fields)
        return self.like.new_tensor([1 if order else 1 / 30 for order in orders])

    # The unknowns

    @cached_property
    def is_diagonalised(self) -> bool:
        """Whether a window is factorised along the eigenvectors of Radau's method.

        That costs in proportion to the stages and not to their cube, but it needs more corrections.
        """
        masks = self.form.formulation.ansatz.mask.values()
        is_frozen = not self.form.integrals and not any(mask.has(symbol("t")) for mask in masks)
        return bool(self.form.evolution) and len(self.form.box) > 1 and is_frozen

    @property
    def has_one_shift(self) -> bool:
        """Whether one real factor stands in for the complex ones. That would converge slowly for waves."""
        return self.is_diagonalised and self.form.dissipates

    @property
    def coupled(self) -> int:
        """The stages in one factor."""
        return 1 if self.is_diagonalised else self.stages

    def basis_size(self, degree: int) -> int:
        return len(exponents(len(self.form.box), degree))

    def width(self, degree: int) -> int:
        """The unknowns that a cell of this degree has in one factor."""
        return len(self.form.fields) * self.coupled * self.basis_size(degree)

    def widths(self, degrees: Numbers) -> Numbers:
        return np.array([self.width(degree) for degree in range(self.degree + 1)])[degrees]

    def zeros(self, values: int) -> Tensor:
        return self.like.new_zeros(
            len(self.mesh), len(self.form.fields), values, self.basis_size(self.degree)
        )

    # The mesh, and the rows on it

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.form, self.tree, self.degree, self.team)

    @cached_property
    def interior_points(self) -> Points:
        return interior_points(self.mesh)

    @cached_property
    def points(self) -> list[Points]:
        """Those of all terms, the equations first."""
        return [self.interior_points, *other_points(self.mesh)]

    def batches(self, points: Points) -> list[Blocks]:
        weight = self.conservation or CONSERVATION[len(self.form.box)]
        return list(batches(self.mesh, points, weight, self.like))

    @cached_property
    def _interior_blocks(self) -> list[Blocks]:
        return self.batches(self.interior_points)

    @cached_property
    def every_block(self) -> list[Blocks]:
        """The batches of all ranks."""
        return [
            *self._interior_blocks,
            *(each for points in self.points[1:] for each in self.batches(points)),
        ]

    @cached_property
    def interior_blocks(self) -> list[Blocks]:
        """This rank's part of the equations' batches."""
        return mine(self._interior_blocks)

    @cached_property
    def blocks(self) -> list[Blocks]:
        """This rank's part of all batches, in the order of the pattern's sets."""
        return [*self.interior_blocks, *mine(self.every_block[len(self._interior_blocks) :])]

    @cached_property
    def pattern(self) -> Pattern:
        sets = [blocks.row_set(self.coupled) for blocks in self.every_block]
        return Pattern(self.mesh.forks, self.widths(self.mesh.degrees), sets, self.team)

    # Its functions as solutions

    def series(self, coefficients: Tensor) -> Tensor:
        """A window's coefficients as Legendre series in time."""
        assert self.form.evolution
        matrices = np.stack([to_series(self.stages, bool(order)) for order in self.form.evolution.orders])
        values = torch.cat([coefficients[:, :, :1], coefficients[:, :, -self.stages :]], dim=2)
        return coefficients.new_tensor(matrices) @ values

    def patchwork(self, coefficients: Tensor, ends: Sequence[float] = (), jumps: float = 0.0) -> Patchwork:
        return replace(
            self.mesh.skeleton.to(self.like),
            with_network=self.with_network,
            times=self.like.new_tensor(ends),
            jumps=self.like.new_tensor([jumps]),
            weights=self.series(coefficients) if ends else coefficients,
        )

    def solution(self, patchwork: Patchwork, offsets: Tensor) -> Approximation:
        network = self.start.network.base
        x = torch.cat([self.start.x[: network.size], offsets])
        return replace(self.start, network=Patched(network, patchwork), x=x)


def mine(every: Sequence[Blocks]) -> list[Blocks]:
    return [blocks.mine() for blocks in every if blocks.is_mine.any()]


def offsets_of(solution: Approximation) -> Tensor:
    """The unknown constants, as `Ansatz.unknowns` takes them."""
    return solution.x[solution.network.size :]
