"""The key `tables`: columns of numbers as functions of coordinates, parameters and fields."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy
import torch

from hspinn_lightning.algebra.lookups import Lookup, Tabulated
from hspinn_lightning.algebra.splines import Spline
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.limits import MAX_FUNCTION_ROWS, MAX_TABLE_ARGUMENTS
from hspinn_lightning.problem.interpolation import Array, Scatter, merged, of_degrees, on_grid, runs

INTERPOLATIONS = ("smooth", "linear", "nearest")
MOST_STEPS = 100
"""A `nearest` table of up to so many values is written out as `where`, so that its jumps are interfaces."""


@dataclass(frozen=True, eq=False)
class TableFunction:
    arguments: tuple[str, ...]
    interpolation: str
    spline: Spline
    cloud: Scatter | None  # the samples, if they fill no grid
    points: Array  # (rows, arguments), sorted
    values: Array

    @property
    def rows(self) -> int:
        return len(self.values)

    def doubts(self, points: Array) -> tuple[Array, Array]:
        """The values at (n, arguments) points, and about how far off the interpolation may have put them.

        A smooth table is compared with another interpolant that has as good a claim. Lines or steps on a grid
        are what the user asked for. Scattered rows are resampled, and so are missed by a little.
        """
        values = _at(self.spline, points)
        doubts = abs(_at(self._rival, points) - values) if self._rival else np.zeros(len(points))
        if self.cloud:
            doubts = np.maximum(
                doubts, abs(_at(self.spline, self.points) - self.values)[self.cloud.nearest(points)]
            )
        return values, np.where(doubts > 1e-13 * abs(self.values).max(), doubts, 0)

    @cached_property
    def _rival(self) -> Spline | None:
        """On a grid the spline of the next odd degree, and otherwise that through four rows of every five."""
        if self.interpolation != "smooth":
            return None
        if not self.cloud:
            axes = [np.unique(column) for column in self.points.T]
            degrees = [
                min(k + 2, len(x) - 1) if k < len(x) - 1 else max(k - 1, 1)
                for k, x in zip(self.spline.degrees, axes, strict=True)
            ]
            return of_degrees("rival", axes, self.values.reshape(list(map(len, axes))), degrees)
        kept = np.arange(self.rows) % 5 != 2
        try:
            axes, grid = Scatter(self.points[kept]).resampled(self.values[kept], "smooth")
        except InputError:  # too few are left
            return None
        return on_grid("rival", axes, grid, "smooth", 3)

    def at(self, *arguments: sympy.Expr) -> sympy.Expr:
        lookup = Lookup(Tabulated(self.spline), *arguments)
        if self.interpolation != "nearest" or self.spline.coefficients.size > MOST_STEPS:
            return lookup
        return _steps(self.spline.knots, self.spline.coefficients, arguments)


def _at(spline: Spline, points: Array) -> Array:
    return spline([0] * points.shape[1], *torch.from_numpy(points).T).numpy()


def _steps(knots: Sequence[Array], values: Array, arguments: Sequence[sympy.Expr]) -> sympy.Expr:
    if not arguments:
        return sympy.Float(values)
    cases = [
        (_steps(knots[1:], values[run[0]], arguments[1:]), arguments[0] < float(knots[0][run[-1] + 1]))
        for run in runs(values)
    ]
    return sympy.Piecewise(*cases[:-1], (cases[-1][0], sympy.true))


def has_options(entry: object) -> bool:
    """Whether an entry is {file: …, interpolation: …}, and not the file or the columns themselves."""
    return isinstance(entry, Mapping) and isinstance(entry.get("file"), str | Mapping)


def read_table_function(name: str, arguments: tuple[str, ...], entry: Any, least: int) -> TableFunction:
    """An entry with its columns in place of the file. A smooth table gets at least the degree `least`."""
    if len(arguments) > MAX_TABLE_ARGUMENTS:
        raise InputError(f"A table takes {MAX_TABLE_ARGUMENTS} arguments at most.")
    options = entry if has_options(entry) else {"file": entry}
    for key in options.keys() - {"file", "interpolation"}:
        raise InputError(f"'{key}' is no setting of a table. {did_you_mean(key, ['file', 'interpolation'])}")
    if (interpolation := options.get("interpolation", "smooth")) not in INTERPOLATIONS:
        raise InputError(f"The interpolation '{interpolation}' is unknown. Use {', '.join(INTERPOLATIONS)}.")
    points, values = _samples(name, arguments, options["file"])
    axes = [np.unique(column) for column in points.T]
    for argument, axis in zip(arguments, axes, strict=True):
        if len(axis) < 2:
            raise InputError(f"It has only one value of {argument}. Add rows, or drop that argument.")
    shape = list(map(len, axes))
    cloud = None if math.prod(shape) == len(values) else Scatter(points)
    axes, grid = cloud.resampled(values, interpolation) if cloud else (axes, values.reshape(shape))
    spline = on_grid(name, axes, grid, interpolation, least)
    return TableFunction(arguments, interpolation, spline, cloud, points, values)


def _samples(name: str, arguments: tuple[str, ...], columns: Any) -> tuple[Array, Array]:
    """The distinct points in sorted order, (rows, arguments), and their values."""
    wanted = (*arguments, name)
    if not isinstance(columns, Mapping) or not columns.keys() >= set(wanted):
        raise InputError(
            f"Give a file, {{file: FILE, interpolation: linear}}, or lists for {', '.join(wanted)}."
        )
    complaint = InputError(f"The columns {', '.join(wanted)} must be lists of finite numbers, of one length.")
    try:
        table = np.array([columns[each] for each in wanted], dtype=float).T
    except (TypeError, ValueError, OverflowError):
        raise complaint from None
    if table.ndim != 2 or not np.isfinite(table := table[~np.isnan(table[:, -1])]).all():
        raise complaint
    if not len(table):
        raise InputError(f"The column {name} is empty. Fill it in.")
    if not 2 <= len(table) <= MAX_FUNCTION_ROWS:
        raise InputError(f"It has {len(table):,} values, and a function takes 2 to {MAX_FUNCTION_ROWS:,}.")
    table[:, :-1] = np.column_stack([merged(column) for column in table[:, :-1].T])
    table = table[np.lexsort(table.T[::-1])]
    points, values = table[:, :-1], table[:, -1]
    repeats = (points[1:] == points[:-1]).all(axis=1)
    if (clash := repeats & (np.diff(values) > 1e-12 * np.abs(values[1:]))).any():
        row = clash.argmax()
        spot = ", ".join(f"{x} = {value:.10g}" for x, value in zip(arguments, points[row], strict=True))
        raise InputError(
            f"It has two values at {spot}: {values[row]:.10g} and {values[row + 1]:.10g}. Keep one, "
            "or name every argument that it depends on. Write a jump with where(...) and two tables."
        )
    kept = np.append(True, ~repeats)
    return points[kept], values[kept]
