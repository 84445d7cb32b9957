"""A fit whose fields are marched in time from their given start: single shooting.

Each step is one whole march with its sensitivities, and then one step of the unknowns. Every march chooses
its own windows and cells, since the fields may change their look as the unknowns move. The first round asks
for little accuracy, and the later ones for what the noise of the readings warrants.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from hspinn_lightning.elements.space import Space, offsets_of
from hspinn_lightning.fitting.fit import RADIUS, SETTLED, Fit
from hspinn_lightning.fitting.posterior import Posterior
from hspinn_lightning.fitting.sensitivity import observed
from hspinn_lightning.fitting.tangents import NUDGE, TangentMarch, Tangents, holding
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.solvers.solver import Aim

FIRST_ACCURACY = (1e-4, 1e-3, 1e-2, 1e-2)
"""Of the marches in the first round, by the dimension of space."""
TIGHTEN = (2, 1e3)
"""A round asks for this many times the accuracy that seemed needed; and at most so many times the last's."""
WORK_EXPONENT = 0.3
"""The work of a march grows about as this power of its accuracy."""
TRIAL = 0.05
"""The share of the budget for a march from a guess that is far from balance. It may never end."""
TRUSTED, FURTHER = 0.8, 1.05
"""If a march breaks off, readings count up to this share of its time. The next must go so much further."""


class MarchedFit(Fit):
    """Its solution is that of the last march that was of use. A march is not stored while it is under way."""

    def __init__(self, space: Space, aim: Aim) -> None:
        super().__init__(replace(space, with_network=False), aim)

    @property
    def _accuracy(self) -> float:
        return self.state.accuracy or FIRST_ACCURACY[len(self.space.form.box)]

    @torch.no_grad()
    def step(self) -> None:
        state, parameters, like = self.state, self.parameters, self.space.like
        wanted = state.vector or list(state.guesses.values())
        offsets = parameters.offsets(np.array(wanted), like) if wanted else offsets_of(self.space.start)
        now = parameters.vector(offsets, [])
        every = parameters.offsets(now + self._nudges(now), like)
        nudged = [torch.cat([offsets[:k], every[k : k + 1], offsets[k + 1 :]]) for k in range(len(now))]
        march = TangentMarch(holding(self.space, offsets), self._accuracy, nudged)
        most_work = self.budget * (TRIAL if state.untried else 1.5)
        while not march.end and march.work < most_work:
            march.step()
        self.work, self.is_due, state.next_work = self.work + march.work, False, march.work
        # The offsets may have rounded the nudges.
        self._follow(march, now, parameters.vector(every, []) - now)
        self.is_due |= bool(self.end)

    def _nudges(self, now: Array) -> Array:
        """Away from the nearer bound, and above the rounding of a constant that is stored by its guess."""
        problem, units = self.parameters.problem, self.parameters.units(now, self.state.guesses)
        nudges = NUDGE * np.maximum(abs(now), units / 100)
        for k, (name, guess) in enumerate(problem.unknowns.items()):
            low, high = problem.bounds.get(name, (-math.inf, math.inf))
            room = max(low - now[k], high - now[k], key=abs) if name in problem.bounds else math.inf
            least = 0 if name in problem.bounds else 2 * math.ulp(guess)
            nudges[k] = math.copysign(min(max(nudges[k], least), abs(room) / 2), room)
        return nudges

    def _follow(self, march: TangentMarch, now: Array, nudges: Array) -> None:
        """Move on from a march. If it broke off, as in a blow-up, the readings before that are fitted."""
        state, (first, last) = self.state, march.evolution.span
        covered = (march.scalars()["time"] - first) / (last - first)
        if covered < 1 == state.covered and self._may_backtrack:
            state.vector = self._backtrack(now).tolist()
            return
        if covered >= state.covered and (patchwork := march.solution.network.patchwork):
            self.parts, self.offsets, self.amplitudes = [patchwork], march.offsets, march.largest
        is_usable = covered == 1 or covered > FURTHER * state.covered and not state.untried
        found = Tangents(march, nudges, 1 if covered == 1 else TRUSTED * covered) if is_usable else None
        if not found or found.readings.keys() != observed(self.space).keys():
            self._give_up(march.end or "budget")
            return
        if state.covered < 1:  # the misfit was that of other readings
            state.ceiling, state.covered = None, covered
        elif state.predicted:
            self._resize(found.size(found.fields - state.expected))
        if not (move := self._move(found, now)):
            return
        change = found.slopes @ move.step
        state.vector, self.correction = move.vector.tolist(), found.size(change)
        state.predicted = self.correction if move.is_on_edge else 0.0
        state.expected = (found.fields + change).tolist() if move.is_on_edge else []
        if move.findings and covered < 1:
            self._give_up(march.end or "budget")
        elif move.findings:
            if move.findings["is_settled"]:  # the step is so small that it needs no further march
                self.parts = [found.moved(move.step)]
                self.offsets = self.parameters.offsets(move.vector, self.space.like)
            self._close(move.findings)

    def _give_up(self, reason: str) -> None:
        """No step leads on from here. Try the other guesses, if there are any."""
        state = self.state
        if state.untried or state.guesses and not state.findings:
            self._restart(state.untried)
        else:
            self.end = "stalled" if state.covered == 1 and reason != "memory" else reason

    def _settled(self, posterior: Posterior) -> float:
        """Two marches differ by their errors, so no step that those hide is worth another."""
        return max(SETTLED, *(each.doubt / posterior.noise[f] for f, each in posterior.readings.items()))

    def _close(self, findings: dict[str, Any]) -> None:
        """End the round, and choose the accuracy of the next."""
        state, accuracy = self.state, self._accuracy
        state.changes.append(state.indicators[-1] if state.indicators else 1.0)
        state.indicators.append(accuracy)
        state.findings, state.reached, self.is_due = findings, 1.0, True
        state.moves, state.setbacks, state.last, state.radius = 0, 0, [], RADIUS
        if accuracy <= self._needed:
            self.end = "noise"
        elif not findings["is_settled"] and len(state.changes) > 1:
            self.end = "stalled"
        elif self.is_settled:
            self.end = "span"
        elif findings["is_settled"]:
            state.accuracy = max(self._needed / TIGHTEN[0], accuracy / TIGHTEN[1], self.aim.tolerance)
            state.next_work *= (accuracy / state.accuracy) ** WORK_EXPONENT

    @property
    def is_spent(self) -> bool:
        return self.work > 1.5 * self.budget if self.state.moves else super().is_spent

    @property
    def is_settled(self) -> bool:
        state = self.state
        return bool(state.findings.get("is_settled")) and state.indicators[-1] <= self.aim.tolerance

    def scalars(self) -> dict[str, float]:
        if not self.parts:
            return super().scalars()
        assert self.space.form.evolution
        time, last = float(self.parts[0].times[-1]), self.space.form.evolution.span[1]
        return super().scalars() | {
            "windows": len(self.parts[0].roots),
            "time": time,
            "time_left": abs(last - time),
        }
