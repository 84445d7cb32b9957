"""The points of each step. With the residual method, half of the interior ones are adaptive.

Candidates are fresh points and jittered copies of the last adaptive ones, and are chosen by their residual.
So the adaptive points home in on a layer that is far too thin for fresh points to resolve, and stay there.

A large batch is made of blocks, each drawn and chosen from a random stream of its own. The blocks do not
depend on the number of ranks, and a rank makes only those that it needs.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hspinn_lightning.lifting.survey import rows
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.held_out import part
from hspinn_lightning.loss.integration import IntegralEvaluator
from hspinn_lightning.loss.terms import Group
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.sampling import CUBES, Array, Columns, Cube, Draw, Sampling

JITTER = (0.0015, 0.05)
"""The range of a copy's displacement, in widths of the box."""
WHOLE, BLOCK = 16_384, 4096
"""Up to the first number of points are drawn at once, and more in blocks of at most the second."""


def point_counts(formulation: Formulation, usual: int, sampling: Sampling) -> list[int]:
    """For each group of terms, the points of one step on all ranks together. `usual` is for the interior."""
    interior = sampling.interior or usual
    roles = [group.role for group in formulation.groups]
    edge = max(32, interior // 5 // max(1, len(roles) - 1 - roles.count("observations")))
    asked: dict[str, int | None] = {"boundary": sampling.boundary, "initial": sampling.initial}
    counts = {
        role: max(1, total // roles.count(role)) for role, total in asked.items() if total and role in roles
    }
    counts |= {"interior": interior, "observations": max(4096, interior)}
    return [counts.get(role, edge) for role in roles]


def blocks(count: int) -> list[Team]:
    """Each block of `count` points, as a member of a team. A power of two divides well among devices."""
    number = 1 if count <= WHOLE else 2 ** math.ceil(math.log2(count / BLOCK))
    return [Team(block, number) for block in range(number)]


def draw_points(
    formulation: Formulation,
    draw: Draw,
    method: str,
    counts: Sequence[int],
    adaptive: Array | None,
    horizon: float,
    team: Team,
) -> list[Columns]:
    """One batch for all ranks, of which only this rank's share is sure to be filled in.

    `adaptive`, of shape (inputs, points), replaces the last interior points. The points lie in the first
    fraction `horizon` of the span of time.
    """
    fresh = [counts[0] - (0 if adaptive is None else adaptive.shape[1]), *counts[1:]]
    seed, cube = formulation.settings.seed, CUBES[method]
    random, points = draw.random(seed), []
    groups = [part(group, held_out=False) for group in formulation.groups]
    for index, (group, count) in enumerate(zip(groups, fresh, strict=True)):
        if horizon < 1:
            start, end = formulation.problem.domain["t"]
            columns = group.points(round(count / horizon), cube, random)
            columns = rows(rows(columns, columns["t"] <= start + horizon * (end - start)), slice(count))
        elif (
            count <= WHOLE or group.is_finite or isinstance(formulation.evaluators[index], IntegralEvaluator)
        ):
            # Integrals take their moments from the whole batch.
            columns = group.points(count, cube, random)
        else:
            columns = _in_blocks(group, count, team.share(counts[index]), cube, draw, (seed, 2, index))
        points.append(columns)
    if adaptive is not None:
        points[0] = _columns(formulation, np.hstack([_table(formulation, points[0]), adaptive]))
    return points


def _in_blocks(
    group: Group, count: int, wanted: slice, cube: Cube, draw: Draw, stream: Sequence[int]
) -> Columns:
    """`count` points, of which the blocks that lie outside `wanted` are left as zeros."""
    columns = {name: np.zeros(count) for name in group.probes(1)}
    for block in blocks(count):
        span = block.share(count)
        if span.start < wanted.stop and wanted.start < span.stop:
            drawn = group.points(span.stop - span.start, cube, draw.random(*stream, block.rank))
            for name, column in drawn.items():
                columns[name][span] = column
    return columns


def resample(
    formulation: Formulation,
    draw: Draw,
    count: int,
    last: Array | None,
    score: Callable[[Columns], Array],
    block: Team,
) -> Array:
    """One block's part of half of `count` points, each chosen with a probability that follows its score."""
    random = draw.random(formulation.settings.seed, 1, block.rank)
    chosen = len(range(count // 2)[block.share(count // 2)])
    count = len(range(count)[block.share(count)])
    pool = _table(formulation, formulation.groups[0].points(count, CUBES["residual"], random))
    if last is not None:
        pool = np.hstack(
            [pool, _jittered(formulation, np.tile(last[:, block.share(last.shape[1])], 2), random)]
        )
    # The lowest of these keys are a weighted sample without replacement. A NaN must not go unseen.
    keys = random.exponential(size=pool.shape[1]) / np.nan_to_num(
        score(_columns(formulation, pool)) + 1e-200, nan=np.inf
    )
    return pool[:, np.sort(np.argsort(keys, kind="stable")[:chosen])]


def _jittered(formulation: Formulation, points: Array, random: np.random.Generator) -> Array:
    problem = formulation.problem
    low, high = np.array(list(problem.inputs.values())).T[..., None]
    spread = np.exp(random.uniform(np.log(JITTER[0]), np.log(JITTER[1]), points.shape[1]))
    unit = (points - low) / (high - low) + spread * random.normal(size=points.shape)
    moved = low + (high - low) * (1 - np.abs(1 - np.abs(unit)))  # reflected at the faces
    return moved[:, problem.region.inside(moved[problem.region.columns].T)]


def _table(formulation: Formulation, columns: Columns) -> Array:
    return np.stack([columns[name] for name in formulation.problem.inputs])


def _columns(formulation: Formulation, table: Array) -> Columns:
    return dict(zip(formulation.problem.inputs, table, strict=True))
