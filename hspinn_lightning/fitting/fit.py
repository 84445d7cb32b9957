"""The solver of a problem with readings: fit the unknowns, and refine the cells down to the noise.

This is the reduced-space method for an inverse problem. The fields are solved for with the unknowns θ held.
Then θ takes one Gauss–Newton step on the misfit of the readings, within a trust region, and the fields are
solved for again (Nocedal and Wright 2006, Numerical Optimization, chapters 4 and 10). A round repeats this on
one set of cells until θ has settled.

Such steps find only a nearby minimum. So if a first guess is far from the value that balances its equation
(`balanced_guesses`), the first round is run from both, and the fit goes on from the likelier result.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.elements.block_fields import Iterate
from hspinn_lightning.elements.space import Space, offsets_of
from hspinn_lightning.fitting.expansions import FitForm
from hspinn_lightning.fitting.parameters import Parameters
from hspinn_lightning.fitting.posterior import FEW, SIGNIFICANT, Posterior
from hspinn_lightning.fitting.sensitivity import Sensitivities, deviance, prescribe, weigh, weights_for
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.problem.magnitudes import balanced_guesses
from hspinn_lightning.solvers.newton import Newton, Outcome
from hspinn_lightning.solvers.refinement import Refinement, Rounds
from hspinn_lightning.solvers.solver import Aim

RADIUS = 0.7
"""The trust region's usual radius: the share of the way to zero that an unknown may go in one step."""
LINEAR = 0.05
"""The radius grows if the linearisation predicted the change of the fields to within this share of it."""
EXPAND, SHRINK = 4, 3
"""The factors on the radius after such a step, and after one for which the fields could not be solved."""
MOST_SETBACKS = 3
"""A round begins again with a smaller radius so many times, if the fields cannot be solved after a step."""
SETTLED = 0.1
"""The unknowns have settled once the next step is expected to be less than this many standard errors."""
FASTEST = 0.05
"""The next step is expected to be shorter by the relative size of this one, but by no more than this."""
NEGLIGIBLE = 1e-10
"""A relative change that rounding hides."""
MOST_STEPS, TRIAL_STEPS = 30, 8
"""Of the unknowns in a round, and from a guess that is far from balance: a good one needs only a few."""
LOOSEST, MARGIN = 1e-4, 1e-2
"""The fields are solved to this relative error, or to this share of the error that the noise causes."""
REWEIGH, STEPS_TO_REWEIGH = 2, 5
"""The first round goes on if the noise calls for weights this many times off, and so many steps are left."""
STILL = 0.25
"""A round that moves the unknowns by less than this many standard errors did not matter to them."""
COARSEST = 1e-3
"""However large the noise, the error indicator must fall below this. The error is some times smaller."""
STRICTER = 5
"""It must be this much lower to call an unknown undetermined, since coarse cells also hide a sensitivity."""
NOISE_IN_INDICATOR = 4
"""Up to this multiple of the residual that the noise causes, the indicator cannot be lowered by refining."""


@dataclass
class FitRounds(Rounds):
    """The state of a fit. Checkpoints hold it by these names, so a new field needs a default."""

    series: list[float] = field(default_factory=list)  # the coefficients of the fitted fields, now
    solved_series: list[float] = field(default_factory=list)  # and at the end of the last round
    weights: dict[str, float] = field(default_factory=dict)  # of one reading of each field
    radius: float = RADIUS  # of the trust region
    moves: int = 0  # the steps of the unknowns in this round
    last: list[float] = field(default_factory=list)  # the last of them
    predicted: float = 0.0  # its relative effect on the fields, if it ended on the trust region's edge
    drift: float = 0.0  # of the unknowns over the last round, in standard errors
    level: float = 0.0  # the relative error of the fields that the noise causes
    pull: float = 0.0  # the residual that the noise causes in the equations
    findings: dict[str, Any] = field(default_factory=dict)  # of the last round
    setbacks: int = 0  # the times that this round has begun again
    ceiling: float | None = None  # a deviance above this shows that the last step overshot
    in_logs: bool = False  # whether one did, so that constants now grow by steps in their logarithms
    guesses: dict[str, float] = field(default_factory=dict)  # the balanced ones, if the fit began from those
    untried: dict[str, float] = field(default_factory=dict)  # the same, while the given ones are on trial
    to_beat: float | None = None  # the deviance above which the fit returns to the given guesses


class Fit(Refinement):
    """Each step is one of Newton's method for the fields and, once they are solved, one of the unknowns."""

    state: FitRounds

    def __init__(self, space: Space, aim: Aim) -> None:
        super().__init__(space, aim)
        assert isinstance(space.form, FitForm)
        self.parameters, self._coarsest = Parameters(space.form), min(COARSEST, aim.accuracy or 1)
        self.state = FitRounds(solved_series=self.parameters.first_series(space.start))
        balanced = balanced_guesses(space.form.problem)
        if space.team.any(balanced != space.form.problem.unknowns, space.like):
            self.state.untried = dict(zip(balanced, self._agreed(balanced.values()), strict=True))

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
        """Begin the fit again from these guesses, or from the given ones if there are none."""
        series = self.parameters.first_series(self.space.start)
        self.state = FitRounds(solved_series=series, guesses=guesses, to_beat=to_beat)
        self.parts, self.amplitudes, self.end = [], self.space.expected, None
        self.offsets, self.newton = offsets_of(self.latest).clone(), self._begin()

    def _retreat(self, newton: Newton) -> None:
        """The fields could not be solved for. Try the other guesses, shorter steps, or else continuation."""
        state = self.state
        if state.untried:
            self._restart(state.untried)
            return
        if state.continuation == 1 and state.moves and state.setbacks < MOST_SETBACKS:
            state.setbacks += 1
            state.radius, self.newton = RADIUS / SHRINK**state.setbacks, None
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
            miss = (
                newton.operator.relative_size(
                    newton.iterate.coefficients - before.coefficients, self.amplitudes
                )
                / state.predicted
            )
            state.radius = EXPAND * state.radius if miss < LINEAR else min(state.radius, RADIUS)
            state.predicted = 0.0
        return outcome

    def _adapt(self, newton: Newton) -> None:
        (super()._adapt if self.state.continuation < 1 else self._move)(newton)

    def _move(self, newton: Newton) -> None:
        """Take a Gauss–Newton step of the unknowns, and move the fields along to first order."""
        state, parameters = self.state, self.parameters
        newton.forget_factor()
        found, now = Sensitivities(newton, state.weights), self._vector(newton)
        units = parameters.units(now, state.guesses)
        posterior = Posterior(found.readings, found.model, parameters.basis(units), now, parameters.series)
        misfit, is_open = self._agreed([deviance(self.space, found.readings, 0 * now), len(posterior.held)])
        most = TRIAL_STEPS if state.untried else MOST_STEPS
        is_worse = bool(state.last) and state.ceiling is not None and misfit > state.ceiling
        state.in_logs |= is_worse
        if is_worse and is_open and state.moves < most:
            self._backtrack(newton, now)
            return
        step, is_on_edge, is_last = self._step(posterior, now, units)
        taken = parameters.exponential(now, step) if state.in_logs else step
        change = found.changes @ self.space.like.new_tensor([*step, 1])
        self._go_to(newton, now + taken, newton.iterate.coefficients + change)
        state.last, state.predicted = (
            taken.tolist(),
            newton.operator.relative_size(change, self.amplitudes) if is_on_edge else 0.0,
        )
        # A prior or a spare condition may ask for a larger misfit, which is then no fault of the step.
        [hoped] = self._agreed([deviance(self.space, found.readings, step)])
        state.ceiling = max(misfit, hoped) + SIGNIFICANT**2
        if not is_last and state.moves < most:
            return
        if state.untried:
            # A likelihood-ratio test. In a tie, an unknown that the readings leave open stays at its guess.
            self._restart(state.untried, misfit + (-1 if is_open and is_last else 1) * SIGNIFICANT**2)
        elif state.to_beat is not None and misfit > state.to_beat:
            self._restart({})
        else:
            state.to_beat, errors = None, found.field_errors(posterior.root(), posterior.noise)
            findings = parameters.findings(posterior, now + taken)
            self._close(newton, findings | {"is_settled": is_last, "field_errors": errors})

    def _go_to(self, newton: Newton, vector: Array, coefficients: Tensor) -> None:
        """Begin the solve for the fields at these unknowns, from these coefficients."""
        state, parameters = self.state, self.parameters
        state.series, state.moves = vector[len(parameters.names) :].tolist(), state.moves + 1
        newton.restart(Iterate(coefficients, parameters.offsets(vector, self.space.like)))
        prescribe(newton, parameters.split(vector))

    def _backtrack(self, newton: Newton, now: Array) -> None:
        """The last step overshot onto a plateau of the misfit, with no slope back. Undo most of it."""
        state, last = self.state, np.array(self.state.last)
        self._go_to(newton, now - last + last / SHRINK, newton.iterate.coefficients)
        state.last, state.radius = (last / SHRINK).tolist(), min(state.radius, RADIUS)

    def _step(self, posterior: Posterior, now: Array, units: Array) -> tuple[Array, bool, bool]:
        """The step; whether it ends on the trust region's edge; and whether it is the last on these cells."""
        state = self.state
        step, is_on_edge = self.parameters.step(posterior, now, units, state.radius, state.in_logs)
        if any(state.last):  # damp an oscillation: a step that undoes part of the last becomes the secant's
            last = np.array(state.last) / units
            step = step / max(1 - float(step / units @ last / (last @ last)), 1)
        size = np.abs(step / units).max(initial=0)
        is_small = posterior.significance(step) * max(size, FASTEST) < SETTLED or size < NEGLIGIBLE
        moved = now + step - self.parameters.vector(self.offsets, state.solved_series)
        drift = posterior.significance(moved) / max(posterior.used, 1) ** 0.5
        *agreed, is_on_edge, is_last, state.drift, state.level, state.pull = self._agreed(
            [*step, is_on_edge, is_small and not is_on_edge, drift, posterior.level, posterior.pull]
        )
        return np.array(agreed), bool(is_on_edge), bool(is_last)

    def _agreed(self, numbers: Iterable[float]) -> list[Any]:
        """The same numbers on every rank, so that all take the same branch."""
        return self.space.team.agree(self.space.like.new_tensor(list(numbers))).tolist()

    def _close(self, newton: Newton, findings: dict[str, Any]) -> None:
        """End the round, unless it is the first and the noise calls for other weights of the readings."""
        state = self.state
        for key in "noise", "spare":
            findings[key] = dict(zip(findings[key], self._agreed(findings[key].values()), strict=True))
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
        state = self.state
        if min(state.findings["spare"].values()) < FEW or not state.findings["is_settled"]:
            return False
        limit = self._coarsest / STRICTER if state.findings["unseen"] else min(state.level, self._coarsest)
        indicator = state.indicators[-1] - NOISE_IN_INDICATOR * state.pull
        is_still = len(state.changes) > 1 and state.drift < STILL
        return indicator < limit or is_still and min(indicator, 2 * state.changes[-1]) < self._coarsest


def _known_noise(findings: Mapping[str, Any]) -> dict[str, float]:
    """The noise of the fields that have readings enough to tell it."""
    return {f: noise for f, noise in findings.get("noise", {}).items() if findings["spare"][f] >= FEW}
