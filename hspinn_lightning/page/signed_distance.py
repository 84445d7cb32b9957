"""What lets pictures with holes be interpolated: the distance to their outline, and values beyond it.

Both are smooth in a parameter that moves the outline, as a mask of pixels is not. Lengths are in pixels.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from hspinn_lightning.problem.sampling import Array

Holds = Callable[[Array, Array], np.ndarray]

DIVISIONS, ROUNDS = 6, 2
"""The step between two pixels is divided so, which finds the outline to a 72nd of it."""
NEAR = 12
"""Beyond this, the nearest crossing is as good as the outline itself, to a 50th of a pixel."""
REACH = 0.25
"""Distances, and the slopes of continued values, level off at this share of the picture's longer side."""


def signed_distance(inside: np.ndarray, holds: Holds, walls: Sequence[tuple[bool, bool]]) -> Array:
    """Positive in the (rows, columns) mask.

    Args:
        inside: The mask.
        holds: The same test, for rows and columns between the pixels.
        walls: For rows and for columns, whether the first and the last edge of the picture count as outline.
            One that stands still should not: its distance would hide that of a wall that moves along it.
    """
    (below, _), (left, _) = margins = np.array(walls, dtype=int)
    height, width = inside.shape

    def holds_padded(rows: Array, columns: Array) -> np.ndarray:
        rows, columns = rows - below, columns - left
        is_pictured = (abs(2 * rows + 1 - height) <= height) & (abs(2 * columns + 1 - width) <= width)
        return is_pictured & holds(rows, columns)

    return _distance(np.pad(inside, margins), holds_padded)[below : below + height, left : left + width]


def _distance(inside: np.ndarray, holds: Holds) -> Array:
    reach, sign = REACH * max(inside.shape), np.where(inside, 1.0, -1.0)
    firsts = [np.argwhere(np.diff(inside, axis=axis)) for axis in (0, 1)]
    starts = np.concatenate(firsts)
    if not len(starts):
        return sign * reach
    steps = np.repeat(np.eye(2, dtype=int), list(map(len, firsts)), axis=0)
    crossings = starts.astype(float)
    for length in float(DIVISIONS) ** -np.arange(1, ROUNDS + 1):
        trials = crossings + length * np.arange(1, DIVISIONS)[:, None, None] * steps
        is_before = holds(trials[..., 0], trials[..., 1]) == inside[tuple(starts.T)]
        crossings += length * is_before.cumprod(axis=0).sum(axis=0)[:, None] * steps
    crossings += length / 2 * steps

    pixels, tree = np.argwhere(np.ones_like(inside)), KDTree(crossings)
    distances = tree.query(pixels)[0]
    distances[distances < NEAR] = _to_chords(pixels[distances < NEAR], tree)
    return sign * reach * np.tanh(distances.reshape(inside.shape) / reach)


def _to_chords(points: np.ndarray, crossings: KDTree) -> Array:
    """Each point's distance to the chords from its nearest crossing to that one's neighbours."""
    near = crossings.data[crossings.query(points, np.arange(min(4, crossings.n)) + 1)[1]]
    chords, offsets = near - near[:, :1], points[:, None] - near[:, :1]
    squares = (chords**2).sum(axis=2)
    is_in_one_cell = (squares > 0) & (squares <= 2)
    along = ((offsets * chords).sum(axis=2) / np.where(is_in_one_cell, squares, np.inf)).clip(0, 1)
    return np.linalg.norm(offsets - along[..., None] * chords, axis=2).min(axis=1)


def continued(values: Array) -> Array:
    """(..., rows, columns) values, each NaN replaced along the slope of the nearest value, if any."""
    inside = np.isfinite(values).all(axis=tuple(range(values.ndim - 2)))
    if inside.all() or not inside.any():
        return values
    outside, reach = np.nonzero(~inside), REACH * max(inside.shape)
    nearest = distance_transform_edt(~inside, return_distances=False, return_indices=True)
    rows, columns = (each[outside] for each in nearest)
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2, constant_values=np.nan)
    found = middle = values[..., rows, columns]
    for (down, across), offset in (((1, 0), outside[0] - rows), ((0, 1), outside[1] - columns)):
        ahead = padded[..., rows + 1 + down, columns + 1 + across] - middle
        behind = middle - padded[..., rows + 1 - down, columns + 1 - across]
        sides = np.maximum(np.isfinite(ahead).astype(int) + np.isfinite(behind), 1)
        found = found + np.nansum([ahead, behind], axis=0) / sides * reach * np.tanh(offset / reach)
    result = values.copy()
    result[..., outside[0], outside[1]] = found
    return result
