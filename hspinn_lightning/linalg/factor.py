"""The factorisation of a whole problem, and the choice of how much of it to eliminate exactly."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from hspinn_lightning.linalg.condensation import (
    CellMatrices,
    adjoint_times,
    condense,
    solve_triangular,
    times,
)
from hspinn_lightning.linalg.dissection import Dissection
from hspinn_lightning.linalg.face_system import FaceSystem
from hspinn_lightning.linalg.pattern import Pattern

LOW = (1, 3, 5)
"""The choices for the highest moment that is eliminated exactly, short of all."""
ITERATIONS = 9
"""For a digit in an elliptic problem, if next to nothing is eliminated. They fall with the share that is."""
PATIENCE = 12
"""The iterations after which their rate is judged."""
MOST_ITERATIONS = 200
SPARED = 0.25
"""The share of their work that a fuller elimination saves, short of the whole: they are fewer, but dearer."""
READ = 20.0
"""The work of reading an entry of a matrix from memory, in floating-point operations."""
CELL = 3e6
"""The work that the interpreter spends on each cell of a factorisation."""
ITERATION = 3e7
"""The same for each iteration, whatever its size."""


@dataclass(frozen=True)
class Elimination:
    """One choice of the moments that are eliminated exactly, and what it costs on all ranks together.

    Work is counted in floating-point operations at the speed of a large product of matrices.
    """

    dissection: Dissection

    @classmethod
    def cheapest(cls, pattern: Pattern, digits: float, entries: float) -> "Elimination":
        """For a factor whose solves are to gain so many digits in all, and that may store so many entries."""
        whole = cls.whole(pattern)
        if whole.dissection.work < digits * ITERATION and whole.entries <= entries:
            return whole

        def work(choice: Elimination) -> float:
            return (
                choice.work + digits * choice.iterations * choice.iteration_work
                if choice.iterations
                else choice.work
            )

        choices = [*(cls(Dissection(pattern, low)) for low in LOW if low < whole.dissection.degree), whole]
        fitting = [each for each in choices if each.entries <= entries]
        return min(fitting, key=work) if fitting else min(choices, key=lambda each: each.entries)

    @classmethod
    def whole(cls, pattern: Pattern) -> "Elimination":
        return cls(Dissection(pattern, int(pattern.face_degrees.max(initial=0))))

    @property
    def iterations(self) -> float:
        """About those for one digit."""
        dissection = self.dissection
        return (
            0
            if dissection.is_whole
            else ITERATIONS * (1 - dissection.size / dissection.pattern.face_unknowns)
        )

    @property
    def _face_entries(self) -> float:
        """Of the blocks that precondition the iteration."""
        return 0.0 if self.dissection.is_whole else float((self.dissection.pattern.face_sizes**2).sum())

    @property
    def entries(self) -> float:
        """The most that are stored at one time."""
        dissection, pattern = self.dissection, self.dissection.pattern
        rows = 1.15 * pattern.heights + pattern.widths + dissection.front_sizes * (not dissection.is_whole)
        return (
            float(rows @ pattern.widths)
            + dissection.entries
            + dissection.passing_entries
            + self._face_entries
        )

    @property
    def work(self) -> float:
        """Of the factorisation."""
        pattern, fronts = self.dissection.pattern, self.dissection.front_sizes
        cells = float(
            ((pattern.heights + pattern.widths) * (5 * pattern.widths + 250) + fronts**2) @ pattern.widths
        )
        return (
            cells
            + CELL * pattern.cells
            + self.dissection.work
            + 6 * int(pattern.widths.max()) * self._face_entries
        )

    @property
    def solve_work(self) -> float:
        """Of a solve for one right side, without its iterations."""
        pattern = self.dissection.pattern
        return (
            READ * (3 * float(pattern.heights @ pattern.widths) + 2 * self.dissection.entries)
            + CELL / 30 * pattern.cells
        )

    @property
    def iteration_work(self) -> float:
        dissection, pattern = self.dissection, self.dissection.pattern
        products = 2 * float((pattern.face_heights + dissection.front_sizes) @ pattern.widths)
        return (
            READ * (products + 2 * dissection.entries + self._face_entries)
            + CELL / 10 * pattern.cells
            + ITERATION
        )


class Factor:
    """Solves least-squares problems with one matrix, which may be complex. `work` counts all that it did.

    Args:
        matrices: The cells' matrices, which are overwritten.
        damping: For each cell the weight of a Tikhonov term, relative to the norm of each column.
        elimination: The choice to begin with. If the iteration proves slow, as it does for waves, more is
            eliminated, within `entries`.
        by_qr: Whether the problem is known to be too ill-conditioned for Cholesky's method.
    """

    def __init__(
        self,
        matrices: CellMatrices,
        damping: np.ndarray,
        elimination: Elimination,
        entries: float = math.inf,
        by_qr: bool = False,
    ) -> None:
        self.pattern, self._entries = matrices.pattern, entries
        self._like = next(iter(matrices.tables.values()))[:0]
        self._groups = list(condense(matrices, damping))
        self.work, self.iterations = float(elimination.work), 0
        self._eliminate(elimination, by_qr)

    def _eliminate(self, elimination: Elimination, by_qr: bool) -> None:
        self.pattern.team.poll()
        self.faces = FaceSystem(elimination.dissection, self._groups, self._like, by_qr)
        self.elimination = elimination
        self.work += 3 * elimination.dissection.work * self.faces.by_qr

    def solve(
        self, rows: Tensor, pull: Tensor | None = None, *, tolerance: float = 1e-6, rest: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The d that minimises ½‖J d + rows‖² - pullᵀd and, with `rest`, the remainder J d + rows.

        `rows` is (this rank's rows + 1, k), with zeros where they are not used. `pull` and d are (cells,
        greatest width, k), and the same on every rank. An iteration ends at the relative `tolerance`.
        """
        pattern, count = self.pattern, rows.shape[1]
        right, projections = rows.new_zeros(pattern.face_unknowns + 1, count), []
        for group in self._groups:
            own = rows[group.rows]
            y = adjoint_times(group.q, own)
            if pull is not None:
                y = y - solve_triangular(group.r.mH, pull[group.cells, : y.shape[1]], upper=False)
            right.index_add_(
                0, group.faces.flatten(), (own[:, group.own :] - times(group.w, y)).flatten(0, 1)
            )
            projections.append(y)
        faces = self._face_unknowns(right, tolerance)
        change = rows.new_zeros(pattern.cells, int(pattern.widths.max()), count)
        remainder = rows.clone() if rest else rows[:0]
        for group, y in zip(self._groups, projections, strict=True):
            t = faces[group.faces]
            y = y - adjoint_times(group.w, t)
            change[group.cells, : y.shape[1]] = -solve_triangular(group.r, y, upper=True)
            if rest:
                explained = times(group.q, y)
                explained[:, group.own :] += t
                remainder.index_add_(0, group.rows.flatten(), explained.flatten(0, 1), alpha=-1)
        remainder[-1:] = 0
        self.work += self.elimination.solve_work * _columns_work(count)
        return pattern.team.sum(change), remainder

    def _face_unknowns(self, right: Tensor, tolerance: float) -> Tensor:
        if self.elimination.dissection.is_whole:
            return self.faces.completed(right, None)
        each = self.elimination.iteration_work * _columns_work(right.shape[1])
        for count, (high, left) in enumerate(self.faces.iterates(right), start=1):
            self.work, self.iterations = self.work + each, self.iterations + 1
            if not left > tolerance or count == MOST_ITERATIONS:
                return self.faces.completed(right, high)
            if count % PATIENCE:
                continue
            self.pattern.team.poll()
            if more := self._better(left ** (1 / count), each):
                self.work += more.dissection.work
                self._eliminate(more, self.faces.by_qr)
                break
        return self._face_unknowns(right, tolerance)

    def _better(self, rate: float, iteration_work: float) -> Elimination | None:
        """A fuller elimination, if it costs less than six more digits would at this rate of convergence."""
        now, whole = self.elimination.dissection, Elimination.whole(self.pattern)
        iterations = 6 / max(-math.log10(rate), 1e-6)
        more = (
            whole
            if whole.entries <= self._entries
            else Elimination(Dissection(self.pattern, 2 * now.degree + 1))
        )
        saved = iterations * iteration_work * (1 if more.dissection.is_whole else SPARED)
        return more if more.entries <= self._entries and more.dissection.work < saved else None


def _columns_work(count: int) -> float:
    """Of so many right sides, over that of one: the matrices are read only once."""
    return 1 + (count - 1) / 6
