"""An initial-value problem, solved window after window. Windows and cells adapt to one allowed error."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.symbols import Partial, symbol
from hspinn_lightning.geometry.surfaces import Array, Mask
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.terms import Group
from hspinn_lightning.patches.driver import BUDGET, MOST_BYTES, Driver
from hspinn_lightning.patches.lookout import Lookout
from hspinn_lightning.patches.moments import Moments, extrapolation
from hspinn_lightning.patches.newton import Newton
from hspinn_lightning.patches.rows import Guess
from hspinn_lightning.patches.space import PatchSpace
from hspinn_lightning.patches.splitting import Splitting, scores
from hspinn_lightning.patches.tree import Cell

ALLOWED = (1e-4, 1e-2, 3e3)
"""By the dimension of space: the error that a window may have, over the tolerance."""
FOR_ACCURACY = (1e-5, 3e-3, 3e-2)
"""The same over the accuracy, if one is asked for."""
REMEMBERED = (1e-12, 1e-2, 1.0)
"""Likewise: a field that decays is measured against this much of its largest amplitude so far."""
BRIEF = (0, 1e-3, 3e-2)
"""Likewise: n times sooner than this share of the span after the start or a switch, a window may be n
times as wrong. At a rough start no length would do otherwise."""
COSTLY = 4500
"""In two dimensions, a window with fewer unknowns at a moment is cheap, and is held to a lower error."""
SPENT = (2.0, 0.4, 0.7)
"""By the dimension of space: the share of the budget at which the allowed error gives way."""
SHORTEST = 1e-13
"""Of a window, relative to the time."""
MERGE_EVERY = 6


@dataclass
class Windows:
    time: float
    length: float  # of the next window
    peaks: list[float] = field(default_factory=list)  # of the amplitudes
    first: list[float] = field(default_factory=list)  # the amplitudes in the first window
    looseness: float = 1.0  # a factor on the allowed error, which keeps the work within its budget
    strictness: float = 1.0  # a divisor of it, after a march that missed the accuracy
    lengths: list[float] = field(default_factory=list)  # of the last few windows
    recent: list[float] = field(default_factory=lambda: [0.0])  # the amplitudes in the last window
    longest: float = 0.0
    count: int = 0
    retries: int = 0
    merged_at: int = 0
    checked_at: float = 0.0  # work


class March(Driver):
    def __init__(self, space: PatchSpace, tolerance: float, accuracy: float | None = None) -> None:
        super().__init__(space, tolerance)
        self._accuracy = accuracy
        self.blueprint, self._dimension = space.blueprint, len(space.blueprint.box)
        self.first, self.last = self.blueprint.span
        self.span, self._known = abs(self.last - self.first), max(self.blueprint.time_orders)
        self.course = Windows(self.first, self.span / 8)
        self.info = ""

    @property
    def done(self) -> float:
        """The share of the span."""
        return abs(self.course.time - self.first) / self.span

    @cached_property
    def _stops(self) -> list[float]:
        """The times at which data are switched, and the last."""
        return [*sorted(self.blueprint.breaks["t"], reverse=self.last < self.first), self.last]

    @cached_property
    def _lookouts(self) -> list[Lookout]:
        return Lookout.for_terms(self.blueprint)

    def _window(self) -> tuple[float, float]:
        """The next one. Two equal windows before a stop are better than a long and a tiny one."""
        time, length = self.course.time, self.course.length
        stop = next(each for each in self._stops if (each - time) * (self.last - self.first) > 0)
        if (left := abs(stop - time)) < 1.01 * length:
            return time, stop
        return time, time + math.copysign(min(length, left / 2), stop - time)

    def _allowed(self, length: float) -> float:
        usual = ALLOWED[self._dimension] * self.tolerance * self.course.looseness
        if self._dimension > 1:
            usual *= min(max((len(self.space.tiling) * self.space.width / COSTLY) ** 2, 1e-3), 1)
        if self._accuracy:
            usual = (
                FOR_ACCURACY[self._dimension]
                * self._accuracy
                * self.course.looseness
                / self.course.strictness
            )
        time = self.course.time
        age = length + min(
            abs(time - each)
            for each in (self.first, *self._stops)
            if (time - each) * (self.last - self.first) >= 0
        )
        return min(
            max(usual, 1e-13) * max(1, BRIEF[self._dimension] * self.span / age), max(usual, 1e-3), 1e-2
        )

    # The start of a window

    def _state(self) -> list[list[sympy.Expr]]:
        """The values and rates that a window starts from, as expressions of the latest solution."""
        given = {} if self.parts else self.blueprint.start
        wanted = [[Partial(f, ("t",) * order) for f in self.blueprint.fields] for order in range(self._known)]
        return [[given.get(each, each.symbol) for each in row] for row in wanted]

    def _start_on(self, space: PatchSpace) -> tuple[Tensor, Array]:
        """The weights of the start, and each cell's claim to be split for their sake."""
        weights, misfits = space.fitted_start(self.course.time, self.latest, self._state())
        return weights, scores(space, (misfits / self.amplitudes).amax(1))

    def _resolve_start(self) -> None:
        data = [
            each.xreplace({symbol("t"): sympy.Float(self.first)}) for each in self.blueprint.start.values()
        ]
        interior: Group = self.blueprint.groups[0]
        lookout = Lookout(self.blueprint, interior, data, self.first)
        while True:
            space, (weights, claims) = self.space, self._start_on(self.space)
            chosen = self._worst(claims, self._allowed(self.span) / 3) | lookout.missed(space)
            finer = (
                space.on(Splitting(space, weights, self.amplitudes).tree(chosen)) if chosen.any() else space
            )
            if finer is space or not self._affords(finer, 0.25):
                return
            self.space = finer

    def _begin(self) -> Newton | None:
        if self._dimension:
            self._resolve_start()
        self._open(self.space)
        return self.newton

    def _open(self, space: PatchSpace, guess: Approximation | None = None) -> None:
        """Begin a window on new cells. `guess` covers it, on any cells."""
        self.space = space
        self._look_ahead()
        if self.space.bytes > MOST_BYTES:
            self.end, self.newton = "memory", None
            return
        window, weights = self._window(), self._standing(self._start_on(self.space)[0]).weights
        if guess:
            moments = Moments.of_window(window, space.moments, self._known)
            weights[:, :, self._known :] = self.space.fitted(moments, guess)
        self.newton = Newton(self.space, Guess(weights, self.offsets), self.amplitudes, window)

    def _as_solution(self, weights: Tensor, window: tuple[float, ...]) -> Approximation:
        return self.space.solution(self.space.patchwork(weights, window), self.offsets)

    def _standing(self, start: Tensor) -> Guess:
        return Guess(
            torch.cat([start, start[:, :, :1].expand(-1, -1, self.space.moments, -1)], 2), self.offsets
        )

    def _is_blind(self, window: tuple[float, float]) -> bool:
        times = Moments.of_window(window, self.space.moments, 0).times
        return any(each.missed(self.space, window, times).any() for each in self._lookouts)

    def _look_ahead(self) -> None:
        """Shorten the window and split cells until no source lies unseen."""
        for _ in range(24):
            if not self._is_blind(window := self._window()):
                break
            space = self.space
            in_time = [each.missed(space, window, each.peak_times(window)) for each in self._lookouts]
            if self._dimension and np.any(in_time):  # no number of moments would see it
                finer = space.on(
                    Splitting(space, space.zeros(1), self.amplitudes).tree(np.any(in_time, axis=0))
                )
                self.space = finer if self._affords(finer) else space
            else:
                self.course.length = abs(window[1] - window[0]) / 2

    def _provisional(self, newton: Newton) -> Approximation:
        weights = self._standing(newton.guess.weights[:, :, : self._known]).weights
        instant = self.first, self.first + 1e-9 * (self.last - self.first)
        return self._as_solution(weights, instant)

    # Its end

    def _advance(self, newton: Newton) -> None:
        course, (start, end) = self.course, newton.equations.window
        length = abs(end - start)
        allowed = self._allowed(length)
        outcome = newton.step(
            max(allowed / 30, 1e-14),
            max(allowed, 1e-11 if all(self.blueprint.time_orders) else 1e-8),
            1 if self.space.by_modes else 3,
        )
        if outcome == "failed":
            self.info = "failed"
            self._again(newton, length / 3, self.space, is_solved=False)
        if outcome != "solved":
            return
        found = self._measured(newton)
        if not course.peaks:  # a field that starts from nothing is measured against what it soon comes to
            is_blank = newton.guess.weights[:, :, 0].abs().amax((0, 2)) == 0
            course.peaks = (found * (is_blank | (self._dimension > 0))).tolist()
        # A field that passes through zero is not small for that, however short the window.
        found = torch.maximum(
            found, found.new_tensor(course.recent) * math.exp(-5 * length / (course.longest or length))
        )
        amplitudes = torch.maximum(found, REMEMBERED[self._dimension] * found.new_tensor(course.peaks))
        claims, jumps = self._judged(newton, amplitudes)
        in_space, in_time = claims.max() / allowed, self._tail(newton, amplitudes) / (10 * allowed)
        self.info = f"space={in_space:.1e} time={in_time:.1e} allowed={allowed:.0e}"
        self._keep_to_budget(newton, length)

        finer = self.space
        if in_space > 1:
            finer = finer.on(
                Splitting(finer, newton.guess.weights, amplitudes).tree(self._worst(claims, allowed))
            )
            finer = finer if self._affords(finer) else self.space
        stretch = 0.85 * max(in_time, 1e-30) ** (-1 / self.space.moments)
        needs_cells, needs_moments = in_space > 10 and finer is not self.space, in_time > 3
        self.amplitudes = newton.amplitudes = amplitudes
        if needs_moments and not (needs_cells and in_space > in_time):
            self._again(newton, length * max(stretch, 0.1), self.space if in_time > 30 * in_space else finer)
        elif needs_cells and course.retries < 16:
            self._again(newton, length, finer)
        else:
            course.peaks = torch.maximum(found, found.new_tensor(course.peaks)).tolist()
            course.recent, course.longest = found.tolist(), max(course.longest, length)
            self._accept(newton, jumps, stretch, finer, claims < allowed / 10)

    def _tail(self, newton: Newton, amplitudes: Tensor) -> float:
        """The last term of the series in time, relative to the fields."""
        series = self.space.series(newton.guess.weights)
        has_rate = series.new_tensor(self.blueprint.time_orders) > 0
        last = torch.where(has_rate[:, None], series[:, :, -1], series[:, :, -2] / 30)[:, :, None]
        squares = newton.equations.effect(last.expand(-1, -1, self.space.moments, -1)).square().sum(1)
        tails = self.space.team.sum(squares).sqrt() / amplitudes
        # A field with no rate, such as the force of a constraint, is the noisier the shorter the window.
        return float(torch.where(has_rate, tails, tails - 1e-8).max())

    def _worst(self, claims: Array, allowed: float) -> Mask:
        return claims > max(allowed, claims.max() / 300)

    def _affords(self, space: PatchSpace, share: float = 1.0) -> bool:
        """By the cost of the present cells, since laying out the new ones takes time too."""
        growth = (len(space.tree.leaves()) / len(self.space.tiling.leaves)) ** 1.2
        fits = growth * self.space.bytes < share * MOST_BYTES / 2
        return fits and growth * self.space.factor_work < share * BUDGET / 24

    def _keep_to_budget(self, newton: Newton, length: float) -> None:
        """Loosen while the work is ahead of the time, or the windows still to come would not be paid for.

        While the windows grow, as after a rough start, their present length says little of their number.
        """
        course, coming = self.course, (1 - self.done) * self.span / length
        if len(course.lengths) < 4 or length > 1.5 * course.lengths[0]:
            coming = min(coming, 30)
        expected = max(self.work / (0.2 + 0.8 * self.done), self.work + 1.5 * coming * newton.work)
        excess = expected / (SPENT[self._dimension] * BUDGET)
        if excess > 1 and self._allowed(length) < 1e-3:
            course.looseness *= min(excess, 3) ** 2
        elif excess < 0.8:
            course.looseness = max(course.looseness * max(excess, 0.2), 1.0)

    def _again(self, newton: Newton, length: float, space: PatchSpace, is_solved: bool = True) -> None:
        """The same window once more, shorter or on other cells."""
        course = self.course
        course.length, course.retries = length, course.retries + 1
        if not self._is_too_short():
            self._open(
                space, self._as_solution(newton.guess.weights, newton.equations.window) if is_solved else None
            )

    def _is_too_short(self) -> bool:
        course = self.course
        if course.length < SHORTEST * max(abs(course.time), 1e-6 * self.span):
            has_grown = any(now > 100 * first for now, first in zip(course.peaks, course.first, strict=False))
            self.end = "blow_up" if has_grown else "stuck"
        return bool(self.end)

    def _accept(self, newton: Newton, jumps: float, stretch: float, finer: PatchSpace, is_calm: Mask) -> None:
        course, space, (start, end) = self.course, self.space, newton.equations.window
        self.parts.append(space.patchwork(newton.guess.weights, (start, end), jumps))
        course.first = course.first or self.amplitudes.tolist()
        course.time, course.count, length = end, course.count + 1, abs(end - start)
        # A window of the same length can keep its factor.
        if stretch < 0.85 or stretch > 1.3 and not course.retries:
            course.length = length * min(stretch, 4)
        course.retries, course.lengths = 0, [*course.lengths[-3:], length]
        if self.work > course.checked_at + max(4e10, self.work / 20):
            self.is_due, course.checked_at = True, self.work
        if end == self.last:
            self.end, self.newton = "span", None
            return
        if self._is_too_short():
            return
        if self._dimension and (finer is not space or course.count >= course.merged_at + MERGE_EVERY):
            finer, course.merged_at = self._coarsened(finer, is_calm), course.count
        window, weights = self._window(), newton.guess.weights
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

    def may_be_accurate(self, accuracy: float) -> bool:
        return self.is_settled

    def fell_short(self, factor: float) -> None:
        """March once more and more strictly, while that can help and can be paid for."""
        strictness = 30 * factor * self.course.strictness
        if self.is_settled and self._allowed(self.span) > 1e-13 and self.work < BUDGET / 8:
            self.course = Windows(self.first, self.span / 8, strictness=strictness)
            self.space = self.space.on(self.blueprint.first_tree)
            self.parts, self.amplitudes, self.end = [], self.expected, None

    @property
    def is_settled(self) -> bool:
        return self.end == "span"

    @property
    def largest(self) -> Tensor:
        return self.amplitudes.new_tensor(self.course.peaks) if self.course.count else self.expected

    def scalars(self) -> dict[str, float]:
        course = self.course
        return super().scalars() | {
            "windows": course.count,
            "time": course.time,
            "time_left": abs(self.last - course.time),
        }

    @property
    def is_spent(self) -> bool:
        return self.work > 2 * BUDGET
