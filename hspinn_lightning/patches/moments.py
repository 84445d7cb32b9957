"""The moments at which a window's equations hold, and the derivatives in time there.

In a window each patch is a polynomial in time. It is held as its known start (the value, then the rates that
the order in time needs), followed by its unknown values at the window's Radau IIA points.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from hspinn_lightning.geometry.surfaces import Array


@cache
def radau(count: int) -> Array:
    """The start of [-1, 1], and the Radau points, of which the last is its end."""
    roots = np.sort(legendre.legroots([0] * (count - 1) + [-1, 1]).real)
    return np.concatenate([[-1], roots[:-1], [1]])


def to_series(nodes: Array) -> Array:
    """The matrix from values at the nodes to a series in orthonormal Legendre polynomials."""
    values = legendre.legvander(nodes, len(nodes) - 1) * np.sqrt(2 * np.arange(len(nodes)) + 1)
    return np.asarray(np.linalg.inv(values), dtype=np.float64)


@cache
def _differentiation(count: int) -> Array:
    """From the values at the start and the Radau points to the slopes at the Radau points."""
    gaps = np.subtract.outer(radau(count), radau(count)) + np.eye(count + 1)
    slopes = np.outer(gaps.prod(axis=1), 1 / gaps.prod(axis=1)) / gaps
    return (slopes - np.diag(slopes.sum(axis=1)))[1:]


def extrapolation(count: int, ratio: float) -> Array:
    """From a window's series to its quadratic trend in the next, which is `ratio` times as long."""
    times = 1 + ratio * (radau(count) + 1)
    values = legendre.legvander(times, count) * np.sqrt(2 * np.arange(count + 1) + 1)
    return (values[1:] - values[0]) * (np.arange(count + 1) <= 2)


class Moments(NamedTuple):
    times: Array | None  # None if time is no coordinate, or one of the tree's
    rates: Array  # (order of the derivative, moments, known and unknown values)
    known: int
    half: float = 1.0  # of the window's length

    def modes(self) -> tuple[Array, Array, Array]:
        """The eigenvalues of differentiation, one of each conjugate pair; and the ways to and from them.

        Along each mode a derivative in time is a factor, so a window falls apart into steady problems.
        """
        values, vectors = np.linalg.eig(self.rates[1][:, self.known :])
        kept = np.flatnonzero(values.imag >= 0)
        return values[kept], np.linalg.inv(vectors)[kept], vectors[:, kept] * (1 + (values[kept].imag > 0))

    @classmethod
    def steady(cls) -> "Moments":
        return cls(None, np.ones((1, 1, 1)), 0)

    @classmethod
    def of_window(cls, window: Sequence[float], count: int, known: int) -> "Moments":
        """Each rate is the slope of the polynomial through the rate below it.

        That is Radau's method on the system of first order, which is stable at any length. The second
        derivative of one polynomial would not be.
        """
        start, end = window
        half = (end - start) / 2
        slopes, rates = _differentiation(count) / half, [np.eye(count, known + count, known)]
        for order in range(known):
            rates.append(slopes @ np.vstack([np.eye(1, known + count, order), rates[-1]]))
        # A source that is switched at the end of the window must be seen as it is before that.
        times = np.append(start + half * (radau(count)[1:-1] + 1), np.nextafter(end, start))
        return cls(times, np.stack(rates), known, abs(half))

    @classmethod
    def of_start(cls, start: float, known: int) -> "Moments":
        return cls(np.array([start]), np.eye(known)[:, None], known)
