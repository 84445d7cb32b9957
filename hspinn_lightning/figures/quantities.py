"""What is shown of a solution: each field with its reference and its errors, or else the residual."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.assessment.estimate import Estimate
from hspinn_lightning.figures.slices import Slice, take
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.problem.sampling import Array, Columns

_LARGEST = 1e150  # matplotlib overflows well before the floats do


@dataclass
class Quantity:
    """Values on each slice, one for each of its points, and NaN where there is nothing to show."""

    title: str
    label: str
    values: Sequence[Array]
    field: str | None = None  # None for an error or a residual
    places: Sequence[Array] | None = None  # where a table's values really lie along the first axis
    observed: bool = False

    def __post_init__(self) -> None:
        self.values = [np.where(np.abs(each) < _LARGEST, each, np.nan) for each in self.values]


@np.errstate(all="ignore")
def quantities(
    approximation: Approximation, fields: Sequence[str], slices: Sequence[Slice], estimate: Estimate | None
) -> list[list[Quantity]]:
    """A group for each field that has a reference or an estimate; then the other fields and the residual."""
    problem = approximation.formulation.problem

    def evaluate(points: Columns) -> Array:
        return np.stack(approximation.arrays([symbol(field) for field in fields], points))

    solved = [_inside(each, evaluate, len(fields)) for each in slices]
    estimated = (
        [_inside(each, estimate.at, len(problem.fields)) for each in slices]
        if estimate and estimate.errors
        else []
    )
    groups, alone = [], []
    for k, field in enumerate(fields):
        solution = Quantity(
            field,
            field,
            [values[k] for values in solved],
            field,
            observed=field in (problem.observations or ()),
        )
        own = [Quantity("estimated error", f"error of {field}", [e[k] for e in estimated])] * bool(estimated)
        if field in problem.exact:
            exact = [_inside(each, Function(problem.exact[field]))[0] for each in slices]
            errors = [np.abs(a - b) for a, b in zip(solution.values, exact, strict=True)]
            compared = Quantity("exact", field, exact, field), Quantity("error", f"|{field} − exact|", errors)
            groups.append([solution, *compared, *own])
        elif field in (problem.reference or ()):
            places, values, misfits = zip(
                *(_tabulated(approximation, field, each) for each in slices), strict=True
            )
            reference = Quantity("reference", field, values, field, places)
            groups.append(
                [
                    solution,
                    reference,
                    Quantity("error", f"|{field} − reference|", misfits, None, places),
                    *own,
                ]
            )
        elif own:
            groups.append([solution, *own])
        else:
            alone.append(solution)
    if alone:
        residuals = [_inside(each, approximation.residual)[0] for each in slices]
        groups.append([*alone, Quantity("residual", "relative residual", residuals)])
    return groups


def _inside(where: Slice, function: Callable[[Columns], Array], rows: int = 1) -> Array:
    """(rows, points) values of a function, which is asked only about points of the region."""
    values = np.full((rows, len(where.inside)), np.nan)
    if where.inside.any():
        values[:, where.inside] = function(take(where.points, where.inside))
    return values


def _tabulated(approximation: Approximation, field: str, where: Slice) -> Array:
    """For each point, the first coordinate, the value and the error of the nearest row of the reference.

    The error is taken at the row itself, since that of an interpolated table would swamp the solution's.
    """
    assert where.problem.reference is not None
    rows = where.near(where.problem.reference, field)
    result = np.full((3, len(where.inside)), np.nan)
    nearest = where.nearest(rows)
    if (shown := where.inside & (nearest < len(rows[field]))).any():
        used, spread = np.unique(nearest[shown], return_inverse=True)
        rows = take(rows, used)
        [values] = approximation.arrays([symbol(field)], {name: rows[name] for name in where.points})
        result[:, shown] = np.stack([rows[where.axes[0]], rows[field], np.abs(values - rows[field])])[
            :, spread
        ]
    return result
