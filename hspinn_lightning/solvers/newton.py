"""The Gauss–Newton method on one space, in one window.

A step takes at most one factor of the Jacobian, and goes on correcting with it while that pays: the
simplified Newton method, with Anderson's acceleration. Progress is the size of the next correction, which
unlike the residual does not depend on the weights of the rows (natural monotonicity; Deuflhard 2004, section
3.3).

Conserving rows have a large weight, but a weight is a spring, and the springs of many small cells add up. So
a steady solve ends with the method of multipliers (Hestenes 1969): what a correction leaves of those rows is
added to them for the next one, until they hold exactly.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.cost import Cost
from hspinn_lightning.elements.jacobian import FORCING, Jacobian
from hspinn_lightning.elements.operator import Operator
from hspinn_lightning.elements.space import Space
from hspinn_lightning.optim.anderson import mixed, mixing

Outcome = Literal["solved", "going", "failed"]

MOST_CORRECTIONS, MEMORY = 30, 12
"""With one factor in one step, and in Anderson's acceleration."""
PROGRESS = 0.75
"""A correction that is not below this share of the least so far is a miss. A few misses end a step."""
DAMPINGS = (1 / 2, 1 / 4, 1 / 8, 1 / 32)
"""The shares of a correction that are tried if the whole of it does not help."""
ROUNDING = 1e-14
"""The least relative correction that is worth making."""
BELOW_RESIDUAL = {True: 1e-3, False: 1e-2}
"""A steady solve corrects to this share of the residual that its space leaves, if that is below its goal. It
goes by whether the factor is whole, which makes corrections cheap."""
STAGNANT = 1e-5
"""If no share of a smaller correction helps, rounding or a kink is the cause: the solve is done."""


class Correction(NamedTuple):
    change: Iterate
    effect: Tensor  # this rank's part of a vector whose norm is the correction's relative size
    size: float
    rest: Tensor  # what it leaves of the rows, in a steady problem


class Newton:
    """`amplitudes` are the fields' sizes."""

    def __init__(self, operator: Operator, iterate: Iterate, amplitudes: Tensor) -> None:
        self.space = space = operator.space
        self.operator, self.iterate, self.amplitudes = operator, iterate, amplitudes
        self.cost = cost_of(space)
        self.size = 0.0  # of the last correction
        # Whether one factor solves it. Bounds make the constants nonlinear functions of their offsets.
        self._is_exact = (
            space.form.is_linear
            and not space.is_diagonalised
            and not (space.form.problem.bounds and not space.form.problem.observations)
        )
        self._conserves = not space.form.evolution and not space.form.problem.observations
        self._anchor: dict[str, Any] | None = None  # where the factor in use was taken
        self._jacobian: Jacobian | None = None
        self._yardsticks: Tensor | None = None  # what the corrections of a step are relative to
        self._factors = 0  # in this solve
        self._work = 0.0  # not yet billed, apart from the Jacobian's
        self._billed = 0.0  # of the Jacobian's work

    def restart(self, iterate: Iterate, ends: Sequence[float] | None = None) -> None:
        """Solve again with the same factor: the same equations, or in the window between `ends`."""
        self.iterate, self._factors = iterate, 0
        if ends is not None:
            self.operator = self.operator.in_window(ends)

    def forget_factor(self) -> None:
        self._work += self._jacobian.work - self._billed if self._jacobian else 0
        self._anchor = self._jacobian = None

    def bill(self) -> float:
        """The work since the last call."""
        spent = self._jacobian.work if self._jacobian else self._billed
        work, self._work, self._billed = self._work + spent - self._billed, 0.0, spent
        return work

    @property
    def jacobian(self) -> Jacobian:
        if self._jacobian is None:
            anchor, operator, problem = self._anchor or self._point(), self.operator, self.space.form.problem
            if tuple(anchor["window"]) != operator.window.ends:  # in a run that was resumed
                operator = operator.in_window(anchor["window"])
            # A fit moves the constants itself.
            holds_constants = operator.continuation < 1 or bool(problem.observations)
            at = Iterate(anchor["coefficients"], anchor["offsets"])
            self._jacobian = Jacobian(operator, at, anchor["amplitudes"], self.cost, holds_constants)
            self._billed = self._jacobian.work if self._anchor else 0.0
            self._anchor, self._factors = anchor, self._factors + (self._anchor is None)
        return self._jacobian

    def _point(self) -> dict[str, Any]:
        return {"window": self.operator.window.ends, "amplitudes": self.amplitudes, **self.iterate._asdict()}

    def state_dict(self) -> dict[str, Any]:
        own = {"continuation": self.operator.continuation, "factors": self._factors, "anchor": self._anchor}
        return self._point() | own

    @classmethod
    def restored(cls, space: Space, state: dict[str, Any]) -> "Newton":
        operator = Operator(space, tuple(state["window"]), state["continuation"])
        newton = cls(operator, Iterate(state["coefficients"], state["offsets"]), state["amplitudes"])
        newton._factors, newton._anchor = state["factors"], state["anchor"]
        return newton

    @torch.no_grad()
    def step(self, goal: float, enough: float, most_factors: int = 12) -> Outcome:
        """Correct until a correction is below `goal`, or below `enough` and no longer falls."""
        is_fresh, self._yardsticks = self._anchor is None, None
        first = self._correction(self.iterate)
        conserves_now = self._conserves and self._is_exact
        best, last, count = self._corrected(first, goal, enough, conserves_now)
        self.iterate, self.size = best or self.iterate, last.size
        # Constants that are found by least squares need the Jacobian at their own solution.
        if self._is_exact or not first.change.offsets.any() or is_fresh and first.size < max(enough, 1e-7):
            is_small = (
                last.size <= goal or last.size <= enough and (is_fresh or last.size < 1e-3 * first.size)
            )
            if is_small or self._is_exact and is_fresh and last.size < math.inf:
                self._finish(last, goal, enough, count)
                return "solved"
        if not best and is_fresh and (most_factors == 1 or not self._damped(first)):
            return "solved" if first.size < STAGNANT else "failed"
        self.forget_factor()
        return "going" if self._factors < most_factors * (4 if len(self.iterate.offsets) else 1) else "failed"

    def _finish(self, last: Correction, goal: float, enough: float, count: int) -> None:
        if self._is_exact:
            return
        if self._conserves and self.operator.continuation == 1:
            start = self._correction(self.iterate, self._multipliers(last))
            self.iterate = self._corrected(start, goal, enough, conserves=True)[0] or self.iterate
        elif (count - 4) * self.cost.correction > self.cost.factor:  # a new factor takes about four
            self.forget_factor()

    def _correction(
        self, iterate: Iterate, multipliers: Tensor | float = 0, forcing: float = 0.0
    ) -> Correction:
        operator, jacobian, team = self.operator, self.jacobian, self.space.team
        team.poll()
        self._work += self.cost.residual
        rows = operator.rows(operator.at_points(iterate), jacobian.sizes)
        change, rest = jacobian.correction(rows + multipliers, self._conserves, forcing)
        effect = operator.effect(change.coefficients)
        if self._yardsticks is None:  # a field may be far larger than was thought
            self._yardsticks = torch.maximum(self.amplitudes, operator.norms(effect)) / self.space.say
        vector = torch.cat(
            [(effect / self._yardsticks[:, None]).flatten(), change.offsets / math.sqrt(team.size)]
        )
        size = float(team.sum(vector @ vector).sqrt())
        return Correction(change, vector, size if math.isfinite(size) else math.inf, rest)

    def _multipliers(self, correction: Correction) -> Tensor:
        return torch.where(self.operator.is_conserving, correction.rest, 0)

    def _moved(self, iterate: Iterate, change: Iterate, share: float = 1.0) -> Iterate:
        coefficients, known = iterate.coefficients.clone(), self.operator.window.known
        coefficients[:, :, known:, : change.coefficients.shape[3]].add_(change.coefficients, alpha=share)
        return Iterate(coefficients, iterate.offsets + share * change.offsets)

    def _goal(self, correction: Correction, goal: float) -> float:
        """The size of a correction that is too small to matter, given what this one leaves of the rows."""
        if self._conserves:
            rest = correction.rest - self._multipliers(correction)
            residual = float(self.space.team.sum(rest.square().sum()).sqrt())
            goal = min(goal, BELOW_RESIDUAL[self.cost.elimination.dissection.is_whole] * residual)
        return max(goal, ROUNDING)

    def _corrected(
        self, first: Correction, goal: float, enough: float, conserves: bool
    ) -> tuple[Iterate | None, Correction, int]:
        """The best iterate that this factor leads to, if any; its correction; and how many were made."""
        if first.size == math.inf:
            return None, first, 0
        iterate, best, least, misses = self._moved(self.iterate, first.change), None, first, 0
        own_goal = self._goal(first, goal)
        if first.size <= own_goal and not (conserves and self._is_exact):
            return iterate, first, 0
        multipliers = self._multipliers(first) if conserves else first.rest.new_zeros(())
        images, effects = [(*iterate, multipliers)], [first.effect]
        slowest, mark = 0.0, first.size  # of the rates at which the corrections fell; the size to beat
        for count in range(1, MOST_CORRECTIONS + 1):  # noqa: B007
            # The last corrections need few digits (Eisenstat and Walker 1996).
            expected = least.size * max(slowest, FORCING)
            now = self._correction(iterate, multipliers, own_goal / (expected or 1))
            image = self._moved(iterate, now.change)
            # A fresh factor of a diagonalised window would be no better, so slow progress counts too.
            mark = mark if misses and self.space.is_diagonalised else least.size
            misses = 0 if now.size < PROGRESS * mark else misses + 1
            slowest = max(slowest, now.size / (least.size or 1))
            rate = min(3 * slowest, 1) if self._is_exact and count > conserves else 1
            if now.size < least.size or self._is_exact and not best and now.size < math.inf:
                best, least = image if now.size < 0.3 * least.size else iterate, now
                own_goal = self._goal(least, goal)
            patience = 2 if least.size < enough else 5 if self._is_exact else 3
            if rate * least.size <= own_goal:
                return best, least._replace(size=rate * least.size), count
            if misses >= patience or not best or now.size == math.inf:
                break
            images = [*images[-MEMORY:], (*image, self._multipliers(now) if conserves else multipliers)]
            effects = [*effects[-MEMORY:], now.effect]
            weights = mixing(effects, self.space.team)
            *parts, multipliers = (mixed(each, weights) for each in zip(*images, strict=True))
            iterate = Iterate(*parts)
        return best, least, count

    def _damped(self, correction: Correction) -> bool:
        """Take the largest share of a correction after which the next one is smaller, if any."""
        for share in DAMPINGS if correction.size < math.inf else ():
            iterate = self._moved(self.iterate, correction.change, share)
            if self._correction(iterate).size < (1 - share / 4) * correction.size:
                self.iterate = iterate
                return True
        return False


def cost_of(space: Space) -> Cost:
    """With the digits that one factor usually serves for: many windows, or many columns of a fit."""
    form = space.form
    if form.evolution or form.problem.observations:
        return Cost(space, 20 if space.has_one_shift else 60)
    return Cost(space, (5 if form.is_linear else 9) + 24 * bool(form.integrals or form.problem.unknowns))
