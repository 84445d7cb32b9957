"""A solution's residuals on fresh points, against the sizes that its fields turned out to have."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hspinn_lightning.estimate.probes import fields_at, within_reach
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.objective import Batch
from hspinn_lightning.loss.scales import FieldScale
from hspinn_lightning.optim.team import Team
from hspinn_lightning.problem.sampling import Array, Columns, sobol_near_faces

THRESHOLD = 1e-3
"""The largest relative error in a converged run or, without an estimate, the largest relative residual."""
START_THRESHOLD = 2e-4
"""The largest residual of an initial condition, whose error an unstable equation makes grow."""
MISFIT_THRESHOLD = 1e-2
"""The same for the part of the observations' misfit that is not noise."""
POINTS = 16_384


@dataclass(frozen=True)
class Measured:
    residuals: dict[str, float]  # term → relative residual
    medians: dict[str, float]  # the same by the median, of the terms that ought to vanish
    large: dict[str, str]  # term → where it is largest, for those above the threshold
    is_trivial: bool


@np.errstate(all="ignore")
def measure(solution: Approximation, count: int | None = None) -> Measured:
    """As far in time as the solution reaches. Each rank computes all of it, so no rank waits for another."""
    formulation, problem = solution.formulation, solution.formulation.problem
    random = np.random.default_rng([formulation.settings.seed, 2**40 + 1])
    points = [
        g.points((count or POINTS) // (1 if g.role == "interior" else 4), sobol_near_faces, random)
        for g in formulation.groups
    ]
    points = [within_reach(solution, each) for each in points]
    values = dict(zip(problem.fields, fields_at(solution, points[0]), strict=True))
    most = 1e6 if solution.network.patchwork else 100  # a network far beyond its scale is lost
    measured = {name: _measured(values[name], prior, most) for name, prior in formulation.scales.items()}
    batch = Batch(formulation, points, solution.x, Team())

    residuals: dict[str, float] = {}
    large, medians = {}, {}
    # The figures keep the scale of the history and of `check`, unless that was far off. The limits adapt.
    is_off = any(
        not 0.1 < measured[f].amplitude / each.amplitude < 10 for f, each in formulation.scales.items()
    )
    rescaled = zip(formulation.sizes(formulation.scales), formulation.sizes(measured), strict=True)
    for index, (group, (before, after)) in enumerate(zip(formulation.groups, rescaled, strict=True)):
        # An error at the start grows with the solution, so a large solution does not excuse it.
        factors = np.maximum(np.divide(before, after), group.role == "initial")
        table = batch.by_group(solution.network, solution.x, index).cpu().numpy() * factors
        for row, column, factor in zip(group.rows, table.T, factors, strict=True):
            size = float(np.sqrt(np.mean(column**2)))
            limit = START_THRESHOLD if row.kind == "initial" else THRESHOLD
            residuals[row.term] = float(
                np.hypot(residuals.get(row.term, 0), size if is_off else size / factor)
            )
            if row.kind == "observations":
                size, limit = _systematic(column, points[index], problem.inputs), MISFIT_THRESHOLD
            elif row.kind != "regulariser":
                medians[row.term] = float(np.median(np.abs(column)))
            if row.kind != "regulariser" and not size <= limit:
                worst = np.abs(column).argmax()
                large[row.term] = ", ".join(f"{x} = {points[index][x][worst]:.3g}" for x in problem.inputs)
    if solution.network.patchwork:
        jumps = solution.network.patchwork.jumps
        residuals["jumps"] = float(jumps.square().mean().sqrt())
        if not residuals["jumps"] <= THRESHOLD:
            large["jumps"] = "the faces between cells"
    is_trivial = all(
        np.abs(values[name]).max() < 1e-6 * scale.amplitude for name, scale in formulation.scales.items()
    )
    return Measured(residuals, medians, large, is_trivial)


def keeps_residuals(better: Approximation, worse: Approximation, share: float = 0.8) -> bool:
    """Whether some term is large in both solutions, and the better one keeps this `share` of it.

    Where there is no solution, all spaces agree on the same compromise. Its residual is large throughout,
    whereas that of a singular place leaves the median small.
    """
    large = {term: size for term, size in measure(better, 2048).medians.items() if size > THRESHOLD}
    before = measure(worse, 2048).medians if large else {}
    return any(size > share * before.get(term, np.inf) for term, size in large.items())


def _measured(values: Array, prior: FieldScale, most: float) -> FieldScale:
    """The solution's own range, within bounds: one that blows up must not shrink its relative residual."""
    low, high = float(values.min()), float(values.max())
    if not math.isfinite(high - low):
        return prior
    return FieldScale(
        (low + high) / 2, min(max((high - low) / 2, 1e-3 * prior.amplitude), most * prior.amplitude)
    )


def _systematic(misfit: Array, points: Columns, inputs: dict[str, tuple[float, float]]) -> float:
    """The misfit that neighbouring readings share beyond chance. Noise is not shared."""
    variance = np.mean(misfit**2)
    if len(misfit) < 20 or not variance < 0.5**2:  # too few to tell, or too large to be noise
        return float(np.sqrt(variance)) / 10
    unit = np.column_stack([points[x] / (high - low) for x, (low, high) in inputs.items()])
    nearest = KDTree(unit).query(unit, k=2)[1]
    shared = np.mean(misfit[nearest[:, 0]] * misfit[nearest[:, 1]] * (nearest[:, 0] != nearest[:, 1]))
    return float(np.sqrt(max(shared - 4 * variance / math.sqrt(len(misfit)), 0)))
