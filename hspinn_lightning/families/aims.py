"""How accurately a family and its members are solved, and when more members no longer pay."""

import math
from dataclasses import dataclass

from hspinn_lightning.elements.cost import SECOND
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.solvers.solver import BUDGET, worth

STEADY, IN_TIME = {1: 1e-8, 2: 1e-6, 3: 1e-4}, {0: 1e-8, 1: 3e-8, 2: 1e-4}
"""By the dimension of space: the error aimed at, unless the user names one. Below it, a member is dear."""
LOOSER, LOOSEST = {3: 100, 8: 1000}, 1e-4
"""From so many parameters on, the grid gives that much less, so the members need no more."""
MEMBER_GAIN, FRESH_GAIN, FINEST = 3.0, 10.0, 1e-12
"""The members are so much more accurate than the aim, and the fresh ones than those."""
WORTH = {1e-7: 30 * SECOND, 1e-5: 120 * SECOND, 1e-4: 400 * SECOND, 1e-3: 600 * SECOND}
"""Unless the user named an aim: all the work that a family is worth, by its present error."""
BRISK = 3.0
"""Those figures are for a grid that gains this factor or less. One that gains its square is worth twice the
work, since its next digit comes that much cheaper."""
EARLIER = 0.4
"""A grid's gain is the error with this share of its nodes, over that with all: both in the mean over the same
fresh members. One member's error alone rises and falls by chance."""
SLOW, LEAST_NODES = 1.5, 32
"""The grid has stalled if it gains less than this. So many times the square of the parameters must be solved
first: a solution that oscillates in them converges only once they resolve it."""


@dataclass(frozen=True)
class FamilyAim:
    error: float  # on fresh members, relative to a field's range
    is_patient: bool
    parameters: int
    is_counted: bool  # whether the user named the number of members

    @classmethod
    def of(cls, problem: Problem, named: float | None, is_counted: bool) -> "FamilyAim":
        count = len(problem.parameters)
        usual = (IN_TIME if "t" in problem.domain else STEADY)[len(problem.space)]
        usual *= max((factor for least, factor in LOOSER.items() if count >= least), default=1)
        return cls(
            min(usual, LOOSEST) if named is None else max(named, FINEST), named is not None, count, is_counted
        )

    @property
    def of_members(self) -> float:
        return self.error / MEMBER_GAIN

    @property
    def work_a_member(self) -> float:
        """Beyond this, one that is solved at once is refined no further."""
        return BUDGET / (4 if self.is_patient else 20)

    def reason_to_end(self, nodes: int, error: float, gain: float, work: float) -> str | None:
        """After each round. `error` is that of the worst fresh member."""
        if error <= self.error:
            return "settled"
        if self.is_counted:
            return None
        is_near = error < 30 * self.error and nodes >= 8  # then it may be the members' own error that is left
        if gain < SLOW and (is_near or nodes >= LEAST_NODES * self.parameters**2):
            return "stalled"
        most = worth(WORTH, error) * min(math.log(max(BRISK, gain), BRISK), 2)
        return "budget" if work > (4 * BUDGET if self.is_patient else most) else None
