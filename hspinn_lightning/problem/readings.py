"""The tables `observations` and `reference`, as columns of a problem's inputs and fields."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.problem.declarations import Intervals
from hspinn_lightning.problem.spec import quote
from hspinn_lightning.problem.subdomains import Parts

Table = dict[str, NDArray[np.float64]]


def read_columns(spec: Mapping[str, Any], key: str, inputs: Intervals, fields: Sequence[str]) -> Table | None:
    """Every input, and the fields that have a value in some row. NaN marks a missing value."""
    if (given := spec.get(key)) is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError(f"{key}: {quote(given)}: A table is needed here: a map from names to columns.")
    table = {name: _column(key, name, given[name]) for name in (*inputs, *fields) if name in given}
    for name in inputs:
        if name not in table:
            raise InputError(f"{key}: The column '{name}' is missing. Give each of {', '.join(inputs)}.")
        if np.isnan(table[name]).any():
            raise InputError(f"{key}: Row {np.isnan(table[name]).argmax() + 1} has no {name}. Fill it in.")
    if len(set(map(len, table.values()))) > 1:
        raise InputError(f"{key}: The columns differ in length. Give each one value a row.")
    table = {name: column for name, column in table.items() if not np.isnan(column).all()}
    if table.keys().isdisjoint(fields):
        raise InputError(f"{key}: It holds no value of a field. Add a column for one of {', '.join(fields)}.")
    return table


def _column(key: str, name: str, values: Any) -> NDArray[np.float64]:
    complaint = InputError(f"{key}: The column '{name}' must be a list of finite numbers.")
    try:
        column = np.asarray(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise complaint from None
    if column.ndim != 1 or np.isinf(column).any():
        raise complaint
    return column


def check_inside(observations: Table, region: Region, parameters: Intervals, parts: Parts) -> None:
    inside = region.contains(points := np.column_stack([observations[name] for name in region.domain]))
    for field in parts.keys() & observations.keys():
        if (astray := np.isfinite(observations[field]) & ~parts[field].reached(points)[1]).any():
            raise InputError(
                f"observations: Row {astray.argmax() + 1} gives {field} outside {parts[field].name}, where "
                "it lives. Leave that cell empty."
            )
    for name, (low, high) in parameters.items():
        inside = inside & (np.abs(observations[name] - (low + high) / 2) <= (0.5 + 1e-9) * (high - low))
    if not inside.all():
        row = int(inside.argmin())
        point = ", ".join(
            f"{name} = {observations[name][row]:.10g}" for name in (*region.domain, *parameters)
        )
        raise InputError(
            f"observations: {np.count_nonzero(~inside)} of {len(inside)} rows lie outside the region, "
            f"first row {row + 1} at {point}. Check the units, remove those rows, or widen the domain."
        )
