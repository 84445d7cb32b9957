"""What a problem leaves open: the change of the fields that moves the residuals least, if that is by nothing.

It is sought on the patches' first, coarse cells, with the equations linearised about the solution.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.assessment.probes import floating, reached
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.optim.team import Team
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.patches.moments import Moments
from hspinn_lightning.patches.newton import Newton
from hspinn_lightning.patches.rows import Guess
from hspinn_lightning.patches.space import PatchSpace, offsets_of
from hspinn_lightning.patches.tiling import CLOSE
from hspinn_lightning.problem.problem import Problem

NOTHING = 1e-9
"""A change of the fields by their amplitude that moves the residuals by less than this is free."""
STUCK = 1e-7
"""The same for a change that Newton's steps cannot undo: they cannot find its right size either."""
LITTLE = 1e-3
"""The same where the count of conditions is short: coarse cells cannot follow the free change closely."""
FELT = 1e-12
"""The least residual that the steps react to, given their rounding and damping."""
ROUNDED = 8 * CLOSE
"""The jump that rounding leaves at a joint near the origin, in a field with a usual slope."""
MOST_WORK = 3e10
_SHORT = re.compile(r"is missing|so there may be many solutions")


@dataclass
class Openings:
    """The names that are not determined, and sentences that say why. Two of them add up."""

    names: list[str] = field(default_factory=list)
    sentences: list[str] = field(default_factory=list)

    def __add__(self, other: "Openings") -> "Openings":
        return Openings(list(dict.fromkeys(self.names + other.names)), self.sentences + other.sentences)


class _Modes:
    """Changes of the unknown weights, (cells, fields, moments, units)."""

    def __init__(self, newton: Newton) -> None:
        self.newton, self.space, self.equations = newton, newton.space, newton.equations

    def seen(self, change: Tensor) -> Tensor:
        """(fields, this rank's points): its relative effect, but for levels that are known to be free."""
        space, effect = self.space, self.equations.effect(change) / self.newton.amplitudes[:, None]
        is_free = effect.new_tensor(floating(space.blueprint.formulation))[:, None]
        if "t" in space.blueprint.box:  # such a level is any function of time
            return effect * (1 - is_free)
        if is_free.any():
            level = torch.zeros_like(change)
            level[..., 0] = 1
            unit = self.equations.effect(level) * is_free
            return effect - unit * space.team.sum((unit * effect.detach()).sum(1, keepdim=True))
        return effect

    def sizes(self, change: Tensor) -> Tensor:
        return self.space.team.sum(self.seen(change).square().sum(1)).sqrt()

    def normalised(self, change: Tensor) -> Tensor:
        return change / self.sizes(change).norm()

    def _both_ways(self, function: Callable[[Guess], Tensor], change: Tensor) -> Tensor:
        """The derivative of a function of the guess along a change, by a central difference."""
        guess, ends = self.newton.guess, []
        step = 1.0 if self.space.blueprint.is_linear else 1e-4
        for sign in step, -step:
            weights = guess.weights.clone()
            weights[:, :, self.equations.moments.known :] += sign * change
            ends.append(function(guess._replace(weights=weights)))
        return (ends[0] - ends[1]) / (2 * step)

    def kept(self, change: Tensor) -> Tensor:
        """What a step of Newton's method leaves of a small change."""
        correction = self.newton.linearisation.correction
        return change + self._both_ways(lambda guess: correction(self.equations, guess, None).weights, change)

    def response(self, change: Tensor) -> float:
        """‖J change‖ for a change of size one. It is measured, so a poor factor cannot make it too small."""
        equations, sizes = self.equations, self.newton.linearisation.sizes
        rows = self._both_ways(
            lambda guess: equations.gathered(equations.at_points(guess, None), sizes), self.normalised(change)
        )
        return float(self.space.team.sum(rows.square().sum()).sqrt().nan_to_num(np.inf))

    def weakest(self) -> tuple[float, Tensor, bool]:
        """The least that a change moves the residuals; that change; and whether steps fail to undo it."""
        space, factor = self.space, self.newton.linearisation.factor
        blank = space.zeros(space.moments)
        noise = blank.new_tensor(np.random.default_rng(0).normal(size=blank.shape)) * 0.5 ** torch.arange(
            space.units, device=blank.device
        )
        masked = torch.from_numpy(space.tiling.masked).to(blank.device)
        change = lost = self.normalised(
            noise * torch.where(masked, 1, self.newton.amplitudes)[..., None, None]
        )
        # The factor holds a change that is wholly free in place, so solving cannot undo it.
        for _ in range(5):
            lost = self.kept(lost)
        is_stuck = bool(self.sizes(lost).norm() > 1e-4)
        changes = [change := self.normalised(lost)] if is_stuck else []
        for _ in range(3):  # inverse iteration: change ← (JᵀJ)⁻¹ M change, with M the matrix of `seen`
            with torch.enable_grad():
                leaf = change.clone().requires_grad_()
                seen = self.seen(leaf)
            pull = torch.autograd.grad(seen, leaf, seen.detach())[0] if seen.requires_grad else 0 * change
            pull = space.team.sum(pull).flatten(1)[..., None]
            change = factor.solve(pull.new_zeros(space.dissection.rows + 1, 1), pull)[0].view_as(blank)
            change = self.normalised(change)
        responses = [(self.response(each), each) for each in (*changes, change)]
        return *min(responses, key=lambda pair: pair[0]), is_stuck


def _linearised(space: PatchSpace, solution: Approximation) -> Newton:
    """A march is linearised at one moment, as a step of the implicit Euler method."""
    window: tuple[float, ...] = ()
    moments = Moments.steady()
    if space.blueprint.marches:
        first, last = space.blueprint.span
        window = (first, first + (last - first) / 16)
        moments = Moments.of_window(window, space.moments, max(space.blueprint.time_orders))
    if ends := reached(solution):
        moments = moments._replace(times=np.clip(window[1:], min(ends), max(ends)))
    values = space.fitted(moments, solution)
    start = values[:, :, :1].expand(-1, -1, moments.known, -1)
    newton = Newton(space, Guess(torch.cat([start, values], 2), offsets_of(solution)), space.expected, window)
    newton.amplitudes = newton.measured_amplitudes()
    return newton


def open_fields(solution: Approximation, blueprint: Blueprint, team: Team) -> tuple[Openings, float]:
    """What is open and, if nothing is, the relative error that no patches could reveal.

    Readings can stand in for any condition, so a problem that has some is not examined.
    """
    problem = blueprint.problem
    if problem.observations or not blueprint.box:
        return Openings(), 0.0
    start = replace(solution, network=getattr(solution.network, "network", solution.network))
    space = PatchSpace.first(blueprint, start, False, team)
    space = replace(space, moments=1, is_delicate=True)
    if space.factor_work > MOST_WORK:
        return Openings(), 0.0
    modes = _Modes(_linearised(space, solution))
    least, change, is_stuck = modes.weakest()
    least, is_stuck = float(team.agree(space.like.new_tensor(least))), team.any(is_stuck, space.like)
    lacking = [each for each in solution.formulation.notices if _SHORT.search(each)]
    if not (lacking and is_stuck or least < (LITTLE if lacking else STUCK if is_stuck else NOTHING)):
        remoteness = max(max(-low, high) / (high - low) for low, high in blueprint.box.values())
        return Openings(), max(FELT * is_stuck, ROUNDED * remoteness) / least
    sizes = modes.sizes(change)
    names = [name for name, size in zip(problem.fields, sizes, strict=True) if size > 0.05 * sizes.max()]
    causes = [_with_names(each, problem) for each in lacking] or [
        "Either a condition is missing or says nothing new, or the problem is at or very near a resonance."
    ]
    finding = f"Other values of {', '.join(names)} would meet the equations and conditions just as well."
    return Openings(names, [finding, *causes]), 0.0


def _with_names(notice: str, problem: Problem) -> str:
    """A notice of a missing condition, with the names of those that the place does have."""
    there = [
        f'{each.name} ("{each.text}")'
        for each in problem.conditions
        if any(re.search(rf" {re.escape(p.label)}[,.] ", notice) for p, _ in getattr(each.place, "parts", ()))
    ]
    return notice + (f" There it has only {', '.join(there)}." if there else "")
