"""The work that an estimate may take. It is counted and not timed, so that a run repeats exactly."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from hspinn_lightning.optim.team import Team
from hspinn_lightning.solvers.solver import Solver


class NoEstimate(Exception):
    """Its message ends the sentence "The error was not estimated, since"."""


TOO_COSTLY = "that would have taken too long beside the training"


@dataclass
class Allowance:
    left: float  # in operations
    team: Team = field(default_factory=Team)
    memory: float = 6.0  # the GiB that each process may use

    def spend(self, work: float) -> None:
        self.left -= work
        self.team.poll()

    def part(self, share: float) -> "Allowance":
        """Set some of it aside."""
        work = share * self.left
        self.left -= work
        return replace(self, left=work)

    def steps(self, solver: Solver) -> Iterator[None]:
        """Step a solver to its end, paying for each step. The caller decides when to leave off."""
        while not solver.end:
            before = solver.work
            solver.step()
            self.spend(solver.work - before)
            yield
