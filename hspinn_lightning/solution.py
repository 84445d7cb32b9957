"""A trained solution, to be called like a function."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
import torch
from torch import Tensor, nn

from hspinn_lightning.algebra.symbols import integral_names, partials, symbol
from hspinn_lightning.assembly import open_run
from hspinn_lightning.assessment.estimate import Estimate
from hspinn_lightning.assessment.outputs import constants, evaluated, named_quantities
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.files.checkpoint import read_checkpoint
from hspinn_lightning.geometry.places import Section
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.run.estimator import Estimator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRIES = 256
"""Of values for the coordinates that an expression does not need, to find a point in the region."""


class Solution:
    """The fields as functions of the coordinates and parameters, which are given by name and broadcast.

    NumPy arrays and numbers give NumPy arrays. Tensors give tensors, which autograd can differentiate.
    Outside the region, and outside a parameter's range, the values are NaN.
    """

    def __init__(self, approximation: Approximation, estimator: Estimator | None = None) -> None:
        self._approximation, self._estimator = approximation, estimator

    @property
    def problem(self) -> Problem:
        return self._approximation.formulation.problem

    @property
    def unknowns(self) -> dict[str, float]:
        """The fitted constants."""
        return constants(self._approximation)

    @property
    def quantities(self) -> dict[str, dict[str, float | None]]:
        """Name → `value` and `estimated_error`: at the last time, and in the middle of a family."""
        return named_quantities(self._approximation, self._known_estimate)

    @property
    def _known_estimate(self) -> Estimate:
        return self._estimator and self._estimator.known(best=False) or Estimate()

    def __call__(self, /, **inputs: Any) -> dict[str, Any]:
        fields = self.problem.fields
        values = self._values(list(map(symbol, fields)), self._columns(inputs))
        return {field: self._like(each, inputs) for field, each in zip(fields, values, strict=True)}

    def evaluate(self, expression: str, /, **inputs: Any) -> Any:
        """Any expression of the problem's language, such as `nu*u_x`, given the inputs that it depends on.

        So an integral needs no space coordinates. A field may be given too, as in `evaluate("k", T=300)`.
        """
        problem = self.problem
        parsed = problem.expression(expression, "evaluate")
        if problem.scope.has_normal(parsed):
            raise InputError(f"evaluate: '{expression}' uses the normal. Name the direction, as in u_x.")
        given = {field: f"given[{field}]" for field in problem.fields if field in inputs}
        parsed = parsed.xreplace({symbol(field): symbol(name) for field, name in given.items()})
        if given and (partials(parsed, list(given)) or integral_names([parsed])):
            raise InputError(
                f"evaluate: '{expression}' needs more of a field than a value. Pass coordinates."
            )
        columns = self._columns(
            {given.get(x, x): v for x, v in inputs.items()}, self._needed(parsed), given.values()
        )
        return self._like(self._values([parsed], columns)[0], inputs)

    def error(self, /, **inputs: Any) -> dict[str, Any]:
        """Field → its estimated absolute error. If the checkpoint holds no estimate, one is made now."""
        columns = self._columns(inputs)
        estimate = self._estimator.made(best=False) if self._estimator else Estimate(reason="it has no run")
        if not estimate.errors:
            raise InputError(str(estimate.notice))
        inside = self._inside(columns)
        errors = estimate.at({x: column.detach()[inside].numpy() for x, column in columns.items()})
        return {
            field: self._like(_spread(torch.from_numpy(each), inside), inputs)
            for field, each in zip(self.problem.fields, errors, strict=True)
        }

    def contains(self, /, **inputs: Any) -> Any:
        """Which points lie in the region, its boundary included."""
        return self._like(self._inside(self._columns(inputs)), inputs)

    def plot(self) -> "Figure":
        """The fields, with their true and estimated errors, or their residual."""
        from hspinn_lightning.figures.fields import solution_figure

        return solution_figure(self._approximation, self._known_estimate)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a program from (points, inputs) to (points, fields) that needs only PyTorch."""
        from hspinn_lightning.export import export

        export(self._approximation, Path(path))

    def _needed(self, expression: sympy.Expr) -> list[str]:
        """The inputs that an expression depends on."""
        problem, used = self.problem, {each.name for each in expression.free_symbols}
        for partial in partials(expression, problem.fields):
            used |= {*problem.arguments[partial.field], *problem.parameters}
        for integral in problem.integrals_in([expression]).values():
            fixed = dict(getattr(integral.place, "fixed", ()))
            used |= problem.inputs.keys() - {*problem.space, *fixed}
        return [name for name in problem.inputs if name in used]

    def _columns(
        self, inputs: dict[str, Any], needed: list[str] | None = None, further: Collection[str] = ()
    ) -> dict[str, Tensor]:
        names = list(self.problem.inputs)
        needed = names if needed is None else needed
        for name in inputs.keys() - {*names, *further}:
            raise InputError(f"'{name}' is no coordinate or parameter. {did_you_mean(name, names)}")
        if missing := [name for name in needed if name not in inputs]:
            raise InputError(
                f"No value is given for {', '.join(missing)}. Pass each of {', '.join(needed)} by name."
            )
        try:
            tensors = [
                v.cpu().double() if isinstance(v, Tensor) else torch.tensor(np.array(v, float))
                for v in inputs.values()
            ]
            *given, blank = torch.broadcast_tensors(*tensors, torch.zeros((), dtype=torch.float64))
        except (RuntimeError, TypeError, ValueError):
            raise InputError(
                f"{', '.join(names)} must be numbers, in shapes that broadcast together."
            ) from None
        columns = self._completed(dict(zip(inputs, given, strict=True)), blank)
        return {name: columns[name] for name in (*names, *further)}

    def _completed(self, given: dict[str, Tensor], blank: Tensor) -> dict[str, Tensor]:
        """With values of the other inputs that put the points in the region, where there are any."""
        problem, columns = self.problem, given
        if not (others := [name for name in problem.inputs if name not in given]):
            return given
        for point in Section(problem.region).sample(TRIES)[0].tolist():
            values = dict(zip(problem.domain, point, strict=True))
            values |= {x: ends[0] for x, ends in problem.inputs.items() if x not in problem.space}
            found = self._inside(columns) if columns is not given else blank.bool()
            if columns is not given and (found.all() or problem.region.is_box):
                break
            columns = given | {x: torch.where(found, columns.get(x, blank), values[x]) for x in others}
        return columns

    def _inside(self, columns: dict[str, Tensor]) -> Tensor:
        table = {name: column.detach().numpy().ravel() for name, column in columns.items()}
        for name in self.problem.periodic:
            low, high = self.problem.domain[name]
            table[name] = low + (table[name] - low) % (high - low)
        inside = self.problem.region.contains(np.column_stack([table[name] for name in self.problem.domain]))
        for name, (low, high) in self.problem.parameters.items():
            inside &= np.abs(table[name] - (low + high) / 2) <= 0.500001 * (high - low)
        return torch.from_numpy(inside).reshape(next(iter(columns.values())).shape)

    def _values(self, expressions: list[sympy.Expr], columns: dict[str, Tensor]) -> list[Tensor]:
        inside = self._inside(columns)
        with torch.set_grad_enabled(any(column.requires_grad for column in columns.values())):
            values = evaluated(self._approximation, expressions, {x: c[inside] for x, c in columns.items()})
            return [_spread(each.cpu(), inside) for each in values]

    @staticmethod
    def _like(values: Tensor, inputs: dict[str, Any]) -> Any:
        tensors = [value for value in inputs.values() if isinstance(value, Tensor)]
        return values.to(tensors[0].device) if tensors else values.numpy()[()]


def _spread(values: Tensor, inside: Tensor) -> Tensor:
    """Over all the points, with NaN at those outside."""
    return values.new_full(inside.shape, torch.nan).masked_scatter(inside, values)


def load(path: str | os.PathLike[str], network: nn.Module | None = None) -> Solution:
    """The solution in a checkpoint, or the best one in a run's folder.

    Args:
        path: The checkpoint or folder.
        network: A module like the one that was trained, if it was the user's own.
    """
    run = open_run(read_checkpoint(path), network)
    return Solution(run.current, run.estimator)
