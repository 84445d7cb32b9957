"""A march through given windows on given trees, beside a known solution: the estimate's second march."""

import math
from collections.abc import Sequence
from typing import NamedTuple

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
        self._known, self._plan, self._most_jumps = known, plan, most_jumps
        self._distance, self.may_damp, self.count = ROUNDING, False, 0

    @property
    def time(self) -> float:
        return self._plan[min(self.count, len(self._plan) - 1)].ends[0]

    def _begin(self) -> Newton | None:
        window = self._plan[self.count]
        self._open(self.space.on(window.tree), window.ends, self._known)
        return self.newton and self._measured(self.newton)

    def _measured(self, newton: Newton) -> Newton:
        self._guess = newton.iterate.coefficients
        self.amplitudes = newton.amplitudes = newton.operator.amplitudes(newton.iterate, self.amplitudes)
        return newton

    def _solve(self, newton: Newton) -> Outcome:
        """To well below the error that is to be measured."""
        error = min(self._plan[self.count].jumps, 1e-3)
        return newton.step(1e-3 * error, max(0.03 * error, ROUNDING), most_factors=4)

    def _retreat(self, newton: Newton) -> None:
        self.end = "stuck"

    def _adapt(self, newton: Newton) -> None:
        operator, coefficients = newton.operator, newton.iterate.coefficients
        change = (coefficients - self._guess)[:, :, operator.window.known :]
        self._distance = max(self._distance, operator.relative_size(change, self.amplitudes))
        self.may_damp |= self._tail(newton) > TAIL * self._distance
        jumps = indicators(operator, newton.iterate, self.amplitudes).jumps
        self.parts.append(self.space.patchwork(coefficients, operator.window.ends, jumps))
        self.count += 1
        if jumps > self._most_jumps or self.count == len(self._plan):
            self.end = "unstable" if jumps > self._most_jumps else "span"
        elif (window := self._plan[self.count]).tree == self.space.tree:
            self._go_on(newton, window.ends, self._predicted(newton, window.ends, self._known))
            self._measured(newton)
        else:
            self.newton = None
