"""The iteration that fits unknowns to readings, however the fields are solved for.

This is the reduced-space method for an inverse problem. The fields are solved for with the unknowns θ held.
Then θ takes one Gauss–Newton step on the misfit of the readings, within a trust region, and the fields are
solved for again (Nocedal and Wright 2006, Numerical Optimization, chapters 4 and 10). A round repeats this at
one accuracy of the fields until θ has settled. `CellFit` solves for the fields at once, and `MarchedFit`
marches them in time.

Such steps find only a nearby minimum. So if a first guess is far from the value that balances its equation
(`balanced_guesses`), the first round is run from both, and the fit goes on from the likelier result.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from hspinn_lightning.elements.space import Space
from hspinn_lightning.fitting.expansions import FitForm
from hspinn_lightning.fitting.parameters import Parameters
from hspinn_lightning.fitting.posterior import FEW, SIGNIFICANT, Posterior, Readings
from hspinn_lightning.fitting.sensitivity import deviance
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.problem.magnitudes import balanced_guesses
from hspinn_lightning.solvers.refinement import Refinement, Rounds
from hspinn_lightning.solvers.solver import Aim

RADIUS = 0.7
"""The trust region's usual radius: the share of the way to zero that an unknown may go in one step."""
LINEAR = 0.05
"""The radius grows if the linearisation predicted the change of the fields to within this share of it."""
EXPAND, SHRINK = 4, 3
"""The factor on the radius after such a step, and the divisor of a step that overshot."""
MOST_SETBACKS = 6
"""In a round, so many steps are shortened because the fields could not be solved for after them."""
SETTLED = 0.1
"""The unknowns have settled once the next step is expected to be less than this many standard errors."""
FASTEST = 0.05
"""The next step is expected to be shorter by the relative size of this one, but by no more than this."""
NEGLIGIBLE = 1e-10
"""A relative change that rounding hides."""
MOST_STEPS, TRIAL_STEPS = 30, 8
"""Of the unknowns in a round, and from a guess that is far from balance: a good one needs only a few."""
COARSEST = 1e-3
"""However large the noise, the error indicator, or the accuracy of a march, must fall below this."""
STRICTER = 5
"""It must be this much lower to call an unknown undetermined, since coarse cells also hide a sensitivity."""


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
    level: float = 0.0  # the relative error of the fields that the noise causes
    pull: float = 0.0  # the residual that the noise causes in the equations
    findings: dict[str, Any] = field(default_factory=dict)  # of the last round
    setbacks: int = 0  # the steps in this round after which the fields could not be solved for
    ceiling: float | None = None  # a deviance above this shows that the last step overshot
    in_logs: bool = False  # whether one did, so that constants now grow by steps in their logarithms
    guesses: dict[str, float] = field(default_factory=dict)  # the balanced ones, if the fit began from those
    untried: dict[str, float] = field(default_factory=dict)  # the same, while the given ones are on trial
    to_beat: float | None = None  # the deviance above which the fit returns to the given guesses
    # Of a fit by marches:
    vector: list[float] = field(default_factory=list)  # θ for the next, unless that is the first guess
    accuracy: float = 0.0  # that which the next is to have, unless it is the first round's
    covered: float = 0.0  # the share of the span that the last one reached
    expected: list[list[float]] = field(default_factory=list)  # the fields after the step that is `predicted`


class Linearisation(Protocol):
    """The readings, and the rows of the equations and conditions, to first order in a step of θ."""

    readings: dict[str, Readings]
    model: Array

    def field_errors(self, root: Array, noise: Mapping[str, float]) -> list[float]:
        """Each field's root-mean-square error from the noise. The unknowns' covariance is root·rootᵀ."""


class Move(NamedTuple):
    vector: Array  # θ, at which the fields are solved for next
    step: Array  # the linear one, by which they follow to first order
    is_on_edge: bool  # of the trust region
    findings: dict[str, Any] | None = None  # if the round is over


class Fit(Refinement):
    """A subclass solves for the fields, linearises them, and follows the `_move` that this gives."""

    state: FitRounds

    def __init__(self, space: Space, aim: Aim) -> None:
        super().__init__(space, aim)
        assert isinstance(space.form, FitForm)
        self.parameters, self._coarsest = Parameters(space.form), min(COARSEST, aim.accuracy or 1)
        self.state = FitRounds(solved_series=self.parameters.first_series(space.start))
        balanced = balanced_guesses(space.form.problem)
        if space.team.any(balanced != space.form.problem.unknowns, space.like):
            self.state.untried = dict(zip(balanced, self._agreed(balanced.values()), strict=True))

    def _restart(self, guesses: dict[str, float], to_beat: float | None = None) -> None:
        """Begin the fit again from these guesses, or from the given ones if there are none."""
        series = self.parameters.first_series(self.space.start)
        self.state = FitRounds(solved_series=series, guesses=guesses, to_beat=to_beat)

    def _move(self, found: Linearisation, now: Array) -> Move | None:
        """A Gauss–Newton step from θ = `now`. None if the fit has begun again from other guesses."""
        state, parameters = self.state, self.parameters
        units = parameters.units(now, state.guesses)
        posterior = Posterior(found.readings, found.model, parameters.basis(units), now, parameters.series)
        misfit, is_open = self._agreed([deviance(self.space, found.readings, 0 * now), len(posterior.held)])
        state.in_logs |= bool(state.last) and state.ceiling is not None and misfit > state.ceiling
        step, is_on_edge, is_last = self._step(posterior, now, units)
        taken = parameters.exponential(now, step) if state.in_logs else step
        state.last, state.moves = taken.tolist(), state.moves + 1
        # A prior or a spare condition may ask for a larger misfit, which is then no fault of the step.
        [hoped] = self._agreed([deviance(self.space, found.readings, step)])
        state.ceiling = max(misfit, hoped) + SIGNIFICANT**2
        if not is_last and state.moves < (TRIAL_STEPS if state.untried else MOST_STEPS):
            return Move(now + taken, step, is_on_edge)
        if state.untried:
            # A likelihood-ratio test. In a tie, an unknown that the readings leave open stays at its guess.
            self._restart(state.untried, misfit + (-1 if is_open and is_last else 1) * SIGNIFICANT**2)
            return None
        if state.to_beat is not None and misfit > state.to_beat:
            self._restart({})
            return None
        state.to_beat, errors = None, found.field_errors(posterior.root(), posterior.noise)
        findings = parameters.findings(posterior, now + taken)
        findings.update(is_settled=is_last, field_errors=errors)
        for key in "noise", "spare":
            findings[key] = dict(zip(findings[key], self._agreed(findings[key].values()), strict=True))
        return Move(now + taken, step, is_on_edge, findings)

    @property
    def _may_backtrack(self) -> bool:
        return bool(self.state.last) and self.state.setbacks < MOST_SETBACKS

    def _backtrack(self, now: Array) -> Array:
        """The fields could not be solved for after the last step. θ with most of that undone."""
        state, last = self.state, np.array(self.state.last)
        state.last, state.radius = (last / SHRINK).tolist(), min(state.radius, RADIUS)
        state.setbacks, state.predicted = state.setbacks + 1, 0.0
        return now - last + last / SHRINK

    def _step(self, posterior: Posterior, now: Array, units: Array) -> tuple[Array, bool, bool]:
        """The step; whether it ends on the trust region's edge; and whether it is the last of the round."""
        state = self.state
        step, is_on_edge = self.parameters.step(posterior, now, units, state.radius, state.in_logs)
        # A step that undoes part of the last becomes the secant's. Priors that are chosen anew at each step
        # would otherwise keep a function swinging between two shapes.
        if any(state.last):
            last = np.array(state.last) / units
            step = step / max(1 - float(step / units @ last / (last @ last)), 1)
        size = np.abs(step / units).max(initial=0)
        is_small = (
            posterior.significance(step) * max(size, FASTEST) < self._settled(posterior) or size < NEGLIGIBLE
        )
        *agreed, is_on_edge, is_last, state.level, state.pull = self._agreed(
            [*step, is_on_edge, is_small and not is_on_edge, posterior.level, posterior.pull]
        )
        return np.array(agreed), bool(is_on_edge), bool(is_last)

    def _settled(self, posterior: Posterior) -> float:
        """In standard errors: a step that is no longer worth a solve for the fields."""
        return SETTLED

    def _resize(self, miss: float) -> None:
        """Adapt the trust region. The fields are `miss` away from where the linearisation put them."""
        state = self.state
        is_linear = miss < LINEAR * state.predicted
        state.radius, state.predicted = EXPAND * state.radius if is_linear else min(state.radius, RADIUS), 0.0

    @property
    def _needed(self) -> float:
        """The relative error of the fields that matters no more beside the noise; 0 if that is not known."""
        state = self.state
        if min(state.findings["spare"].values()) < FEW or not state.findings["is_settled"]:
            return 0.0
        return self._coarsest / STRICTER if state.findings["unseen"] else min(state.level, self._coarsest)

    def _agreed(self, numbers: Iterable[float]) -> list[Any]:
        """The same numbers on every rank, so that all take the same branch."""
        return self.space.team.agree(self.space.like.new_tensor(list(numbers))).tolist()
