"""Radau IIA collocation in time (Hairer and Wanner 1996, section IV.5).

In a window of time each coefficient is a polynomial. It is held as its known start (the value, then the rates
that the order in time needs), followed by its unknown values at the window's Radau points, the stages. The
equations hold at the stages. A steady problem is the case of one stage and nothing known.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from hspinn_lightning.geometry.surfaces import Array


@cache
def radau_points(stages: int) -> Array:
    """The start of [-1, 1], and the Radau points, of which the last is its end."""
    roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    return np.concatenate([[-1], roots[:-1], [1]])


def _legendre(points: Array, degree: int) -> Array:
    return np.asarray(
        legendre.legvander(points, degree) * np.sqrt(2 * np.arange(degree + 1) + 1), dtype=np.float64
    )


@cache
def to_series(stages: int, has_rate: bool) -> Array:
    """From the values at the start and the stages to a series in orthonormal Legendre polynomials.

    A field whose rate occurs in no equation, such as a pressure, owes nothing to its start.
    """
    points = radau_points(stages)[not has_rate :]
    matrix = np.linalg.inv(_legendre(points, len(points) - 1))
    return np.asarray(matrix if has_rate else np.pad(matrix, ((0, 1), (1, 0))), dtype=np.float64)


@cache
def _differentiation(stages: int) -> Array:
    """From the values at the start and the stages to the slopes at the stages, by the barycentric formula."""
    gaps = np.subtract.outer(radau_points(stages), radau_points(stages)) + np.eye(stages + 1)
    slopes = np.outer(gaps.prod(axis=1), 1 / gaps.prod(axis=1)) / gaps
    return (slopes - np.diag(slopes.sum(axis=1)))[1:]


def extrapolation(stages: int, ratio: float) -> Array:
    """From a window's series to the change of its quadratic part in the next, `ratio` times as long."""
    values = _legendre(1 + ratio * (radau_points(stages) + 1), stages)
    return (values[1:] - values[0]) * (np.arange(stages + 1) <= 2)


class Window(NamedTuple):
    ends: tuple[float, ...]  # empty if time is no coordinate, or is an axis of the tree
    times: Array | None  # of the stages; None likewise
    rates: Array  # (order of the derivative, stages, known and unknown values)
    known: int

    @classmethod
    def steady(cls) -> "Window":
        return cls((), None, np.ones((1, 1, 1)), 0)

    @classmethod
    def between(cls, ends: Sequence[float], stages: int, order: int) -> "Window":
        """For this order in time. Each rate is the slope of the polynomial through the one below.

        That is Radau's method on the system of first order, which is stable at any length. The second
        derivative of one polynomial would not be.
        """
        start, end = ends
        half = (end - start) / 2
        slopes, rates = _differentiation(stages) / half, [np.eye(stages, order + stages, order)]
        for below in range(order):
            rates.append(slopes @ np.vstack([np.eye(1, order + stages, below), rates[-1]]))
        # A source that is switched at the end of the window must be seen as it is before that.
        times = np.append(start + half * (radau_points(stages)[1:-1] + 1), np.nextafter(end, start))
        return cls((start, end), times, np.stack(rates), order)

    @classmethod
    def instant(cls, time: float, order: int) -> "Window":
        """The start of a window alone."""
        return cls((), np.array([time]), np.eye(order)[:, None], order)

    @property
    def stages(self) -> int:
        return self.rates.shape[1]

    @property
    def length(self) -> float:
        """2 if there are no ends: that of the reference interval."""
        return abs(self.ends[1] - self.ends[0]) if self.ends else 2.0

    def with_one_shift(self) -> tuple[Array, Array, Array]:
        """The same with one real shift γ in place of all eigenvalues λ, so that one real factor serves.

        In a mode that decays at the rate z, a correction is then (λ + z)/(γ + z) times what it should be.
        The weight 2/(1 + λ/γ) centres that on one, and Anderson's acceleration does the rest.
        """
        values, vectors = np.linalg.eig(self.rates[1][:, self.known :])
        shift = np.sign(values[0].real) * abs(values).max()
        weights = (vectors * (2 / (1 + values / shift))) @ np.linalg.inv(vectors)
        return np.array([shift]), np.eye(self.stages), weights.real.copy()

    def diagonalised(self) -> tuple[Array, Array, Array]:
        """The eigenvalues of differentiation, one of each conjugate pair; and the ways to and from them.

        Along an eigenvector a derivative in time is a factor. So with coefficients that are frozen in time, a
        window falls apart into complex steady problems (Butcher 1976).
        """
        values, vectors = np.linalg.eig(self.rates[1][:, self.known :])
        kept = np.flatnonzero(values.imag >= 0)
        return values[kept], np.linalg.inv(vectors)[kept], vectors[:, kept] * (1 + (values[kept].imag > 0))
