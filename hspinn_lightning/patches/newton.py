"""Gauss–Newton steps on the patches of one window.

A step takes at most one factor, and goes on correcting with it while that pays, under Anderson's mixing.
Progress is the size of the next correction (Deuflhard's natural monotonicity), which unlike the residual does
not depend on the weights of the rows.
"""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from hspinn_lightning.patches.elimination import LEAST_PIVOT
from hspinn_lightning.patches.linearisation import Linearisation, PatchEquations
from hspinn_lightning.patches.rows import Guess, Homotopy
from hspinn_lightning.patches.space import PatchSpace

Outcome = Literal["solved", "going", "failed"]

CORRECTIONS, MEMORY = 30, 12
DAMPINGS = (1 / 2, 1 / 4, 1 / 8, 1 / 32)


class Newton:
    """`amplitudes` are the fields' sizes. With a `strength` below one the equations are less nonlinear."""

    def __init__(
        self,
        space: PatchSpace,
        guess: Guess,
        amplitudes: Tensor,
        window: tuple[float, ...] = (),
        strength: float = 1,
    ) -> None:
        self.space, self.amplitudes, self.strength = space, amplitudes, strength
        self.work = self.size = 0.0  # of the last step, and of its last correction
        self._anchor: dict[str, Any] | None = None  # where the factor in use was taken
        self._linearisation: Linearisation | None = None
        self.least_pivot = float(not space.is_delicate)  # of the last factor
        self._is_exact = space.blueprint.is_linear and not space.by_modes  # whether one factor solves it
        self.move(guess, window)

    @property
    def is_delicate(self) -> bool:
        return self.least_pivot <= LEAST_PIVOT

    def move(self, guess: Guess, window: tuple[float, ...]) -> None:
        """Go on to another window, with the same factor."""
        self.guess, self.equations, self._factors = guess, PatchEquations(self.space, window), 0

    def go_to(self, guess: Guess) -> None:
        """Begin another solve of the same equations, with the same factor."""
        self.guess, self._factors = guess, 0

    def forget_factor(self) -> None:
        self._anchor = self._linearisation = None

    def _point(self) -> dict[str, Any]:
        return {"window": self.equations.window, "amplitudes": self.amplitudes, **self.guess._asdict()}

    def state(self) -> dict[str, Any]:
        return self._point() | {"strength": self.strength, "factors": self._factors, "anchor": self._anchor}

    @classmethod
    def restored(cls, space: PatchSpace, state: dict[str, Any]) -> "Newton":
        guess = Guess(state["weights"], state["offsets"])
        newton = cls(space, guess, state["amplitudes"], tuple(state["window"]), state["strength"])
        newton._factors, newton._anchor = state["factors"], state["anchor"]
        return newton

    @property
    def _homotopy(self) -> Homotopy | None:
        if self.strength == 1:
            return None
        scales = self.space.blueprint.formulation.scales.values()
        nearest_to_zero = [
            min(max(0, each.offset - each.amplitude), each.offset + each.amplitude) for each in scales
        ]
        return Homotopy(self.strength, self.amplitudes.new_tensor(nearest_to_zero))

    @property
    def linearisation(self) -> Linearisation:
        if is_new := self._anchor is None:
            self._anchor = self._point()
            self._factors += 1
        if self._linearisation is None:
            anchor, equations = self._anchor, self.equations
            if tuple(anchor["window"]) != equations.window:  # in a run that was resumed
                equations = PatchEquations(self.space, tuple(anchor["window"]))
            guess = Guess(anchor["weights"], anchor["offsets"])
            self._linearisation = Linearisation(equations, guess, self._homotopy, anchor["amplitudes"])
            self.least_pivot = self._linearisation.factor.least_pivot
            self.work += is_new * self.space.factor_work * (1 + 2 * self.is_delicate)
        return self._linearisation

    def roughness(self, amplitudes: Tensor) -> Tensor:
        return self.equations.roughness(self.guess, self._homotopy, amplitudes)

    def measured_amplitudes(self) -> Tensor:
        """At the guess. A field that is all but constant gets a thousandth of the others'."""
        (mean, deviation), expected = self.equations.spread(self.guess), self.space.expected
        found = torch.maximum(2 * deviation, 1e-3 * mean.abs())
        if self.space.blueprint.box:
            found = torch.maximum(found, 1e-3 * (found / expected).max() * expected)
        return torch.where(found > 1e-100 * expected, found, self.amplitudes)

    def distance(self, other: Guess) -> float:
        """Of the guess from another, relative to the fields."""
        change = (self.guess.weights - other.weights)[:, :, self.equations.moments.known :]
        squares = self.space.team.sum(self.equations.effect(change).square().sum(1))
        return float((squares.sqrt() / self.amplitudes).max())

    def tail(self) -> float:
        """The last term of a window's series in time, relative to the fields."""
        space = self.space
        series = space.series(self.guess.weights)
        has_rate = series.new_tensor(space.blueprint.time_orders) > 0
        term = torch.where(has_rate[:, None], series[:, :, -1], series[:, :, -2] / 30)
        squares = self.equations.effect(term[:, :, None].expand(-1, -1, space.moments, -1)).square().sum(1)
        tails = space.team.sum(squares).sqrt() / self.amplitudes
        # A field with no rate, such as the force of a constraint, is the noisier the shorter the window.
        return float(torch.where(has_rate, tails, tails - 1e-8).max())

    def _correction(self, guess: Guess) -> tuple[Guess, Tensor]:
        """A correction, and its effect on the fields."""
        self.work += self.space.solve_work
        change = self.linearisation.correction(self.equations, guess, self._homotopy)
        return change, self.equations.effect(change.weights)

    def _relative(self, change: Guess, effect: Tensor) -> tuple[Tensor, float]:
        """This rank's part of a vector whose norm is the relative size of a correction, and that norm."""
        team = self.space.team
        vector = torch.cat(
            [(effect / self._yardsticks[:, None]).flatten(), change.offsets / math.sqrt(team.size)]
        )
        size = float(team.sum(vector @ vector).sqrt())
        return vector, size if math.isfinite(size) else math.inf

    def _moved(self, guess: Guess, change: Guess, factor: float = 1.0) -> Guess:
        weights = guess.weights.clone()
        weights[:, :, self.equations.moments.known :].add_(change.weights, alpha=factor)
        return Guess(weights, guess.offsets + factor * change.offsets)

    @torch.no_grad()
    def step(self, goal: float, enough: float, most_factors: int = 12) -> Outcome:
        """Correct until a correction is below `goal`, or below `enough` and no longer falls."""
        self.work, is_fresh, is_linear = 0.0, self._anchor is None, self._is_exact
        change, effect = self._correction(self.guess)
        # A field may be far larger than was thought.
        self._yardsticks = torch.maximum(self.amplitudes, self.space.team.sum(effect.square().sum(1)).sqrt())
        vector, first = self._relative(change, effect)
        best, size, count = (
            self._corrected(change, vector, first, goal, enough) if first < math.inf else (None, first, 0)
        )
        self.size = size
        if best and size < math.inf:
            self.guess = best
        # A least-squares fit of constants needs the Jacobian at its own solution.
        is_fit = not change.offsets.any() or is_fresh and first < max(enough, 1e-7)
        if is_fit and (size <= max(goal, enough * is_fresh) or is_linear and is_fresh and size < math.inf):
            if not is_linear and (count - 4) * self.space.solve_work > self.space.factor_work:
                self.forget_factor()  # a new one would have been cheaper
            return "solved"
        if is_fit and size <= enough and size < 1e-3 * first:
            return "solved"
        if not best and is_fresh and (most_factors == 1 or not self._damped(change, first)):
            return "solved" if first < 1e-5 else "failed"
        self.forget_factor()
        return "going" if self._factors < most_factors * (1 + 3 * bool(len(change.offsets))) else "failed"

    def _corrected(
        self, change: Guess, vector: Tensor, size: float, goal: float, enough: float
    ) -> tuple[Guess | None, float, int]:
        """The best guess that this factor leads to, if any; its error; and the number of corrections."""
        guess, best, misses = self._moved(self.guess, change), None, 0
        if size <= goal:
            return guess, size, 0
        images, vectors = [guess], [vector]
        patience = 5 if self._is_exact else 3
        for count in range(1, CORRECTIONS + 1):  # noqa: B007
            change, effect = self._correction(guess)
            vector, now = self._relative(change, effect)
            image = self._moved(guess, change)
            misses = 0 if now < 0.75 * size else misses + 1
            if now < size or self._is_exact and not best:
                best, size = image if now < 0.3 * size else guess, now
            if size <= goal or misses == (2 if size < enough else patience) or not best or now == math.inf:
                break
            images, vectors = [*images[-MEMORY:], image], [*vectors[-MEMORY:], vector]
            guess = self._mixed(images, torch.stack(vectors))
        return best, size, count

    def _mixed(self, images: list[Guess], vectors: Tensor) -> Guess:
        """The combination of the images, with weights that sum to one, whose correction is least."""
        gram = self.space.team.sum(vectors @ vectors.T)
        norms = gram.diagonal().sqrt()
        unit = gram / norms / norms[:, None] + 1e-12 * torch.diag(torch.ones_like(norms))
        shares = self.space.team.agree(torch.linalg.solve_ex(unit, 1 / norms)[0] / norms)
        shares = (shares / shares.sum())[:-1]
        stacked = (torch.stack(each) for each in zip(*images, strict=True))
        return Guess(*(each[-1] + torch.tensordot(shares, each[:-1] - each[-1], 1) for each in stacked))

    def _damped(self, change: Guess, size: float) -> bool:
        for factor in DAMPINGS if size < math.inf else ():
            guess = self._moved(self.guess, change, factor)
            if self._relative(*self._correction(guess))[1] < (1 - factor / 4) * size:
                self.guess = guess
                return True
        return False
