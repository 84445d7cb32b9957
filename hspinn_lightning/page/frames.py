"""Pictures at a sparse grid of the sliders' positions, and the cubic splines between them.

Along one slider, level 0 is its middle, level 1 adds its ends, and each further level halves the steps. A
knot's basis function is the spline of its level that is one there and zero at that level's other knots. A
frame is a knot of each slider; its basis function is the product of theirs, and its surplus is what the
earlier frames missed there. Levels are added where the surpluses are largest (dimension-adaptive sparse
grids, as by Gerstner and Griebel), so a slider that changes little costs few frames.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

from hspinn_lightning.page.signed_distance import continued, signed_distance
from hspinn_lightning.page.subject import Subject
from hspinn_lightning.problem.sampling import Array

Levels = tuple[int, ...]
Key = tuple[str, str]
"""("values", a name) or ("outline", a support)."""

FINEST, FINEST_SLICES = 9, 7
"""The last level of a slider, and of one through space, which stops only at its knots."""
TOLERANCE = 1e-4
"""Of a surplus, as a share of its value's size. Reading between pixels loses about as much."""
OUTLINE_SIZE = 0.1 / TOLERANCE
"""So the tolerance of an outline is a tenth of a pixel."""
COORDINATE_LEVEL, ALWAYS = 5, 3
"""The level of a slider through space or time, and the sum of levels, that are sampled however little
changes. Fewer knots could miss a void, or meet a wave at the same phase each time."""
MOST_FRAMES, MOST_MOMENTS, MOST_POINTS, MOST_NUMBERS = 1100, 130, 5e6, 2.5e7
"""Of pictures; of quantities, which take an integral or a search each; points evaluated; numbers kept."""


def _knots_of(level: int) -> range:
    return range(2 ** (level - 1) + (level > 1), 2**level + 1) if level else range(1)


@cache
def knots() -> Array:
    """Their shares, level by level."""
    return np.concatenate([[0.5, 0, 1], *(np.arange(1, 2**k, 2) / 2**k for k in range(2, FINEST + 1))])


@cache
def spline_table() -> Array:
    """(2^FINEST + 1 even steps, knots): the basis functions. Between its rows they count as linear."""
    steps, columns = np.linspace(0, 1, 2**FINEST + 1), [np.ones((2**FINEST + 1, 1))]
    for level in range(1, FINEST + 1):
        own = np.linspace(0, 1, 2**level + 1)
        columns.append(CubicSpline(own, own[:, None] == knots()[_knots_of(level)])(steps))
    return np.hstack(columns)


class Frames:
    """A subject's values and outlines, each of the shape (modes, parts, rows, columns), at any shares."""

    def __init__(self, subject: Subject, progress: Callable[[int], object] = lambda count: None) -> None:
        self.subject, self._progress = subject, progress
        self.knots = np.zeros((0, len(subject.sliders)), dtype=int)  # (frames, sliders)
        self.ranges: dict[str, Array] = {}  # (parts and their modulus, least and greatest)
        self._surpluses: dict[Key, list[Array]] = {}  # a block of frames for each of the levels
        self._misses: dict[Levels, dict[Key, float]] = {}  # the root mean square of that block
        self._outlines: dict[tuple, Array] = {}
        self._add(first := (0,) * len(subject.sliders))
        numbers = sum(each[0].size for each in self._surpluses.values())
        points = math.prod(subject.shape) * max(len(subject.modes), 1)
        most = min(
            MOST_FRAMES if subject.axes else MOST_MOMENTS, MOST_POINTS / points, MOST_NUMBERS / numbers
        )
        waiting = set(self._successors(first))
        while ranked := [
            (urgency, levels)
            for levels in waiting
            if (sum(levels) == 1 or len(self.knots) + _count(levels) <= most)
            and (urgency := self._urgency(levels))
        ]:
            self._add(levels := max(ranked)[1])
            waiting = waiting - {levels} | set(self._successors(levels))

    @property
    def keys(self) -> list[Key]:
        return list(self._surpluses)

    def surpluses(self, key: Key) -> Array:
        return np.concatenate(self._surpluses[key])

    def weights(self, shares: Array) -> Array:
        """(positions, frames): the basis functions at (positions, sliders) shares."""
        found = np.ones((len(shares), len(self.knots)))
        for share, own in zip(shares.T * 2**FINEST, self.knots.T, strict=True):
            row = np.minimum(share.astype(int), 2**FINEST - 1)[:, None]
            part = share[:, None] - row
            found *= (1 - part) * spline_table()[row, own] + part * spline_table()[row + 1, own]
        return found

    def steps(self, slider: int) -> int:
        """Into how many the knots divide a slider."""
        return 2 ** max(levels[slider] for levels in self._misses)

    def size(self, key: Key) -> float:
        """What errors are measured by: the range, unless that is next to nothing beside the values."""
        if key[0] == "outline":
            return OUTLINE_SIZE
        if (ranges := self.ranges.get(key[1])) is None:
            return 1.0
        return max(np.ptp(ranges, axis=1).max(), TOLERANCE * abs(ranges).max()) or 1.0

    def _successors(self, levels: Levels) -> Iterator[Levels]:
        for k, level in enumerate(levels):
            higher = (*levels[:k], level + 1, *levels[k + 1 :])
            finest = FINEST_SLICES if self.subject.sliders[k].is_space else FINEST
            if level < finest and all(each in self._misses for each in _predecessors(higher)):
                yield higher

    def _urgency(self, levels: Levels) -> tuple[float, float] | None:
        """What is needed in any case comes first. Then the surplus to be expected for each frame decides."""
        total, slider = sum(levels), self.subject.sliders[int(np.argmax(levels))]
        is_coordinate = slider.is_space or slider.name == "t"
        if total == max(levels) <= (COORDINATE_LEVEL if is_coordinate else 1):
            return 1 / total, 0
        sizes = {key: self.size(key) for key in self._surpluses}
        before = [
            max(m / sizes[key] for key, m in self._misses[each].items()) for each in _predecessors(levels)
        ]
        expected = float(np.exp(np.log(np.maximum(before, TOLERANCE / 10)).mean()))
        return (0, expected / _count(levels)) if expected > TOLERANCE or total <= ALWAYS else None

    def _add(self, levels: Levels) -> None:
        own = np.array(list(itertools.product(*map(_knots_of, levels))), dtype=int)
        weights, misses = self.weights(shares := knots()[own]), {}
        for key, values in self._sampled(shares).items():
            blocks = self._surpluses.setdefault(key, [])
            surplus, start = np.stack([continued(each) for each in values]), 0
            for block in blocks:
                if np.abs(part := weights[:, start : start + len(block)]).max() > 1e-12:
                    surplus -= np.tensordot(part, block, 1)
                start += len(block)
            counted = surplus[np.abs(values) < 2 if key[0] == "outline" else np.isfinite(values)]
            misses[key] = float(np.sqrt(np.mean(counted**2))) if len(counted) else 0.0
            blocks.append(np.nan_to_num(surplus))  # a picture without any value changes nothing
        self.knots, self._misses[levels] = np.concatenate([self.knots, own]), misses

    def _sampled(self, shares: Array) -> dict[Key, Array]:
        """Key → (frames, modes, parts, rows, columns)."""
        subject, frames = self.subject, list[dict[str, Array]]()
        # A solution is fastest for one member at a time, unless that leaves a single point.
        for some in np.split(shares, len(shares) if subject.axes else 1):
            values = subject.values(some.T[..., None, None], *np.indices(subject.shape))
            frames += [{name: each[:, :, k] for name, each in values.items()} for k in range(len(some))]
            self._progress(len(some))
        found = {("values", name): np.stack([each[name] for each in frames]) for name in subject.supports}
        for name, support in subject.supports.items():
            self._widen(name, found["values", name])
            if ("outline", support) not in found:
                outlines = [
                    self._outline(name, *each) for each in zip(found["values", name], shares, strict=True)
                ]
                found["outline", support] = np.stack(outlines)[:, None, None]
        return found

    def _outline(self, name: str, values: Array, shares: Array) -> Array:
        subject, inside = self.subject, np.isfinite(values[0, 0])
        moved = [share for share, s in zip(shares, subject.sliders, strict=True) if s.name in subject.moving]
        if (key := (np.packbits(inside).tobytes(), *moved)) not in self._outlines:
            self._outlines[key] = signed_distance(
                inside,
                lambda rows, columns: np.isfinite(subject.values(shares, rows, columns)[name][0, 0]),
                [(False, False)] * (2 - len(subject.axes)) + [axis.moves for axis in reversed(subject.axes)],
            )
        return self._outlines[key]

    def _widen(self, name: str, values: Array) -> None:
        parts = list(np.moveaxis(values, 2, 0))
        if np.isfinite(values).any():
            parts += [np.hypot(*parts)] if len(parts) == 2 else []
            new = np.array([[np.nanmin(each), np.nanmax(each)] for each in parts])
            self.ranges[name] = np.sort(np.hstack([new, self.ranges.get(name, new)]))[:, [0, -1]]


def _count(levels: Levels) -> int:
    return math.prod(len(_knots_of(level)) for level in levels)


def _predecessors(levels: Levels) -> list[Levels]:
    return [(*levels[:k], level - 1, *levels[k + 1 :]) for k, level in enumerate(levels) if level]
