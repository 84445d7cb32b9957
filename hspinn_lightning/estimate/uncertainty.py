"""What the readings say of the unknowns: standard errors, correlations, and what they leave open."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.estimate.null_space import NullSpace
from hspinn_lightning.estimate.probes import Probes, field_range
from hspinn_lightning.loss.approximation import Approximation

CORRELATED = 0.9
"""Above this a correlation is worth a line of the closing message."""
LEAST_SPARE = 0.5
"""The noise can be told once about one reading is to spare. The count is an estimate, and no whole number."""
PEAK = 3
"""The largest error that the noise causes, over its root mean square."""
OPEN_SHARE, OPEN_LIMITS = 0.3, (1e-4, 0.05)
"""An unknown is named if its part in the null space is above this share of its value, within these limits."""
TIED = 0.1
"""Two unknowns change together if their parts in the null space have a cosine above this."""
SAME_RATE = 0.05
"""Unknowns whose relative changes agree to this share keep their ratios."""
SMALL = 0.1
"""In standard errors: a distance that does not matter, be it from a bound or by rounding."""
LOST_DIGITS = 1e-6
"""Relative to a constant: rounding that is worth a notice, unless the standard error hides it."""


@dataclass
class Uncertainty:
    """`findings` are those of a fit by patches (`Parameters.findings`), and empty if there was none."""

    solution: Approximation
    findings: Mapping[str, Any]

    @cached_property
    def _values(self) -> dict[str, float]:
        every = self.solution.unknowns
        return {name: every[name] for name in self.solution.formulation.problem.constants}

    @property
    def noise(self) -> dict[str, float | None]:
        """What was read → the standard deviation of a reading, if there are enough to tell."""
        spare = self.findings.get("spare", {})
        return {name: self.findings["noise"][name] if spare[name] > LEAST_SPARE else None for name in spare}

    @property
    def _is_known(self) -> bool:
        return bool(self.findings) and None not in self.noise.values()

    @cached_property
    def errors(self) -> dict[str, float | None]:
        """Constant → its standard error. That of a network also holds its distance from the patches' fit."""
        errors: dict[str, float | None] = dict.fromkeys(self._values)
        for k, (name, value) in enumerate(self._values.items() if self._is_known else ()):
            if name not in self.null_space.names:
                gap = value - self.findings["values"][k]
                errors[name] = math.sqrt(self.findings["covariance"][k][k] + gap**2)
        return errors

    @property
    def correlations(self) -> dict[str, dict[str, float]]:
        """Constant → constant → their correlation, for those that have a standard error."""
        known = {name: k for k, (name, error) in enumerate(self.errors.items()) if error}
        c = self.findings.get("covariance", [])
        return {
            a: {b: c[i][j] / math.sqrt(c[i][i] * c[j][j]) for b, j in known.items()} for a, i in known.items()
        }

    @property
    def field_errors(self) -> dict[str, float] | None:
        """Field → the root-mean-square error that the noise causes."""
        if not self._is_known or self.null_space.names:
            return None
        return dict(zip(self.solution.formulation.problem.fields, self.findings["field_errors"], strict=True))

    @cached_property
    def measures(self) -> dict[str, dict[str, float]]:
        """The same errors in the three measures that an estimate has."""
        if not (errors := self.field_errors):
            return {}
        scales, found = self.solution.formulation.scales, {}
        for (name, error), values in zip(errors.items(), Probes(self.solution).values, strict=True):
            norm = float(np.sqrt(np.mean(values**2))) or scales[name].amplitude
            width = field_range(values, scales[name].amplitude)
            found[name] = {"rel_l2": error / norm, "rel_range": error / width, "max_abs": PEAK * error}
        return found

    @property
    def bands(self) -> dict[str, list[float]]:
        """Function of one argument → its standard error at even steps over that argument's range."""
        bands = self.findings["bands"] if self._is_known else {}
        return {name: band for name, band in bands.items() if name not in self.null_space.names}

    @cached_property
    def null_space(self) -> NullSpace:
        """The unknowns that have a part in the null space, in groups that change together.

        `unseen` is an orthonormal basis of it, in units in which the unknowns' values are `shares`.
        """
        unseen, shares = self.findings.get("unseen", []), self.findings.get("shares", {})
        if not unseen:
            return NullSpace()
        changes = np.array([[each[name] for name in shares] for each in unseen])
        overlap = changes.T @ changes  # the projector onto the null space
        sizes = np.sqrt(overlap.diagonal())
        is_open = sizes > np.clip(OPEN_SHARE * np.abs(list(shares.values())), *OPEN_LIMITS)
        is_tied = (abs(overlap) > TIED * np.outer(sizes, sizes)) & np.outer(is_open, is_open)
        names, found = list(shares), NullSpace()
        for group in dict.fromkeys(tuple(np.flatnonzero(row)) for row in is_tied[is_open]):
            values, axes = np.linalg.eigh(overlap[np.ix_(group, group)])
            own = [names[k] for k in group]
            dimension = round(values.sum())  # the trace of a projector
            rates = axes[:, -1] / [shares[name] or 1 for name in own] if dimension <= 1 else None
            found += NullSpace(own, [self._finding(own, rates)])
        return found

    def _finding(self, names: list[str], rates: np.ndarray | None) -> str:
        """`rates` are the relative changes that go together, if there is only one way for them to."""
        if len(names) == 1 and names[0] not in self._values:
            return f"The readings hardly depend on the size of {names[0]}. Fix that by a condition."
        if len(names) == 1:
            return f"The readings hardly depend on {names[0]}. Give it a value, or add readings that do."
        known = "a combination of them is known"
        if rates is not None and np.allclose(rates, rates[0], rtol=SAME_RATE, atol=0):
            known = "their ratio is known" if len(names) == 2 else "their ratios are known"
            if self._values.keys() >= set(names):
                first = self._values[names[0]]
                known += "".join(f", {b}/{names[0]} = {self._values[b] / first:.3g}" for b in names[1:])
        elif len(names) == 2 and self._values.keys() >= set(names) and self._is_product(*names):
            product = self._values[names[0]] * self._values[names[1]]
            known = f"their product is known, {'*'.join(names)} = {product:.3g}"
        listed = f"{', '.join(names[:-1])} and {names[-1]}"
        return f"The readings cannot tell {listed} apart: only {known}. Give one of them a value."

    def _is_product(self, a: str, b: str) -> bool:
        """Whether doubling one and halving the other changes no equation and no condition."""
        problem, traded = (
            self.solution.formulation.problem,
            {symbol(a): 2 * symbol(a), symbol(b): symbol(b) / 2},
        )
        residuals = [each.residual for each in problem.equations] + [c.residual for c in problem.conditions]
        return all((each.xreplace(traded) - each).expand() == 0 for each in residuals)

    @property
    def notices(self) -> Iterator[str]:
        problem = self.solution.formulation.problem
        if problem.observations and self._values and not self._is_known:
            yield "The fitted constants have no standard errors, since " + (
                "there are too few readings to tell their noise."
                if self.findings
                else "those come from a fit by patches, and none was finished."
            )
        if self.findings and not self.findings["is_settled"]:
            yield "The unknowns were still moving when the fit ended. Try other first guesses."
        for name, error in self.errors.items():
            for end in problem.bounds.get(name, ()) if error else ():
                if abs(self._values[name] - end) < SMALL * (error or 0):
                    yield f"{name} lies on its bound, {end:g}, which its standard error takes no account of."
            # A constant without bounds is stored as its distance from the guess.
            rounding = 0 if name in problem.bounds else math.ulp(problem.unknowns[name])
            if rounding > max(SMALL * (error or 0), LOST_DIGITS * abs(self._values[name])):
                yield f"{name} is so far below its guess that it is rounded to {rounding:.0e}. Guess lower."

    @property
    def remarks(self) -> Iterator[str]:
        """Sentences for the closing message."""
        for a, b in itertools.combinations(correlations := self.correlations, 2):
            if abs(correlations[a][b]) > CORRELATED:
                yield f"The errors of {a} and {b} have a correlation of {correlations[a][b]:.3f}."
        for name, noise in self.noise.items():
            if noise:
                yield f"The readings of {name} scatter about the fit by {noise:.2g}."
        if errors := self.field_errors:
            listed = ", ".join(f"{error:.2g} in {name}" for name, error in errors.items())
            yield f"That noise causes a root-mean-square error of about {listed}."
            if self.solution.formulation.problem.quantities:
                yield "The ± of a quantity is the solver's own error, and leaves the noise out."
