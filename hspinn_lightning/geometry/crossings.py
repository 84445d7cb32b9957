"""Where a curve in the plane meets another outline."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq

from hspinn_lightning.geometry import series
from hspinn_lightning.geometry.facets import Facets
from hspinn_lightning.geometry.shapes import Patch
from hspinn_lightning.geometry.surfaces import Arc, Array, Segment


def crossings(curve: Segment | Arc, other: Patch, widths: Array) -> Iterator[float]:
    """As shares of the curve's length."""
    if isinstance(other, Facets):
        yield from _with_facets(curve, other, widths)
        return

    def level(share: Array | float) -> Array:
        return other.level(list(curve.at(share).T))

    straight = isinstance(curve, Segment) and isinstance(other, Segment)
    grid = np.linspace(0, 1, 2 if straight else 4097)
    levels = level(grid)
    if abs(levels).max() > 1e-9 * widths.min():
        for k in np.flatnonzero(np.diff(np.sign(levels))):
            if level(grid[k]) * level(grid[k + 1]) <= 0:
                share = brentq(level, grid[k], grid[k + 1], xtol=math.ulp(0.1))
                x = curve.at(np.array([share]))
                if (abs(other.nearest(x, widths) - x) <= 1e-6 * widths).all():
                    yield share


def _with_facets(curve: Segment | Arc, facets: Facets, widths: Array) -> list[float]:
    """Along a facet, the curve's level is a quadratic."""
    start, stop = facets.corners.transpose(1, 0, 2)
    levels = np.column_stack([curve.level(list(x.T)) for x in (start, (start + stop) / 2, stop)])
    facet, at = series.roots(series.fit(levels / (1e4 * widths.max())), ends=True)
    x = start[facet] + (at[:, None] + 1) / 2 * (stop - start)[facet]
    shares = curve.share(x, widths)
    return shares[(abs(curve.at(shares) - x) <= 1e-6 * widths).all(axis=1)].tolist()
