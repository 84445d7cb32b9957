"""A fit whose fields are solved for at once, on cells that are refined down to the noise.

Time, if there is any, is one more axis of the cells. So readings can stand in for any condition.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.space import Space, offsets_of
from hspinn_lightning.fitting.expansions import DEGREES
from hspinn_lightning.fitting.fit import MOST_STEPS, NEGLIGIBLE, RADIUS, Fit
from hspinn_lightning.fitting.posterior import FEW
from hspinn_lightning.fitting.sensitivity import Sensitivities, prescribe, weigh, weights_for
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.problem.wellposed import has_exact_boundary_conditions
from hspinn_lightning.solvers.newton import Newton, Outcome, cost_of
from hspinn_lightning.solvers.solver import BUDGET, Aim

AFFORDABLE = 0.01
"""The share of the budget that one factor may take on the first cells, if their degree is raised."""
LOOSEST, MARGIN = 1e-4, 1e-2
"""The fields are solved to this relative error, or to this share of the error that the noise causes."""
REWEIGH, STEPS_TO_REWEIGH = 2, 5
"""The first round goes on if the noise calls for weights this many times off, and so many steps are left."""
NOISE_IN_INDICATOR = 4
"""Up to this multiple of the residual that the noise causes, the indicator cannot be lowered by refining."""


class CellFit(Fit):
    """Each step is one of Newton's method for the fields and, once they are solved, one of the unknowns."""

    def __init__(self, space: Space, aim: Aim) -> None:
        super().__init__(_first_space(space), aim)

    def restore(self, stored: Mapping[str, Any], patchwork: Patchwork, offsets: Tensor) -> None:
        super().restore(stored, patchwork, offsets)
        self.newton = self.newton and self._equipped(self.newton)

    def _begin(self) -> Newton | None:
        state = self.state
        state.series, state.moves, state.last, state.predicted = state.solved_series, 0, [], 0.0
        if newton := super()._begin():
            state.weights = weights_for(newton, _known_noise(state.findings))
        return newton and self._equipped(newton)

    def _equipped(self, newton: Newton) -> Newton:
        """Give Newton's equations the weights of the readings, and the series of the fitted fields."""
        weigh(newton, self.state.weights)
        prescribe(newton, self.parameters.split(self._vector(newton)))
        return newton

    def _vector(self, newton: Newton) -> Array:
        return self.parameters.vector(newton.iterate.offsets, self.state.series)

    @property
    def latest(self) -> Approximation:
        """The last thing solved, or else the start, with the guesses that the fit begins from."""
        start, guesses = self.space.start, self.state.guesses
        if self.parts or not guesses:
            return super().latest
        offsets = self.parameters.offsets(np.array(list(guesses.values())), start.x)
        return replace(start, x=torch.cat([start.x[: start.network.size], offsets]))

    def _restart(self, guesses: dict[str, float], to_beat: float | None = None) -> None:
        super()._restart(guesses, to_beat)
        self.parts, self.amplitudes, self.end = [], self.space.expected, None
        self.offsets, self.newton = offsets_of(self.latest).clone(), self._begin()

    def _retreat(self, newton: Newton) -> None:
        """The fields could not be solved for. Try the other guesses, shorter steps, or else continuation."""
        state = self.state
        if state.untried:
            self._restart(state.untried)
            return
        if state.continuation == 1 and self._may_backtrack:
            newton.forget_factor()
            self._go_to(newton, self._backtrack(self._vector(newton)), self._projected().coefficients)
            return
        super()._retreat(newton)
        if self.end and self.state.guesses and not self.state.findings:
            self._restart({})

    def _solve(self, newton: Newton) -> Outcome:
        state, before = self.state, newton.iterate
        if state.continuation < 1:
            return super()._solve(newton)
        enough = min(LOOSEST, max(MARGIN * state.level, NEGLIGIBLE)) if state.level else LOOSEST
        outcome = newton.step(MARGIN * enough, enough)
        if state.predicted:
            change = newton.iterate.coefficients - before.coefficients
            self._resize(newton.operator.relative_size(change, self.amplitudes))
        return outcome

    def _adapt(self, newton: Newton) -> None:
        """Take a step of the unknowns, and move the fields along to first order."""
        state = self.state
        if state.continuation < 1:
            super()._adapt(newton)
            return
        newton.forget_factor()
        found = Sensitivities(newton, state.weights)
        if not (move := self._move(found, self._vector(newton))):
            return
        change = found.changes @ self.space.like.new_tensor([*move.step, 1])
        state.predicted = newton.operator.relative_size(change, self.amplitudes) if move.is_on_edge else 0.0
        self._go_to(newton, move.vector, newton.iterate.coefficients + change)
        if move.findings:
            self._close(newton, move.findings)

    def _go_to(self, newton: Newton, vector: Array, coefficients: Tensor) -> None:
        """Begin the solve for the fields at these unknowns, from these coefficients."""
        parameters = self.parameters
        self.state.series = vector[len(parameters.names) :].tolist()
        newton.restart(Iterate(coefficients, parameters.offsets(vector, self.space.like)))
        prescribe(newton, parameters.split(vector))

    def _close(self, newton: Newton, findings: dict[str, Any]) -> None:
        """End the round, unless it is the first and the noise calls for other weights of the readings."""
        state = self.state
        weights = weights_for(newton, _known_noise(findings))
        is_off = any(not 1 / REWEIGH < weights[f] / each < REWEIGH for f, each in state.weights.items())
        if is_off and not state.findings and state.moves < MOST_STEPS - STEPS_TO_REWEIGH:
            state.weights, state.last = weights, []
            self._equipped(newton).forget_factor()
            return
        newton.step(MARGIN * state.level / 10, MARGIN * state.level)
        state.findings, state.solved_series, state.radius = findings, state.series, RADIUS
        state.setbacks = 0
        super()._adapt(newton)
        if self.space.team.any(self._is_below_noise(), self.space.like):
            self.end = "noise"
        elif not findings["is_settled"] and len(state.changes) > 1:
            self.end = "stalled"

    def _is_below_noise(self) -> bool:
        """Whether more cells would change the answer by far less than the noise does."""
        state, needed = self.state, self._needed
        return bool(needed) and state.indicators[-1] - NOISE_IN_INDICATOR * state.pull < needed


def _first_space(space: Space) -> Space:
    """A higher degree for an unknown function in three coordinates, if readings stand in for conditions.

    What the conditions leave open follows the residual of the discretisation rather than the readings, unless
    that residual is small. At the usual first degree it is not, and the function is led far astray.
    """
    form = space.form
    if (
        len(form.box) < 3
        or not getattr(form, "expansions", ())
        or has_exact_boundary_conditions(form.problem)
    ):
        return space
    for degree in range(DEGREES[3], space.degree, -1):
        cost = cost_of(raised := replace(space, degree=degree))
        if cost.fits and cost.factor < AFFORDABLE * BUDGET:
            return raised
    return space


def _known_noise(findings: Mapping[str, Any]) -> dict[str, float]:
    """The noise of the fields that have readings enough to tell it."""
    return {f: noise for f, noise in findings.get("noise", {}).items() if findings["spare"][f] >= FEW}
