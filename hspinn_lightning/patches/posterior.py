"""The small dense problem of a fit: the noise, the smoothness, the step and the covariance.

The unknowns z are constants and Legendre coefficients, each in units of its own size. Matrices hold [A | b]
for the residuals A·δz + b.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.optimize import lsq_linear

from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.patches.smoothness import likeliest_prior

WIDE = 1e4
"""The prior of a constant, and of a function's mean."""
ROUNDING, UNSEEN = 1e-13, 1e-8
"""Relative to a field's amplitude: the least noise, and the least sensitivity."""
BINDING = 0.03
"""Where the unknowns move the equations' rows by more than this, a condition binds them."""
FEW = 5
"""With fewer readings to spare, a misfit says too little of the noise to call an unknown undetermined."""


@dataclass(frozen=True)
class Readings:
    """Those of one field, in its units."""

    rows: Array  # [S | misfit], as a triangle
    outside: float  # the squared misfit that the triangle leaves out
    count: int
    followed: float  # the degrees of freedom that the fields themselves spend on them
    doubt: float  # how far they would move if an equation were weighted otherwise
    amplitude: float
    weight: float  # of one reading, beside the rows of the equations


@dataclass(frozen=True)
class Series:
    """Where a function's coefficients stand among the unknowns. The first is its mean."""

    where: np.ndarray
    arguments: int
    degree: int


class Posterior:
    """`basis` maps z to the unknowns θ of the matrices, whose present value is `now`."""

    def __init__(
        self,
        readings: Mapping[str, Readings],
        model: Array,
        basis: Array,
        now: Array,
        series: Sequence[Series],
    ) -> None:
        self.readings, self.basis, self.series = readings, basis, series
        self.z, self._is_shape = np.linalg.solve(basis, now), np.zeros(len(now), dtype=bool)
        for each in series:
            self._is_shape[each.where[1:]] = True
        self._rows = {name: self._in_z(each.rows) for name, each in readings.items()}
        self._model = self._in_z(model)
        # What the cells cannot resolve must not steer the unknowns. So all of it counts as a third of the
        # noise of one reading, while a condition that does bind them still outweighs every reading.
        self._unresolved = 3 * abs(_triangle(self._model, BINDING * self._identity)[-1, -1])
        self.noise = {name: self._noise(name, 0 * now, each.count) for name, each in readings.items()}
        self.spare = {name: float(each.count) for name, each in readings.items()}
        self._penalty, self.held = np.eye(len(now)) / WIDE, np.zeros((0, len(now)))
        for _ in range(3):
            self._estimate_noise()
            for each in series:
                self._choose_smoothness(each)
            self.held = self._undetermined()
        self._estimate_noise()
        self._factor = _triangle(self._weighted(self.noise), self._prior)

    def _in_z(self, rows: Array) -> Array:
        return np.column_stack([rows[:, :-1] @ self.basis, rows[:, -1]])

    @property
    def _identity(self) -> Array:
        return np.eye(len(self.z), len(self.z) + 1)

    def _noise(self, name: str, step: Array, spare: float) -> float:
        squares = np.square(self._rows[name] @ np.append(step, 1)).sum() + self.readings[name].outside
        return max(float(np.sqrt(squares / max(spare, 1))), ROUNDING * self.readings[name].amplitude)

    def _weighted(self, noise: Mapping[str, float], least: float = ROUNDING) -> Array:
        # Where conditions are missing, the unknowns could fit noise by way of what is not resolved.
        share = min(1, *(noise[f] / (3 * each.doubt or 1e-300) for f, each in self.readings.items()))
        plain = max(
            noise[f] * each.weight for f, each in self.readings.items()
        )  # as the fields' solve weighs
        model = self._model / max(share * self._unresolved, plain, least)
        return _triangle(model, *(rows / noise[name] for name, rows in self._rows.items()))

    @property
    def _prior(self) -> Array:
        return np.column_stack([self._penalty, self._penalty @ (self.z * self._is_shape)])

    def _holding(self, rows: Array) -> Array:
        """With further rows, which keep the undetermined directions where they are."""
        stiffness = 1e3 * np.abs(rows[:, :-1][:, ~self._is_shape]).max(initial=1)
        return np.vstack([rows, stiffness * np.pad(self.held, ((0, 0), (0, 1)))])

    def _choose_smoothness(self, series: Series) -> None:
        own = series.where[1:]
        others = np.setdiff1d(np.arange(len(self.z)), own)
        rows = self._holding(np.vstack([self._weighted(self.noise), self._prior[others]]))
        marginal = _triangle(rows[:, [*others, *own, -1]])[len(others) : -1, len(others) :]
        matrix, misfit = marginal[:, :-1], marginal @ np.append(-self.z[own], 1)
        self._penalty[np.ix_(own, own)] = likeliest_prior(matrix, misfit, series.arguments, series.degree)

    def _estimate_noise(self) -> None:
        """Each field's misfit, over the readings that the fit does not use up."""
        step, root = _solved(_triangle(self._weighted(self.noise), self._prior))
        for name, each in self.readings.items():
            used = np.square(self._rows[name][:, :-1] @ root / self.noise[name]).sum()
            self.spare[name] = each.count - each.followed - float(used)
            self.noise[name] = self._noise(name, step, self.spare[name])

    def _marginal(self, noise: Mapping[str, float]) -> Array:
        """[A | b] for the constants and the functions' sizes alone, with the functions' shapes following."""
        data, is_shape = self._weighted(noise, UNSEEN), self._is_shape
        for each in self.series:  # a function that is mostly its mean grows as a whole
            if abs((own := self.z[each.where])[0]) > np.linalg.norm(own[1:]):
                data[:, each.where[0]] = data[:, each.where] @ own / own[0]
        order, shapes = [*np.argsort(~is_shape, kind="stable"), -1], int(is_shape.sum())
        return _triangle(data[:, order], self._prior[is_shape][:, order])[shapes:-1, shapes:]

    def _undetermined(self) -> Array:
        """(directions, unknowns): changes by the unknowns' own size that the readings do not show."""
        floors = {f: 3 * r.doubt + UNSEEN * r.amplitude * r.count**0.5 for f, r in self.readings.items()}
        limits = {f: floor + (self.spare[f] >= FEW) * self.noise[f] for f, floor in floors.items()}
        marginal = self._marginal(limits)
        left, seen, directions = np.linalg.svd(marginal[:, :-1])
        # The readings may still call for a far larger change, as from a first guess that is far too small.
        is_real = np.linalg.norm(self._marginal(floors)[:, :-1] @ directions.T, axis=0) > 1
        is_held = (seen < 1) & ~(is_real & (abs(marginal[:, -1] @ left) > 4))
        held = np.zeros((np.count_nonzero(is_held), len(self.z)))
        held[:, ~self._is_shape] = directions[is_held]
        return held

    def step(self, low: Array, high: Array) -> Array:
        """The best δθ within these bounds that leaves the undetermined directions alone."""
        rows = _triangle(self._holding(self._factor))
        step = self.basis @ _solved(rows)[0]
        if ((low <= step) & (step <= high)).all():
            return step
        matrix = rows[:-1, :-1] @ np.linalg.inv(self.basis)
        norms = np.linalg.norm(matrix, axis=0)
        return lsq_linear(matrix / norms, -rows[:-1, -1], (low * norms, high * norms), "bvls").x / norms

    def significance(self, step: Array) -> float:
        """The length of a δθ, in standard errors."""
        return float(np.linalg.norm(self._weighted(self.noise)[:, :-1] @ np.linalg.solve(self.basis, step)))

    @property
    def used(self) -> float:
        """The degrees of freedom that the unknowns take from the readings."""
        return sum(each.count - each.followed - self.spare[f] for f, each in self.readings.items())

    @property
    def level(self) -> float:
        """The relative error that the noise causes, in the field that is best known."""
        shares = {f: max(each.count - self.spare[f], 1) / each.count for f, each in self.readings.items()}
        return min(self.noise[f] / each.amplitude * shares[f] ** 0.5 for f, each in self.readings.items())

    @property
    def pull(self) -> float:
        """The residual that it causes in the equations."""
        return sum((self.noise[f] * r.weight) ** 2 * r.followed for f, r in self.readings.items()) ** 0.5

    def root(self) -> Array:
        """C with the covariance of θ as CCᵀ. What is undetermined counts as off by its own size."""
        return self.basis @ _solved(_triangle(self._factor, np.pad(self.held, ((0, 0), (0, 1)))))[1]


def _triangle(*parts: Array) -> Array:
    """A square R with the same RᵀR as the stacked rows."""
    width = parts[0].shape[1]
    return qr(np.vstack([*parts, np.zeros((1, width))]), mode="r", check_finite=False)[0][:width]


def _solved(factor: Array) -> tuple[Array, Array]:
    """The least-squares solution, and R⁻¹."""
    root = solve_triangular(factor[:-1, :-1], np.eye(len(factor) - 1), check_finite=False)
    return -root @ factor[:-1, -1], root
