"""Gauss rules on cells [-1, 1]ᵈ that the zero sets of polynomials cut, by dimension reduction (Saye 2015).

A cell is halved until, along some axis, every surface in it is the graph of a well-behaved height. Each line
along that axis is split at the surfaces, and each part gets Gauss points. The integral along a line is smooth
in the other coordinates, except where a surface leaves through the floor or the ceiling or meets another.
Those places are zero sets in one dimension less, so the same method gives the rule that places the lines.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from hspinn_lightning.geometry import series
from hspinn_lightning.geometry.series import ZERO
from hspinn_lightning.geometry.surfaces import Array, Index, Mask

MOST_HALVINGS = 20
"""For each axis. Only where surfaces are singular, as at a cone's tip, are they used up."""
MOST_PENDING = 256
"""Parts of one cell that are halved at once."""


class Cuts(NamedTuple):
    cell: Index  # (P,)
    series: Array  # (P, n, ..., n)
    is_target: Mask  # (P,): the surface to integrate over, at most one in a cell

    def take(self, chosen: Mask | Index) -> "Cuts":
        return Cuts(self.cell[chosen], self.series[chosen], self.is_target[chosen])


class CellRule(NamedTuple):
    cell: Index  # (N,)
    points: Array  # (N, d)
    weights: Array  # (N, 1), or on a surface (N, d): its area times the normal toward positive values


@cache
def gauss(order: int) -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(order)


def matches(left: Index, right: Index) -> tuple[Index, Index]:
    """All (i, j) with left[i] == right[j], sorted by i."""
    order = np.argsort(right, kind="stable")
    first, last = (np.searchsorted(right[order], left, side) for side in ("left", "right"))  # type: ignore[call-overload]
    i = np.repeat(np.arange(len(left)), last - first)
    return i, order[np.arange(len(i)) - np.repeat(np.cumsum(last - first) - last, last - first)]


def live(cuts: Cuts) -> Cuts:
    """Those that cross their cell. A target that lies on a face belongs to the cell on its positive side."""
    keep = series.changes_sign(cuts.series)
    if (chosen := cuts.is_target & ~keep & (series.rows(cuts.series)[:, 0] > ZERO)).any():
        for axis in range(1, cuts.series.ndim):
            for face in _faces(np.moveaxis(cuts.series[chosen], axis, -1)):
                keep[chosen] |= abs(series.rows(face)).max(axis=1) <= ZERO
    return cuts.take(keep)


def _faces(polynomials: Array) -> tuple[Array, Array]:
    """On the floor and on the ceiling of the last axis."""
    return polynomials @ (-1.0) ** np.arange(polynomials.shape[1]), polynomials.sum(axis=-1)


def cut_rule(cuts: Cuts, count: int, order: int, sizes: Array | None = None, rough: bool = False) -> CellRule:
    """A rule on `count` cells, in runs of `order` points that no surface parts.

    Given the cells' true (count, d) `sizes`, it is a rule on the targets instead.
    A `rough` one halves the cells less often.
    """
    d = cuts.series.ndim - 1
    if d == 1:
        lines = CellRule(np.arange(count), np.empty((count, 0)), np.ones((count, 1)))
        return _raised(lines, cuts, order, on_target=sizes is not None)
    owner, centre, half, axis, cuts, below = _graphs(cuts, count, sizes, rough)
    lines = cut_rule(below, len(owner), order, rough=rough)
    cell, points, weights = _raised(lines, cuts, order, sizes is not None)
    back = (np.arange(d) - axis[:, None] - 1) % d
    points = centre[cell] + half[cell] * np.take_along_axis(points, back[cell], axis=1)
    if sizes is not None:
        weights = np.take_along_axis(weights, back[cell], axis=1) / half[cell]
    return CellRule(owner[cell], points, weights * half.prod(axis=1, keepdims=True)[cell])


def _raised(base: CellRule, cuts: Cuts, order: int, on_target: bool) -> CellRule:
    """From a rule in all axes but the last to one in all."""
    cuts = cuts.take(cuts.is_target) if on_target else cuts
    line, which = matches(base.cell, cuts.cell)
    found, heights = series.roots(series.on_lines(cuts.series, which, base.points[line]), ends=on_target)
    line = line[found]
    if on_target:
        points = np.column_stack([base.points[line], heights])
        slopes = series.gradients(cuts.series, which[found], points)
        return CellRule(base.cell[line], points, base.weights[line] * slopes / (abs(slopes[:, -1:]) + 1e-300))
    every = np.arange(len(base.cell))
    line = np.concatenate([every, line, every])
    heights = np.concatenate([np.full(len(every), -1.0), heights, np.ones(len(every))])
    ranks = np.lexsort((heights, line))
    line, heights = line[ranks], heights[ranks]
    parts = np.flatnonzero(np.diff(heights) > 1e-14)
    line, half = np.repeat(line[parts], order), np.diff(heights)[parts, None] / 2
    x, w = gauss(order)
    points = np.column_stack([base.points[line], (heights[parts, None] + half * (x + 1)).ravel()])
    return CellRule(base.cell[line], points, base.weights[line] * (half * w).reshape(-1, 1))


def _graphs(
    cuts: Cuts, count: int, sizes: Array | None, rough: bool
) -> tuple[Index, Array, Array, Index, Cuts, Cuts]:
    """Parts of the cells: owners, centres, half widths and height axes; their cuts, and their bases'."""
    d = cuts.series.ndim - 1
    owner, centre, half = np.arange(count), np.zeros((count, d)), np.ones((count, d))
    above: list[Cuts] = []
    below: list[Cuts] = []
    done, total = [], 0
    for depth in range(MOST_HALVINGS * d + 1):
        cuts, wanted = live(cuts), np.ones(len(owner), dtype=bool)
        if sizes is not None:
            wanted = np.bincount(cuts.cell[cuts.is_target], minlength=len(owner)) > 0
            cuts = cuts.take(wanted[cuts.cell])
        axis, ready, split = _heights(cuts, half if sizes is None else half * sizes[owner], rough)
        forced = (np.bincount(owner)[owner] > MOST_PENDING) | (depth == MOST_HALVINGS * d)
        turned = _turned(cuts.take((ready | forced)[cuts.cell]), axis)
        bases, unresolved = _bases(turned)
        ready[unresolved] = False
        ready = (ready | forced) & wanted
        number = total + np.cumsum(ready) - 1
        for found, new in (above, turned), (below, bases):
            new = new.take(ready[new.cell])
            found.append(new._replace(cell=number[new.cell]))
        done.append((owner[ready], centre[ready], half[ready], axis[ready]))
        total, again = total + ready.sum(), wanted & ~ready
        if not again.any():
            break
        cuts = cuts.take(again[cuts.cell])
        cell = (np.cumsum(again) - 1)[cuts.cell]
        halved = series.halves(cuts.series, split[cuts.cell])
        cuts = Cuts(np.concatenate([cell, cell + again.sum()]), halved, np.tile(cuts.is_target, 2))
        step = half[again] * np.eye(d)[split[again]] / 2
        centre = np.concatenate([centre[again] - step, centre[again] + step])
        owner, half = np.tile(owner[again], 2), np.tile(half[again] - step, (2, 1))
    owner, centre, half, axis = map(np.concatenate, zip(*done, strict=True))
    return owner, centre, half, axis, together(above), together(below)


def together(parts: list[Cuts]) -> Cuts:
    cells, polynomials, targets = zip(*parts, strict=True)
    return Cuts(np.concatenate(cells), series.joined(list(polynomials)), np.concatenate(targets))


def _heights(cuts: Cuts, sizes: Array, rough: bool) -> tuple[Index, Mask, Index]:
    """For each cell the best height axis, whether it is good enough, and the axis to halve if not.

    A height has a branch point where the slope along its axis vanishes. The bounds keep that far enough off
    for Gauss' rule to gain a digit with each point in the plane, and 0.6 digits in space. The `rough` bounds
    lose two or three digits in all, for a third of the points.
    """
    count, d = sizes.shape
    ratio, bend = (0.3, 1.2) if d > 2 else (0.5, 0.65) if cuts.is_target.any() else (0.38, 0.85)
    if rough:
        ratio, bend = 0.1, 4.0
    low, high = series.slope_bounds(cuts.series)
    least, most, spread = np.maximum(np.maximum(low, -high), 0), np.maximum(high, -low), (high - low) / 2
    good = (least > ratio * most) & (spread * spread.max(axis=1, keepdims=True) <= (bend * least) ** 2)
    # The element of area has branch points too, where the true gradient has a complex length of zero.
    turning, steepest = ((each / sizes[cuts.cell]).max(axis=1) for each in (spread, least))
    good &= (~cuts.is_target | (turning <= bend * steepest))[:, None]
    upright = ~((series.rows(cuts.series) != 0) @ (series.degrees(cuts.series) > 0))
    upright &= ~cuts.is_target[:, None]
    merit = np.where(upright, 1, least / most.sum(axis=1, keepdims=True) - 1e3 * ~good)
    merits, bends = np.zeros((2, count, d))
    np.add.at(merits, cuts.cell, merit)
    np.add.at(bends, cuts.cell, series.bends(cuts.series) / most.sum(axis=1, keepdims=True))
    axis = d - 1 - merits[:, ::-1].argmax(axis=1)
    return axis, merits.max(axis=1, initial=-1) >= 0, bends.argmax(axis=1)


def _turned(cuts: Cuts, axis: Index) -> Cuts:
    """With the axes of each cell rotated, so that its height comes last."""
    d, turned = cuts.series.ndim - 1, cuts.series.copy()
    for k in range(d - 1):
        chosen = axis[cuts.cell] == k
        turned[chosen] = cuts.series[chosen].transpose(0, *(1 + (np.arange(d) + k + 1) % d))
    return cuts._replace(series=turned)


def _bases(cuts: Cuts) -> tuple[Cuts, Index]:
    """What the rule under these cuts must be split at, and the cells too large to tell."""
    floor, ceiling = _faces(cuts.series)
    which = np.flatnonzero(series.rows(cuts.series[..., 1:]).any(axis=1))
    sloped = cuts.take(which)
    cells, polynomials = [cuts.cell, sloped.cell], [floor, ceiling[which]]
    i, j = matches(sloped.cell, sloped.cell)
    i, j, unresolved = i[i < j], j[i < j], i[:0]
    if len(i):
        which, meetings, resolved = _meetings(sloped.series[i], sloped.series[j])
        cell = sloped.cell[i[which]]
        cells, polynomials, unresolved = [*cells, cell], [*polynomials, meetings], cell[~resolved]
    cell = np.concatenate(cells)
    return Cuts(cell, series.joined(polynomials), np.zeros(len(cell), dtype=bool)), unresolved


@np.errstate(all="ignore")
def _meetings(first: Array, second: Array) -> tuple[Index, Array, Mask]:
    """The pairs that may meet; for each, one polynomial on the other's surface; whether that fit is good."""
    a, b = series.rows(first)[:, 1:], series.rows(second)[:, 1:]
    apart = second - series.each((a * b).sum(axis=1) / (a * a).sum(axis=1), first)  # zero where they meet
    which = np.flatnonzero(series.changes_sign(apart))
    pair, d = np.stack([first[which], second[which]]), first.ndim - 2
    curved = [series.bends(each)[:, -1] / abs(series.rows(each[..., 1:])).sum(axis=1) for each in pair]
    swap = curved[0] > curved[1]
    pair[:, swap] = pair[::-1, swap]
    n, tolerance = (17, 1e-12) if d == 1 else (11, 1e-7)
    base = series.grid(series.nodes(n), d)
    lines = np.repeat(np.arange(len(which)), len(base)), np.tile(base, (len(which), 1))
    flatter, other = (series.on_lines(each, *lines) for each in pair)
    slopes, height = series.derivatives(flatter), np.zeros(len(flatter))
    for _ in range(12):  # Newton's method, which follows the surface beyond the cell
        height -= (step := series.at(flatter, height) / series.at(slopes, height))
        if not (abs(step) > 1e-9).any():
            break
    values = np.clip(np.nan_to_num(series.at(other, height)), -1e9, 1e9).reshape(-1, *(n,) * d)
    scale = abs(series.rows(values)).max(axis=1)
    fitted = series.fit(series.each(1 / np.maximum(scale, 1), values))
    return which, fitted, series.tail(fitted) <= tolerance * np.minimum(scale, 1) + ZERO
