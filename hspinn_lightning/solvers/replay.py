"""A march through given windows on given trees, beside a known solution: the estimate's second march."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from hspinn_lightning.elements.indicators import indicators
from hspinn_lightning.elements.space import Space
from hspinn_lightning.elements.tree import Cell
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.solvers.integrator import Integrator
from hspinn_lightning.solvers.newton import Newton, Outcome
from hspinn_lightning.solvers.solver import Aim

ROUNDING = 1e-11
"""A relative error that rounding may cause."""
TAIL = 0.2
"""The error in time counts as resolved below this share of the distance from the known solution."""
ITERATED = 0.1
"""The share of that distance which Newton's method may leave in all windows together, where it is dear."""
MOST_HALVINGS = 3
"""Of a window in which Newton's method fails."""


class Planned(NamedTuple):
    tree: Cell
    ends: tuple[float, ...]
    jumps: float  # of the known solution in this window, which tell how accurate it is


class Replay(Integrator):
    """It ends with "span", "stuck" if a window fails, or "unstable" once its jumps pass `most_jumps`.

    `may_damp` tells whether a window was so long that it may have damped an oscillation away.
    """

    def __init__(
        self, space: Space, known: Approximation, plan: Sequence[Planned], most_jumps: float = math.inf
    ) -> None:
        super().__init__(space, Aim())
        self._known, self.plan, self._most_jumps = known, list(plan), most_jumps
        self._halvings = 0  # of the window under way
        self._distances = [ROUNDING]  # from the known solution, window by window
        self._peaks, self.may_damp, self.count = torch.zeros_like(self.amplitudes), False, 0

    @property
    def time(self) -> float:
        return self.plan[min(self.count, len(self.plan) - 1)].ends[0]

    def _begin(self) -> Newton | None:
        window = self.plan[self.count]
        self._open(self.space.on(window.tree), window.ends, self._known)
        return self.newton and self._measured(self.newton)

    def _measured(self, newton: Newton) -> Newton:
        self._guess = newton.iterate.coefficients
        found = newton.operator.amplitudes(newton.iterate, self.amplitudes)
        self._peaks = torch.maximum(self._peaks, found)
        self._measure_against(newton, found, self._peaks)  # as the first march did, to compare their jumps
        return newton

    def _solve(self, newton: Newton) -> Outcome:
        """To well below the error that is to be measured."""
        error = min(self.plan[self.count].jumps, 1e-3)
        enough = max(0.03 * error, ROUNDING)
        if self.space.is_diagonalised:  # corrections are dear, and a fresh factor would be no better
            goal = max(enough / 10, ITERATED * self._distances[-1] / math.sqrt(len(self.plan)))
            return newton.step(goal, 3 * max(goal, enough), most_factors=1)
        return newton.step(1e-3 * error, enough, most_factors=4)

    def _retreat(self, newton: Newton) -> None:
        """Take the window in two halves."""
        window, self.newton = self.plan[self.count], None
        (first, last), middle = window.ends, sum(window.ends) / 2
        self.plan[self.count : self.count + 1] = [
            window._replace(ends=e) for e in ((first, middle), (middle, last))
        ]
        self._halvings += 1
        if self._halvings > MOST_HALVINGS:
            self.end = "stuck"

    def _adapt(self, newton: Newton) -> None:
        operator, coefficients = newton.operator, newton.iterate.coefficients
        change = (coefficients - self._guess)[:, :, operator.window.known :]
        self._distances.append(operator.relative_size(change, self.amplitudes))
        self.may_damp |= self._tail(newton) > TAIL * max(self._distances)
        jumps = indicators(operator, newton.iterate, self.amplitudes).jumps
        self.parts.append(self.space.patchwork(coefficients, operator.window.ends, jumps))
        self.count, self._halvings = self.count + 1, 0
        if jumps > self._most_jumps or self.count == len(self.plan):
            self.end = "unstable" if jumps > self._most_jumps else "span"
        elif (window := self.plan[self.count]).tree == self.space.tree:
            self._go_on(newton, window.ends, self._predicted(newton, window.ends, self._known))
            self._measured(newton)
            # The distance from the known solution changes little from one window to the next.
            carried = torch.nn.functional.pad(
                change[:, :, -1:].expand_as(change), (0, 0, operator.window.known, 0)
            )
            newton.iterate = newton.iterate._replace(coefficients=self._guess + carried)
        else:
            self.newton = None
