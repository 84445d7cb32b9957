"""A march that gets past shocks and other fronts.

It begins as any other, so a smooth solution keeps its digits. If it meets a front, it starts over on
equations in which fronts have a small width (`elements.fronts`). The smallest cells are then that wide, and
travel with the front. A window may last as long as the front takes to cross a few of them.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from hspinn_lightning.ansatz.patchwork import Patchwork
from hspinn_lightning.elements.fronts import FrontForm, FrontSpace
from hspinn_lightning.elements.space import Space
from hspinn_lightning.elements.states import States, can_widen
from hspinn_lightning.geometry.surfaces import Array, Mask
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.solvers.march import March
from hspinn_lightning.solvers.newton import Newton, Outcome
from hspinn_lightning.solvers.solver import BUDGET, Aim

WIDTHS = {1: 2.0**-9, 2: 2.0**-6, 3: 2.0**-4}
"""By dimension: the width of a front, over the longest side of the box."""
CRAWL = {1: (16, 6), 2: (4, 1), 3: (4, 1)}
"""By dimension: a march has met a front if a cell is so many times narrower, for so many solves in a row."""
PATIENCE = 4
"""A factor on those solves if there is diffusion, which may yet smooth a rough start."""
LOOSE = 1e3
"""It has also met one if the budget has made its allowed error give way by this factor."""
LEAST_CROSSING = 0.25
"""No window is too long while a front moves less than this share of its width in it."""
MOST_CROSSING = {True: 1.2, False: 3.0}
"""The most widths that it may move, by whether its speed is known or only guessed."""
STRICTER = 10
"""A factor on the cells' errors. A front that is let into a wide cell spreads over the whole of it."""
JUMP_TAIL = 0.1
"""About the error in time of a window in which a jump crosses its width w, over √w."""
MOST_FACTORS = 6
"""In a window. Newton's method needs more at a front than elsewhere."""


class CapturingMarch(March):
    """With a `front_width`, fronts are widened from the start."""

    def __init__(self, space: Space, aim: Aim, front_width: float = 0.0) -> None:
        super().__init__(space, aim)
        self._plain = space.form
        if front_width:
            self._widen(front_width)

    @cached_property
    def _states(self) -> States | None:
        return States(self._plain) if can_widen(self._plain) else None

    def _widen(self, width: float = 0.0) -> None:
        """By default a hyperbolic system on a line gets half the usual width, as its contacts spread."""
        assert self._states
        dimension = self.state.dimension
        has_contacts = self._states.is_hyperbolic_system and dimension == 1
        width = width or WIDTHS[dimension] / (1 + has_contacts)
        form = FrontForm(self._states, width)
        self._start_over(FrontSpace.beside(self.space, form), self.state.strictness)
        self.state.front_width = width
        self.state.length = min(self.state.length, form.length / form.speed)

    # Whether there is a front

    def _begin(self) -> Newton | None:
        """A rough start that nothing smooths is a front. On a line, a march can afford to find out."""
        if not self.state.front_width and (states := self._states):
            is_rough = self._plain.starts_rough
            is_wide = self.state.dimension > 1
            if (
                is_rough
                and states.may_form_fronts
                and (states.is_degenerate or states.is_hyperbolic and is_wide)
            ):
                self._widen()
        return super()._begin()

    def _meets_front(self, newton: Newton) -> bool:
        state, mesh = self.state, self.space.mesh
        if state.front_width or self._whole or not (states := self._states):
            return False
        if states.stepped:  # the chain rule misses a jump, and no residual would show that
            low, high = self._extremes(newton)
            if states.jumps_within(dict(zip(states.fields, zip(low, high, strict=True), strict=True))):
                return not states.is_backward
        narrower, solves = CRAWL[state.dimension]
        is_tiny = (mesh.high - mesh.low).min() * narrower < WIDTHS[state.dimension] * mesh.tree.widths.max()
        state.crawling = state.crawling + 1 if is_tiny else 0
        is_crawling = state.crawling >= solves and (
            states.is_hyperbolic or state.crawling >= PATIENCE * solves
        )
        return (is_crawling or state.looseness > LOOSE) and states.may_form_fronts

    def _adapt(self, newton: Newton) -> None:
        if self._meets_front(newton):
            self._widen()
        else:
            super()._adapt(newton)

    def _has_ended(self) -> bool:
        """A march that is stuck tries once more, unless its solution blows up."""
        has_ended, states = super()._has_ended(), self._states
        is_first = self.end == "stuck" and not (self.state.front_width or self._whole)
        if is_first and states and (states.may_form_fronts or states.has_switches and not states.is_backward):
            self._widen()
        return has_ended

    # Its cells and windows

    def _solve(self, newton: Newton) -> Outcome:
        if not isinstance(self.space, FrontSpace):
            return super()._solve(newton)
        allowed, self._began_at = self._allowed(newton.operator.window.length), self.work
        return newton.step(allowed / 5, allowed, MOST_FACTORS)

    def _split(self, marked: Mask, coefficients: Tensor) -> Space:
        if isinstance(self.space, FrontSpace):
            return self.space.halved(marked)
        return super()._split(marked, coefficients)

    def _errors(self, newton: Newton, allowed: float) -> tuple[Array, float, float]:
        """At a front they cannot fall below what its width causes."""
        errors, in_time, jumps = super()._errors(newton, allowed)
        if isinstance(space := self.space, FrontSpace):
            form, is_hyperbolic = space.form, space.form.states.is_hyperbolic
            errors = np.minimum(STRICTER * errors, np.where(space.is_finest, 1, np.inf))
            if is_hyperbolic:
                in_time = self._tail(newton) / (JUMP_TAIL * form.width**0.5)
            crossed = newton.operator.window.length * form.speed / form.length
            in_time = min(in_time, (crossed / LEAST_CROSSING) ** space.stages)
            if is_hyperbolic or self.state.dimension == 1:
                in_time = max(in_time, (crossed / MOST_CROSSING[is_hyperbolic]) ** space.stages)
        return errors, in_time, jumps

    @property
    def _ripples_may_grow(self) -> bool:
        return not self.state.front_width and super()._ripples_may_grow

    def _predicted(self, newton: Newton, ends: Sequence[float], guess: Approximation | None = None) -> Tensor:
        """A jump spoils both the trend and the last factor: start from a state that stands still."""
        found = super()._predicted(newton, ends, guess)
        if isinstance(self.space, FrontSpace) and self.space.form.states.is_hyperbolic:
            newton.forget_factor()
            found[:, :, 1:] = self._standing(found).clone()
        return found

    def _following(self, finer: Space, errors: Array) -> Space:
        """One of the smallest cells holds a front if its error would have had it split."""
        following = super()._following(finer, errors)
        if isinstance(space := self.space, FrontSpace):
            return space.ahead(following.tree, space.is_finest & (errors >= 1))
        return following

    def _retreat(self, newton: Newton) -> None:
        if self._meets_front(newton):
            self._widen()
        else:
            super()._retreat(newton)

    # What the stage asks

    def fell_short(self, factor: float) -> None:
        """The error at a front is about proportional to its width, and the work to a power of the inverse."""
        if not self.state.front_width:
            return super().fell_short(factor)
        narrower = 2 if factor < 2 else 4
        if self.is_settled and self.work * narrower**self.state.dimension < BUDGET:
            self._whole = self.solution.network.patchwork
            self._widen(self.state.front_width / narrower)
        return None

    def restore(self, stored: Mapping[str, Any], patchwork: Patchwork, offsets: Tensor) -> None:
        if width := stored["state"].get("front_width"):
            self._widen(width)
        super().restore(stored, patchwork, offsets)
