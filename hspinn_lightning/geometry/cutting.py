"""From boxes and level functions, in the user's coordinates, to polynomials on cells and back to a rule."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hspinn_lightning.geometry import series
from hspinn_lightning.geometry.reduction import Cuts, cut_rule, gauss, live, together
from hspinn_lightning.geometry.series import ZERO
from hspinn_lightning.geometry.surfaces import Array, Index, Mask

Level = Callable[[Array], Array]
"""(n, len(domain)) points -> (n,) values: smooth, and zero on a surface."""

MOST_SURFACES = 6
"""A box with more is divided first, since every two of them may cut it once more."""
OFF_CENTRE = 0.2**0.5
"""Where a box that nothing cuts is looked at. By symmetry, its middle is where surfaces would graze it."""
_FITS = {1: (17, 1e-13, 10), 2: (13, 1e-11, 6), 3: (9, 1e-7, 2)}
"""By dimension: nodes along an axis for a level that is no quadric, its error, the most divisions."""


class Rule(NamedTuple):
    box: Index  # (N,), sorted
    points: Array  # (N, len(domain))
    weights: Array  # (N,)
    normals: Array  # (N, len(domain)), zeros in a volume


class Cutter(NamedTuple):
    level: Level
    bounds: Array | None = None  # (2, len(domain)): boxes outside these corners ignore it
    is_quadric: bool = False


def free_axes(low: Array, high: Array) -> Mask:
    """The axes that are not flat."""
    return np.count_nonzero(high > low, axis=0) > 0


def merged(rules: Sequence[Rule]) -> Rule:
    rules = [rule for rule in rules if len(rule.box)] or rules[:1]
    rule = Rule(*map(np.concatenate, zip(*rules, strict=True))) if len(rules) > 1 else rules[0]
    if (np.diff(rule.box) >= 0).all():
        return rule
    ranks = np.argsort(rule.box, kind="stable")
    return Rule(*(column[ranks] for column in rule))  # type: ignore[arg-type]


def cut_boxes(cutters: Sequence[Cutter], low: Array, high: Array) -> Mask:
    found = np.zeros(len(low), dtype=bool)
    if cutters and (free := free_axes(low, high)).any():
        box, _, _, cuts = _fitted(cutters, None, low, high, free)
        found[box[cuts.cell]] = True
    return found


def split_rule(
    cutters: Sequence[Cutter],
    low: Array,
    high: Array,
    order: int,
    keep: Callable[[Array], Mask],
    target: Cutter | None = None,
    rough: bool = False,
) -> Rule:
    """A rule on the boxes, or on the target in them, of the parts between cutters that `keep` accepts."""
    free = free_axes(low, high)
    if not (free.any() and (cutters or target)):
        box = np.flatnonzero(keep((low + high) / 2) & (target is None))
        return tensor_rule(box, low[box], high[box], order, free)
    box, low, high, cuts = _fitted(cutters, target, low, high, free)
    cut, cell = np.unique(cuts.cell, return_inverse=True)
    whole = np.setdiff1d(np.arange(0 if target else len(box)), cut)
    whole = whole[keep(low[whole] + OFF_CENTRE * (high - low)[whole])]
    rules = [tensor_rule(box[whole], low[whole], high[whole], order, free)]
    if len(cut):
        centre, half = (low + high)[cut] / 2, (high - low)[cut][:, free] / 2
        cell, local, weights = cut_rule(
            cuts._replace(cell=cell), len(cut), order, half if target else None, rough
        )
        run = 1 if target else order
        middles = centre[cell[::run]]
        middles[:, free] += half[cell[::run]] * local[run // 2 :: run]
        kept = np.repeat(keep(middles), run)
        cell, weights = cell[kept], weights[kept]
        points, normals = centre[cell], np.zeros((len(cell), len(free)))
        points[:, free] += half[cell] * local[kept]
        if target:
            normals[:, free] = weights / half[cell]
            weights = np.linalg.norm(normals, axis=1, keepdims=True)
            normals /= weights
        rules.append(Rule(box[cut][cell], points, weights[:, 0] * half.prod(axis=1)[cell], normals))
    return merged(rules)


def tensor_rule(box: Index, low: Array, high: Array, order: int, free: Mask) -> Rule:
    x, w = (series.grid(line, int(free.sum())) for line in gauss(order))
    points = _placed(x, low, high, free)
    weights = np.outer(((high - low)[:, free] / 2).prod(axis=1), w.prod(axis=1)).ravel()
    return Rule(np.repeat(box, len(x)), points, weights, np.zeros(points.shape))


def _placed(local: Array, low: Array, high: Array, free: Mask) -> Array:
    """The same points of [-1, 1]ᵈ in every box, (boxes × points, len(domain))."""
    full = np.zeros((len(local), len(free)))
    full[:, free] = local
    return ((low + high)[:, None] / 2 + (high - low)[:, None] / 2 * full).reshape(-1, len(free))


def _fitted(
    cutters: Sequence[Cutter], target: Cutter | None, low: Array, high: Array, free: Mask
) -> tuple[Index, Array, Array, Cuts]:
    """Cells on which polynomials stand for the levels: each one's box and corners, and the cuts."""
    d = int(free.sum())
    n, tolerance, most = _FITS[min(d, 3)]
    box, done, found, total = np.arange(len(low)), [], [], 0
    for depth in range(most + 1):
        parts: list[Cuts] = []
        again = np.zeros(len(box), dtype=bool)
        cells = np.arange(len(box))
        for cutter in (target, *cutters) if target else cutters:
            near = cells
            if cutter.bounds is not None:
                near = cells[
                    ((low[cells] <= cutter.bounds[1]) & (high[cells] >= cutter.bounds[0])).all(axis=1)
                ]
            if parts and not len(near):
                continue
            fit = _fit(cutter.level, low[near], high[near], free, 3 if cutter.is_quadric else n)
            size, middle = abs(series.rows(fit)[:, 1:]).sum(axis=1), abs(series.rows(fit)[:, 0])
            possible = middle <= 1.01 * size
            near, fit = near[possible], fit[possible]
            if not cutter.is_quadric:
                again[near] |= series.tail(fit) > tolerance * size[possible] + ZERO
            parts.append(Cuts(near, fit, np.full(len(near), cutter is target)))
            cells = near if cutter is target else cells
        cuts = live(together(parts))
        counts = np.bincount(cuts.cell, minlength=len(box))
        again = (again | (counts > MOST_SURFACES + 2 * (d > 2))) & (counts > 0) & (depth < most)
        cuts = cuts.take(~again[cuts.cell])
        found.append(cuts._replace(cell=total + (np.cumsum(~again) - 1)[cuts.cell]))
        done.append((box[~again], low[~again], high[~again]))
        total += int((~again).sum())
        if not again.any():
            break
        box, low, high = divided(box[again], low[again], high[again], free)
    box, low, high = map(np.concatenate, zip(*done, strict=True))
    return box, low, high, together(found)


def divided(box: Index, low: Array, high: Array, free: Mask) -> tuple[Index, Array, Array]:
    """Each box halved along every free axis."""
    for along in np.eye(len(free), dtype=bool)[free]:
        middle = (low + high) / 2
        low, high = (
            np.vstack([low, np.where(along, middle, low)]),
            np.vstack([np.where(along, middle, high), high]),
        )
        box = np.tile(box, 2)
    return box, low, high


def _fit(level: Level, low: Array, high: Array, free: Mask, n: int) -> Array:
    """The interpolant in each box, over the size that the level's rounding errors are relative to."""
    d = int(free.sum())
    if not len(low):
        return np.empty((0, *(n,) * d))
    points = _placed(series.grid(series.nodes(n), d), low, high, free)
    values = np.nan_to_num(np.broadcast_to(level(points), len(points)), posinf=0, neginf=0).reshape(
        -1, *(n,) * d
    )
    reach = np.maximum(abs(low), abs(high))[:, free] / (high - low)[:, free]  # in widths of the box
    changes = np.column_stack([series.rows(np.ptp(values, axis=k + 1)).max(axis=1) for k in range(d)])
    scale = abs(series.rows(values)).max(axis=1) + (changes * reach).sum(axis=1)
    return series.fit(series.each(1 / np.where(scale > 0, scale, 1), values))
