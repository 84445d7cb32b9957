"""Errors that no comparison of two solutions can show, since both solve the same altered problem.

The alterations are a volume's border that was smoothed, curved elements that were flattened, a table between
its rows, a delta's width, and the quadrature on facets. Each is carried to the fields to first order, as if
the equation were Laplace's. So these are sizes and no bounds: a resonance amplifies them more.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from hspinn_lightning.algebra.lookups import Lookup
from hspinn_lightning.algebra.symbols import Partial, integral_names, partials, symbol
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.places import Boundary, Place, Section
from hspinn_lightning.geometry.quadrature import FACET_ERROR
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.problem.borders import Smoothed, at_points
from hspinn_lightning.problem.coverage import lookups
from hspinn_lightning.problem.sampling import Array, Columns, sample, sobol
from hspinn_lightning.problem.volumes import smoothed_borders

POINTS = 1024
MOST_FACETS = 1024
"""Of a border with more, so many stand for all."""


class SharedError(NamedTuple):
    cause: str  # reads on from "The error comes from"
    errors: dict[str, dict[str, float]]  # field → rel_l2, rel_range and max_abs
    integrals: float = 0.0  # the relative error of an integral, beside what that of its integrand causes


class _Size(NamedTuple):
    cause: str
    mean: Array  # (fields,): the root mean square of the error
    largest: Array  # (fields,)
    integrals: float = 0.0


def shared_errors(solution: Approximation) -> list[SharedError]:
    """One for each cause. Most problems have none, and then this costs nothing."""
    problem = solution.formulation.problem
    misfit = max((each.misfit for each in problem.sources), default=0)
    if not (misfit or problem.tables or problem.region.meshes or smoothed_borders(problem.scope)):
        return []
    points = _sampled(solution, Section(problem.region))
    values = np.array(solution.arrays([Partial(f).symbol for f in problem.fields], points))
    amplitudes = np.array([solution.formulation.scales[f].amplitude for f in problem.fields])
    norms = np.where(_rms(values) > 0, _rms(values), amplitudes)
    ranges = np.ptp(np.quantile(values, [0.01, 0.99], axis=1), axis=0)
    ranges = np.where(ranges > 1e-6 * amplitudes, ranges, amplitudes)  # a constant has no range of its own
    sizes = [*_of_borders(solution, points), *_of_meshes(solution, ranges), *_of_tables(solution, ranges)]
    sizes += [_Size("the width that a delta is given", misfit * ranges, misfit * ranges)] * bool(misfit)
    return [
        SharedError(
            cause,
            {
                f: {"rel_l2": float(e / norm), "rel_range": float(e / width), "max_abs": float(most)}
                for f, e, most, norm, width in zip(problem.fields, mean, largest, norms, ranges, strict=True)
            },
            integrals,
        )
        for cause, mean, largest, integrals in sizes
    ]


def _sampled(solution: Approximation, place: Place) -> Columns:
    return sample(solution.formulation.problem, place, POINTS, sobol, np.random.default_rng(0))


def _rms(values: Array) -> Array:
    return np.sqrt(np.mean(values**2, axis=-1))


def _of_borders(solution: Approximation, points: Columns) -> Iterator[_Size]:
    problem = solution.formulation.problem
    moments = [{x: points[x][k] for x in problem.inputs if x not in problem.space} for k in range(4)]
    for name, sheets in smoothed_borders(problem.scope).items():
        found = [
            [_of_sheet(solution, sheet, points, moment) for sheet in sheets]
            for moment in (moments if moments[0] else moments[:1])
        ]
        mean, largest, shares = np.array(found).transpose(2, 0, 1, 3)  # each (moments, sheets, fields)
        yield _Size(
            f"the smooth surface that stands for the facets around '{name}'",
            _rms(np.linalg.norm(mean, axis=1).T),
            largest.max(axis=(0, 1)),
            float(shares.max()),
        )


def _of_sheet(solution: Approximation, sheet: Smoothed, points: Columns, moment: dict[str, float]) -> Array:
    """(3, fields): the error's root mean square and its largest value, and an integral's share.

    Moving an interface by g along its normal changes u by a function that jumps there by g [∂u/∂n], and whose
    slope jumps by g [∂²u/∂n²]: a double and a single layer. The mean of g over each facet reaches far, as a
    point source. The rest has the facet's length h as its wavelength, and so decays within h/2π.
    """
    region = solution.formulation.problem.region
    d, every = len(region.space), len(sheet.corners)
    chosen = np.random.default_rng(0).permutation(every)[:MOST_FACETS]
    x, weights, levels, slopes = sheet._replace(corners=sheet.corners[chosen]).gaps(region)
    steepness = np.linalg.norm(slopes, axis=2)
    gaps, normals, weights = levels / steepness, slopes / steepness[..., None], weights * every / len(chosen)
    kink, bend = _jumps(solution, sheet.level, x - gaps[..., None] * normals, normals, moment)
    lengths = np.linalg.norm(np.ptp(sheet.corners[chosen], axis=1), axis=1) / math.sqrt(d - 1)
    reach, volume = lengths[:, None] / math.tau, Section(region).share * region.widths.prod()
    ripple = gaps - (weights * gaps).sum(axis=1, keepdims=True) / (
        weights.sum(axis=1, keepdims=True) + 1e-300
    )
    heights = abs(kink) + abs(bend) * reach / 2
    near = (weights * reach / 2 * (ripple * heights) ** 2).sum(axis=(1, 2)) / volume

    offsets = np.column_stack([points[name] for name in region.space])[:, None] - x.mean(axis=1)
    distances = np.hypot(np.linalg.norm(offsets, axis=2), lengths / 2)
    sphere, width = math.tau * (d - 1), np.linalg.norm(region.widths)
    single = (np.log(width / distances) if d == 2 else 1 / distances) / sphere
    double = (offsets * normals.mean(axis=1)).sum(axis=2) / (sphere * distances**d)
    far = sum(
        abs((weights * gaps * jump).sum(axis=2) @ g.T) for jump, g in ((bend, single), (2 * kink, double))
    )
    largest = (abs(gaps) * heights * (weights > 0)).max(axis=(1, 2)) + np.max(far, axis=1)
    # The volume is kept to first order in g, but its first and second moments need not be.
    radius = np.ptp(sheet.corners, axis=(0, 1)).max() / 2
    unit = np.dstack([(x - x.mean(axis=(0, 1))) / radius, np.ones_like(gaps)])
    moments = np.einsum("fp,fpa,fpb->ab", weights * gaps, unit, unit) / weights.sum()
    share = d * (abs(moments).max() / radius + np.mean(gaps**2) / radius**2)
    return np.array([np.sqrt(near + _rms(np.asarray(far)) ** 2), largest, np.full(len(near), share)])


def _jumps(
    solution: Approximation, level: sympy.Expr, x: Array, normals: Array, moment: dict[str, float]
) -> tuple[Array, Array]:
    """(fields, ...): the jumps of the first and the second normal derivative across a level's zeros."""
    problem, shape = solution.formulation.problem, x.shape[:-1]
    space, d = problem.space, len(problem.space)
    x, normals = x.reshape(-1, d), normals.reshape(-1, d)
    for _ in range(2):  # Newton's method, so that the two sides can be told apart
        value, *slope = at_points(problem.region, [level, *(level.diff(symbol(a)) for a in space)], x)
        x = x - (value / (np.transpose(slope) * normals).sum(axis=1))[:, None] * normals
    step = 1e-6 * problem.region.widths.min() * normals
    sides = np.vstack([x + step, x - step])
    columns = dict(zip(space, sides.T, strict=True)) | {a: np.full(len(sides), v) for a, v in moment.items()}
    firsts = [Partial(f).along(a).symbol for f in problem.fields for a in space]
    seconds = [Partial(f).along(a, b).symbol for f in problem.fields for a in space for b in space]
    values = np.array(solution.arrays([*firsts, *seconds], columns))
    jumps = np.nan_to_num(values[:, : len(x)] - values[:, len(x) :])
    kink = np.einsum("fap,pa->fp", jumps[: len(firsts)].reshape(-1, d, len(x)), normals)
    bend = np.einsum("fabp,pa,pb->fp", jumps[len(firsts) :].reshape(-1, d, d, len(x)), normals, normals)
    return kink.reshape(-1, *shape), bend.reshape(-1, *shape)


def _of_meshes(solution: Approximation, ranges: Array) -> Iterator[_Size]:
    """A boundary that moves by g changes u there by g |∇u|. A chord is off by 2/3 of its bulge on average."""
    problem, region = solution.formulation.problem, solution.formulation.problem.region
    for name, mesh in region.meshes.items():
        if mesh.bulge and (
            parts := tuple((each, sympy.true) for each in region.pieces if name in each.names)
        ):
            points = _sampled(solution, Boundary(region, parts))
            slopes = solution.arrays(
                [Partial(f, (x,)).symbol for f in problem.fields for x in problem.space], points
            )
            moved = mesh.bulge * np.linalg.norm(np.reshape(slopes, (len(ranges), -1, POINTS)), axis=1)
            area = sum(each.patch.size(np.ones(len(region.space))) for each, _ in parts)
            share = 2 / 3 * mesh.bulge * area / (Section(region).share * region.widths.prod())
            cause = f"the flat facets that stand for the curved elements of '{name}'"
            yield _Size(cause, 2 / 3 * _rms(moved), np.quantile(moved, 0.99, axis=1), float(share))
    if any(isinstance(each.patch, Facets) and not each.face for each in region.pieces):
        # Least squares needs no exact quadrature, so the fields suffer only if an equation holds an integral.
        errors = FACET_ERROR * ranges * bool(problem.integrals)
        yield _Size("the quadrature on facets", errors, errors, FACET_ERROR)


def _of_tables(solution: Approximation, ranges: Array) -> Iterator[_Size]:
    problem = solution.formulation.problem
    uses: list[tuple[sympy.Expr, Place]]
    uses = [(each.residual, Section(problem.region)) for each in problem.equations]
    uses += [(each.residual, each.place) for each in problem.conditions if each.place]
    uses += [(each.integrand, each.place) for each in problem.integrals.values()]
    shares: dict[str, Array] = {}
    for residual, place in uses:
        for lookup, case in dict.fromkeys(lookups(residual)):
            name = lookup.args[0].spline.name
            if name in problem.tables and not integral_names([lookup, case]):
                found = _of_lookup(solution, residual, lookup, case, _sampled(solution, place), ranges)
                shares[name] = np.maximum(shares.get(name, 0), found)
    for name, (mean, largest) in shares.items():
        if largest:
            yield _Size(
                f"the interpolation of the table {name} between its rows", mean * ranges, largest * ranges
            )


def _of_lookup(
    solution: Approximation,
    residual: sympy.Expr,
    lookup: Lookup,
    case: sympy.Basic,
    points: Columns,
    ranges: Array,
) -> Array:
    """The mean and the largest error, as shares of the fields' ranges.

    A coefficient or a source that is off by some share moves the fields by that share. But a value that a
    field is set against, as in u = T or h (u - T), moves it by its own error, however large the value is.
    """
    problem = solution.formulation.problem
    table = problem.tables[lookup.args[0].spline.name]
    counts, *arguments = solution.arrays([sympy.Piecewise((1, case), (0, True)), *lookup.args[1:]], points)
    values, doubts = table.doubts(np.column_stack(arguments)[counts > 0])
    if not doubts.any():
        return np.zeros(2)
    scale, value = float(_rms(values) + _rms(doubts)), sympy.Dummy(real=True)
    marked = residual.xreplace({lookup: value})
    factor = marked.diff(value)
    if not (factor.has(value) or partials(factor, problem.fields) or integral_names([residual])):
        slopes = [marked.diff(Partial(f).symbol).xreplace({value: lookup}) for f in problem.fields]
        push, *holds = _rms(np.array(solution.arrays([factor, *slopes], points)))
        against = [hold * width / push for hold, width in zip(holds, ranges, strict=True) if hold and push]
        scale = min(scale, max(min(against, default=scale), float(np.ptp(values))))
    return np.array([doubts.mean(), doubts.max()]) / scale
