"""Samples of a function, on a grid or scattered, as one spline."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator, RBFInterpolator, make_interp_spline
from scipy.spatial import Delaunay, KDTree, QhullError

from hspinn_lightning.algebra.splines import Spline
from hspinn_lightning.errors import InputError

Array = NDArray[np.float64]

_DENSE = 3000
"""Up to so many scattered samples share one system of radial functions. More go by their neighbours."""


def on_grid(name: str, axes: Sequence[Array], values: Array, interpolation: str, least: int) -> Spline:
    """The spline through values on a grid. A smooth one has at least the degree `least`."""
    if interpolation == "nearest":
        return Spline(name, [np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]]) for x in axes], values)
    return of_degrees(name, axes, values, [1 if interpolation == "linear" else None] * len(axes), least)


def of_degrees(
    name: str, axes: Sequence[Array], values: Array, degrees: Sequence[int | None], least: int = 3
) -> Spline:
    """The same, with a degree along each axis. For None, the values choose one."""
    knots = []
    for axis, (x, degree) in enumerate(zip(axes, degrees, strict=True)):
        rows = np.moveaxis(values, axis, 0)
        spline = make_interp_spline(x, rows, degree or _degree(x, rows, least))
        knots.append(spline.t)
        values = np.moveaxis(spline.c, 0, axis)
    return Spline(name, knots, values)


def _degree(x: Array, rows: Array, least: int) -> int:
    """Quintics gain digits on smooth data and overshoot on rough ones, so let half the rows decide."""
    if len(x) < 13 or least > 3:
        return min(least, len(x) - 1)
    cubic, quintic = (
        np.abs(make_interp_spline(x[::2], rows[::2], k)(x[1:-1:2]) - rows[1:-1:2]).max() for k in (3, 5)
    )
    return 5 if quintic < cubic / 2 else 3


class Scatter:
    """Scattered samples, in the unit cube that their bounding box maps to."""

    def __init__(self, points: Array) -> None:
        self._low, self._width = points.min(axis=0), np.ptp(points, axis=0)
        self._unit = (points - self._low) / self._width
        self._tree = KDTree(self._unit)

    def resampled(self, values: Array, interpolation: str) -> tuple[list[Array], Array]:
        """An interpolant's values on a finer grid, which reaches one spacing beyond the samples."""
        count, dimension = self._unit.shape
        across = count ** (1 / dimension)
        most = 256 if dimension == 2 else 40
        size = math.ceil(min(12 * across, max(most, min(across, 2 * most))))
        margin = min(1 / across, 0.1)
        axes = [self._graded(column, size, margin) for column in self._unit.T]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dimension)
        try:
            found = self._interpolant(values, interpolation)(grid)
        except (np.linalg.LinAlgError, QhullError, ValueError):
            raise InputError(
                "Its points fill no grid, and are too few or lie along lines, so they cannot be "
                "interpolated. Give a full grid, or points that spread in every direction."
            ) from None
        beyond = np.isnan(found)  # of the convex hull
        found[beyond] = values[self._tree.query(grid[beyond])[1]]
        scaled = [low + width * x for low, width, x in zip(self._low, self._width, axes, strict=True)]
        return scaled, found.reshape([size] * dimension)

    @staticmethod
    def _graded(column: Array, size: int, margin: float) -> Array:
        """Half of the spacing is even, and half follows the samples, which may crowd as a mesh's do."""
        shares, coarse = np.linspace(0, 1, size), np.linspace(0, 1, 17)
        crowded = np.interp(shares, coarse, np.quantile(column, coarse))
        return (shares + crowded) / 2 + margin * (2 * shares - 1)

    def _interpolant(self, values: Array, interpolation: str) -> Callable[[Array], Array]:
        unit = self._unit
        if interpolation != "smooth":
            return (LinearNDInterpolator if interpolation == "linear" else NearestNDInterpolator)(
                unit, values
            )
        if len(unit) > _DENSE:
            return RBFInterpolator(unit, values, neighbors=16 * unit.shape[1], kernel="cubic", degree=2)
        cubic, quintic = (partial(RBFInterpolator, kernel=kernel) for kernel in ("cubic", "quintic"))
        if len(unit) < 30:
            return cubic(unit, values)
        kept = np.arange(len(unit)) % 5 > 0
        rough, fine = (
            np.abs(fit(unit[kept], values[kept])(unit[~kept]) - values[~kept]).max()
            for fit in (cubic, quintic)
        )
        return (quintic if fine < rough else cubic)(unit, values)

    def nearest(self, points: Array) -> NDArray[np.intp]:
        """For each point, the number of the nearest sample."""
        return self._tree.query((points - self._low) / self._width)[1]

    def covers(self, points: Array) -> NDArray[np.bool_]:
        """Which points lie among the samples, or no farther from them than they lie apart."""
        unit = (points - self._low) / self._width
        distances, nearest = self._tree.query(unit)
        neighbours = min(2 ** (unit.shape[1] + 1), len(self._unit))
        near = distances <= 2 * self._tree.query(self._unit[nearest], [neighbours])[0][:, 0]
        if not near.all():
            near |= Delaunay(self._unit, qhull_options="QJ").find_simplex(unit) >= 0
        return near


def merged(column: Array) -> Array:
    """The column, with values that differ by rounding alone made equal, as 0.3 and 0.30000000000000004."""
    distinct, inverse = np.unique(column, return_inverse=True)
    is_new = np.append(True, np.diff(distinct) > 1e-13 * np.abs(distinct[1:]))
    return distinct[is_new][np.cumsum(is_new) - 1][inverse]


def runs(values: Array) -> list[list[int]]:
    """The positions along the first axis, grouped where neighbours are equal."""
    groups = itertools.groupby(range(len(values)), lambda position: values[position].tobytes())
    return [list(positions) for _, positions in groups]
