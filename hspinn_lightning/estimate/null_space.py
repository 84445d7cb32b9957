"""What a problem leaves open: the change of the fields that moves the residuals least, if that is by nothing.

That change is the singular vector of the Jacobian with the least singular value. It is sought by inverse
iteration on the first, coarse mesh, with the equations linearised about the solution.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.cost import SECOND, Cost
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.jacobian import Jacobian
from hspinn_lightning.elements.operator import Operator
from hspinn_lightning.elements.points import CLOSE
from hspinn_lightning.elements.projection import project
from hspinn_lightning.elements.space import Space, offsets_of
from hspinn_lightning.estimate.probes import floating, reached
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.wellposed import missing_conditions

NOTHING = 1e-9
"""A change of the fields by their amplitude that moves the residuals by less than this is free."""
STUCK = 1e-7
"""The same for a change that Newton's corrections cannot undo: they cannot find its right size either."""
LITTLE = 1e-3
"""The same where a condition is known to be missing: coarse cells cannot follow the free change closely."""
FELT = 1e-12
"""The least residual that the corrections react to, given their rounding and damping."""
ROUNDED = 8 * CLOSE
"""The jump that rounding leaves at a face near the origin, in a field with a usual slope."""
CONSERVATION = 1e5
"""The weight of the conserving rows. Without multipliers, less would leave a slender part soft."""
MOST_WORK = 1.5 * SECOND
"""A problem whose first mesh costs more to factorise is not examined."""


@dataclass
class NullSpace:
    """The names that are not determined, and sentences that say why. Two of them add up."""

    names: list[str] = field(default_factory=list)
    sentences: list[str] = field(default_factory=list)

    def __add__(self, other: "NullSpace") -> "NullSpace":
        return NullSpace(list(dict.fromkeys(self.names + other.names)), self.sentences + other.sentences)


class _Linearised:
    """The problem about a solution. A march is linearised at one time, as a step of implicit Euler.

    A change is one of the unknown coefficients, as (cells, fields, stages, basis functions).
    """

    def __init__(self, space: Space, solution: Approximation, cost: Cost) -> None:
        first, last = space.form.evolution.span if space.form.evolution else (0, 0)
        self.space, self.operator = space, Operator(space, (first, first + (last - first) / 16))
        window = self.operator.window
        if ends := reached(solution):
            window = window._replace(times=np.clip(window.ends[1:], min(ends), max(ends)))
        values = project(space, solution, window)
        self.at = Iterate(
            torch.cat([values.expand(-1, -1, window.known, -1), values], 2), offsets_of(solution)
        )
        self.amplitudes = self.operator.amplitudes(self.at, space.expected)
        self.jacobian = Jacobian(self.operator, self.at, self.amplitudes, cost, by_qr=True)

    def _seen(self, change: Tensor) -> Tensor:
        """(fields, this rank's points): its relative effect, but for levels that are known to be free."""
        space, effect = self.space, self.operator.effect(change) / self.amplitudes[:, None]
        is_free = effect.new_tensor(floating(space.form.formulation))[:, None]
        if "t" in space.form.box:  # such a level is any function of time
            return effect * (1 - is_free)
        if is_free.any():
            level = torch.zeros_like(change)
            level[..., 0] = 1
            unit = self.operator.effect(level) * is_free
            return effect - unit * space.team.sum((unit * effect.detach()).sum(1, keepdim=True))
        return effect

    def sizes(self, change: Tensor) -> Tensor:
        """For each field."""
        return self.operator.norms(self._seen(change))

    def _normalised(self, change: Tensor) -> Tensor:
        return change / self.sizes(change).norm()

    def _rows(self, iterate: Iterate) -> Tensor:
        return self.operator.rows(self.operator.at_points(iterate), self.jacobian.sizes)

    def _along(self, function: Callable[[Iterate], Tensor], change: Tensor) -> Tensor:
        """The derivative of a function of the iterate along a change, by a central difference."""
        step, ends = 1.0 if self.space.form.is_linear else 1e-4, []
        for sign in step, -step:
            coefficients = self.at.coefficients.clone()
            coefficients[:, :, self.operator.window.known :] += sign * change
            ends.append(function(self.at._replace(coefficients=coefficients)))
        return (ends[0] - ends[1]) / (2 * step)

    def _corrected(self, change: Tensor) -> Tensor:
        """What a correction of Newton's method leaves of a small change."""
        return change + self.jacobian.correction(self._along(self._rows, change))[0].coefficients

    def _response(self, change: Tensor) -> float:
        """‖J change‖ for a change of size one. It is measured, so a poor factor cannot make it too small."""
        rows = self._along(self._rows, self._normalised(change))
        return float(self.space.team.sum(rows.square().sum()).sqrt().nan_to_num(np.inf))

    def _inverse_iteration(self, change: Tensor) -> Tensor:
        """(JᵀJ)⁻¹ M change, normalised, where M is the matrix of the squared norm `sizes`."""
        with torch.enable_grad():
            leaf = change.clone().requires_grad_()
            seen = self._seen(leaf)
        pull = torch.autograd.grad(seen, leaf, seen.detach())[0] if seen.requires_grad else 0 * change
        pull = self.jacobian.packed(self.space.team.sum(pull)[..., None])
        found = self.jacobian.factors[0].solve(pull.new_zeros(self.space.pattern.rows + 1, 1), pull)[0]
        return self._normalised(self.jacobian.unpacked(found)[..., 0])

    def weakest(self) -> tuple[float, Tensor, bool]:
        """The least that a change moves the residuals; that change; and whether it is stuck."""
        blank = self.space.zeros(1)
        decay = 0.5 ** torch.arange(blank.shape[3], device=blank.device)
        noise = blank.new_tensor(np.random.default_rng(0).normal(size=blank.shape)) * decay
        masked = torch.from_numpy(self.space.mesh.masked).to(blank.device)
        change = lost = self._normalised(noise * torch.where(masked, 1, self.amplitudes)[..., None, None])
        # The factor holds a change that is wholly free in place, so solving cannot undo it.
        for _ in range(5):
            lost = self._corrected(lost)
        is_stuck = bool(self.sizes(lost).norm() > 1e-4)
        changes = [change := self._normalised(lost)] if is_stuck else []
        for _ in range(3):
            change = self._inverse_iteration(change)
        responses = [(self._response(each), each) for each in (*changes, change)]
        return *min(responses, key=lambda pair: pair[0]), is_stuck


def null_space(solution: Approximation, form: Form, team: Team) -> tuple[NullSpace, float]:
    """What is open and, if nothing is, the relative error that rounding causes in every solution alike.

    Readings can stand in for any condition, so a problem that has some is not examined.
    """
    problem = form.problem
    if problem.observations or not form.box:
        return NullSpace(), 0.0
    space = Space.first(form, replace(solution, network=solution.network.base), False, team)
    space = replace(space, stages=1, conservation=CONSERVATION)
    if (cost := Cost(space, digits=np.inf)).factor > MOST_WORK:
        return NullSpace(), 0.0
    linearised = _Linearised(space, solution, cost)
    least, change, is_stuck = linearised.weakest()
    least, is_stuck = float(team.agree(space.like.new_tensor(least))), team.any(is_stuck, space.like)
    missing = missing_conditions(problem)
    if not (missing and is_stuck or least < (LITTLE if missing else STUCK if is_stuck else NOTHING)):
        remoteness = max(max(-low, high) / (high - low) for low, high in form.box.values())
        return NullSpace(), max(FELT * is_stuck, ROUNDED * remoteness) / least
    sizes = linearised.sizes(change)
    names = [name for name, size in zip(problem.fields, sizes, strict=True) if size > 0.05 * sizes.max()]
    causes = missing or [
        "Either a condition is missing or says nothing new, or the problem is at or very near a resonance."
    ]
    finding = f"Other values of {', '.join(names)} would meet the equations and conditions just as well."
    return NullSpace(names, [finding, *causes]), 0.0
