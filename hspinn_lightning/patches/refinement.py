"""A problem that is solved at once: solve, refine where it is worst, and solve again while that pays."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.patches.adaptation import adapted, grading, growth
from hspinn_lightning.patches.driver import BUDGET, MOST_BYTES, Driver
from hspinn_lightning.patches.lookout import Lookout
from hspinn_lightning.patches.moments import Moments
from hspinn_lightning.patches.newton import Newton
from hspinn_lightning.patches.rows import Guess
from hspinn_lightning.patches.space import PatchSpace, offsets_of
from hspinn_lightning.patches.splitting import Splitting

READY = 0.02
"""Continuation waits for cells whose claims have a norm below this."""
MOST_FAILURES = 10


@dataclass
class Rounds:
    reached: float = 0.0  # the strength of the nonlinearity at which the last solve succeeded
    strength: float = 1.0  # that of the next
    failures: int = 0
    changes: list[float] = field(default_factory=list)  # of the solution, from round to round
    roughness: list[float] = field(default_factory=list)
    levels: int = 0  # of the last grading
    began_at: float = 0.0  # the work before this round
    next_work: float = 0.0


class Refinement(Driver):
    def __init__(self, space: PatchSpace, tolerance: float) -> None:
        super().__init__(space, tolerance)
        self.course = Rounds()
        self._first: Guess | None = None  # of this round

    def _begin(self) -> Newton | None:
        lookouts = [] if self.work else Lookout.for_terms(self.space.blueprint)
        for _ in range(12 if lookouts else 0):
            space = self.space
            missed = np.any([each.missed(space) for each in lookouts], axis=0)
            if not missed.any() or len(space.tiling) > 512:
                break
            self.space = space.on(Splitting(space, space.zeros(1), self.amplitudes).tree(missed))
        if self.space.bytes > MOST_BYTES:
            self.end = "memory"
            return None
        self.course.began_at = self.work
        return Newton(self.space, self._first_guess(), self.amplitudes, strength=self.course.strength)

    def _first_guess(self) -> Guess:
        self._first = Guess(self.space.fitted(Moments.steady(), self.latest), offsets_of(self.latest))
        return self._first

    def _provisional(self, newton: Newton) -> Approximation:
        return self.space.solution(self.space.patchwork(newton.guess.weights), newton.guess.offsets)

    def _advance(self, newton: Newton) -> None:
        course = self.course
        if course.strength < 1:
            outcome = newton.step(1e-3, 1e-2)
        else:
            enough = min(1e-5, max(1e-3 * min(course.changes, default=1), 1e-10))
            outcome = newton.step(
                max(1e-14, (1e-9 if len(self.space.tiling) < 64 else 1e-3) * enough), enough
            )
        if outcome == "failed":
            self._retreat(newton)
        elif outcome == "solved":
            self._solved(newton)

    def _retreat(self, newton: Newton) -> None:
        """Back to the last solution, with less of the nonlinearity."""
        course = self.course
        course.failures += 1
        course.reached = min(course.reached, course.strength / 1.5)
        course.strength = max(math.sqrt(course.reached * course.strength), course.strength / 8)
        if course.failures > MOST_FAILURES or self.space.blueprint.is_linear:
            self.end = "stalled"
        else:
            self.newton = None

    def _solved(self, newton: Newton) -> None:
        course, space, guess = self.course, self.space, newton.guess
        self.amplitudes = newton.measured_amplitudes()
        claims, jumps = self._judged(newton, self.amplitudes)
        fades = space.tiling.fades
        # An error next to a corner of the Dirichlet boundary does not spread.
        claims = claims * np.where(space.tiling.masked.any(axis=1), fades ** (1 / 3), 1)
        gain, course.reached = course.strength / (course.reached or 1e-9), course.strength
        if course.strength == 1:
            first = self._first or self._first_guess()  # a resumed run has none
            factors = guess.weights.new_tensor(fades ** (1 / 3))
            faded = (guess.weights - first.weights) * factors[:, None, None, None]
            squares = newton.equations.effect(faded).square().sum(1)
            course.changes.append(float((space.team.sum(squares).sqrt() / self.amplitudes).max()))
            course.roughness.append(float(np.linalg.norm(claims)))
        solved = replace(space.patchwork(guess.weights, jumps=jumps), least_pivot=newton.least_pivot)
        self.parts, self.offsets = [solved], guess.offsets
        self.newton, self.is_due = None, True
        if course.strength < 1 and (np.linalg.norm(claims) < READY or len(space.tiling) > 200):
            course.strength = min(1.0, course.strength * min(max(gain**1.5, 2), 3))
            return
        per_level, course.levels = grading(course.roughness, course.levels)
        spent = self.work + newton.work - course.began_at
        affordable = max(BUDGET - self.work - newton.work, 0) * space.factor_work / spent
        splitting = Splitting(space, guess.weights, self.amplitudes)
        self.space = adapted(splitting, claims, per_level, course.levels, affordable)
        course.next_work = spent * growth(space, self.space)[1]
        if not space.is_delicate and space.blueprint.is_linear and (newton.is_delicate or self._is_touchy()):
            self.space, course.next_work = replace(self.space, is_delicate=True), 3 * course.next_work
        if course.strength == 1 and (self.space is space or self._has_stalled()):
            self.end = "stalled"

    def _is_touchy(self) -> bool:
        """Whether small residuals caused a large error, as where a slender part bends."""
        changes, roughness = self.course.changes, self.course.roughness
        return (
            len(changes) > 1
            and changes[-1] > max(1000 * roughness[-2], 1e-4)
            and not self.space.blueprint.problem.observations
        )

    def _has_stalled(self) -> bool:
        changes, roughness = self.course.changes, self.course.roughness
        if changes[-1] < 1e-3 * self.tolerance and roughness[-1] < self.tolerance or roughness[-1] < 1e-14:
            return True
        if len(changes) > 1 and max(changes[-1], roughness[-1]) < 1e-10 and roughness[-1] > roughness[-2] / 3:
            return True  # at rounding
        last = zip(changes[-3:], roughness[-3:], strict=True)
        if len(changes) > 3 and all(change > max(100 * rough, 0.05) for change, rough in last):
            return True  # smooth residuals, yet no limit: there is no solution, or there are many
        is_flat = all(
            min(each[-4:]) > min(each[:-4], default=math.inf) / 1.3 for each in (changes, roughness)
        )
        return is_flat and (len(self.space.tree.leaves()) > 256 or min(roughness) < 1e-3 or len(changes) > 16)

    def may_be_accurate(self, accuracy: float) -> bool:
        course = self.course
        return course.reached == 1 and min(course.roughness[-1], course.changes[-1] / 3) < accuracy

    @property
    def is_settled(self) -> bool:
        return self.course.reached == 1 and bool(self.parts) and float(self.parts[0].jumps) < self.tolerance

    @property
    def is_spent(self) -> bool:
        """The last digits are worth less than the first."""
        course = self.course
        if self.newton or not course.changes:
            return self.work > 1.5 * BUDGET
        worth = 0.02 * (max(course.changes[-2:]) / max(self.tolerance, 1e-16)) ** 0.35
        return self.work + course.next_work > BUDGET * min(max(worth, 0.02), 1)
