"""The driver of a problem with readings: fit the unknowns, and refine the cells down to the noise.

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
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.patches.expansions import FitBlueprint
from hspinn_lightning.patches.newton import Newton
from hspinn_lightning.patches.parameters import Parameters
from hspinn_lightning.patches.posterior import FEW, SIGNIFICANT, Posterior
from hspinn_lightning.patches.refinement import Refinement, Rounds
from hspinn_lightning.patches.rows import Guess
from hspinn_lightning.patches.sensitivity import Sensitivities, deviance, prescribe, weigh, weights_for
from hspinn_lightning.patches.space import PatchSpace, offsets_of
from hspinn_lightning.problem.magnitudes import balanced_guesses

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


class Fitting(Refinement):
    """Each step is one of Newton's method for the fields and, once they are solved, one of the unknowns."""

    course: FitRounds

    def __init__(self, space: PatchSpace, tolerance: float, accuracy: float | None = None) -> None:
        super().__init__(space, tolerance)
        assert isinstance(space.blueprint, FitBlueprint)
        self.parameters, self._coarsest = Parameters(space.blueprint), min(COARSEST, accuracy or 1)
        self.course = FitRounds(solved_series=self.parameters.first_series(space.start))
        balanced = balanced_guesses(space.blueprint.problem)
        if space.team.any(balanced != space.blueprint.problem.unknowns, space.like):
            self.course.untried = dict(zip(balanced, self._agreed(balanced.values()), strict=True))

    def restore(self, state: Mapping[str, Any], patchwork: Patchwork | None, offsets: Tensor) -> None:
        super().restore(state, patchwork, offsets)
        self.newton = self.newton and self._equipped(self.newton)

    def _begin(self) -> Newton | None:
        course = self.course
        course.series, course.moves, course.last, course.predicted = course.solved_series, 0, [], 0.0
        if newton := super()._begin():
            course.weights = weights_for(newton, _known_noise(course.findings))
        return newton and self._equipped(newton)

    def _equipped(self, newton: Newton) -> Newton:
        """Give Newton's equations the weights of the readings, and the series of the fitted fields."""
        weigh(newton, self.course.weights)
        prescribe(newton, self.parameters.split(self._vector(newton)))
        return newton

    def _vector(self, newton: Newton) -> Array:
        return self.parameters.vector(newton.guess.offsets, self.course.series)

    @property
    def latest(self) -> Approximation:
        """The last thing solved, or else the start, with the guesses that the fit begins from."""
        start, guesses = self.space.start, self.course.guesses
        if self.parts or not guesses:
            return super().latest
        offsets = self.parameters.offsets(np.array(list(guesses.values())), start.x)
        return replace(start, x=torch.cat([start.x[: start.network.size], offsets]))

    def _restart(self, guesses: dict[str, float], to_beat: float | None = None) -> None:
        """Begin the fit again from these guesses, or from the given ones if there are none."""
        series = self.parameters.first_series(self.space.start)
        self.course = FitRounds(solved_series=series, guesses=guesses, to_beat=to_beat)
        self.parts, self.amplitudes, self.end = [], self.expected, None
        self.offsets, self.newton = offsets_of(self.latest).clone(), self._begin()

    def _retreat(self, newton: Newton) -> None:
        """The fields could not be solved for. Try the other guesses, or else continuation."""
        if self.course.untried:
            self._restart(self.course.untried)
            return
        super()._retreat(newton)
        if self.end and self.course.guesses and not self.course.findings:
            self._restart({})

    def _advance(self, newton: Newton) -> None:
        course, before = self.course, newton.guess
        if course.strength < 1:
            super()._advance(newton)
            return
        enough = min(LOOSEST, max(MARGIN * course.level, NEGLIGIBLE)) if course.level else LOOSEST
        outcome = newton.step(MARGIN * enough, enough)
        if course.predicted:
            miss = self._size(newton, newton.guess.weights - before.weights) / course.predicted
            course.radius = EXPAND * course.radius if miss < LINEAR else min(course.radius, RADIUS)
            course.predicted = 0.0
        if outcome == "solved":
            self._move(newton)
        elif outcome == "failed" and course.moves and course.setbacks < MOST_SETBACKS and not course.untried:
            course.setbacks += 1
            course.radius, self.newton = RADIUS / SHRINK**course.setbacks, None
        elif outcome == "failed":
            self._retreat(newton)

    def _size(self, newton: Newton, weights: Tensor) -> float:
        """The root mean square of what these weights add to a field, over its amplitude; the largest."""
        squares = self.space.team.sum(newton.equations.effect(weights).square().sum(1))
        return float((squares.sqrt() / self.amplitudes).max())

    def _move(self, newton: Newton) -> None:
        """Take a Gauss–Newton step of the unknowns, and move the fields along to first order."""
        course, parameters = self.course, self.parameters
        newton.forget_factor()
        found, now = Sensitivities(newton, course.weights), self._vector(newton)
        units = parameters.units(now, course.guesses)
        posterior = Posterior(found.readings, found.model, parameters.basis(units), now, parameters.series)
        misfit, is_open = self._agreed([deviance(self.space, found.readings, 0 * now), len(posterior.held)])
        most = TRIAL_STEPS if course.untried else MOST_STEPS
        is_worse = bool(course.last) and course.ceiling is not None and misfit > course.ceiling
        course.in_logs |= is_worse
        if is_worse and is_open and course.moves < most:
            self._backtrack(newton, now)
            return
        step, is_on_edge, is_last = self._step(posterior, now, units)
        taken = parameters.exponential(now, step) if course.in_logs else step
        change = (found.changes @ self.space.like.new_tensor([*step, 1])).view_as(newton.guess.weights)
        self._go_to(newton, now + taken, newton.guess.weights + change)
        course.last, course.predicted = taken.tolist(), self._size(newton, change) if is_on_edge else 0.0
        # A prior or a spare condition may ask for a larger misfit, which is then no fault of the step.
        [hoped] = self._agreed([deviance(self.space, found.readings, step)])
        course.ceiling = max(misfit, hoped) + SIGNIFICANT**2
        if not is_last and course.moves < most:
            return
        if course.untried:
            # A likelihood-ratio test. In a tie, an unknown that the readings leave open stays at its guess.
            self._restart(course.untried, misfit + (-1 if is_open and is_last else 1) * SIGNIFICANT**2)
        elif course.to_beat is not None and misfit > course.to_beat:
            self._restart({})
        else:
            course.to_beat, errors = None, found.field_errors(posterior.root(), posterior.noise)
            findings = parameters.findings(posterior, now + taken)
            self._close(newton, findings | {"is_settled": is_last, "field_errors": errors})

    def _go_to(self, newton: Newton, vector: Array, weights: Tensor) -> None:
        """Begin the solve for the fields at these unknowns, from these weights."""
        course, parameters = self.course, self.parameters
        course.series, course.moves = vector[len(parameters.names) :].tolist(), course.moves + 1
        newton.go_to(Guess(weights, parameters.offsets(vector, self.space.like)))
        prescribe(newton, parameters.split(vector))

    def _backtrack(self, newton: Newton, now: Array) -> None:
        """The last step overshot onto a plateau of the misfit, with no slope back. Undo most of it."""
        course, last = self.course, np.array(self.course.last)
        self._go_to(newton, now - last + last / SHRINK, newton.guess.weights)
        course.last, course.radius = (last / SHRINK).tolist(), min(course.radius, RADIUS)

    def _step(self, posterior: Posterior, now: Array, units: Array) -> tuple[Array, bool, bool]:
        """The step; whether it ends on the trust region's edge; and whether it is the last on these cells."""
        course = self.course
        step, is_on_edge = self.parameters.step(posterior, now, units, course.radius, course.in_logs)
        if any(course.last):  # damp an oscillation: a step that undoes part of the last becomes the secant's
            last = np.array(course.last) / units
            step = step / max(1 - float(step / units @ last / (last @ last)), 1)
        size = np.abs(step / units).max(initial=0)
        is_small = posterior.significance(step) * max(size, FASTEST) < SETTLED or size < NEGLIGIBLE
        moved = now + step - self.parameters.vector(self.offsets, course.solved_series)
        drift = posterior.significance(moved) / max(posterior.used, 1) ** 0.5
        *agreed, is_on_edge, is_last, course.drift, course.level, course.pull = self._agreed(
            [*step, is_on_edge, is_small and not is_on_edge, drift, posterior.level, posterior.pull]
        )
        return np.array(agreed), bool(is_on_edge), bool(is_last)

    def _agreed(self, numbers: Iterable[float]) -> list[Any]:
        """The same numbers on every rank, so that all take the same branch."""
        return self.space.team.agree(self.space.like.new_tensor(list(numbers))).tolist()

    def _close(self, newton: Newton, findings: dict[str, Any]) -> None:
        """End the round, unless it is the first and the noise calls for other weights of the readings."""
        course = self.course
        for key in "noise", "spare":
            findings[key] = dict(zip(findings[key], self._agreed(findings[key].values()), strict=True))
        weights = weights_for(newton, _known_noise(findings))
        is_off = any(not 1 / REWEIGH < weights[f] / each < REWEIGH for f, each in course.weights.items())
        if is_off and not course.findings and course.moves < MOST_STEPS - STEPS_TO_REWEIGH:
            course.weights, course.last = weights, []
            self._equipped(newton).forget_factor()
            return
        newton.step(MARGIN * course.level / 10, MARGIN * course.level)
        course.findings, course.solved_series, course.radius = findings, course.series, RADIUS
        course.setbacks = 0
        self._solved(newton)
        if self.space.team.any(self._is_below_noise(), self.space.like):
            self.end = "noise"
        elif not findings["is_settled"] and len(course.changes) > 1:
            self.end = "stalled"

    def _is_below_noise(self) -> bool:
        """Whether more cells would change the answer by far less than the noise does."""
        course = self.course
        if min(course.findings["spare"].values()) < FEW or not course.findings["is_settled"]:
            return False
        limit = self._coarsest / STRICTER if course.findings["unseen"] else min(course.level, self._coarsest)
        indicator = course.roughness[-1] - NOISE_IN_INDICATOR * course.pull
        is_still = len(course.changes) > 1 and course.drift < STILL
        return indicator < limit or is_still and min(indicator, 2 * course.changes[-1]) < self._coarsest


def _known_noise(findings: Mapping[str, Any]) -> dict[str, float]:
    """The noise of the fields that have readings enough to tell it."""
    return {f: noise for f, noise in findings.get("noise", {}).items() if findings["spare"][f] >= FEW}
