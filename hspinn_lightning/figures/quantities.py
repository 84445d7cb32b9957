"""What is shown of a solution: each field with its reference and its errors, or else the residual."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hspinn_lightning.algebra.complexes import joined
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.estimate.estimate import Estimate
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
    is_phase: bool = False
    is_signed: bool = False  # whether its zero matters, as that of a mode does

    def __post_init__(self) -> None:
        self.values = [np.where(np.abs(each) < _LARGEST, each, np.nan) for each in self.values]


@np.errstate(all="ignore")
def quantities(
    approximation: Approximation, fields: Sequence[str], slices: Sequence[Slice], estimate: Estimate | None
) -> list[list[Quantity]]:
    """A group for each field that has a reference or an estimate; then the other fields and the residual."""
    problem = approximation.formulation.problem

    def on_slices(function: Callable[[Columns], Array]) -> list[dict[str, Array]]:
        """For each slice, the function's row for each real field."""
        return [
            dict(zip(problem.fields, _inside(s, function, len(problem.fields)), strict=True)) for s in slices
        ]

    solved = on_slices(
        lambda points: np.stack(approximation.arrays(list(map(symbol, problem.fields)), points))
    )
    estimated = on_slices(estimate.at) if estimate and estimate.errors else []
    groups, alone = [], []
    for field in fields:
        parts = problem.stated_fields[field]
        blanks = [np.where(problem.lives_at(parts[0], each.points), 0, np.nan) for each in slices]
        values = [joined([each[part] for part in parts]) + b for each, b in zip(solved, blanks, strict=True)]
        label, shown = (f"|{field}|", np.abs) if len(parts) > 1 else (field, np.real)
        group = [
            Quantity(
                label, label, list(map(shown, values)), field, observed=field in (problem.observations or ())
            )
        ]
        if len(parts) > 1:
            group.append(Quantity(f"arg {field}", f"arg {field}", list(map(np.angle, values)), is_phase=True))
        count = len(group)
        if parts[0] in problem.exact:
            function = Function([problem.exact[part] for part in parts])
            exact = [joined(_inside(each, function, len(parts))) for each in slices]
            errors = [np.abs(a - b) for a, b in zip(values, exact, strict=True)]
            group.append(Quantity("exact", label, list(map(shown, exact)), field))
            group.append(Quantity("error", f"|{field} − exact|", errors))
        elif set(parts) <= set(problem.reference or ()):
            places, known, misfits = zip(*(_tabulated(approximation, parts, s) for s in slices), strict=True)
            group.append(Quantity("reference", label, known, field, places))
            group.append(Quantity("error", f"|{field} − reference|", misfits, None, places))
        if estimated:
            errors = [np.abs(joined([each[part] for part in parts])) for each in estimated]
            group.append(Quantity("estimated error", f"error of {field}", errors))
        for quantity in group:
            quantity.values = [each + blank for each, blank in zip(quantity.values, blanks, strict=True)]
        if len(group) > count:
            groups.append(group)
        else:
            alone += group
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


def _tabulated(approximation: Approximation, parts: Sequence[str], where: Slice) -> Array:
    """For each point, of the reference's nearest row: the first coordinate, the value or size, the error.

    The error is taken at the row itself, since that of an interpolated table would swamp the solution's.
    """
    assert where.problem.reference is not None
    rows = where.near(where.problem.reference, parts[0])
    rows = take(rows, where.problem.lives_at(parts[0], rows))
    result = np.full((3, len(where.inside)), np.nan)
    nearest = where.nearest(rows)
    if (shown := where.inside & (nearest < len(rows[parts[0]]))).any():
        used, spread = np.unique(nearest[shown], return_inverse=True)
        rows = take(rows, used)
        values = joined(approximation.arrays(list(map(symbol, parts)), {x: rows[x] for x in where.points}))
        known = joined([rows[part] for part in parts])
        table = [rows[where.axes[0]], np.abs(known) if len(parts) > 1 else known, np.abs(values - known)]
        result[:, shown] = np.stack(table)[:, spread]
    return result
