"""An initial-value problem, solved window after window. Windows and cells adapt to one allowed error."""

import math
from functools import cached_property

import numpy as np
import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.geometry.surfaces import Array, Mask
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.patches.adaptation import growth
from hspinn_lightning.patches.driver import BUDGET, MOST_BYTES, Driver
from hspinn_lightning.patches.lookout import Lookout
from hspinn_lightning.patches.moments import Moments, extrapolation
from hspinn_lightning.patches.newton import Newton
from hspinn_lightning.patches.pace import LEAST, Pace
from hspinn_lightning.patches.rows import Guess
from hspinn_lightning.patches.space import PatchSpace
from hspinn_lightning.patches.splitting import Splitting, scores
from hspinn_lightning.patches.tree import Cell

REMEMBERED = (1e-12, 1e-2, 1.0)
"""By the dimension of space: a field that decays is measured against this much of its largest amplitude."""
MERGE_EVERY = 6
WARY = 10.0
"""In two dimensions a second march is too dear. So for an accuracy, the first is this much stricter wherever
errors may last or grow: in waves, and in nonlinear problems."""


class March(Driver):
    course: Pace

    def __init__(self, space: PatchSpace, tolerance: float, accuracy: float | None = None) -> None:
        super().__init__(space, tolerance)
        self.blueprint, self._accuracy = space.blueprint, accuracy
        self._known = max(self.blueprint.time_orders)
        first, last = self.blueprint.span
        stops = [first, *sorted(self.blueprint.breaks["t"], reverse=last < first), last]
        dimension, may_grow = len(self.blueprint.box), self._known > 1 or not self.blueprint.is_linear
        self.course = Pace.at_start(dimension, stops, WARY if dimension > 1 and may_grow else 1.0)

    def _allowed(self, length: float) -> float:
        unknowns = len(self.space.tiling) * self.space.width
        return self.course.allowed(length, unknowns, self.tolerance, self._accuracy)

    def _finer(self, chosen: Mask, weights: Tensor, share: float = 1.0) -> PatchSpace:
        """With the chosen cells split, if a `share` of what one window may cost pays for that."""
        space = self.space
        if not space.tree.low or not chosen.any():
            return space
        finer = space.on(Splitting(space, weights, self.amplitudes).tree(chosen))
        memory, work = growth(space, finer)
        fits = (
            memory * space.bytes < share * MOST_BYTES / 2 and work * space.factor_work < share * BUDGET / 24
        )
        return finer if fits else space

    # The start of a window

    def _begin(self) -> Newton | None:
        """Split cells until they hold the initial state."""
        time = self.course.time
        data = [each.xreplace({symbol("t"): sympy.Float(time)}) for each in self.blueprint.start.values()]
        lookout = (
            Lookout(self.blueprint, self.blueprint.groups[0], data, time) if self.blueprint.box else None
        )
        while lookout:
            weights, claims = self._start_on(self.space)
            chosen = _worst(claims, self._allowed(self.course.span) / 3) | lookout.missed(self.space)
            if (finer := self._finer(chosen, weights, 0.25)) is self.space:
                break
            self.space = finer
        self._open(self.space)
        return self.newton

    def _start_on(self, space: PatchSpace) -> tuple[Tensor, Array]:
        """The weights of the start, and each cell's claim to be split for their sake."""
        weights, misfits = space.fitted_start(self.course.time, self.latest if self.parts else None)
        return weights, scores(space, (misfits / self.amplitudes).amax(1))

    def _open(self, space: PatchSpace, guess: Approximation | None = None) -> None:
        """Begin a window on new cells. `guess` covers it, on any cells."""
        self.space = space
        self._look_ahead()
        if self.space.bytes > MOST_BYTES:
            self.end, self.newton = "memory", None
            return
        window, weights = self.course.window(), self._standing(self._start_on(self.space)[0])
        if guess:
            moments = Moments.of_window(window, space.moments, self._known)
            weights[:, :, self._known :] = self.space.fitted(moments, guess)
        self.newton = Newton(self.space, Guess(weights, self.offsets), self.amplitudes, window)

    def _standing(self, start: Tensor) -> Tensor:
        return torch.cat([start, start[:, :, :1].expand(-1, -1, self.space.moments, -1)], dim=2)

    def _as_solution(self, weights: Tensor, window: tuple[float, ...]) -> Approximation:
        return self.space.solution(self.space.patchwork(weights, window), self.offsets)

    def _provisional(self, newton: Newton) -> Approximation:
        first, last = self.blueprint.span
        weights = self._standing(newton.guess.weights[:, :, : self._known])
        return self._as_solution(weights, (first, first + 1e-9 * (last - first)))

    @cached_property
    def _lookouts(self) -> list[Lookout]:
        return Lookout.for_terms(self.blueprint)

    def _is_blind(self, window: tuple[float, float]) -> bool:
        times = Moments.of_window(window, self.space.moments, 0).times
        return any(each.missed(self.space, window, times).any() for each in self._lookouts)

    def _look_ahead(self) -> None:
        """Shorten the window and split cells until no source lies unseen."""
        for _ in range(24):
            if not self._is_blind(window := self.course.window()):
                break
            missed = np.any([e.missed(self.space, window, e.peak_times(window)) for e in self._lookouts], 0)
            if self.blueprint.box and missed.any():  # no number of moments would see it
                self.space = self._finer(missed, self.space.zeros(1))
            else:
                self.course.length = abs(window[1] - window[0]) / 2

    # Its end

    def _advance(self, newton: Newton) -> None:
        pace, space, (start, end) = self.course, self.space, newton.equations.window
        allowed = self._allowed(length := abs(end - start))
        enough = max(allowed, 1e-11 if all(self.blueprint.time_orders) else 1e-8)
        outcome = newton.step(max(allowed / 30, 1e-14), enough, most_factors=1 if space.by_modes else 3)
        if outcome == "failed":
            self._again(length / 3, space)
        if outcome != "solved":
            return
        found = self._amplitudes(newton, length)
        remembered = REMEMBERED[pace.dimension] * found.new_tensor(pace.peaks)
        self.amplitudes = newton.amplitudes = torch.maximum(found, remembered)
        claims, jumps = self._judged(newton, self.amplitudes)
        in_space, in_time = claims.max() / allowed, newton.tail() / (10 * allowed)
        pace.keep_to_budget(length, allowed, self.work, newton.work)

        finer = self._finer(_worst(claims, allowed), newton.guess.weights)
        stretch = 0.85 * max(in_time, 1e-30) ** (-1 / space.moments)
        needs_cells = in_space > 10 and finer is not space
        if in_time > 3 and not (needs_cells and in_space > in_time):
            self._again(length * max(stretch, 0.1), space if in_time > 30 * in_space else finer, newton)
        elif needs_cells and pace.retries < 16:
            self._again(length, finer, newton)
        else:
            self.parts.append(space.patchwork(newton.guess.weights, (start, end), jumps))
            pace.advance(end, stretch, found.tolist())
            self._go_on(newton, finer, claims < allowed / 10)

    def _amplitudes(self, newton: Newton, length: float) -> Tensor:
        pace, found = self.course, newton.measured_amplitudes()
        if not pace.peaks:  # a field that starts from nothing is measured against what it soon comes to
            is_blank = newton.guess.weights[:, :, 0].abs().amax((0, 2)) == 0
            pace.peaks = (found * (is_blank | (pace.dimension > 0))).tolist()
        # A field that passes through zero is not small for that, however short the window.
        return torch.maximum(
            found, found.new_tensor(pace.recent) * math.exp(-5 * length / (pace.longest or length))
        )

    def _again(self, length: float, space: PatchSpace, trial: Newton | None = None) -> None:
        """The same window once more, shorter or on other cells."""
        self.course.length, self.course.retries = length, self.course.retries + 1
        if not self._has_ended():
            self._open(
                space, self._as_solution(trial.guess.weights, trial.equations.window) if trial else None
            )

    def _has_ended(self) -> bool:
        pace = self.course
        if pace.time == pace.stops[-1]:
            self.end, self.newton = "span", None
        elif pace.is_too_short:
            has_grown = any(now > 100 * first for now, first in zip(pace.peaks, pace.first, strict=False))
            self.end = "blow_up" if has_grown else "stuck"
        return bool(self.end)

    def _go_on(self, newton: Newton, finer: PatchSpace, is_calm: Mask) -> None:
        """Open the next window, with the trend of the last as its guess, and if it can with its factor."""
        pace, space, (start, end) = self.course, self.space, newton.equations.window
        if self.work > pace.checked_at + max(4e10, self.work / 20):
            self.is_due, pace.checked_at = True, self.work
        if self._has_ended():
            return
        if pace.dimension and (finer is not space or pace.count >= pace.merged_at + MERGE_EVERY):
            finer, pace.merged_at = self._coarsened(finer, is_calm), pace.count
        window, weights = pace.window(), newton.guess.weights
        ratio = (window[1] - window[0]) / (end - start)
        state = weights.new_tensor(newton.equations.moments.rates[:-1, -1]) @ weights
        trend = weights.new_tensor(extrapolation(space.moments, min(ratio, 2))) @ space.series(weights)
        weights = torch.cat([state, state[:, :, :1] + trend], dim=2)
        if finer is not space or self._is_blind(window):
            self._open(finer, self._as_solution(weights, window))
            return
        if abs(ratio - 1) > 1e-6:
            newton.forget_factor()
        newton.move(Guess(weights, self.offsets), window)

    def _coarsened(self, finer: PatchSpace, is_calm: Mask) -> PatchSpace:
        """Merge calm neighbours where one cell would hold the state as well."""
        tiling, kept = self.space.tiling, set(self.blueprint.first_tree.forks())
        calm = set(tiling.leaves) - {tiling.leaves[leaf] for leaf in tiling.leaf[~is_calm]}

        def is_candidate(cell: Cell) -> bool:
            return calm.issuperset(cell.halves) and (cell.low, cell.high) not in kept

        trial = finer.on(finer.tree.merged(is_candidate))
        if trial is finer:
            return finer
        too_rough = self._start_on(trial)[1] > self._allowed(self.course.length) / 100
        refused = {trial.tiling.leaves[leaf] for leaf in trial.tiling.leaf[too_rough]}
        tree = finer.tree.merged(lambda cell: is_candidate(cell) and Cell(cell.low, cell.high) not in refused)
        # On unchanged cells the factor would serve on, so a few cells less are no gain.
        if finer is self.space and len(tree.leaves()) > 0.85 * len(tiling.leaves):
            return finer
        return trial.on(tree)

    # What the stage asks

    def may_be_accurate(self, accuracy: float) -> bool:
        return self.is_settled

    def fell_short(self, factor: float) -> None:
        """March once more and more strictly, while that can help and can be paid for."""
        pace = self.course
        if self.is_settled and self._allowed(pace.span) > LEAST and self.work < BUDGET / 8:
            self.course = Pace.at_start(pace.dimension, pace.stops, 20 * factor * pace.strictness)
            self.space = self.space.on(self.blueprint.first_tree)
            self.parts, self.amplitudes, self.end = [], self.expected, None

    @property
    def is_settled(self) -> bool:
        return self.end == "span"

    @property
    def is_spent(self) -> bool:
        return self.work > 2 * BUDGET

    @property
    def largest(self) -> Tensor:
        return self.amplitudes.new_tensor(self.course.peaks) if self.course.count else self.expected

    def scalars(self) -> dict[str, float]:
        pace = self.course
        own = {"windows": pace.count, "time": pace.time, "time_left": abs(pace.stops[-1] - pace.time)}
        return super().scalars() | own


def _worst(claims: Array, allowed: float) -> Mask:
    return claims > max(allowed, claims.max() / 300)
