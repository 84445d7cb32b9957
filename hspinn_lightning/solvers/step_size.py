"""The step-size controller of a march: where its next window ends, and how wrong that may be."""

import math
from dataclasses import dataclass, field

from hspinn_lightning.solvers.solver import BUDGET, Aim
from hspinn_lightning.solvers.tuning import MARCHES, MarchTuning

COSTLY = 4500
"""In two dimensions, a window with fewer unknowns at a moment is cheap, and is held to a lower error."""
SHORTEST = 1e-13
"""Of a window, relative to the time."""
SOUND = 1e-4
"""Of the span. A solution blows up if it has doubled since its windows were that long."""
LEAST, MOST = 1e-13, 1e-3
"""Of the allowed error."""


@dataclass
class StepSize:
    """Plain data, which a checkpoint holds."""

    dimension: int
    stops: list[float]  # the first time, those at which data are switched, and the last
    time: float
    length: float  # of the next window
    looseness: float = 1.0  # a factor on the allowed error, which keeps the work within its budget
    strictness: float = 1.0  # a divisor of it, if an accuracy is asked for
    count: int = 0  # of windows
    retries: int = 0  # of this one
    lengths: list[float] = field(default_factory=list)  # of the last few
    longest: float = 0.0
    # The fields' amplitudes: in the last window, and the largest.
    recent: list[float] = field(default_factory=lambda: [0.0])
    peaks: list[float] = field(default_factory=list)
    # Their largest absolute values: in the last window, and in the last that was not shorter than `SOUND`.
    heights: list[float] = field(default_factory=list)
    sound_heights: list[float] = field(default_factory=list)
    front_width: float = 0.0  # over that of the box, once fronts are widened
    crawling: int = 0  # the solves in a row on cells that are far narrower than such a front
    merged_at: int = 0  # the window
    checked_at: float = 0.0  # the work

    @classmethod
    def at_start(cls, dimension: int, stops: list[float], strictness: float = 1.0) -> "StepSize":
        return cls(dimension, stops, stops[0], abs(stops[-1] - stops[0]) / 8, strictness=strictness)

    @property
    def tuning(self) -> MarchTuning:
        return MARCHES[self.dimension]

    @property
    def span(self) -> float:
        return abs(self.stops[-1] - self.stops[0])

    @property
    def done(self) -> float:
        """The share of the span."""
        return abs(self.time - self.stops[0]) / self.span

    @property
    def _stretch(self) -> tuple[float, float]:
        """The stops before and after the present time."""
        passed = sum(abs(each - self.stops[0]) <= abs(self.time - self.stops[0]) for each in self.stops[:-1])
        return self.stops[passed - 1], self.stops[passed]

    def window(self) -> tuple[float, float]:
        """The next one. Two equal windows before a stop are better than a long and a tiny one."""
        stop = self._stretch[1]
        if (left := abs(stop - self.time)) < 1.01 * self.length:
            return self.time, stop
        return self.time, self.time + math.copysign(min(self.length, left / 2), stop - self.time)

    @property
    def is_too_short(self) -> bool:
        return self.length < SHORTEST * max(abs(self.time), 1e-6 * self.span)

    def allowed(self, length: float, unknowns: int, aim: Aim) -> float:
        """For a window of this length, with so many unknowns at a moment."""
        if self.front_width:  # the error of a kink in a cell of that width
            return self.front_width ** (1 + self.dimension / 2)
        usual = self.tuning.allowed * aim.tolerance
        if aim.accuracy:
            usual = self.tuning.for_accuracy * aim.accuracy / self.strictness
        elif self.dimension > 1:
            usual *= min(max((unknowns / COSTLY) ** 2, 1e-3), 1)
        usual = max(usual, LEAST) * self.looseness
        brevity = self.tuning.brief * self.span / (abs(self.time - self._stretch[0]) + length)
        return min(max(usual, min(usual * brevity, MOST)), 10 * MOST)

    def keep_to_budget(self, length: float, allowed: float, work: float, work_a_window: float) -> None:
        """Loosen while the work is ahead of the time, or the windows still to come would not be paid for.

        While the windows grow, as after a rough start, their present length says little of their number.
        """
        coming = (1 - self.done) * self.span / length
        if len(self.lengths) < 4 or length > 1.5 * self.lengths[0]:
            coming = min(coming, 30)
        expected = max(work / (0.2 + 0.8 * self.done), work + 1.5 * coming * work_a_window)
        excess = expected / (self.tuning.spent * BUDGET)
        if excess > 1 and allowed < MOST and not self.front_width:
            self.looseness *= min(excess, 3) ** 2
        elif excess < 0.8:
            self.looseness = max(self.looseness * max(excess, 0.2), 1.0)

    def advance(self, end: float, stretch: float, amplitudes: list[float], heights: list[float]) -> None:
        """Accept a window. The next could be `stretch` times as long, but an equal one keeps the factor."""
        length = abs(end - self.time)
        if stretch < 0.85 or stretch > 1.3 and not self.retries:
            self.length = length * min(stretch, 1.5 if self.front_width else 4)
        self.time, self.count, self.retries = end, self.count + 1, 0
        self.lengths, self.longest = [*self.lengths[-3:], length], max(self.longest, length)
        self.recent, self.heights = amplitudes, heights
        if length > SOUND * self.span or not self.sound_heights:
            self.sound_heights = heights
        self.peaks = list(map(max, self.peaks, amplitudes))
