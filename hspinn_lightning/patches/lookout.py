"""Narrow sources and data, which could slip between the points of large cells and long windows."""

from functools import cached_property

import numpy as np
import sympy

from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.geometry.surfaces import Array, Mask
from hspinn_lightning.loss.terms import Group
from hspinn_lightning.patches.blueprint import Blueprint
from hspinn_lightning.patches.space import PatchSpace
from hspinn_lightning.patches.tiling import Points

PROBES = (2**12, 2**13, 2**14, 2**17)
"""By the number of coordinates."""


class Lookout:
    """Some data at many probes. A cell misses one whose value lies far outside what its own points show."""

    def __init__(
        self, blueprint: Blueprint, group: Group, data: list[sympy.Expr], time: float | None = None
    ) -> None:
        self.group, self._function, self._domain = group, Function(data), blueprint.problem.domain
        count = PROBES[len(self._domain)] * (4 if blueprint.marches and time is None else 1)
        self._probes = group.probes(count if group.role == "interior" else count // 8)
        if time is not None:
            self._probes["t"] = np.full_like(self._probes["t"], time)

    @classmethod
    def for_terms(cls, blueprint: Blueprint) -> list["Lookout"]:
        """One for each group whose residuals vary from place to place while the fields are constant."""
        problem, found = blueprint.problem, []
        for group in (group for group in blueprint.groups if group.role != "observations"):
            data = [blueprint.at_rest(row.residual) for row in group.rows]
            if data := [each for each in data if each.has(*map(symbol, problem.domain))]:
                found.append(cls(blueprint, group, data))
        return found

    @cached_property
    def _values(self) -> Array:
        return np.nan_to_num(self._function(self._probes), posinf=0, neginf=0)

    def missed(self, space: PatchSpace, window: tuple[float, ...] = (), times: Array | None = None) -> Mask:
        """The cells that miss a probe of this window, whose moments are `times`."""
        tiling = space.tiling
        every = [tiling.interior] if self.group.role == "interior" else tiling.points
        low, high = (np.full((len(tiling), len(self._values)), bound) for bound in (np.inf, -np.inf))
        for points in (each for each in every if each.group is self.group):
            values = self._at(points, times)
            for own, lowest, highest in zip(np.nan_to_num(values), low.T, high.T, strict=True):
                np.minimum.at(lowest, points.cells[0], own.min(axis=0))
                np.maximum.at(highest, points.cells[0], own.max(axis=0))
        probes, values = self._probes, self._values.T
        if window:
            within = np.flatnonzero((probes["t"] >= min(window)) & (probes["t"] <= max(window)))
            probes, values = {x: probes[x][within] for x in self._domain}, values[within]
        cells = tiling.locate({x: probes[x] for x in self._domain})
        values, cells = values[cells >= 0], cells[cells >= 0]
        slack = (
            2 * (high - low).clip(min=0)
            + 1e-3 * np.ptp(self._values, axis=1)
            + 1e-12 * abs(self._values).max(axis=1)
        )
        is_beyond = (values < (low - slack)[cells]) | (values > (high + slack)[cells])
        return np.isin(np.arange(len(tiling)), cells[is_beyond.any(axis=1)]) & (low <= high).all(axis=1)

    def peak_times(self, window: tuple[float, ...]) -> Array:
        """Some moments of the window, and those at which the data are highest and lowest."""
        within = (self._probes["t"] >= min(window)) & (self._probes["t"] <= max(window))
        times, values = self._probes["t"][within], self._values[:, within]
        peaks = [times[values.argmin(axis=1)], times[values.argmax(axis=1)]] if within.any() else []
        return np.concatenate([np.linspace(window[0], window[1], 33), *peaks])

    def _at(self, points: Points, times: Array | None) -> Array:
        """(data, moments, points)."""
        columns = {x: column[None] for x, column in points.columns[0].items()}
        return self._function(columns if times is None else columns | {"t": times[:, None]})
