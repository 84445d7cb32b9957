"""How accurately a family and its members are solved, and when more members no longer pay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hspinn_lightning.elements.cost import SECOND
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.solvers.solver import BUDGET

STEADY, IN_TIME = {1: 1e-8, 2: 1e-6, 3: 1e-4}, {0: 1e-8, 1: 3e-8, 2: 1e-4}
"""By the dimension of space: the error aimed at, unless the user names one. Below it, a member is dear."""
LOOSER, LOOSEST = {3: 100, 8: 1000}, 1e-4
"""From so many parameters on, the grid gives that much less, so the members need no more."""
MEMBER_GAIN, FRESH_GAIN, FINEST = 3.0, 10.0, 1e-12
"""The members are so much more accurate than the aim, and the fresh ones than those."""
WORTH = {1e-7: 30 * SECOND, 1e-5: 120 * SECOND, 1e-4: 400 * SECOND, 1e-3: 600 * SECOND}
"""Unless the user named an aim: all the work that a family is worth, by its present error."""
SLOW, LEAST_NODES = 1.5, 32
"""The grid has stalled if twice the nodes do not divide the error by this. So many times the square of the
parameters must be solved first: a solution that oscillates in them converges only once they resolve it."""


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

    def reason_to_end(self, errors: Sequence[tuple[int, float, float]], work: float) -> str | None:
        """After each round: the nodes, and the error on all fresh members and on the first few.

        Only the last can be compared between rounds, since the fresh members grow in number.
        """
        count, error, on_first = errors[-1]
        if error <= self.error:
            return "settled"
        if self.is_counted:
            return None
        earlier = [own for nodes, _, own in errors if count / 2.5 <= nodes <= count / 2]
        is_near = error < 30 * self.error and count >= 8  # then it may be the members' own error that is left
        is_telling = is_near or count >= LEAST_NODES * self.parameters**2
        if earlier and is_telling and SLOW * on_first > max(earlier):
            return "stalled"
        sizes, works = np.log(list(WORTH.items())).T
        worth = 4 * BUDGET if self.is_patient else math.exp(np.interp(math.log(error), sizes, works))
        return "budget" if work > worth else None
