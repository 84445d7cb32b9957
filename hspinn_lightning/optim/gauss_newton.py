"""Levenberg–Marquardt, with steps that follow the curvature of the residuals."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hspinn_lightning.optim.anderson import mixed, mixing
from hspinn_lightning.optim.normal_equations import LeastSquares, NormalEquations
from hspinn_lightning.optim.team import Team

ATTEMPTS, CORRECTIONS, MEMORY, PATIENCE = 8, 16, 6, 3
FIRST_DAMPING, DAMPINGS = 1e-3, (1e-30, 1e10)


class GaussNewton(torch.optim.Optimizer):
    """One Jacobian a step, on one vector. The closure returns the least-squares problem."""

    def __init__(self, x: Tensor) -> None:
        super().__init__([x], {})
        self.x = x
        self.work = 0  # of the last step's linear algebra

    @property
    def damping(self) -> float:
        return self.state[self.x].get("damping", FIRST_DAMPING)

    def step(self, closure: Callable[[], LeastSquares]) -> float:  # type: ignore[override]
        """Returns the new value of the objective. If no attempt lowers it, x stays."""
        problem, x, damping = closure(), self.x.detach(), self.damping
        equations = NormalEquations(problem, x)
        value = _value(problem, equations.residuals)
        for attempt in range(ATTEMPTS if 0 < value < math.inf else 0):
            equations.factorise(damping)
            step, trial = _curved_step(problem, equations, x)
            if trial < value:
                x += step
                relief = 1 if attempt else 10 if trial < value / 4 else 3
                value, damping = trial, max(damping / relief, DAMPINGS[0])
                break
            damping = min(damping * 3, DAMPINGS[1])
        self.state[self.x]["damping"], self.work = damping, equations.work
        return value


def _value(problem: LeastSquares, residuals: Tensor) -> float:
    return float(problem.team.sum(residuals @ residuals))


def _curved_step(problem: LeastSquares, equations: NormalEquations, x: Tensor) -> tuple[Tensor, float]:
    """The best step found toward Jᵀ r(x + d) + μ d = 0 with the factor at hand, and its value.

    The first correction is the geodesic acceleration of Transtrum and Sethna (2012), by a finite difference.
    Each further one costs as little, and Anderson's mixing lets them converge at far lower damping.
    """
    best = step = problem.team.agree(equations.corrected(torch.zeros_like(x), equations.residuals))
    lowest, misses = math.inf, 0
    images: list[Tensor] = []
    changes: list[Tensor] = []
    for _ in range(CORRECTIONS):
        problem.team.poll()
        residuals = problem.residuals(x + step)
        value = _value(problem, residuals)
        misses += not value < 0.9 * lowest
        if value < lowest:
            best, lowest = step, value
        if misses == PATIENCE or not math.isfinite(value):
            break
        images.append(equations.corrected(step, residuals))
        changes.append(images[-1] - step)
        step = problem.team.agree(
            mixed(images[-MEMORY:], mixing(changes[-MEMORY:], Team()))
        )  # each rank has them whole
    return best, lowest
