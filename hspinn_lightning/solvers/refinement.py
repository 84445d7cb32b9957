"""A problem that is solved at once: solve, refine where it is worst, and solve again while that pays.

If Newton's method fails, the nonlinearity is weakened and then brought back by continuation.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.cost import SECOND, available_bytes, growth
from hspinn_lightning.elements.indicators import Indicators, indicators
from hspinn_lightning.elements.marking import Spectra, balanced
from hspinn_lightning.elements.operator import Operator
from hspinn_lightning.elements.oscillation import Oscillation
from hspinn_lightning.elements.projection import project
from hspinn_lightning.elements.space import Space, offsets_of
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.solvers.adaptation import adapted, grading
from hspinn_lightning.solvers.newton import Newton, Outcome, cost_of
from hspinn_lightning.solvers.solver import BUDGET, Aim, Solver, worth
from hspinn_lightning.solvers.tuning import ROUNDS

READY, READY_CELLS = 0.02, 200
"""Continuation goes on once the indicators have a norm below this, or there are so many cells."""
MOST_FAILURES = 10
"""Of Newton's method in one run."""
FADE = 1 / 3
"""The power of the ansatz's fade with which an error near a singular place counts."""
WORTH = {
    1e-8: 3 * SECOND,
    1e-6: 5 * SECOND,
    1e-4: 6 * SECOND,
    1e-3: 12 * SECOND,
    2.5e-3: 25 * SECOND,
    4e-3: 150 * SECOND,
}
"""Unless the user named an aim: the work that the next round is worth, by the present error. That is relative
to the amplitude, of which about 2.5e-3 is the most that counts as converged."""
FEW_DIGITS = 1e-6
"""Above this error a round is worth that much for each digit, if the last one gained several."""
MOST_PROBING, MOST_PROBED_CELLS = 12, 512
"""The first mesh is split so many times, and up to so many cells, to see narrow sources."""


@dataclass
class Rounds:
    reached: float = 0.0  # the continuation parameter of the last solve that succeeded
    continuation: float = 1.0  # that of the next
    failures: int = 0
    changes: list[float] = field(default_factory=list)  # of the solution, relative, from round to round
    indicators: list[float] = field(default_factory=list)  # their norm in each round
    levels: int = 0  # of the last grading
    began_at: float = 0.0  # the work before this round
    next_work: float = 0.0  # that which the next is expected to take

    @property
    def error(self) -> float:
        """About that of the last round. A change is the error of the round before, and falls as they do."""
        if len(self.changes) < 2:
            return math.inf
        return self.changes[-1] * min(self.indicators[-1] / (self.indicators[-2] or 1), 1)

    @property
    def gain(self) -> float:
        """About what the last round divided the error by: the geometric mean of two ratios.

        That of the indicators lags behind the error at singular places, and that of the changes is one round
        old. The first change is only the distance from the start.
        """
        ratios = [
            each[-2] / (each[-1] or math.inf) for each in (self.indicators, self.changes[1:]) if each[1:]
        ]
        return math.prod(ratios) ** (1 / max(len(ratios), 1))


class Refinement(Solver):
    """`solved` is the space of the last solution, until the next round. `budget` bounds all the work."""

    def __init__(self, space: Space, aim: Aim, budget: float = BUDGET) -> None:
        super().__init__(space, aim)
        self.state, self.budget = Rounds(), budget
        self.solved: Space | None = None
        self._first: Iterate | None = None  # of this round
        self._earlier: tuple[Patchwork, Tensor] | None = None  # the solution of the round before the last

    def start_from(self, solution: Approximation, indicator: float) -> None:
        """Take a solution on another space, whose indicators have this norm, as the last round's."""
        assert solution.network.patchwork
        self.parts, self.offsets = [solution.network.patchwork], offsets_of(solution)
        self.state = Rounds(reached=1.0, changes=[indicator], indicators=[indicator], levels=2)

    def _begin(self) -> Newton | None:
        self.solved, self.state.began_at = None, self.work
        if not self.work and not self.parts:
            self._see_narrow_sources()
            self.space = balanced(self.space)
        for part in "mesh", "points", "pattern":
            self.space.team.poll()
            getattr(self.space, part)
        if not (cost := cost_of(self.space)).fits:
            self.end = "memory"
            return None
        newton = self.newton_at_latest()
        self.work += cost.layout
        return newton

    def _see_narrow_sources(self) -> None:
        every = Oscillation.of_terms(self.space.form)
        for _ in range(MOST_PROBING if every else 0):
            space = self.space
            missed = np.any([each.missed(space) for each in every], axis=0)
            if not missed.any() or len(space.mesh) > MOST_PROBED_CELLS:
                break
            self.space = Spectra(space, space.zeros(1), self.amplitudes).refined(missed)

    def _projected(self) -> Iterate:
        return Iterate(project(self.space, self.latest, self.space.window()), offsets_of(self.latest))

    def newton_at_latest(self) -> Newton:
        """A solve on `space` that starts from the last solution."""
        self._first = self._projected()
        return Newton(Operator(self.space, (), self.state.continuation), self._first, self.amplitudes)

    def _provisional(self, newton: Newton) -> Approximation:
        return self.space.solution(self.space.patchwork(newton.iterate.coefficients), newton.iterate.offsets)

    def _solve(self, newton: Newton) -> Outcome:
        """To below the error that this round will leave, which lies two rounds beyond the last change."""
        if self.state.continuation < 1:  # only a first guess for the next parameter
            return newton.step(1e-3, 1e-2)
        error = min(self.state.changes, default=1) / ROUNDS[len(self.space.form.box)].gain ** 2
        enough = min(max(error, 1e-10), 1e-4)
        return newton.step(enough / 3, enough)

    def _retreat(self, newton: Newton) -> None:
        """Back to the last solution, with the continuation parameter halfway there in its logarithm."""
        state = self.state
        state.failures += 1
        state.reached = min(state.reached, state.continuation / 1.5)
        state.continuation = max(math.sqrt(state.reached * state.continuation), state.continuation / 8)
        if state.failures > MOST_FAILURES or self.space.form.is_linear:
            self.end = "stalled"
        else:
            self.newton = None

    def judge(self, newton: Newton) -> Indicators:
        """Measure the amplitudes, and then the indicators.

        An error next to a singular place of the Dirichlet boundary does not spread, so it counts less.
        """
        mesh, operator = self.space.mesh, newton.operator
        self.amplitudes = operator.amplitudes(newton.iterate, self.amplitudes)
        found = indicators(operator, newton.iterate, self.amplitudes)
        return found._replace(cells=found.cells * np.where(mesh.masked.any(axis=1), mesh.fades**FADE, 1))

    def _adapt(self, newton: Newton) -> None:
        state, space, (coefficients, offsets) = self.state, self.space, newton.iterate
        found = self.judge(newton)
        norm = float(np.linalg.norm(found.cells))
        self._earlier = (self.parts[0], self.offsets) if state.reached == 1 else None
        stride, state.reached = state.continuation / (state.reached or 1e-9), state.continuation
        if state.continuation == 1:
            first = self._first or self._projected()  # a resumed run has none
            change = coefficients - first.coefficients
            fades = coefficients.new_tensor(space.mesh.fades**FADE)[:, None, None, None]
            state.changes.append(newton.operator.relative_size(change * fades, self.amplitudes))
            state.indicators.append(norm)
        self.parts, self.offsets = [space.patchwork(coefficients, jumps=found.jumps)], offsets
        self.solved, self.newton, self.is_due = space, None, True
        if state.continuation < 1 and (norm < READY or len(space.mesh) > READY_CELLS):
            # The stride grows after each success, but stays between two and three times.
            state.continuation = min(1.0, state.continuation * min(max(stride**1.5, 2), 3))
            return
        self.work += newton.bill()
        spent, most_work = self.work - state.began_at, self.budget - self.work
        most_bytes = 0.85 * available_bytes(space)

        def fits(other: Space) -> bool:
            memory, work = growth(space, other)
            return memory * newton.cost.bytes < most_bytes and work * spent < most_work

        gain, state.levels = grading(state.indicators, state.levels, len(space.form.box))
        self.space = adapted(
            Spectra(space, coefficients, self.amplitudes), found.cells, gain, state.levels, fits
        )
        state.next_work = spent * growth(space, self.space)[1]
        if state.continuation == 1 and (self.space is space or self._has_stalled()):
            self.end = "stalled"

    def _has_stalled(self) -> bool:
        changes, norms, tolerance = self.state.changes, self.state.indicators, self.aim.tolerance
        if changes[-1] < 1e-3 * tolerance and norms[-1] < tolerance or norms[-1] < 1e-14:
            return True  # nothing is left to gain
        if len(changes) > 1 and changes[-1] < 1e-10 and norms[-1] > norms[-2] / 3:
            return True  # at rounding
        last = zip(changes[-3:], norms[-3:], strict=True)
        if len(changes) > 3 and all(change > max(100 * norm, 0.05) for change, norm in last):
            return True  # smooth residuals, yet no limit: there is no solution, or there are many
        # Four rounds without progress, and not for want of the cells that waves need before they converge.
        is_flat = all(min(each[-4:]) > min(each[:-4], default=math.inf) / 1.3 for each in (changes, norms))
        return is_flat and (len(self.space.tree.leaves()) > 256 or min(norms) < 1e-3 or len(changes) > 16)

    @property
    def _worth(self) -> float:
        """The work that the next round is worth. The last digits are worth less than the first."""
        if not (changes := self.state.changes):
            return self.budget
        if self.aim.is_patient:
            share = 0.02 * (max(changes[-2:]) / max(self.aim.tolerance, 1e-16)) ** 0.35
            return BUDGET * min(max(share, 0.02), 1) - self.work
        error = self.state.error
        digits = math.log10(max(self.state.gain, 10)) if FEW_DIGITS < error < math.inf else 1
        return digits * worth(WORTH, error)

    @property
    def is_spent(self) -> bool:
        if self.newton or not self.state.changes:
            return self.work > 1.5 * self.budget
        return self.state.next_work > min(self._worth, self.budget - self.work)

    @property
    def is_settled(self) -> bool:
        return (
            self.state.reached == 1 and bool(self.parts) and float(self.parts[0].jumps) < self.aim.tolerance
        )

    @property
    def earlier(self) -> tuple[Approximation, float] | None:
        return self._earlier and (self.space.solution(*self._earlier), self.state.gain)

    def state_dict(self) -> dict[str, Any]:
        earlier = self._earlier and {"patchwork": self._earlier[0].plain(), "offsets": self._earlier[1]}
        return super().state_dict() | {"earlier": earlier}

    def restore(self, stored: Mapping[str, Any], patchwork: Patchwork, offsets: Tensor) -> None:
        super().restore(stored, patchwork, offsets)
        if earlier := stored.get("earlier"):
            self._earlier = Patchwork(**earlier["patchwork"]), earlier["offsets"]

    def may_be_accurate(self, accuracy: float) -> bool:
        state = self.state
        return state.reached == 1 and min(state.indicators[-1], state.changes[-1] / 3) < accuracy
