"""The functions that a user gives to a family's solution, as the terms that stand for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.errors import InputError
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.random_fields import RandomField
from hspinn_lightning.problem.sampling import Array
from hspinn_lightning.problem.spec import blame


def with_terms(problem: Problem, inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The inputs, with each function's terms in its place."""
    found = dict(inputs)
    for name, field in problem.random_fields.items():
        if name not in found:
            raise InputError(
                f'No value is given for the function {name}. Pass it by name, as in {name}="{field.mean:g}".'
            )
        given = found.pop(name)
        values = _values(problem, field, given)
        with blame(name, getattr(given, "__name__", given)):
            found |= field.fitted(values)
    return found


def _values(problem: Problem, field: RandomField, given: Any) -> Array:
    """At the field's points. A callable gets an array for each of its arguments, in their order."""
    arguments = ", ".join(field.box)
    if isinstance(given, str):
        expression = problem.expression(given, field.name)
        if not expression.free_symbols <= set(map(symbol, field.box)):
            raise InputError(
                f"{field.name}: '{given}' may depend only on {arguments}. Write the rest as numbers."
            )
        return Function(expression)(field.points)
    points = list(field.points.values())
    values = np.asarray(given(*points) if callable(given) else given)
    if values.dtype.kind not in "fiu" or values.shape not in ((), points[0].shape if callable(given) else ()):
        raise InputError(
            f"{field.name} must be text, one real number, or a callable of arrays of {arguments}."
        )
    return np.broadcast_to(values.astype(float), points[0].shape)
