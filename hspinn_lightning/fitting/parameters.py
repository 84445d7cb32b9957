"""All that a fit changes, as one vector θ: the problem's unknowns, then the series of its fitted fields."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from hspinn_lightning.algebra.symbols import partials, symbol
from hspinn_lightning.fitting.expansions import FitForm, of_fields
from hspinn_lightning.fitting.posterior import Posterior, Series
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.approximation import Approximation

GROWTH = 10
"""A step may take an unknown so much further from zero than toward it."""
TO_BOUND, AT_BOUND = 0.99, 1e-9
"""A step goes this share of the way to a bound. Within this share of its size, an unknown all but stops."""
FIELD_POINTS = 2048
"""The points of the region at which a fitted field is matched to its start, and kept in the trust region."""
CUTOFF = 1e-3
"""Singular values below this are dropped in that match, since nothing holds a series outside the region."""
BAND = 129
"""The points at which the standard error of a function of one argument is kept."""


class Parameters:
    """The layout of θ, its scaling and its trust region.

    Attributes:
        names: of the problem's unknowns: the constants, and the coefficients of the functions of a field.
        expansions: of all unknown functions, those of a field first.
        series: where in θ each of them stands.
    """

    def __init__(self, form: FitForm) -> None:
        self.problem = problem = form.problem
        self._ansatz, self._scales = form.formulation.ansatz, form.formulation.scales
        self.names = list(problem.unknowns)
        self.expansions, self.series = [*of_fields(problem), *form.expansions], []
        self.size = len(self.names)
        constrained = [{p.field for p in partials(c.residual, problem.fields)} for c in problem.conditions]
        for each in self.expansions:
            if each in form.expansions:
                where, self.size = self.size + np.arange(each.terms), self.size + each.terms
            else:
                where = np.array(
                    [self.names.index(c) for c in problem.unknown_functions[each.name].coefficients]
                )
            self.series.append(Series(where, len(each.box), each.degree, {each.name} in constrained))
        self._points = form.groups[0].probes(FIELD_POINTS)
        pairs = zip(self.expansions, self.series, strict=True)
        self._fields = [(e.name, s.where, e.at(self._points)) for e, s in pairs if e in form.expansions]

    def first_series(self, start: Approximation) -> list[float]:
        """The coefficients of the fitted fields that match the start, by least squares."""
        found: list[float] = []
        for name, _, basis in self._fields:
            values = start.arrays([symbol(name)], self._points)[0]
            mean = values.mean()
            found += (
                np.linalg.lstsq(basis, values - mean, rcond=CUTOFF)[0] + mean * np.eye(basis.shape[1])[0]
            ).tolist()
        return found

    def vector(self, offsets: Tensor, series: list[float]) -> Array:
        """θ, from the ansatz's offsets of the unknowns and the coefficients of the fitted fields."""
        return np.array([*map(float, self._ansatz.unknowns(offsets).values()), *series])

    def split(self, vector: Array) -> list[Array]:
        """The series of each fitted field."""
        return [vector[where] for _, where, _ in self._fields]

    def offsets(self, vector: Array, like: Tensor) -> Tensor:
        """The inverse of `Ansatz.unknowns`."""
        found = []
        for (name, guess), value in zip(self.problem.unknowns.items(), vector, strict=False):
            ends = zip((1, -1), self.problem.bounds.get(name, ()), strict=False)
            logs = [
                sign * math.log((value - end) / (guess - end)) for sign, end in ends if math.isfinite(end)
            ]
            found.append(sum(logs) if logs else (value - guess) / (abs(guess) or 1))
        return like.new_tensor(found)

    def units(self, vector: Array, guesses: Mapping[str, float]) -> Array:
        """The size of each entry: its value or its first guess, whichever is larger.

        `guesses` replace the problem's. The coefficients of a function all take the largest of their sizes.
        """
        units = np.zeros(self.size)
        units[: len(self.names)] = [abs(guess) or 1 for guess in (guesses or self.problem.unknowns).values()]
        for name, where, _ in self._fields:
            units[where] = max(abs(self._scales[name].offset), self._scales[name].amplitude)
        units = np.maximum(units, np.abs(vector))
        for each in self.series:
            units[each.where] = units[each.where].max()
        return units

    def basis(self, units: Array) -> Array:
        """The matrix B with θ = Bz, for the scaled unknowns z of `Posterior`."""
        basis = np.diag(units)
        for expansion, each in zip(of_fields(self.problem), self.series, strict=False):
            basis[np.ix_(each.where, each.where)] @= expansion.to_bernstein()
        return basis

    def step(
        self, posterior: Posterior, vector: Array, units: Array, radius: float, in_logs: bool
    ) -> tuple[Array, bool]:
        """The Gauss–Newton step within the bounds and the trust region; and whether it ends on the latter.

        The trust region is a box that reaches the share `radius` of the way to zero, since most unknowns are
        properties of materials, and the equations have no solution beyond zero. A fitted field is held to the
        same at each point, by shortening the whole step. `in_logs` is for a step that `exponential` bends.
        """
        count = len(self.names)
        box, reach = np.repeat([[-np.inf], [np.inf]], self.size, axis=1), _reach(vector, units, radius)
        box[:, :count] = reach[:, :count]
        for name, ends in self.problem.bounds.items():
            k = self.names.index(name)
            room = np.array(ends) - vector[k]
            room *= np.where(abs(room) > AT_BOUND * units[k], TO_BOUND, 1 - TO_BOUND)
            box[:, k] = max(box[0, k], room[0]), min(box[1, k], room[1])
        if in_logs:
            box, reach = (self._bent(vector, each, np.log1p) for each in (box, reach))
        step, share = posterior.step(*box), 1.0
        for _, where, basis in self._fields:
            values, change = basis @ vector[where], basis @ step[where]
            has_one_sign = values.min() * values.max() > 0
            down, up = _reach(values * has_one_sign, units[where[0]], radius)
            share = min(share, 1 / max((change / down).max(), (change / up).max(), 1))
        is_on_edge = share < 1 or np.isclose(step[:count], reach[:, :count], rtol=1e-6, atol=0).any()
        return share * step, bool(is_on_edge)

    def exponential(self, vector: Array, step: Array) -> Array:
        """The change of θ if the step is taken in log θ, to θ·exp(δθ/θ), for the constants that it enlarges.

        The misfit of a law such as A·exp(-E/T) or k·u^n has a valley that is straight only in log A or log k.
        A constant that shrinks does so linearly, so that it can still change its sign.
        """
        return self._bent(vector, step, np.expm1)

    def _bent(self, vector: Array, steps: Array, function: Callable[[Array], Array]) -> Array:
        """θ·function(δθ/θ) for the constants that δθ takes away from zero, and δθ for all else."""
        is_constant = np.isin(np.arange(self.size), [self.names.index(c) for c in self.problem.constants])
        grows = is_constant & (np.sign(steps) == np.sign(vector)) & (vector != 0)
        rates = np.divide(steps, vector, out=np.zeros_like(steps), where=grows)
        return np.where(grows, vector * function(rates), steps)

    def findings(self, posterior: Posterior, vector: Array) -> dict[str, Any]:
        """The result as plain data, for `Uncertainty`. Checkpoints hold it by these keys.

        values, covariance: of the constants. noise, spare: as in `Posterior`. bands: the standard error of
        each function of one argument, along it. shares: each constant, or function's mean, over its size.
        unseen: the null space, as each one's part in each direction.
        """
        constants, root = self.problem.constants, posterior.root()
        where = {name: self.names.index(name) for name in constants}
        own = root[list(where.values())]
        bands = {}
        for expansion, each in zip(self.expansions, self.series, strict=True):
            where[expansion.name] = int(each.where[0])
            if len(expansion.box) == 1:
                basis = expansion.at({x: np.linspace(*ends, BAND) for x, ends in expansion.box.items()})
                if expansion.name not in self.problem.fields:
                    basis = basis @ np.linalg.inv(expansion.to_bernstein())
                bands[expansion.name] = np.linalg.norm(basis @ root[each.where], axis=1).tolist()
        return {
            "values": [vector[where[name]].item() for name in constants],
            "noise": {name: float(each) for name, each in posterior.noise.items()},
            "spare": {name: float(each) for name, each in posterior.spare.items()},
            "covariance": (own @ own.T).tolist(),
            "bands": bands,
            "shares": dict(zip(where, (posterior.z[k].item() for k in where.values()), strict=True)),
            "unseen": [{name: each[k].item() for name, k in where.items()} for each in posterior.held],
        }


def _reach(values: Array, units: Array | float, radius: float) -> Array:
    """(2, values): the least and the greatest change that the trust region allows."""
    away = GROWTH * radius * np.maximum(abs(values), units)
    toward = radius * abs(values)
    return np.array([-np.where(values > 0, toward, away), np.where(values < 0, toward, away)])
