"""L-BFGS with relative tests only, so that it goes on at any size of the loss."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from hspinn_lightning.optim.line_search import Trial, strong_wolfe
from hspinn_lightning.optim.team import Team


class Differentiable(Protocol):
    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]: ...


class LBFGS(torch.optim.Optimizer):
    """One iteration a step, on one vector, in the compact form of Byrd, Nocedal and Schnabel (1994).

    The closure returns the objective. Call `forget_gradient` whenever that changes.
    The direction and every number that the line search decides on are the first rank's.
    """

    def __init__(self, x: Tensor, history: int = 100, team: Team | None = None) -> None:
        super().__init__([x], {})
        self.x, self.history, self.team = x, history, team or Team()

    def forget_gradient(self) -> None:
        self.state[self.x].pop("gradient", None)

    def step(self, closure: Callable[[], Differentiable]) -> float:  # type: ignore[override]
        """Returns the new value of the objective."""
        objective, state, x = closure(), self.state[self.x], self.x.detach()
        if "gradient" not in state:
            state["value"], state["gradient"] = objective.value_and_gradient(x)
        if len(state.get("sy", ())) != self.history:
            self._clear(state)
        gradient = state["gradient"]
        direction = self.team.agree(self._direction(state, gradient))

        def trial(step: float, value: Tensor, gradient: Tensor) -> Trial:
            number, slope = self.team.agree(torch.stack([value, gradient @ direction])).tolist()
            return Trial(step, number, slope, gradient)

        best = start = trial(0.0, state["value"], gradient)
        if start.slope < 0:
            # Without curvature to go by, aim at removing a hundredth of the loss.
            first = 1.0 if state["pairs"] else (abs(start.value) or 1.0) / -start.slope / 100

            def evaluate(step: float) -> Trial:
                if step != first:  # most searches end at their first trial, and need no further exchange
                    self.team.poll()
                return trial(step, *objective.value_and_gradient(x + step * direction))

            best = strong_wolfe(evaluate, start, first)
        if best is start:
            self._clear(state)
        else:
            x += best.step * direction
            if best.slope > start.slope:  # sᵀy > 0
                self._remember(state, best.step * direction, best.gradient - gradient)
            state["value"], state["gradient"] = x.new_full((), best.value), best.gradient
        return best.value

    def _clear(self, state: dict[str, Any]) -> None:
        x, m = self.x.detach(), self.history
        state.update(pairs=0, s=x.new_zeros(m, len(x)), y=x.new_zeros(m, len(x)), sy=x.new_zeros(m, m))

    def _remember(self, state: dict[str, Any], s: Tensor, y: Tensor) -> None:
        """The pairs lie in a ring. Of sy[i, j] = sᵢᵀyⱼ, only i no newer than j is ever read."""
        slot = state["pairs"] % self.history
        state["pairs"] += 1
        state["s"][slot], state["y"][slot] = s, y
        used = state["s"][: state["pairs"]]
        state["sy"][: len(used), slot] = used @ y

    def _direction(self, state: dict[str, Any], gradient: Tensor) -> Tensor:
        """The two-loop recursion, with each loop as one triangular solve."""
        if not (pairs := state["pairs"]):
            return -gradient
        s, y = state["s"][:pairs], state["y"][:pairs]
        age = pairs % len(s)  # the oldest slot
        r = state["sy"][:pairs, :pairs].roll((-age, -age), (0, 1))

        def solve(right: Tensor, upper: bool) -> Tensor:
            ordered = right.roll(-age)[:, None]
            return torch.linalg.solve_triangular(r if upper else r.T, ordered, upper=upper)[:, 0].roll(age)

        alpha = solve(s @ gradient, upper=True)
        z = r[-1, -1] / (y[age - 1] @ y[age - 1]) * (gradient - alpha @ y)
        return -(z + solve(r.diagonal().roll(age) * alpha - y @ z, upper=False) @ s)
