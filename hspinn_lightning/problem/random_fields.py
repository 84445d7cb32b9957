"""A function as an input: a Gaussian random field, by its Karhunen-Loève expansion.

q = mean + std · Σ zⱼ φⱼ, where the zⱼ are standard normal parameters named q[1], q[2] and so on. The
covariance exp(-d²/(2 length²)) is a product over the coordinates, so each φⱼ is a product of one factor for
each. Along a coordinate the field is a Fourier series whose period is so long that the two ends of the
interval do not feel each other, unless they are meant to. The factors are its singular vectors there.
"""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from numpy.polynomial.legendre import leggauss
from scipy.optimize import lsq_linear
from torch.quasirandom import SobolEngine

from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.limits import MAX_COORDINATES
from hspinn_lightning.problem.distributions import DEVIATIONS, positive
from hspinn_lightning.problem.spec import Intervals

SMALLEST = 1e-5
"""Terms are kept down to this share of the standard deviation, or until there are `MAX_COORDINATES`."""
MOST_LEFT_OUT = 1e-2
"""A field whose next term would be larger than this is refused."""
HELD = 1e-3
"""A given function may differ from its terms by this share of the standard deviation."""
FAR = 6.5
"""In lengths, and in their inverse for frequencies: here the covariance and its spectrum fall below 1e-9."""


@dataclass(frozen=True, eq=False)
class _Factors:
    """Along one coordinate: factor j is Σₙ weights[j, n] · cos(frequencies[n] · (x - middle) - phases[n])."""

    middle: float
    frequencies: Array
    phases: Array
    weights: Array
    sizes: Array  # the factors' root mean squares, falling

    @classmethod
    def on(cls, low: float, high: float, length: float, is_periodic: bool) -> "_Factors":
        period = high - low + (0 if is_periodic else FAR * length)
        if (count := math.ceil(FAR * period / (2 * math.pi * length))) > 4 * MAX_COORDINATES:
            raise _too_short()
        n = np.arange(2 * count + 1)
        frequencies, phases = 2 * math.pi / period * ((n + 1) // 2), math.pi / 2 * ((n > 0) & (n % 2 == 0))
        spectrum = np.exp(-((frequencies * length) ** 2) / 2) * (1 + (n > 0))
        roots = np.sqrt(spectrum / spectrum[phases == 0].sum())
        if is_periodic:
            sizes, rotation = roots / np.sqrt(1 + (n > 0)), np.eye(len(n))
        else:
            nodes, shares = leggauss(4 * count + 16)
            waves = np.cos(np.outer(nodes * (high - low) / 2, frequencies) - phases) * roots
            sizes, rotation = np.linalg.svd(waves * np.sqrt(shares / 2)[:, None], full_matrices=False)[1:]
            # Each factor is even or odd, and its sign must not be left to the linear algebra library.
            rotation *= np.sign(rotation @ waves[-1])[:, None] * (np.abs(rotation) > 1e-9)
        return cls((low + high) / 2, frequencies.astype(float), phases, rotation * roots, sizes)

    def at(self, x: Array) -> Array:
        """(factors, points)."""
        return self.weights @ np.cos(np.outer(self.frequencies, x - self.middle) - self.phases[:, None])

    def waves(self, x: sympy.Expr) -> list[sympy.Expr]:
        return [
            (sympy.sin if phase else sympy.cos)(float(frequency) * (x - self.middle))
            if frequency
            else sympy.S.One
            for frequency, phase in zip(self.frequencies, self.phases, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class RandomField:
    name: str
    box: Intervals  # of its arguments
    mean: float
    std: float
    factors: Sequence[_Factors]

    @cached_property
    def _ranks(self) -> Array:
        """(terms, arguments): the factors of each term, the largest term first."""
        ranked: list[tuple[float, tuple[int, ...]]] = [(-1.0, ())]
        for each in self.factors:
            pairs = itertools.product(ranked, enumerate(each.sizes))
            ranked = sorted((float(f"{size * own:.6e}"), (*ranks, k)) for (size, ranks), (k, own) in pairs)
            ranked = ranked[: MAX_COORDINATES + 1]
        if len(ranked) > MAX_COORDINATES and -ranked[-1][0] > MOST_LEFT_OUT:
            raise _too_short()
        return np.array([ranks for size, ranks in ranked[:MAX_COORDINATES] if -size > SMALLEST])

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}[{j}]" for j in range(1, len(self._ranks) + 1)]

    def expression(self, amounts: Sequence[sympy.Expr], *arguments: sympy.Expr) -> sympy.Expr:
        """With these values or symbols for the terms. Those that differ in the first factor are joined."""
        waves = [each.waves(x) for each, x in zip(self.factors, arguments, strict=True)]

        def series(axis: int, weights: Sequence[Any]) -> sympy.Expr:
            return sympy.Add(*(w * wave for w, wave in zip(weights, waves[axis], strict=True) if w))

        groups: dict[tuple[int, ...], list[tuple[sympy.Expr, Array]]] = {}
        for amount, (first, *others) in zip(amounts, self._ranks.tolist(), strict=True):
            groups.setdefault(tuple(others), []).append((amount, self.std * self.factors[0].weights[first]))
        total = sympy.Float(self.mean)
        for others, own in groups.items():
            first = [sympy.Add(*(z * float(w[n]) for z, w in own if w[n])) for n in range(len(waves[0]))]
            rest = (series(k, self.factors[k].weights[j].tolist()) for k, j in enumerate(others, start=1))
            total += sympy.Mul(series(0, first), *rest)
        return total

    @cached_property
    def points(self) -> dict[str, Array]:
        """Where a given function is looked at."""
        unit = SobolEngine(len(self.box)).draw(1024).double().numpy()
        return {
            x: low + (high - low) * column
            for (x, (low, high)), column in zip(self.box.items(), unit.T, strict=True)
        }

    @cached_property
    def _table(self) -> Array:
        """(points, terms)."""
        pairs = zip(self.factors, self.points.values(), self._ranks.T, strict=True)
        return np.prod([each.at(x)[ranks] for each, x, ranks in pairs], axis=0).T

    def fitted(self, values: Array) -> dict[str, float]:
        """The terms of the function that has these values at `points`: the likeliest ones that fit."""
        if not np.isfinite(values).all():
            raise InputError("It is not finite everywhere.")
        target, count = (values - self.mean) / self.std, len(self.terms)
        rows = np.vstack([self._table / math.sqrt(len(target)), SMALLEST * np.eye(count)])
        padded = np.append(target / math.sqrt(len(target)), np.zeros(count))
        amounts = lsq_linear(rows, padded, (-DEVIATIONS, DEVIATIONS), method="bvls").x
        if (off := math.sqrt(np.mean((self._table @ amounts - target) ** 2))) > HELD:
            raise InputError(
                f"The nearest function of the family is off by {off * self.std:.2g} in root mean square, "
                f"which is {off:.2g} of its std. Solve the family with a shorter length or a larger std."
            )
        return dict(zip(self.terms, amounts.tolist(), strict=True))


def read_random_field(
    name: str, box: Intervals, entry: Any, periodic: Collection[str], number: Callable[[Any], float]
) -> RandomField:
    if not isinstance(entry, Mapping) or entry.keys() != {"mean", "std", "length"}:
        raise InputError("A function is written like q(x): {mean: 0, std: 1, length: 0.2}.")
    std, length = (positive(entry, key, number) for key in ("std", "length"))
    factors = [_Factors.on(*ends, length, x in periodic) for x, ends in box.items()]
    return RandomField(name, box, number(entry["mean"]), std, factors)


def _too_short() -> InputError:
    return InputError(f"So short a length would need over {MAX_COORDINATES} terms. Give a longer one.")
