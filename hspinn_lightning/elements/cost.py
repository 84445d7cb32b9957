"""What a solve costs in work and in memory, known before any of it is allocated.

Work is counted and not timed, so that a run repeats exactly and all ranks decide alike. Its unit is one
floating-point operation at the speed of a large product of matrices. The factors here were fitted to
profiles.
"""

from functools import cached_property

import numpy as np

from hspinn_lightning.elements.space import Space
from hspinn_lightning.linalg.factor import Elimination

SECOND = 2e10
"""About the work of one second on one thread."""
RESERVED = 0.7
"""The GiB that the libraries and the checks between steps need."""


class Cost:
    """On all ranks together. `digits` is what the solves with one factor are expected to gain in all."""

    def __init__(self, space: Space, digits: float) -> None:
        self._space, self.digits = space, digits
        self._fields = len(space.form.fields)
        self._is_complex = space.is_diagonalised and not space.has_one_shift
        self._factors = (space.stages + 1) // 2 if self._is_complex else 1
        self._bytes_an_entry = (16 if self._is_complex else 8) * self._factors
        self._points = self._tabulated = self._cut = 0.0
        for blocks in space.every_block:
            points = blocks.owners.size * blocks.chosen.shape[1]
            self._points += points
            is_cut = bool(space.mesh.is_cut[blocks.owners].any())
            self._tabulated += points * blocks.size * (is_cut or blocks.kind != "equations")
            self._cut += points * blocks.size * is_cut

    @property
    def _other_bytes(self) -> float:
        """For the basis and test functions at the points, and for the residuals and their slopes."""
        return 8 * (
            4 * self._tabulated + 2 * self._cut + 30 * self._points * self._fields * self._space.stages
        )

    @property
    def entries(self) -> float:
        """The most that one factor may store."""
        return (available_bytes(self._space) - self._other_bytes) / self._bytes_an_entry

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination.cheapest(self._space.pattern, self.digits, self.entries)

    @property
    def bytes(self) -> float:
        return self._other_bytes + self._bytes_an_entry * self.elimination.entries

    @property
    def fits(self) -> bool:
        return self.bytes < available_bytes(self._space)

    @property
    def of_factors(self) -> float:
        """The work of all factors of a window, over that of one real one."""
        return 3.0 * self._factors if self._is_complex else 1.0

    @property
    def layout(self) -> float:
        """The work of the quadrature, and of the basis and test functions on it."""
        return (
            3000 * self._points
            + 300 * self._tabulated
            + 1000 * self._cut * (len(self._space.form.box) - 1)
            + 2e8
        )

    @property
    def assembly(self) -> float:
        """The work of the Jacobian's entries."""
        size = self._space.basis_size(self._space.degree)
        return 300 * self._points * size * self._fields * self._space.stages + 1e8

    @property
    def residual(self) -> float:
        """The work of one evaluation of all rows."""
        return 2000 * self._points * self._fields * self._space.stages + 30 * self._tabulated + 4e7

    @property
    def factor(self) -> float:
        return self.assembly + self.of_factors * self.elimination.work

    @property
    def correction(self) -> float:
        """The work of one residual and one solve."""
        elimination = self.elimination
        digits = 1 if self._space.has_one_shift else 2  # to which it is iterated
        iterations = digits * elimination.iterations
        return self.residual + self.of_factors * (
            elimination.solve_work + iterations * elimination.iteration_work
        )


def available_bytes(space: Space) -> float:
    return max(space.memory - RESERVED, space.memory / 10) * 2**30 * space.team.size


def growth(before: Space, after: Space) -> tuple[float, float]:
    """About how many times the memory and the work of one space another needs, from its tree alone."""
    sizes = [
        space.widths(space.degree - np.array([leaf.drop for leaf in space.tree.leaves()])).astype(float)
        for space in (before, after)
    ]
    memory, work = ((sizes[1] ** power).sum() / (sizes[0] ** power).sum() for power in (1.6, 1.8))
    return float(memory), float(work) ** 1.1
