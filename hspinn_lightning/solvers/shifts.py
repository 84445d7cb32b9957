"""Where an eigenvalue problem's spectrum lies, judged by its coefficients, and where to put the shift."""

import math
from dataclasses import dataclass

import numpy as np

from hspinn_lightning.algebra.program import Function, Program
from hspinn_lightning.algebra.symbols import Partial, partials, symbol
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.problem.eigenvalues import Modes

PROBES = 512
FIRST_GAP = 1e-3
"""Of the scale: how far the first shift lies below its target, which may be an eigenvalue itself."""
BELOW = 0.25
"""Of the spread of the wanted eigenvalues: how far a later shift lies below the lowest."""
CLEAR = 0.1
"""Of their mean spacing: how far a shift among the eigenvalues keeps from all of them."""


@dataclass(frozen=True)
class Target:
    """In terms of μ.

    Attributes:
        scale: About the eigenvalue of the slowest wave that fits into the box.
        value: The wanted eigenvalues are those nearest to it. If `is_lowest`, it is a guess at their bound.
        is_lowest: Whether the lowest are wanted, of a spectrum that is bounded below.
    """

    modes: Modes
    scale: float
    value: complex
    is_lowest: bool

    def order(self, values: np.ndarray) -> np.ndarray:
        """The positions of the wanted ones among these eigenvalues, the most wanted first."""
        keys = np.abs(values - self.value)
        if self.modes.near is not None:
            keys = np.abs([self.modes.of(each) - self.modes.near for each in values])
        return np.argsort(values.real if self.is_lowest else keys, kind="stable")[: self.modes.count]

    def listed(self, values: np.ndarray) -> np.ndarray:
        """The order in which they are reported: ascending, or by size if they run down from zero."""
        is_ascending = self.is_lowest or self.modes.near is not None
        return np.argsort(values.real if is_ascending else np.abs(values), kind="stable")

    def shift(self, known: np.ndarray) -> complex:
        """Near the wanted eigenvalues but on none of them, given those that are known so far."""
        if not len(known):
            return self.value - FIRST_GAP * max(self.scale, 0 if self.is_lowest else abs(self.value))
        centre = known[known.real.argmin()] if self.is_lowest else self.value
        spread = max(np.abs(known - centre).max(), min(abs(centre), self.scale))
        spread = spread if spread > FIRST_GAP**2 * self.scale else self.scale  # all of them may be zero
        if self.is_lowest:
            return centre - BELOW * spread
        step = spread / len(known)
        places = self.value + step * np.array([0, -0.3, 0.3, -0.6, 0.6, -1, 1])
        return places[np.minimum(np.abs(places[:, None] - known).min(axis=1), CLEAR * step).argmax()]


@np.errstate(all="ignore")
def target_of(formulation: Formulation) -> Target:
    """The spectrum counts as bounded below if μ multiplies no derivative, and grows with the wave number.

    Otherwise, as for a buckling load, the eigenvalues nearest to zero are wanted.
    """
    problem, program = formulation.problem, Program()
    assert problem.modes
    length = float(problem.region.widths.max()) / math.pi
    at = formulation.groups[0].probes(PROBES) | dict.fromkeys(problem.unknowns, 0.0)
    mu = symbol(next(iter(problem.unknowns)))
    scales, bounds, is_bounded = [], [], True
    for equation in (each for each in problem.equations if each.typical.has(mu)):
        used = partials(equation.typical, problem.fields)
        a = {p: Function(program.diff(equation.typical, p.symbol), program)(at) for p in used}
        b = {p: -Function(program.diff(equation.typical, p.symbol, mu), program)(at) for p in used}
        sizes = [
            sum(np.nanmedian(np.abs(k[k != 0])) / length ** len(p.by) for p, k in c if k.any())
            for c in ([e for e in a.items() if e[0].by], b.items())
        ]
        scales += [sizes[0] / sizes[1]] if sizes[0] and sizes[1] else []
        if not (masses := [p for p in used if b[p].any()]):
            continue
        mass, order = masses[0], max(len(p.by) for p in used)
        leading = [a[p] for p in used if p.field == mass.field and len(p.by) == order and len(set(p.by)) == 1]
        growth = (-1) ** (order // 2) * sum(leading) * b[mass]
        is_bounded &= (
            masses == [Partial(mass.field)]
            and order % 2 == 0
            and (growth > 0).any()
            and not (growth < 0).any()
        )
        potential = a[mass] / b[mass]
        bounds += potential[np.isfinite(potential)].tolist()
    scale = min(scales, default=1 / length)  # with μ in a condition alone, as in u_n = μ u
    if (near := problem.modes.near) is not None:
        return Target(problem.modes, scale, near**2 if problem.modes.is_squared else near, False)
    is_lowest = bool(is_bounded and bounds)
    return Target(problem.modes, scale, min(bounds) if is_lowest else 0, is_lowest)
