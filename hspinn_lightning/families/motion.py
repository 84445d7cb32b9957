"""The map Ψ that carries each member of a family to the middle one, border to border.

It is in closed form, so it is smooth in the parameters, and autograd follows it. Along each coordinate a
monotone cubic takes the planes across it to their places: the box's faces, those of rectangles and cuboids,
and flat borders between materials. Round shapes and the edges of polygons each pull their neighbourhood
along, and the pulls are averaged with the inverse of their distances as weights (Shepard 1968).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import sympy
import torch
from torch import Tensor

from hspinn_lightning.algebra.program import Compiled, Program

Tensors = Mapping[str, Tensor]

ON = 1e-9
"""A point this near to an outline, relative to its size, counts as lying on the region's side of it."""
NEWTON_STEPS, SOLVED, DIFFERENCE = 40, 1e-13, 1e-7
"""Of the inverse map. The last two are shares of the box."""


class Pull(NamedTuple):
    """An ellipsoid in some coordinates, an edge in the plane, or the zeros of a level that stands still."""

    kind: str  # "round", "edge" or "level"
    axes: tuple[str, ...]
    numbers: tuple[sympy.Expr, ...]  # centre and radii; start and stop; or the level, about a distance
    side: int  # 1 if the region lies inside of it, or to its left; else -1


@dataclass(frozen=True, eq=False)
class Motion:
    planes: Mapping[
        str, Sequence[sympy.Expr]
    ]  # for each coordinate, rising from one face of the box to the other
    outlines: Sequence[Pull]
    middle: Mapping[str, float]  # the parameters of the middle member
    periodic: Sequence[str]

    @cached_property
    def _numbers(self) -> Compiled:
        every = [*self.planes.values(), *(each.numbers for each in self.outlines if each.kind != "level")]
        return Program().compile(number for own in every for number in own)

    @cached_property
    def _levels(self) -> Compiled:
        return Program().compile(each.numbers[0] for each in self.outlines if each.kind == "level")

    @cached_property
    def _mirrors(self) -> dict[str, list[bool]]:
        """For each plane, whether every outline is centred on it. Then their pulls keep it in place."""

        def is_centred(outline: Pull, x: str, plane: sympy.Expr) -> bool:
            return outline.kind == "round" and (outline.numbers[outline.axes.index(x)] - plane).is_zero

        return {
            x: [
                all(is_centred(each, x, plane) for each in self.outlines if x in each.axes)
                for plane in planes
            ]
            for x, planes in self.planes.items()
        }

    def __post_init__(self) -> None:
        self.at_rest, self._levels, self._mirrors  # noqa: B018  (now, since an export cannot run SymPy)

    @cached_property
    def at_rest(self) -> list[float]:
        """The middle member's planes, and then the numbers of its outlines."""
        values = {name: torch.tensor([value], dtype=torch.float64) for name, value in self.middle.items()}
        return [float(each) for each in self._numbers(values)]

    @property
    def seams(self) -> dict[str, list[float]]:
        """The middle member's planes, across which the map is not analytic."""
        numbers = iter(self.at_rest)
        return {x: [next(numbers) for _ in planes] for x, planes in self.planes.items()}

    def numbers(self, members: Tensors) -> list[Tensor]:
        return self._numbers({name: members[name] for name in self.middle})

    def __call__(self, columns: Tensors) -> dict[str, Tensor]:
        """The coordinates in the middle member. The parameters' columns may have a single entry."""
        like = columns[next(iter(self.planes))]
        return self._carried(columns, self.numbers(columns), list(like.new_tensor(self.at_rest)[:, None]))

    def _carried(self, columns: Tensors, source: list[Tensor], target: list[Tensor]) -> dict[str, Tensor]:
        x, mapped, distances, k = {name: columns[name] for name in self.planes}, {}, {}, 0
        for name, planes in self.planes.items():
            here, there = source[k : k + len(planes)], target[k : k + len(planes)]
            if name in self.periodic:
                wrapped = here[0] + (x[name] - here[0]) % (here[-1] - here[0])
                x[name] = torch.where((x[name] < here[0]) | (x[name] > here[-1]), wrapped, x[name])
            mapped[name], distances[name] = _along(x[name], here, there, self._mirrors[name])
            k += len(planes)
        levels = iter(self._levels(x))
        for kind, axes, numbers, side in self.outlines:
            points, count = [x[name] for name in axes], 0 if kind == "level" else len(numbers)
            if kind == "level":
                pulled, distance = points, _apart(next(levels), side, ON * (target[1] - target[0]))
            else:
                pull = _round if kind == "round" else _edge
                pulled, distance = pull(points, source[k : k + count], target[k : k + count], side)
            k += count
            for name, own in zip(axes, pulled, strict=True):
                total = distance + distances[name]
                mapped[name] = (mapped[name] * distance + own * distances[name]) / total
                distances[name] = distance * distances[name] / total
        return mapped

    def _slopes(
        self, x: Tensor, source: list[Tensor], target: list[Tensor], widths: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Ψ at (points, coordinates), and its Jacobian by differences, both in widths of the box."""

        def carried(table: Tensor) -> Tensor:
            found = self._carried(dict(zip(self.planes, table.unbind(1), strict=True)), source, target)
            return torch.stack(list(found.values()), dim=1) / widths

        values = carried(x)
        shifted = [carried(x + DIFFERENCE * step) for step in torch.diag(widths)]
        return values, (torch.stack(shifted, dim=2) - values[..., None]) / DIFFERENCE

    def _setting(
        self, points: Tensors, member: Mapping[str, float]
    ) -> tuple[Tensor, list[Tensor], list[Tensor], Tensor]:
        """The points as a table, the numbers of the member and of the middle, and the widths of its box."""
        table = torch.stack([points[name] for name in self.planes], dim=1)
        source = self.numbers({name: table.new_tensor([value]) for name, value in member.items()})
        widths = table.new_tensor([each[-1] - each[0] for each in self.seams.values()])
        return table, source, list(table.new_tensor(self.at_rest)[:, None]), widths

    def inverse(self, points: Tensors, member: Mapping[str, float]) -> dict[str, Tensor]:
        """Where points of the middle member lie in another one.

        Newton's method starts from the same map with the two members exchanged, which is right on borders.
        """
        table, source, target, widths = self._setting(points, member)
        x = torch.stack(list(self._carried(points, target, source).values()), dim=1)
        going, last = torch.arange(len(x), device=x.device), x.new_full((len(x),), math.inf)
        steps = torch.zeros_like(x)
        for _ in range(NEWTON_STEPS):
            values, slopes = self._slopes(x[going], source, target, widths)
            gaps = table[going] / widths - values
            sizes, full = (
                gaps.norm(dim=1),
                torch.linalg.solve_ex(slopes, gaps)[0].nan_to_num(0, 0, 0) * widths,
            )
            is_worse, is_open = sizes >= last[going], sizes > SOLVED * (1 + values.norm(dim=1))
            steps[going] = torch.where(is_worse[:, None], steps[going] / 2, full)
            last[going] = torch.minimum(sizes, last[going])
            x[going] += torch.where(is_worse[:, None], -1, 1) * steps[going] * is_open[:, None]
            if not len(going := going[is_open]):
                break
        return dict(zip(self.planes, x.unbind(1), strict=True))

    def folds(self, points: Tensors, member: Mapping[str, float]) -> bool:
        """Whether the map turns over at any of these points of the member."""
        table, source, target, widths = self._setting(points, member)
        return not (torch.linalg.det(self._slopes(table, source, target, widths)[1]) > 0).all()


def _along(x: Tensor, here: list[Tensor], there: list[Tensor], mirrors: list[bool]) -> tuple[Tensor, Tensor]:
    """The cubic through the planes, which goes on straight beyond them; and about the distance from them.

    Its slope at a plane is the harmonic mean of the two secants, which keeps it monotone (Fritsch and
    Butland 1984). With the slope continuous, a derivative on a plane is right from either side.
    """
    secants = [(there[k + 1] - there[k]) / (here[k + 1] - here[k]) for k in range(len(here) - 1)]
    slopes = [
        secants[0],
        *(2 / (1 / a + 1 / b) for a, b in zip(secants, secants[1:], strict=False)),
        secants[-1],
    ]
    mapped = distance = x
    for k, secant in enumerate(secants):
        width = here[k + 1] - here[k]
        share = (x - here[k]) / width
        s = share.clamp(-ON, 1 + ON)
        bend = s * (1 - s) * ((1 - s) * (slopes[k] - secant) - s * (slopes[k + 1] - secant))
        own = there[k] + width * (secant * share + bend)
        near = width * ((1 + 0 * s if mirrors[k] else s) * (1 if mirrors[k + 1] else 1 - s) + 2 * ON)
        is_past = x > here[k]
        mapped, distance = (
            (torch.where(is_past, own, mapped), torch.where(is_past, near, distance)) if k else (own, near)
        )
    return mapped, distance


def _apart(level: Tensor, side: int, least: Tensor) -> Tensor:
    """|level|, but at least `least`, and there with the slope that it has on one side."""
    return torch.where(level.abs() < least, side * (level - level.detach()) + least, level.abs())


def _round(
    x: list[Tensor], here: list[Tensor], there: list[Tensor], side: int
) -> tuple[list[Tensor], Tensor]:
    """Inside, the affine map between the two ellipsoids. Outside, its displacement is constant along rays."""
    n = len(x)
    square = sum(((x[k] - here[k]) / here[n + k]).square() for k in range(n))
    assert isinstance(square, Tensor)
    is_outside = square > 1 + 2 * side * ON
    ray, size = torch.where(is_outside, square, 1.0).sqrt(), reduce(torch.minimum, here[n:])
    pulled = [
        x[k] + there[k] - here[k] + (there[n + k] / here[n + k] - 1) * (x[k] - here[k]) / ray
        for k in range(n)
    ]
    return pulled, _apart(size * torch.where(is_outside, 1 - ray, (1 - square) / 2), side, ON * size)


def _edge(x: list[Tensor], here: list[Tensor], there: list[Tensor], side: int) -> tuple[list[Tensor], Tensor]:
    """The displacement is linear along it. The smooth distance is that of Biswas and Shapiro (2004)."""
    dx, dy, u, v = here[2] - here[0], here[3] - here[1], x[0] - here[0], x[1] - here[1]
    square = dx * dx + dy * dy
    share, across = (u * dx + v * dy) / square, _apart((v * dx - u * dy) / square, side, ON + 0 * square)
    within = 0.25 - (share - 0.5).square() - across.square()
    beyond = ((within.square() + across**4).sqrt() - within) / 2
    pulled = [
        x[k] + (1 - share) * (there[k] - here[k]) + share * (there[2 + k] - here[2 + k]) for k in range(2)
    ]
    return pulled, (square * (across.square() + beyond.square())).sqrt()
