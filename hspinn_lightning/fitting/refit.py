"""A solution's problem once more on another space, with all that was fitted held fast."""

from hspinn_lightning.elements.space import Space
from hspinn_lightning.fitting.sensitivity import take_as_fitted
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.solvers.modes import ModeRefinement
from hspinn_lightning.solvers.newton import Newton
from hspinn_lightning.solvers.refinement import Refinement
from hspinn_lightning.solvers.solver import Aim


class Refit(Refinement):
    """A refinement that goes on from a solution, whose indicators have the norm `indicator`.

    The solution's own values stand in for the readings, so the difference is free of their noise. A problem
    without readings is simply solved again.
    """

    def __init__(self, space: Space, solution: Approximation, indicator: float, budget: float) -> None:
        super().__init__(space, Aim(), budget)
        self._fitted = solution
        self.start_from(solution, indicator)

    def newton_at_latest(self) -> Newton:
        newton = super().newton_at_latest()
        take_as_fitted(newton, self._fitted)
        return newton


class ModeRefit(ModeRefinement, Refit):
    """The same for the modes of an eigenvalue problem."""
