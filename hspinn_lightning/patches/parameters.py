"""All that a fit changes, as one vector θ: the problem's unknowns, then the series of its fitted fields."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.patches.expansions import FitBlueprint, of_fields
from hspinn_lightning.patches.posterior import Posterior, Series

GROWTH = 10
"""A step may take an unknown so much further from zero than toward it."""
BAND = 129
"""The points at which the standard error of a function of one argument is kept."""


class Parameters:
    def __init__(self, blueprint: FitBlueprint) -> None:
        self.problem = problem = blueprint.problem
        self._ansatz, self._scales = blueprint.formulation.ansatz, blueprint.formulation.scales
        self.names = list(problem.unknowns)
        self.expansions, self.series = [*of_fields(problem), *blueprint.expansions], []
        self.size = len(self.names)
        for each in self.expansions:
            if each in blueprint.expansions:
                where, self.size = self.size + np.arange(each.terms), self.size + each.terms
            else:
                where = np.array(
                    [self.names.index(c) for c in problem.unknown_functions[each.name].coefficients]
                )
            self.series.append(Series(where, len(each.box), each.degree))
        self._points = blueprint.groups[0].probes(2048)
        pairs = zip(self.expansions, self.series, strict=True)
        self._fields = [(e.name, s.where, e.at(self._points)) for e, s in pairs if e in blueprint.expansions]

    def first_series(self, start: Approximation) -> list[float]:
        """Nearest to the start. Outside the region nothing holds a series, so high terms are damped."""
        found: list[float] = []
        for name, _, basis in self._fields:
            values = start.arrays([symbol(name)], self._points)[0]
            mean = values.mean()
            found += (
                np.linalg.lstsq(basis, values - mean, rcond=1e-3)[0] + mean * np.eye(basis.shape[1])[0]
            ).tolist()
        return found

    def vector(self, offsets: Tensor, series: list[float]) -> Array:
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

    def units(self, vector: Array) -> Array:
        """The size of each entry: its value or its guess, whichever is larger. A function's share theirs."""
        units = np.zeros(self.size)
        units[: len(self.names)] = [abs(guess) or 1 for guess in self.problem.unknowns.values()]
        for name, where, _ in self._fields:
            units[where] = max(abs(self._scales[name].offset), self._scales[name].amplitude)
        units = np.maximum(units, np.abs(vector))
        for each in self.series:
            units[each.where] = units[each.where].max()
        return units

    def basis(self, vector: Array) -> Array:
        """From the z of `Posterior` to θ."""
        basis = np.diag(self.units(vector))
        for expansion, each in zip(of_fields(self.problem), self.series, strict=False):
            basis[np.ix_(each.where, each.where)] @= expansion.to_bernstein()
        return basis

    def step(self, posterior: Posterior, vector: Array, radius: float) -> tuple[Array, bool]:
        """Within the bounds and at most the share `radius` of the way to zero; and whether that held it.

        Most unknowns are properties of materials, and the equations have no solution beyond zero.
        """
        count, units = len(self.names), self.units(vector)
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        low[:count], high[:count] = reach = _reach(vector[:count], units[:count], radius)
        for name, ends in self.problem.bounds.items():
            k = self.names.index(name)
            room = np.array(ends) - vector[k]
            room = np.where(abs(room) > 1e-9 * units[k], 0.99 * room, 1e-3 * room)
            low[k], high[k] = max(low[k], room[0]), min(high[k], room[1])
        step, share = posterior.step(low, high), 1.0
        for _, where, basis in self._fields:
            values, change = basis @ vector[where], basis @ step[where]
            down, up = _reach(values * (values.min() * values.max() > 0), units[where[0]], radius)
            share = min(share, 1 / max((change / down).max(), (change / up).max(), 1))
        is_short = share < 1 or np.isclose(step[:count], reach, rtol=1e-6, atol=0).any()
        return share * step, bool(is_short)

    def findings(self, posterior: Posterior, vector: Array) -> dict[str, Any]:
        """Plain data, as `Uncertainty` takes them."""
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
    """(2, values): the least and the greatest change."""
    away = GROWTH * radius * np.maximum(abs(values), units)
    toward = radius * abs(values)
    return np.array([-np.where(values > 0, toward, away), np.where(values < 0, toward, away)])
