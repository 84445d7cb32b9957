"""A problem with readings: solve for the fields, move the unknowns, and refine down to the noise."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.patches.expansions import FitBlueprint
from hspinn_lightning.patches.newton import Newton
from hspinn_lightning.patches.parameters import Parameters
from hspinn_lightning.patches.posterior import FEW, Posterior
from hspinn_lightning.patches.refinement import Refinement, Rounds
from hspinn_lightning.patches.rows import Guess
from hspinn_lightning.patches.sensitivity import Sensitivities, prescribe, weigh, weights_for
from hspinn_lightning.patches.space import PatchSpace

RADIUS = 0.7
SETTLED = 0.1
"""The unknowns have settled once the next step would be less than this many standard errors."""
MOST_MOVES = 30
STILL = 0.25
"""A round that moves the unknowns by less than this many standard errors did not matter to them."""
COARSEST = 1e-3
"""However large the noise, the rough residual must fall below this. The error is some times smaller."""


@dataclass
class FitRounds(Rounds):
    series: list[float] = field(default_factory=list)  # of the fitted fields, now
    solved_series: list[float] = field(default_factory=list)  # and at the end of the last round
    weights: dict[str, float] = field(default_factory=dict)  # of a reading of each field
    radius: float = RADIUS
    moves: int = 0  # of the unknowns, in this round
    last: list[float] = field(default_factory=list)  # move, if there was one
    predicted: float = 0.0  # its relative effect on the fields, if the radius held it back
    drift: float = 0.0  # of the unknowns over the last round, in standard errors
    level: float = 0.0  # the relative error of the fields that the noise causes
    pull: float = 0.0  # the residual that it causes
    findings: dict[str, Any] = field(default_factory=dict)  # of the last round


class Fitting(Refinement):
    """The unknowns take Gauss–Newton steps on the readings, and the fields are solved for after each."""

    course: FitRounds

    def __init__(self, space: PatchSpace, tolerance: float, accuracy: float | None = None) -> None:
        super().__init__(space, tolerance)
        assert isinstance(space.blueprint, FitBlueprint)
        self.parameters, self._coarsest = Parameters(space.blueprint), min(COARSEST, accuracy or 1)
        self.course = FitRounds(solved_series=self.parameters.first_series(space.start))

    def _begin(self) -> Newton | None:
        course = self.course
        course.series, course.moves, course.last, course.predicted = course.solved_series, 0, [], 0.0
        if newton := super()._begin():
            course.weights = weights_for(newton, _known(course.findings))
        return newton and self._equipped(newton)

    def restore(self, state: Mapping[str, Any], patchwork: Patchwork | None, offsets: Tensor) -> None:
        super().restore(state, patchwork, offsets)
        self.newton = self.newton and self._equipped(self.newton)

    def _vector(self, newton: Newton) -> Array:
        return self.parameters.vector(newton.guess.offsets, self.course.series)

    def _equipped(self, newton: Newton) -> Newton:
        weigh(newton, self.course.weights)
        prescribe(newton, self.parameters.split(self._vector(newton)))
        return newton

    def _advance(self, newton: Newton) -> None:
        course, before = self.course, newton.guess
        if course.strength < 1:
            super()._advance(newton)
            return
        enough = min(1e-4, max(1e-2 * course.level, 1e-10)) if course.level else 1e-4
        outcome = newton.step(1e-2 * enough, enough)
        if course.predicted:  # a step that the linear model foresaw may be followed by a longer one
            miss = self._size(newton, newton.guess.weights - before.weights) / course.predicted
            course.radius, course.predicted = (
                4 * course.radius if miss < 0.05 else min(course.radius, RADIUS),
                0,
            )
        if outcome == "solved":
            self._move(newton)
        elif outcome == "failed" and course.moves and course.radius > RADIUS / 20:
            course.radius, self.newton = min(course.radius, RADIUS) / 3, None
        elif outcome == "failed":
            self._retreat(newton)

    def _size(self, newton: Newton, weights: Tensor) -> float:
        squares = self.space.team.sum(newton.equations.effect(weights).square().sum(1))
        return float((squares.sqrt() / self.amplitudes).max())

    def _move(self, newton: Newton) -> None:
        """Step the unknowns from a new factor, and the fields along with them."""
        course, parameters, like = self.course, self.parameters, self.space.like
        newton.forget_factor()
        found, now = Sensitivities(newton, course.weights), self._vector(newton)
        posterior = Posterior(found.readings, found.model, parameters.basis(now), now, parameters.series)
        step, is_short, is_last = self._step(posterior, now)
        change = (found.changes @ like.new_tensor([*step, 1])).view_as(newton.guess.weights)
        now, course.last, course.moves = now + step, step.tolist(), course.moves + 1
        course.series = now[len(parameters.names) :].tolist()
        course.predicted = self._size(newton, change) if is_short else 0.0
        newton.go_to(Guess(newton.guess.weights + change, parameters.offsets(now, like)))
        prescribe(newton, parameters.split(now))
        if is_last or course.moves >= MOST_MOVES:
            errors = found.field_errors(posterior.root(), posterior.noise)
            self._close(
                newton, parameters.findings(posterior, now) | {"is_settled": is_last, "field_errors": errors}
            )

    def _step(self, posterior: Posterior, now: Array) -> tuple[Array, bool, bool]:
        """The step; whether the radius held it back; and whether it is the last on these cells."""
        course, units = self.course, self.parameters.units(now)
        step, is_short = self.parameters.step(posterior, now, course.radius)
        if any(course.last):  # a step that undoes some of the last is shortened, as the secant would have it
            last = np.array(course.last) / units
            step = step / max(1 - float(step / units @ last / (last @ last)), 1)
        size = np.abs(step / units).max(initial=0)  # the next step is shorter by about this factor
        is_last = not is_short and (posterior.significance(step) * max(size, 0.05) < SETTLED or size < 1e-10)
        moved = now + step - self.parameters.vector(self.offsets, course.solved_series)
        drift = posterior.significance(moved) / max(posterior.used, 1) ** 0.5
        *agreed, is_short, is_last, course.drift, course.level, course.pull = self._agreed(
            [*step, is_short, is_last, drift, posterior.level, posterior.pull]
        )
        return np.array(agreed), bool(is_short), bool(is_last)

    def _agreed(self, numbers: Iterable[float]) -> list[Any]:
        return self.space.team.agree(self.space.like.new_tensor(list(numbers))).tolist()

    def _close(self, newton: Newton, findings: dict[str, Any]) -> None:
        """End the round, unless it is the first and the noise calls for other weights of the readings."""
        course = self.course
        for key in "noise", "spare":
            findings[key] = dict(zip(findings[key], self._agreed(findings[key].values()), strict=True))
        weights = weights_for(newton, _known(findings))
        is_off = any(not 1 / 2 < weights[f] / each < 2 for f, each in course.weights.items())
        if is_off and not course.findings and course.moves < MOST_MOVES - 5:
            course.weights, course.last = weights, []
            self._equipped(newton).forget_factor()
            return
        newton.step(1e-3 * course.level, 1e-2 * course.level)
        course.findings, course.solved_series, course.radius = findings, course.series, RADIUS
        self._solved(newton)
        if self.space.team.any(self._is_hidden(), self.space.like):
            self.end = "noise"
        elif not findings["is_settled"] and len(course.changes) > 1:
            self.end = "stalled"

    def _is_hidden(self) -> bool:
        """Whether more cells would change the answer by far less than the noise does."""
        course = self.course
        if min(course.findings["spare"].values()) < FEW or not course.findings["is_settled"]:
            return False
        limit = self._coarsest / 5 if course.findings["unseen"] else min(course.level, self._coarsest)
        roughness = course.roughness[-1] - 4 * course.pull
        is_still = len(course.changes) > 1 and course.drift < STILL
        return roughness < limit or is_still and min(roughness, 2 * course.changes[-1]) < self._coarsest


def _known(findings: Mapping[str, Any]) -> dict[str, float]:
    """The noise of the fields that have readings enough to tell it."""
    return {f: noise for f, noise in findings.get("noise", {}).items() if findings["spare"][f] >= FEW}
