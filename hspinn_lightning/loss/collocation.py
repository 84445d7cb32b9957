"""The points of each step. With the residual method, half of the interior ones are adaptive.

Candidates are fresh points and jittered copies of the last adaptive ones, and are chosen by their residual.
So the adaptive points home in on a layer that is far too thin for fresh points to resolve, and stay there.
"""

from collections.abc import Callable, Sequence

import numpy as np

from hspinn_lightning.lifting.survey import rows
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.problem.sampling import CUBES, Array, Columns, Draw, Sampling

JITTER = (0.0015, 0.05)
"""The range of a copy's displacement, in widths of the box."""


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


def draw_points(
    formulation: Formulation,
    draw: Draw,
    method: str,
    counts: Sequence[int],
    adaptive: Array | None,
    horizon: float,
) -> list[Columns]:
    """The same on every rank. `adaptive`, of shape (inputs, points), replaces some interior points.

    The points lie in the first fraction `horizon` of the span of time.
    """
    fresh = [counts[0] - (0 if adaptive is None else adaptive.shape[1]), *counts[1:]]
    random = draw.random(formulation.settings.seed)
    points = []
    for group, count in zip(formulation.groups, fresh, strict=True):
        columns = group.points(round(count / horizon), CUBES[method], random)
        if horizon < 1:
            start, end = formulation.problem.domain["t"]
            columns = rows(rows(columns, columns["t"] <= start + horizon * (end - start)), slice(count))
        points.append(columns)
    if adaptive is not None:
        points[0] = _columns(formulation, np.hstack([_table(formulation, points[0]), adaptive]))
    return points


def resample(
    formulation: Formulation, draw: Draw, count: int, last: Array | None, score: Callable[[Columns], Array]
) -> Array:
    """Half of `count` points, each chosen with a probability that follows its score."""
    random = draw.random(formulation.settings.seed, 1)
    pool = _table(formulation, formulation.groups[0].points(count, CUBES["residual"], random))
    if last is not None:
        pool = np.hstack([pool, _jittered(formulation, np.tile(last, 2), random)])
    # The lowest of these keys are a weighted sample without replacement. A NaN must not go unseen.
    keys = random.exponential(size=pool.shape[1]) / np.nan_to_num(
        score(_columns(formulation, pool)) + 1e-200, nan=np.inf
    )
    return pool[:, np.sort(np.argsort(keys, kind="stable")[: count // 2])]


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
