"""The small dense problem of a fit: the noise, the priors, the Gauss–Newton step and the covariance.

It is solved for z, which holds the constants and the functions' Legendre coefficients, each divided by its
size. A step δz minimises

    Σ ‖S δz + r‖²/σ²  +  ‖G δz + ρ‖²/τ²  +  ‖P(z + δz)‖².

The sum runs over the fields that were read, with the sensitivities S, the misfit r and the noise σ. G and ρ
belong to the equations and conditions, and matter where a spare condition binds the unknowns. P holds the
functions' priors. The inverse of this quadratic's matrix is the covariance (Laplace's approximation).

A matrix called `rows` is [A | b], of shape (any, unknowns + 1), for the residuals A·δz + b. They are
compressed by QR, and the normal equations are never formed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.optimize import lsq_linear

from hspinn_lightning.fitting.smoothness import likeliest_prior
from hspinn_lightning.geometry.surfaces import Array

WIDE = 1e4
"""The prior's standard deviation for a constant and for a function's mean. It only keeps R invertible."""
ROUNDING, UNSEEN = 1e-13, 1e-8
"""Relative to a field's amplitude: the least noise, and the least sensitivity that counts."""
BINDING = 0.03
"""Where the unknowns move the equations' rows by more than this, a condition binds them."""
SAFETY = 3
"""An error of the discretisation counts this many times its measured size."""
SIGNIFICANT = 4
"""In standard errors: a change of the misfit that noise does not explain."""
FEW = 5
"""With fewer readings to spare, a misfit says too little of the noise to call an unknown undetermined."""
SWEEPS = 3
"""The noise, the priors and the null space depend on one another. They are updated in turn so many times."""
STIFFNESS = 1e3
"""The weight of the rows that hold the null space still, over the largest entry of the others."""


@dataclass(frozen=True)
class Readings:
    """The linearised readings of one field, in its units."""

    rows: Array  # [S | r] with respect to θ, compressed to a triangle
    count: int
    amplitude: float
    doubt: float  # how far the error of the discretisation moves them
    # Where the readings are rows of the solve for the fields:
    weight: float = 0.0  # of one of them, beside the rows of the equations
    followed: float = 0.0  # the degrees of freedom that the fields spend on them, if conditions are missing
    outside: float = 0.0  # the squared misfit that the triangle leaves out


@dataclass(frozen=True)
class Series:
    """Where a function's coefficients stand among the unknowns. The first is its mean, the rest its shape."""

    where: np.ndarray
    arguments: int
    degree: int
    has_conditions: bool = False  # on itself alone, such as a = 2 on the boundary


class Posterior:
    """`model` is [G | ρ] with respect to the unknowns θ = `basis`·z, whose present value is `now`.

    Attributes:
        noise: σ for each field that was read.
        spare: its readings, less the degrees of freedom that the fit takes from them.
        held: (directions, unknowns), an orthonormal basis in z of what the readings leave undetermined.
    """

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
        # The part of ρ that no moderate step removes is what the cells cannot resolve.
        self._unresolved = abs(_triangle(self._model, BINDING * np.eye(len(now), len(now) + 1))[-1, -1])
        self.noise = {name: self._noise(name, 0 * now, each.count) for name, each in readings.items()}
        self.spare = {name: float(each.count) for name, each in readings.items()}
        self._penalty, self.held = np.eye(len(now)) / WIDE, np.zeros((0, len(now)))
        for _ in range(SWEEPS):
            self._estimate_noise()
            for each in series:
                self._choose_prior(each)
            self.held = self._null_space()
        self._estimate_noise()
        self._factor = _triangle(self._weighted(self.noise), self._prior)

    def _in_z(self, rows: Array) -> Array:
        return np.column_stack([rows[:, :-1] @ self.basis, rows[:, -1]])

    def _noise(self, name: str, step: Array, spare: float) -> float:
        """σ = ‖S δz + r‖ / √spare."""
        squares = np.square(self._rows[name] @ np.append(step, 1)).sum() + self.readings[name].outside
        return max(float(np.sqrt(squares / max(spare, 1))), ROUNDING * self.readings[name].amplitude)

    def _weighted_model(self, noise: Mapping[str, float], least: float = ROUNDING) -> Array:
        """[G | ρ]/τ.

        What the cells cannot resolve must not steer the unknowns. So τ makes all of it count less than the
        noise of one reading, while a condition that binds the unknowns still outweighs every reading. If the
        readings depend on the unresolved part by more than their noise, τ is lower, or the unknowns would
        fit noise by way of it. It is never below what the solve for the fields implies.
        """
        pairs = [(noise[name], each) for name, each in self.readings.items()]
        share = min([1, *(sigma / (SAFETY * each.doubt) for sigma, each in pairs if each.doubt)])
        implied = max(sigma * each.weight for sigma, each in pairs)
        return self._model / max(share * SAFETY * self._unresolved, implied, least)

    def _weighted(self, noise: Mapping[str, float], least: float = ROUNDING) -> Array:
        """The rows of the model and of all readings, each over its noise."""
        readings = (rows / noise[name] for name, rows in self._rows.items())
        return _triangle(self._weighted_model(noise, least), *readings)

    @property
    def _prior(self) -> Array:
        """[P | Pz]. It pulls the functions' shapes toward flat, and only damps the step of the others."""
        return np.column_stack([self._penalty, self._penalty @ (self.z * self._is_shape)])

    def _holding(self, rows: Array) -> Array:
        """The rows that keep a step out of the null space, if they are added to these."""
        stiffness = STIFFNESS * np.abs(rows[:, :-1][:, ~self._is_shape]).max(initial=1)
        return stiffness * np.pad(self.held, ((0, 0), (0, 1)))

    def _choose_prior(self, series: Series) -> None:
        """Set one function's block of P, with all other unknowns integrated out."""
        own = series.where[1:]
        others = np.setdiff1d(np.arange(len(self.z)), own)
        every = self._weighted(self.noise)
        priors = np.vstack([self._prior[others], self._holding(every)])
        given = self._weighted_model(self.noise) * series.has_conditions
        marginal, conditions = (_eliminated(np.vstack([r, priors]), others, own) for r in (every, given))
        misfit = marginal @ np.append(-self.z[own], 1)  # of a flat function
        self._penalty[np.ix_(own, own)] = likeliest_prior(
            marginal[:, :-1], misfit, conditions[:, :-1], series.arguments, series.degree
        )

    def _estimate_noise(self) -> None:
        """The degrees of freedom that the fit takes from a field are the trace of its hat matrix."""
        step, root = _solved(_triangle(self._weighted(self.noise), self._prior))
        for name, each in self.readings.items():
            used = np.square(self._rows[name][:, :-1] @ root / self.noise[name]).sum()
            self.spare[name] = each.count - each.followed - float(used)
            self.noise[name] = self._noise(name, step, self.spare[name])

    def _without_shapes(self, noise: Mapping[str, float]) -> Array:
        """The rows for the constants and the functions' sizes alone, with the shapes integrated out."""
        rows, is_shape = self._weighted(noise, UNSEEN), self._is_shape
        for each in self.series:  # a function that is mostly its mean grows as a whole
            if abs((own := self.z[each.where])[0]) > np.linalg.norm(own[1:]):
                rows[:, each.where[0]] = rows[:, each.where] @ own / own[0]
        rows = np.vstack([rows, self._prior[is_shape]])
        return _eliminated(rows, np.flatnonzero(is_shape), np.flatnonzero(~is_shape))

    def _null_space(self) -> Array:
        """The directions in which a step of length one moves the readings by less than their noise.

        These are the right singular vectors with a singular value below one. A direction is left out if its
        sensitivity is above the discretisation's error, and the misfit calls for a far longer step along it.
        """
        floors = {f: SAFETY * r.doubt + UNSEEN * r.amplitude * r.count**0.5 for f, r in self.readings.items()}
        limits = {f: floor + (self.spare[f] >= FEW) * self.noise[f] for f, floor in floors.items()}
        marginal = self._without_shapes(limits)
        left, singular_values, directions = np.linalg.svd(marginal[:, :-1])
        is_resolved = np.linalg.norm(self._without_shapes(floors)[:, :-1] @ directions.T, axis=0) > 1
        is_called_for = is_resolved & (abs(marginal[:, -1] @ left) > SIGNIFICANT)
        is_held = (singular_values < 1) & ~is_called_for
        held = np.zeros((np.count_nonzero(is_held), len(self.z)))
        held[:, ~self._is_shape] = directions[is_held]
        return held

    def step(self, low: Array, high: Array) -> Array:
        """The Gauss–Newton step δθ, within these bounds and orthogonal to the null space."""
        rows = _triangle(self._factor, self._holding(self._factor))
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
    def level(self) -> float:
        """The relative error that the noise causes in the best known field: σ√(dof/n) over its amplitude."""
        shares = {f: max(each.count - self.spare[f], 1) / each.count for f, each in self.readings.items()}
        return min(self.noise[f] / each.amplitude * shares[f] ** 0.5 for f, each in self.readings.items())

    @property
    def pull(self) -> float:
        """The residual that the noise causes in the equations, where the fields follow it."""
        return sum((self.noise[f] * r.weight) ** 2 * r.followed for f, r in self.readings.items()) ** 0.5

    def root(self) -> Array:
        """C with the covariance of θ as CCᵀ. What is undetermined counts as off by its own size."""
        return self.basis @ _solved(_triangle(self._factor, np.pad(self.held, ((0, 0), (0, 1)))))[1]


def _triangle(*parts: Array) -> Array:
    """A square R with the same RᵀR as the stacked rows."""
    width = parts[0].shape[1]
    return qr(np.vstack([*parts, np.zeros((1, width))]), mode="r", check_finite=False)[0][:width]


def _eliminated(rows: Array, gone: np.ndarray, kept: np.ndarray) -> Array:
    """(kept, kept + 1): the rows that remain if the unknowns `gone` take their best values."""
    return _triangle(rows[:, [*gone, *kept, -1]])[len(gone) : -1, len(gone) :]


def _solved(factor: Array) -> tuple[Array, Array]:
    """The least-squares solution, and R⁻¹."""
    root = solve_triangular(factor[:-1, :-1], np.eye(len(factor) - 1), check_finite=False)
    return -root @ factor[:-1, -1], root
