"""Radau's method from window to window. Each starts from the end of the last, which is thus no loss term."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.operator import Operator
from hspinn_lightning.elements.projection import project, project_start
from hspinn_lightning.elements.radau import extrapolation
from hspinn_lightning.elements.space import Space
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.solvers.newton import Newton, cost_of
from hspinn_lightning.solvers.solver import Aim, Solver
from hspinn_lightning.solvers.tuning import MARCHES

SAME_LENGTH, SIMILAR_LENGTH = 1 + 1e-6, 1.5
"""The ratio of two lengths up to which windows share a factor: an exact one, and one with a single shift."""


def shares_factor(space: Space, length: float, other: float) -> bool:
    return max(length / other, other / length) < (SIMILAR_LENGTH if space.has_one_shift else SAME_LENGTH)


class Integrator(Solver):
    """A subclass chooses the windows and their cells."""

    def __init__(self, space: Space, aim: Aim) -> None:
        super().__init__(space, aim)
        assert space.form.evolution
        self.evolution = space.form.evolution

    def _start_on(self, space: Space, time: float) -> tuple[Tensor, Tensor]:
        """The state at the end of what is solved, and (cells, fields) by how much this space misses it."""
        return project_start(space, time, self.latest if self.parts else None)

    def _open(self, space: Space, ends: Sequence[float], guess: Approximation | None) -> None:
        """Begin a window on new cells. `guess` covers it on any cells, or else the state stands still."""
        self.space = space
        if not cost_of(space).fits:
            self.end, self.newton = "memory", None
            return
        operator, start = Operator(space, ends), self._start_on(space, ends[0])[0]
        stages = project(space, guess, operator.window) if guess else self._standing(start)
        self.newton = Newton(
            operator, Iterate(torch.cat([start, stages], dim=2), self.offsets), self.amplitudes
        )

    def _standing(self, start: Tensor) -> Tensor:
        return start[:, :, :1].expand(-1, -1, self.space.stages, -1)

    def _predicted(self, newton: Newton, ends: Sequence[float], guess: Approximation | None = None) -> Tensor:
        """The coefficients of the window after a solved one: from a guess, or else by the trend of that."""
        window, coefficients = newton.operator.window, newton.iterate.coefficients
        start = coefficients.new_tensor(window.rates[:-1, -1]) @ coefficients
        if guess:
            return torch.cat([start, project(self.space, guess, self.space.window(ends))], dim=2)
        trend = extrapolation(window.stages, min(abs(ends[1] - ends[0]) / window.length, 2))
        return torch.cat(
            [start, start[:, :, :1] + start.new_tensor(trend) @ self.space.series(coefficients)], dim=2
        )

    def _go_on(self, newton: Newton, ends: Sequence[float], coefficients: Tensor) -> None:
        """Begin the next window on the same cells, and with the same factor if its length allows."""
        if not shares_factor(self.space, abs(ends[1] - ends[0]), newton.operator.window.length):
            newton.forget_factor()
        newton.restart(Iterate(coefficients, self.offsets), ends)

    def _measure_against(self, newton: Newton, amplitudes: Tensor, peaks: Tensor) -> None:
        """Take these amplitudes, or for a field that has decayed a share of the largest that it had."""
        remembered = MARCHES[len(self.space.form.box)].remembered * peaks
        self.amplitudes = newton.amplitudes = torch.maximum(amplitudes, remembered)

    def _as_solution(self, coefficients: Tensor, ends: Sequence[float]) -> Approximation:
        return self.space.solution(self.space.patchwork(coefficients, ends), self.offsets)

    def _provisional(self, newton: Newton) -> Approximation:
        (first, last), start = self.evolution.span, newton.iterate.coefficients[:, :, : self.evolution.order]
        return self._as_solution(
            torch.cat([start, self._standing(start)], dim=2), (first, first + 1e-9 * (last - first))
        )

    def _tail(self, newton: Newton) -> float:
        """The error in time: the last term of a window's Legendre series, relative to the fields.

        A field with no rate, such as the force of a constraint, has one term less. It follows from the
        others, so it counts less, and it is the noisier the shorter the window.
        """
        operator, series = newton.operator, self.space.series(newton.iterate.coefficients)
        has_rate = series.new_tensor(self.evolution.orders) > 0
        term = torch.where(has_rate[:, None], series[:, :, -1], series[:, :, -2] / 30)
        tails = (
            operator.norms(operator.effect(term[:, :, None].expand(-1, -1, self.space.stages, -1)))
            / newton.amplitudes
        )
        return float(torch.where(has_rate, tails, tails - 1e-8).max())
