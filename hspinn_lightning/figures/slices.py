"""The lines or planes on which a solution is shown, and the rows of a table that lie near them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from hspinn_lightning.figures.plane import ordered
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array, Columns, is_logarithmic

DEPTH = 0.04
"""How far off a slice a row of a table may lie and still be shown on it, as a fraction of the domain."""
REACH = 0.075
"""How far around a row its value is painted: far enough to close a grid of 11 × 11."""


def take(columns: Columns, rows: NDArray[np.bool_ | np.intp]) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


@dataclass(frozen=True)
class Slice:
    """A grid of `size` points along each of one or two coordinates, with all other inputs fixed."""

    problem: Problem
    axes: tuple[str, ...]
    fixed: Mapping[str, float]
    size: int

    @property
    def title(self) -> str:
        shown = {name: value for name, value in self.fixed.items() if "[" not in name or value}
        return ", ".join(f"{name} = {value:.4g}" for name, value in shown.items())

    @cached_property
    def points(self) -> Columns:
        """Flat columns. A plane has the centres of its pixels, row by row, which miss singular corners."""
        steps = (
            np.linspace(0, 1, self.size) if len(self.axes) == 1 else (np.arange(self.size) + 0.5) / self.size
        )
        grids = np.meshgrid(*(_value(self.problem, name, steps) for name in self.axes))
        columns = {name: grid.ravel() for name, grid in zip(self.axes, grids, strict=True)}
        columns |= {name: np.full(grids[0].size, value) for name, value in self.fixed.items()}
        return {name: columns[name] for name in self.problem.inputs}

    @cached_property
    def inside(self) -> NDArray[np.bool_]:
        return self.problem.region.contains(np.column_stack([self.points[x] for x in self.problem.domain]))

    def near(self, table: Columns, field: str) -> Columns:
        """The rows that have a value of the field and lie on the slice, or failing that, close to it."""
        distances = np.where(np.isfinite(table[field]), _distance(self.problem, table, self.fixed), np.inf)
        on = distances < 1e-9
        return take(table, on if on.sum() > 1 else distances <= DEPTH)

    def nearest(self, rows: Columns) -> NDArray[np.intp]:
        """For each point, the nearest of the rows; the number of rows, if none is within reach."""
        known, wanted = (
            np.column_stack([_fraction(self.problem, name, columns[name]) for name in self.points])
            for columns in (rows, self.points)
        )
        tree = KDTree(known, balanced_tree=False, compact_nodes=False)
        return tree.query(wanted, distance_upper_bound=REACH)[1]


def slices(problem: Problem) -> list[Slice]:
    """One slice if it shows everything; otherwise a few times, members of the family, or planes."""
    axes = tuple(ordered(problem)[:2])
    wanted = list(_positions(problem, axes))
    if problem.reference is not None and wanted[0] and not problem.moving:
        wanted = list(_moved_to_rows(problem, wanted, problem.reference))
    size = 512 if len(axes) == 1 else 176 if len(wanted) == 1 else 96
    return [Slice(problem, axes, fixed, size) for fixed in wanted]


def _positions(problem: Problem, axes: tuple[str, ...]) -> Iterator[dict[str, float]]:
    others = [name for name in problem.inputs if name not in axes]
    ends = np.linspace(0, 1, 5 if len(axes) == 1 else 3)
    # The region is drawn as in the middle member. Of a function, the first term varies.
    varied = {terms[0] for name, terms in problem.stated_parameters.items() if name not in problem.moving}
    sweeps = [(names, ends) for names in ({"t"}.intersection(others), varied) if names]
    others_vary = set(others) - set(problem.parameters)
    fractions = (
        tuple(step if name in names else 0.5 for name in others)
        for names, steps in sweeps or [(others_vary, np.array([0.25, 0.5, 0.75]))]
        for step in steps
    )
    for each in dict.fromkeys(fractions):
        yield {name: float(_value(problem, name, step)) for name, step in zip(others, each, strict=True)}


def _moved_to_rows(
    problem: Problem, wanted: list[dict[str, float]], table: Columns
) -> Iterator[dict[str, float]]:
    """Move each slice to the nearest row of the table, unless another slice is nearer to that row."""
    distances = np.stack([_distance(problem, table, fixed) for fixed in wanted])
    for k, (fixed, row) in enumerate(zip(wanted, distances.argmin(axis=1), strict=True)):
        yield {name: float(table[name][row]) for name in fixed} if distances[:, row].argmin() == k else fixed


def _distance(problem: Problem, table: Columns, fixed: Mapping[str, float]) -> Array:
    squares = np.zeros(len(next(iter(table.values()))))
    for name, value in fixed.items():
        squares += (_fraction(problem, name, table[name]) - _fraction(problem, name, np.array(value))) ** 2
    return np.sqrt(squares)


def _value(problem: Problem, name: str, fraction: ArrayLike) -> Array:
    (low, high), fraction = problem.inputs[name], np.asarray(fraction)
    return low * (high / low) ** fraction if is_logarithmic(problem, name) else low + (high - low) * fraction


def _fraction(problem: Problem, name: str, value: Array) -> Array:
    low, high = problem.inputs[name]
    if is_logarithmic(problem, name):
        return np.log(np.maximum(value / low, 1e-9)) / np.log(high / low)
    return (value - low) / (high - low)
