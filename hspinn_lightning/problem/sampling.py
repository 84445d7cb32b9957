"""Collocation points, as a pure function of the seed and the step.

Nothing here has a state, so a resumed run and every rank of a parallel one see the same points.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from torch.quasirandom import SobolEngine

from hspinn_lightning.algebra.symbols import normal
from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.places import Place
from hspinn_lightning.limits import MAX_POINTS
from hspinn_lightning.problem.problem import Problem

Array = NDArray[np.float64]
Columns = dict[str, Array]
Cube = Callable[[int, int, np.random.Generator], Array]
"""(count, dimension, random) → points in the unit cube."""


@dataclass
class Sampling:
    """Where the residuals are evaluated. The solver chooses what is left out.

    Args:
        method: uniform, latin (hypercube), sobol, or residual (more points where the residual is large).
        interior: Points a step for the equations.
        boundary: Points a step, shared among the boundary conditions that are loss terms.
        initial: Points a step for the initial conditions.
    """

    method: Literal["uniform", "latin", "sobol", "residual"] | None = None
    interior: int | None = None
    boundary: int | None = None
    initial: int | None = None

    def __post_init__(self) -> None:
        if self.method not in (None, *CUBES):
            raise InputError(
                f"data.sampling.method: '{self.method}' is unknown. Use one of {', '.join(CUBES)}."
            )
        for key in ("interior", "boundary", "initial"):
            count = getattr(self, key)
            if count is not None and not (isinstance(count, int) and 1 <= count <= MAX_POINTS):
                raise InputError(
                    f"data.sampling.{key}: '{count}' must be a whole number from 1 to {MAX_POINTS:,}."
                )


def uniform(count: int, dimension: int, random: np.random.Generator) -> Array:
    return random.random((count, dimension))


def latin(count: int, dimension: int, random: np.random.Generator) -> Array:
    cells = random.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return (cells + random.random((count, dimension))) / count


_BITS = 2**SobolEngine.MAXBIT


@lru_cache(maxsize=32)
def _sobol_digits(count: int, dimension: int) -> NDArray[np.int64]:
    return (SobolEngine(dimension).draw(count).numpy().astype(float) * _BITS).astype(np.int64) % _BITS


def sobol(count: int, dimension: int, random: np.random.Generator) -> Array:
    """Sobol's points under a random digital shift, which keeps them evenly spread."""
    return ((_sobol_digits(count, dimension) ^ random.integers(_BITS, size=dimension)) + 0.5) / _BITS


def sobol_near_faces(count: int, dimension: int, random: np.random.Generator) -> Array:
    """Sobol's points, moved toward Chebyshev's: a fit is least constrained next to a face."""
    unit = sobol(count, dimension, random)
    unit[:, :-1] += 0.7 * (np.sin(np.pi / 2 * unit[:, :-1]) ** 2 - unit[:, :-1])
    return unit


# The residual method draws candidates, which the trainer thins out.
CUBES: dict[str, Cube] = {"uniform": uniform, "latin": latin, "sobol": sobol, "residual": sobol_near_faces}


def is_logarithmic(problem: Problem, name: str) -> bool:
    """Whether an input is a parameter that spans so wide a range that its ratios are what matters."""
    return name in problem.distributions and problem.distributions[name].is_logarithmic


@dataclass(frozen=True)
class Sampler:
    problem: Problem
    sampling: Sampling

    def draw(self, step: int) -> "Draw":
        return Draw(self, step)

    def draws(self, start: int = 0) -> Iterator["Draw"]:
        return map(self.draw, itertools.count(start))


class Draw:
    """The batch of one step. Its points are made when asked for, since each stage wants its own number."""

    def __init__(self, sampler: Sampler, step: int) -> None:
        self.sampler, self.sampling, self.step = sampler, sampler.sampling, step

    def at(self, step: int) -> "Draw":
        return Draw(self.sampler, step)

    def random(self, seed: int, *stream: int) -> np.random.Generator:
        return np.random.default_rng([seed, self.step, *stream])


def sample(problem: Problem, place: Place, count: int, cube: Cube, random: np.random.Generator) -> Columns:
    """`count` points of a place, with their parameters and outward normals, by name."""
    extra = len(problem.parameters)
    batches: list[Array] = []
    found = tried = 0
    while found < count:
        if tried > 100 * count + 10**7:
            raise InputError(
                "A place is too small a part of its surroundings to be sampled. Shrink the domain."
            )
        size = min(2 ** math.ceil(math.log2(count * tried / (found + 1) + 1)), 2**20) if tried else count
        unit = cube(size, extra + len(problem.domain) + 1, random)
        points, normals, keep = place.map(unit[:, extra:])
        batches.append(np.hstack([points, normals, unit[:, :extra]])[keep])
        found, tried = found + len(batches[-1]), tried + size
    # The last batch is the largest, and so the most evenly spread.
    names: Sequence[str] = [
        *problem.domain,
        *(normal(name).name for name in problem.domain),
        *problem.parameters,
    ]
    columns = dict(zip(names, np.vstack(batches[::-1])[:count].T, strict=True))
    for name, each in problem.distributions.items():  # the place is that of the middle member
        columns[name] = np.full(count, each.middle) if name in problem.moving else each.drawn(columns[name])
    return columns
