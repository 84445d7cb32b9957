"""Which members to solve: a sparse grid of Leja points that grows where the solution changes most.

After Chkifa, Cohen and Schwab (2014), with the weighted points of Narayan and Jakeman (2014) for normal
parameters. A member is an index, with a level for each parameter. It may be solved once all indices below
it are. Its surplus is what it differs by from the interpolant of the members before it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from hspinn_lightning.ansatz.blend import NewtonBasis
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.problem.distributions import Distribution

Levels = tuple[int, ...]

POSITIONS = np.sin(np.pi / 2 * np.linspace(1, -1, 4001))
"""The candidates for knots, dense near the ends."""
EXPLORE = 8
"""Every so many members, the lowest index is taken whatever it promises: a surplus can vanish by symmetry."""
DECAY = 0.3
"""About by how much a surplus falls from one level to the next."""
RETREAT, NEAREST = 0.75, 0.3
"""If the first member at a knot fails, later knots on that side keep within this share of it; but a failure
as near to the middle as the second share closes that way."""


@dataclass
class SparseGrid:
    """All but `distributions` is plain data."""

    distributions: Mapping[str, Distribution]
    knots: list[list[float]]
    reach: list[list[float]]  # for each parameter, the positions between which its next knots lie
    indices: list[Levels] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)  # by how much each changed the interpolant
    closed: list[Levels] = field(default_factory=list)  # those that failed

    @classmethod
    def empty(cls, distributions: Mapping[str, Distribution]) -> "SparseGrid":
        return cls(distributions, [[0.0] for _ in distributions], [[-1.0, 1.0] for _ in distributions])

    @property
    def polynomials(self) -> NewtonBasis:
        return NewtonBasis(self.distributions, [list(each) for each in self.knots], list(self.indices))

    def positions(self, index: Levels) -> list[float]:
        for axis, distribution in enumerate(self.distributions.values()):
            while len(knots := self.knots[axis]) <= index[axis]:
                low, high = self.reach[axis]
                z = POSITIONS[(low <= POSITIONS) & (high >= POSITIONS)]
                spread = np.abs(2 * (z[:, None] - knots)).prod(axis=1) * np.sqrt(distribution.density(z))
                knots.append(float(z[np.argmax(spread > (1 - 1e-9) * spread.max())]))  # the first of a tie
        return [knots[level] for knots, level in zip(self.knots, index, strict=True)]

    def member(self, index: Levels) -> dict[str, float]:
        pairs = zip(self.distributions.items(), self.positions(index), strict=True)
        return {name: float(np.clip(each.value(z), each.low, each.high)) for (name, each), z in pairs}

    def add(self, index: Levels, surplus: float) -> None:
        """`surplus` is the relative size of the member's."""
        self.positions(index)
        for knots, level, each in zip(self.knots, index, self.distributions.values(), strict=True):
            surplus *= _root_mean_square(knots[: level + 1], each) if level else 1
        self.indices.append(index)
        self.gains.append(surplus)

    def fail(self, index: Levels) -> None:
        axis = int(np.argmax(index))
        z = self.positions(index)[axis]
        if np.count_nonzero(index) == 1 and abs(z) > NEAREST:  # no other member uses that knot yet
            self.reach[axis][z > 0] = RETREAT * z
            del self.knots[axis][index[axis] :]
        else:
            self.closed.append(index)

    def proposed(self, count: int) -> list[Levels]:
        """The next members, which can be solved side by side and must be added in this order.

        A candidate promises the least gain of the indices just below it. Those of the same round count with a
        share of their own promise.
        """
        if not self.indices:
            return [] if self.closed else [(0,) * len(self.knots)]
        gains = dict(zip(self.indices, [np.inf, *self.gains[1:]], strict=True))
        candidates, chosen = dict[Levels, float](), list[Levels]()

        def open_above(index: Levels, first_axis: int) -> None:
            for above in (_shifted(index, axis, 1) for axis in range(first_axis, len(index))):
                if above not in gains and above not in self.closed and all(i in gains for i in _below(above)):
                    candidates[above] = min(gains[each] for each in _below(above))

        for index in self.indices:  # from its last axis on, so that each candidate is met once
            open_above(index, max((axis for axis, level in enumerate(index) if level), default=0))
        while candidates and len(chosen) < count:
            is_explored = (len(self.indices) + len(chosen)) % EXPLORE == 0
            index = min(candidates, key=sum) if is_explored else max(candidates, key=candidates.__getitem__)
            gains[index] = DECAY * min(candidates.pop(index), 1.0)
            chosen.append(index)
            open_above(index, 0)
        return chosen

    @property
    def rim(self) -> np.ndarray:
        """Which indices have none above them. Their terms tell where the interpolant is least sure."""
        inner = {each for index in self.indices for each in _below(index)}
        return np.array([index not in inner for index in self.indices])


def _shifted(index: Levels, axis: int, by: int) -> Levels:
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


def _below(index: Levels) -> Iterator[Levels]:
    return (_shifted(index, axis, -1) for axis, level in enumerate(index) if level)


def _root_mean_square(knots: list[float], distribution: Distribution) -> float:
    """Of Newton's polynomial for the last of the knots."""
    z: Array = np.linspace(-1, 1, 201)
    values = ((z[:, None] - knots[:-1]) / (knots[-1] - np.array(knots[:-1]))).prod(axis=1)
    return float(np.sqrt(np.average(values**2, weights=distribution.density(z))))
