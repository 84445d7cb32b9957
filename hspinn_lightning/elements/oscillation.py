"""Data oscillation: narrow sources and data that could slip between the points of cells and windows.

No residual shows what its points do not see. So the data are evaluated at many more points, the probes. A
cell misses a probe whose value lies far outside the range that the cell's own points show.
"""

from functools import cached_property

import numpy as np
import sympy

from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.elements.form import Form
from hspinn_lightning.elements.materials import at_rest
from hspinn_lightning.elements.space import Space
from hspinn_lightning.geometry.surfaces import Array, Mask
from hspinn_lightning.loss.terms import Group

PROBES = (2**12, 2**13, 2**14, 2**17, 2**17)
"""By the number of coordinates. A boundary gets an eighth, and a march four times as many."""
BEYOND = 2.0
"""How many times a cell's own range a probe may lie outside that."""
NEGLIGIBLE = 1e-3
"""It may also lie outside by this share of the range over all probes."""


class Oscillation:
    """Of some expressions of the coordinates, on the place of a group: at one `time`, or at all times."""

    def __init__(self, form: Form, group: Group, data: list[sympy.Expr], time: float | None = None) -> None:
        self._group, self._function, self._domain = group, Function(data), form.problem.domain
        count = PROBES[len(self._domain)] * (4 if form.evolution and time is None else 1)
        self._probes = group.probes(count if group.role == "interior" else count // 8)
        if time is not None:
            self._probes["t"] = np.full_like(self._probes["t"], time)

    @classmethod
    def of_terms(cls, form: Form) -> list["Oscillation"]:
        """One for each group whose residuals vary from place to place while the fields are constant."""
        found = []
        for group in (group for group in form.groups if group.role != "observations"):
            data = [at_rest(form.formulation, row.residual) for row in group.rows]
            if data := [each for each in data if each.has(*map(symbol, form.problem.domain))]:
                found.append(cls(form, group, data))
        return found

    @cached_property
    def _values(self) -> Array:
        """(data, probes)."""
        return np.nan_to_num(self._function(self._probes), posinf=0, neginf=0)

    def _within(self, ends: tuple[float, ...]) -> Mask | slice:
        return (self._probes["t"] >= min(ends)) & (self._probes["t"] <= max(ends)) if ends else slice(None)

    def missed(self, space: Space, ends: tuple[float, ...] = (), times: Array | None = None) -> Mask:
        """The cells that miss a probe. In a window with these `ends`, they see the data at `times`."""
        mesh = space.mesh
        low, high = (np.full((len(mesh), len(self._values)), bound) for bound in (np.inf, -np.inf))
        every = [space.interior_points] if self._group.role == "interior" else space.points
        for points in (each for each in every if each.group is self._group):
            columns = {x: column[None] for x, column in points.columns[0].items()}
            values = self._function(columns if times is None else columns | {"t": times[:, None]})
            for own, lowest, highest in zip(np.nan_to_num(values), low.T, high.T, strict=True):
                np.minimum.at(lowest, points.cells[0], own.min(axis=0))
                np.maximum.at(highest, points.cells[0], own.max(axis=0))
        within = self._within(ends)
        cells = mesh.locate({x: self._probes[x][within] for x in self._domain})
        values, cells = self._values.T[within][cells >= 0], cells[cells >= 0]
        floor = NEGLIGIBLE * np.ptp(self._values, axis=1) + 1e-12 * abs(self._values).max(axis=1)
        slack = BEYOND * (high - low).clip(min=0) + floor
        is_beyond = (values < (low - slack)[cells]) | (values > (high + slack)[cells])
        return np.isin(np.arange(len(mesh)), cells[is_beyond.any(axis=1)]) & (low <= high).all(axis=1)

    def peak_times(self, ends: tuple[float, ...]) -> Array:
        """Many times of a window, among them those at which the data are highest and lowest."""
        within = self._within(ends)
        times, values = self._probes["t"][within], self._values[:, within]
        peaks = [times[values.argmin(axis=1)], times[values.argmax(axis=1)]] if len(times) else []
        return np.concatenate([np.linspace(ends[0], ends[1], 33), *peaks])
