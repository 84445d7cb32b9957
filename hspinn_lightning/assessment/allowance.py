"""The work that an estimate may take. It is counted and not timed, so that all ranks decide alike."""

from collections.abc import Callable
from dataclasses import dataclass

from hspinn_lightning.optim.team import Team

WORK_A_SECOND = 2e10
"""On one thread, in the units of `PatchSpace.factor_work`."""
LEAST_SECONDS = 5.0


class NoEstimate(Exception):
    """Its message ends the sentence "The error was not estimated, since"."""


TOO_COSTLY = "that would have taken longer than the training"


@dataclass
class Allowance:
    left: float
    team: Team = Team()
    is_cancelled: Callable[[], bool] = bool  # on any rank
    memory: float = 6.0  # GiB that each process may use

    def spend(self, work: float) -> None:
        self.left -= work
        self.team.poll()
        if self.is_cancelled():
            raise NoEstimate("the run was interrupted")

    def part(self, share: float) -> "Allowance":
        """Set some of it aside."""
        work = share * self.left
        self.left -= work
        return Allowance(work, self.team, self.is_cancelled, self.memory)
