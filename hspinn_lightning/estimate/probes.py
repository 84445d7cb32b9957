"""Points at which solutions are compared, and the measures of a difference between two."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product

import numpy as np
import sympy
from numpy.polynomial.legendre import leggauss

from hspinn_lightning.algebra.complexes import joined
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import partials, symbol
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.problem.sampling import Array, Columns, sample, sobol

POINTS = 16_384
ANCHORS = 8
"""The points over which the level of a field is averaged, if the problem leaves that free."""
FADED = 0.01
"""The share of the points, nearest to singular places, at which the error counts less."""
NARROWEST = 1e-4
"""Relative to the box. A cell below this lies at a singular place, and does not count."""
JUMP = 0.1
"""A front is a jump if widening it changes a field by this share of its range."""
CONSTANT = 1e-6
"""A field whose range is below this share of its expected amplitude counts as constant."""


def reached(solution: Approximation) -> tuple[float, float] | None:
    """The first time and the time reached, of a march that stopped early."""
    if not solution.network.patchwork or not len(times := solution.network.patchwork.times):
        return None
    first, last = float(times[0]), float(times[-1])
    return None if last in solution.formulation.problem.domain["t"] else (first, last)


def within_reach(solution: Approximation, points: Columns) -> Columns:
    """The points, with the span of time shrunk to the part that is solved."""
    if not (ends := reached(solution)):
        return points
    (first, last), (low, high) = ends, solution.formulation.problem.domain["t"]
    return points | {"t": first + (points["t"] - first) * abs(last - first) / (high - low)}


def fields_at(solution: Approximation, points: Columns) -> Array:
    """(fields, points)."""
    problem = solution.formulation.problem
    return np.stack(solution.arrays(list(map(symbol, problem.fields)), points))


def spread(values: Array) -> float:
    """The range between the 1st and the 99th percentile, which a singular point cannot widen.

    Of complex values, the diagonal of the rectangle that those of their two parts span.
    """
    low, high = np.quantile([values.real, values.imag], [0.01, 0.99], axis=1)
    return float(np.hypot(*(high - low)))


def field_range(values: Array, amplitude: float) -> float:
    return amplitude if (found := spread(values)) <= CONSTANT * amplitude else found


def floating(formulation: Formulation) -> list[bool]:
    """For each field, whether it is free by a constant: only its derivatives in space appear."""
    problem = formulation.problem
    residuals = [each.residual for each in problem.equations] + [each.residual for each in problem.conditions]
    used = partials([*residuals, *(each.integrand for each in problem.integrals.values())], problem.fields)
    tied = {each.field for each in used if set(each.by) <= {"t"}} | set(problem.observations or ())
    return [bool(problem.space) and not problem.modes and field not in tied for field in problem.fields]


def difference(one: Approximation, other: Approximation, points: Columns) -> Array:
    """(fields, points): |one - other|, but for the level of a field that is free by a constant."""
    gaps, problem = fields_at(one, points) - fields_at(other, points), one.formulation.problem
    if any(is_free := floating(one.formulation)) and gaps.size:
        insides = (
            part.inside for field, part in problem.parts.items() if is_free[problem.fields.index(field)]
        )
        place = Section(problem.region, (), next(insides, sympy.true))
        anchors = sample(problem, place, ANCHORS, sobol, np.random.default_rng(0))
        times, back = np.unique(points.get("t", np.zeros(gaps.shape[1])), return_inverse=True)
        grid = {x: np.tile(anchors[x], len(times)) for x in problem.inputs}
        grid |= {"t": times.repeat(ANCHORS)} if "t" in points else {}
        levels = (fields_at(one, grid) - fields_at(other, grid)).reshape(len(gaps), -1, ANCHORS).mean(axis=2)
        gaps[is_free] -= levels[is_free][:, back]
    return np.abs(gaps)


class Probes:
    """Evenly spread points of a solution's region. Every rank has the same."""

    def __init__(self, solution: Approximation) -> None:
        self.solution, self.formulation = solution, solution.formulation
        problem = self.formulation.problem
        random = np.random.default_rng([self.formulation.settings.seed, 2**40 + 2])
        points = sample(problem, Section(problem.region), POINTS, sobol, random)
        self.points = {x: points[x] for x in problem.inputs}

    @cached_property
    def values(self) -> Array:
        return fields_at(self.solution, self.points)

    def errors(self, other: Approximation) -> dict[str, dict[str, float]]:
        """The solution's errors if the other were exact, as far as that reaches; faded where singular.

        At a jump the largest error never falls, and the mean square only slowly. So where fronts were widened
        and one is a jump, the mean absolute error is added: over the mean absolute value, and over the range.
        """
        points = within_reach(other, self.points)
        fade = Function(self.formulation.lifted.fade)(points)
        gaps = difference(self.solution, other, points) * np.fmin(fade / np.quantile(fade, FADED), 1)
        near, shares = _in_small_cells(other) if self.solution.network.patchwork else ({}, gaps[0, :0])
        peaks = difference(self.solution, other, near) if near else gaps[:, :0]
        problem, others, found = self.formulation.problem, fields_at(other, points), {}
        means, has_jump = {}, False
        for parts in problem.stated_fields.values():
            # The parts of a complex field are measured against the whole of it, so that their squares add up.
            rows, amplitude = (
                list(map(problem.fields.index, parts)),
                self.formulation.scales[parts[0]].amplitude,
            )
            lives = problem.lives_at(parts[0], points)
            lives |= not lives.any()
            values, own = (joined(each[rows][:, lives]) for each in (others, self.values))
            width, norm = field_range(values, amplitude), _root_mean_square(np.abs(values)) or amplitude
            if width < min(spread(own) / 3, 1e-3 * amplitude):  # all that varies is error
                width = amplitude
            counts = problem.lives_at(parts[0], near) if near else np.zeros(0, dtype=bool)
            for name, gap, peak in zip(parts, gaps[rows][:, lives], peaks[rows][:, counts], strict=True):
                size = float(
                    np.maximum(_root_mean_square(gap), np.sqrt(shares[counts] @ peak**2 / lives.mean()))
                )
                found[name] = {
                    "rel_l2": size / norm,
                    "rel_range": size / width,
                    "max_abs": float(np.append(gap, peak).max()),
                }
                means[name] = {
                    "rel_l1": float(gap.mean() / (np.abs(values).mean() or amplitude)),
                    "mean_range": float(gap.mean() / width),
                }
                has_jump |= bool(gap.max() > JUMP * width)
        patchwork = self.solution.network.patchwork
        is_front = patchwork and patchwork.front_width and has_jump
        return {name: each | means[name] for name, each in found.items()} if is_front else found


def _in_small_cells(solution: Approximation) -> tuple[Columns, Array]:
    """Gauss points where even ones could miss a peak, and the share of the region that each stands for."""
    problem = solution.formulation.problem
    if not (cells := solution.network.patchwork):
        return {}, np.zeros(0)
    axes, middle, half = list(cells.box), cells.middle.cpu().numpy(), cells.half.cpu().numpy()
    if len(times := cells.times.cpu().numpy()[:, None]):
        if axes:  # its short windows follow a rough start, where no length would be short enough
            return {}, np.zeros(0)
        axes, middle, half = ["t"], (times[1:] + times[:-1]) / 2, np.abs(times[1:] - times[:-1]) / 2
    dimension, narrowest = len(axes), NARROWEST * bool(cells.box)
    shares = half.prod(axis=1) / half.prod(axis=1).sum()
    nodes, weights = (np.array(list(product(each, repeat=dimension))) for each in leggauss(3))
    is_small = (shares < len(nodes) / POINTS) & (shares > narrowest**dimension)
    table = (middle[is_small, None] + half[is_small, None] * nodes).reshape(-1, dimension)
    points = dict(zip(axes, table.T, strict=True))
    inside = problem.region.inside(
        np.column_stack([points[x] for x in problem.inputs])[:, problem.region.columns]
    )
    shares = np.outer(shares[is_small], (weights / 2).prod(axis=1)).ravel()
    return {x: points[x][inside] for x in problem.inputs if inside.any()}, shares[inside]


def judged(errors: Mapping[str, float]) -> float:
    """A field's error over its range: the root mean square or, at a jump, the mean absolute one."""
    return errors.get("mean_range", errors["rel_range"])


def worst(errors: Mapping[str, Mapping[str, float]]) -> float:
    """The largest of those. NaN counts as infinite."""
    return float(np.nan_to_num(list(map(judged, errors.values())), nan=np.inf, posinf=np.inf).max())


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
