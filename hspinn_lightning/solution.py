"""A trained solution, to be called like a function."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
import torch
from torch import Tensor, nn

from hspinn_lightning.algebra.complexes import as_stated, errors_as_stated, joined
from hspinn_lightning.algebra.symbols import IfPositive, integral_names, partials, symbol
from hspinn_lightning.ansatz.blend import Blend
from hspinn_lightning.assembly import open_run
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.estimate.estimate import Estimate
from hspinn_lightning.estimate.members import restated
from hspinn_lightning.estimate.outputs import eigenvalues, evaluated, last_moment, named_quantities
from hspinn_lightning.estimate.uncertainty import Uncertainty
from hspinn_lightning.families.given_functions import with_terms
from hspinn_lightning.families.moving_borders import motion_of
from hspinn_lightning.files.checkpoint import read_checkpoint
from hspinn_lightning.loss.approximation import Approximation
from hspinn_lightning.loss.functionals import wrapped
from hspinn_lightning.problem.eigenvalues import MODE
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.subdomains import seen_from
from hspinn_lightning.run.estimator import Estimator
from hspinn_lightning.solvers.modes import modes_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CASES = sympy.Piecewise, IfPositive


class Solution:
    """The fields as functions of the coordinates and parameters, which are given by name and broadcast.

    NumPy arrays and numbers give NumPy arrays. Tensors give tensors, which autograd can differentiate.
    A complex field has complex values. Outside the region, or a parameter's range, the values are NaN.
    """

    def __init__(self, approximation: Approximation, estimator: Estimator | None = None) -> None:
        self._approximation, self._estimator = approximation, estimator

    @property
    def problem(self) -> Problem:
        return self._approximation.formulation.problem

    @property
    def unknowns(self) -> dict[str, float | complex]:
        """The fitted constants."""
        return as_stated(self._approximation.unknowns, self.problem.stated_constants)

    @property
    def unknown_errors(self) -> dict[str, float | None]:
        """Constant → its standard error, or None if the readings do not determine it."""
        findings = self._estimator.findings if self._estimator else {}
        errors = Uncertainty(self._approximation, findings or self._known_estimate.findings).errors
        return errors_as_stated(errors, self.problem.stated_constants)

    @property
    def quantities(self) -> dict[str, dict[str, Any]]:
        """Name → `value` and `estimated_error`: at the last time, and in the middle of a family."""
        return named_quantities(self._approximation, self._known_estimate)

    @property
    def eigenvalues(self) -> list[dict[str, Any]]:
        """With `modes`, each one's `value` and `estimated_error`, in their order."""
        return eigenvalues(self._approximation, self._known_estimate)

    @property
    def statistics(self) -> dict[str, dict[str, Any]]:
        """Of a family: quantity → its `mean`, `std`, `quantiles`, and `sensitivity` to each parameter."""
        return self._estimator.results.get("statistics", {}) if self._estimator else {}

    @property
    def design(self) -> dict[str, dict[str, float]] | None:
        """The `parameters` of the best design and its `quantities`, if there is one."""
        return self._estimator.results.get("design") if self._estimator else None

    @property
    def _known_estimate(self) -> Estimate:
        return self._estimator and self._estimator.known(best=False) or Estimate()

    def _made_estimate(self) -> Estimate:
        return self._estimator.made(best=False) if self._estimator else Estimate(reason="it has no run")

    def __call__(self, /, **inputs: Any) -> dict[str, Any]:
        problem, columns, values = self.problem, self._columns(inputs), dict[str, Tensor]()
        for part in dict.fromkeys(map(problem.parts.get, problem.fields)):
            fields = [field for field in problem.fields if problem.parts.get(field) == part]
            values |= zip(fields, self._values(list(map(symbol, fields)), columns), strict=True)
        stated = as_stated(values, problem.stated_fields)
        return {field: self._like(each, inputs) for field, each in stated.items()}

    def evaluate(self, expression: str, /, **inputs: Any) -> Any:
        """Any expression of the problem's language, such as `nu*u_x`, given the inputs that it depends on.

        So an integral needs no space coordinates. A field may be given too, as in `evaluate("k", T=300)`.
        A quantity goes by its name, at the last time unless t is given. Autograd needs every
        coordinate and parameter.
        """
        problem = self.problem
        if quantity := self._quantity(expression):
            expression = problem.spec["quantities"][quantity]
            inputs = {x: at for x, at in last_moment(self._approximation).items() if x == "t"} | inputs
        parts = list(problem.components(expression, "evaluate"))
        if any(map(problem.scope.has_normal, parts)):
            raise InputError(f"evaluate: '{expression}' uses the normal. Name the direction, as in u_x.")
        is_traced = any(isinstance(value, Tensor) and value.requires_grad for value in inputs.values())
        if is_traced and problem.scope.extrema_in(parts):
            raise InputError(
                f"evaluate: '{expression}' holds a maximum or a minimum, which autograd cannot follow."
            )
        if is_traced or inputs.keys() == problem.inputs.keys() and not integral_names(parts):
            return self._like(joined(self._values(parts, self._columns(inputs))), inputs)
        arrays = {name: value.cpu() if isinstance(value, Tensor) else value for name, value in inputs.items()}
        return self._like(
            joined(torch.from_numpy(evaluated(self._approximation, parts, arrays)).unbind()), inputs
        )

    def _quantity(self, text: str) -> str | None:
        """The quantity of this name, unless the name means something else too."""
        name, problem = str(text).strip(), self.problem
        return name if name in problem.stated_quantities and not problem.scope.names.find(name) else None

    def error(self, /, **inputs: Any) -> dict[str, Any]:
        """Field → its estimated absolute error. If the checkpoint holds no estimate, one is made now."""
        columns = self._columns(inputs)
        estimate = self._made_estimate()
        if not estimate.errors:
            raise InputError(str(estimate.notice))
        inside, problem = self._inside(columns), self.problem
        points = {x: column.detach()[inside].numpy() for x, column in columns.items()}
        errors = estimate.at(points)
        for field, part in problem.parts.items():
            moved, holds = part.reached(np.column_stack([points[x] for x in problem.domain]))
            own = estimate.at(points | dict(zip(problem.domain, moved.T, strict=True)))
            row = problem.fields.index(field)
            errors[row] = np.where(holds, own[row], np.nan)
        stated = errors_as_stated(
            dict(zip(self.problem.fields, errors, strict=True)), self.problem.stated_fields
        )
        return {f: self._like(_spread(torch.from_numpy(each), inside), inputs) for f, each in stated.items()}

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

    def _columns(self, inputs: dict[str, Any]) -> dict[str, Tensor]:
        names = list(self.problem.inputs)
        for name in inputs.keys() - set(names):
            raise InputError(f"'{name}' is no coordinate or parameter. {did_you_mean(name, names)}")
        if missing := [name for name in names if name not in inputs]:
            raise InputError(
                f"No value is given for {', '.join(missing)}. Pass each of {', '.join(names)} by name."
            )
        return self._broadcast({name: inputs[name] for name in names})

    @staticmethod
    def _broadcast(inputs: dict[str, Any]) -> dict[str, Tensor]:
        names, given = list(inputs), inputs.values()
        try:
            tensors = [
                v.cpu().double() if isinstance(v, Tensor) else torch.tensor(np.array(v, float)) for v in given
            ]
            return dict(zip(names, torch.broadcast_tensors(*tensors), strict=True))
        except (RuntimeError, TypeError, ValueError):
            raise InputError(
                f"{', '.join(names)} must be numbers, in shapes that broadcast together."
            ) from None

    def _inside(self, columns: dict[str, Tensor]) -> Tensor:
        flat = {x: column.detach().ravel() for x, column in columns.items()}
        if self.problem.moving and (motion := motion_of(self.problem)):
            flat |= motion(flat)
        table = {x: wrapped(self.problem, x, column.numpy()) for x, column in flat.items()}
        inside = self.problem.region.contains(np.column_stack([table[name] for name in self.problem.domain]))
        return torch.from_numpy(inside).reshape(next(iter(columns.values())).shape) & self._is_member(columns)

    def _is_member(self, columns: dict[str, Tensor]) -> Tensor:
        """Which parameters lie within their ranges."""
        found = torch.tensor(True)
        for name, (low, high) in self.problem.parameters.items():
            found = found & ((columns[name].detach() - (low + high) / 2).abs() <= 0.500001 * (high - low))
        return found

    def _values(self, expressions: list[sympy.Expr], columns: dict[str, Tensor]) -> list[Tensor]:
        """A field of one part is NaN outside it. On the border, it has the value from inside."""
        inside, problem = self._inside(columns), self.problem
        with torch.set_grad_enabled(any(column.requires_grad for column in columns.values())):
            points, used = {x: c[inside] for x, c in columns.items()}, partials(expressions, problem.parts)
            for part in dict.fromkeys(problem.parts[each.field] for each in used):
                points = {x: wrapped(problem, x, column) for x, column in points.items()}
                table = np.column_stack([points[x].detach().numpy() for x in problem.domain])
                steps = torch.from_numpy(part.reached(table)[0] - table)
                points |= {x: points[x] + step for x, step in zip(problem.domain, steps.T, strict=True)}
            expressions = [seen_from(None, each, problem.parts, math.nan) for each in expressions]
            values = self._approximation.tensors(expressions, points)
            return [_spread(each.cpu(), inside) for each in values]

    @staticmethod
    def _like(values: Tensor, inputs: dict[str, Any]) -> Any:
        tensors = [value for value in inputs.values() if isinstance(value, Tensor)]
        return values.to(tensors[0].device) if tensors else values.numpy()[()]


class _Family(Solution):
    """That of a family. A function among its inputs is given as text, as a callable or as a number."""

    def __call__(self, /, **inputs: Any) -> dict[str, Any]:
        return super().__call__(**with_terms(self.problem, inputs))

    def error(self, /, **inputs: Any) -> dict[str, Any]:
        return super().error(**with_terms(self.problem, inputs))

    def contains(self, /, **inputs: Any) -> Any:
        means = {name: each.mean for name, each in self.problem.random_fields.items()}
        return super().contains(**with_terms(self.problem, means | inputs))

    def terms(self, /, **functions: Any) -> list[float]:
        """The further columns that an exported program takes for these functions."""
        return [value for name, value in with_terms(self.problem, functions).items() if "[" in name]

    def evaluate(self, expression: str, /, **inputs: Any) -> Any:
        problem, blend = self.problem, self._approximation.network.patchwork
        inputs, quantity = with_terms(problem, inputs), self._quantity(expression)
        if not isinstance(blend, Blend):
            return super().evaluate(expression, **inputs)
        if quantity and inputs.keys() == problem.parameters.keys():
            return self._like(self._interpolated(blend, quantity, self._broadcast(inputs)), inputs)
        parts = problem.components(
            problem.spec["quantities"][quantity] if quantity else expression, "evaluate"
        )
        # These hold geometry, which was read as it is in the middle member.
        has_places = integral_names(parts) or problem.scope.volumes and any(e.has(*CASES) for e in parts)
        is_pointwise = not has_places and (inputs.keys() == problem.inputs.keys() or not problem.moving)
        if is_pointwise or not (blend.motion or problem.scope.moved):
            return super().evaluate(expression, **inputs)
        return self._like(self._member_by_member(expression, inputs), inputs)

    def _interpolated(self, blend: Blend, quantity: str, members: dict[str, Tensor]) -> Tensor:
        names, inside = list(self.problem.quantities), self._is_member(members)
        table = blend.quantities({x: column[inside].to(blend.at) for x, column in members.items()}).cpu()
        parts = self.problem.stated_quantities[quantity]
        return joined([_spread(table[:, names.index(part)], inside) for part in parts])

    def _member_by_member(self, expression: str, inputs: dict[str, Any]) -> Tensor:
        names, columns = list(self.problem.parameters), self._broadcast(inputs)
        if missing := [name for name in names if name not in inputs]:
            raise InputError(f"No value is given for {', '.join(missing)}. Pass each parameter by name.")
        if any(column.requires_grad for column in columns.values()):
            raise InputError(
                f"evaluate: '{expression}' holds a place that moves, which autograd cannot follow. "
                "List it under `quantities`, and evaluate it by its name."
            )
        inside, table = self._is_member(columns), torch.stack([columns.pop(name) for name in names], -1)
        found = torch.full(inside.shape, torch.nan, dtype=torch.float64)
        for row in table[inside].unique(dim=0):
            own = Solution(restated(self._approximation, dict(zip(names, row.tolist(), strict=True))))
            chosen = (table == row).all(-1)
            values = torch.as_tensor(own.evaluate(expression, **{x: c[chosen] for x, c in columns.items()}))
            found = found.to(values.dtype).masked_scatter(chosen, values.expand(int(chosen.sum())))
        return found


class _Mode(Solution):
    """One mode of a `_Modes`."""

    def __init__(self, approximation: Approximation, estimator: Estimator | None, index: int) -> None:
        super().__init__(approximation, estimator)
        self._index = index

    def _made_estimate(self) -> Estimate:
        return super()._made_estimate().of_mode(self._index)


class _Modes(Solution):
    """That of an eigenvalue problem, with the further argument `mode`."""

    def __call__(self, /, **inputs: Any) -> dict[str, Any]:
        return self._by_mode(lambda mode, own: mode(**own), inputs)

    def evaluate(self, expression: str, /, **inputs: Any) -> Any:
        return self._by_mode(lambda mode, own: {"": mode.evaluate(expression, **own)}, inputs)[""]

    def error(self, /, **inputs: Any) -> dict[str, Any]:
        return self._by_mode(lambda mode, own: mode.error(**own), inputs)

    def contains(self, /, **inputs: Any) -> Any:
        return self._by_mode(lambda mode, own: {"": mode.contains(**own)}, {MODE: 1} | inputs)[""]

    def _by_mode(
        self, function: Callable[[Solution, dict[str, Any]], dict[str, Any]], inputs: dict[str, Any]
    ) -> dict[str, Any]:
        """The function's values, each from the mode that its entry of `mode` names."""
        modes = modes_of(self._approximation)
        if MODE not in inputs:
            raise InputError(f"No value is given for {MODE}. Pass it by name, from 1 to {len(modes)}.")
        others = self._broadcast(inputs)
        numbers = others.pop(MODE)
        if not ((numbers == numbers.round()) & (numbers >= 1) & (numbers <= len(modes))).all():
            raise InputError(f"{MODE} must be a whole number from 1 to {len(modes)}.")
        found: dict[str, Tensor] = {}
        for number in numbers.unique().long().tolist() or [1]:
            mode, chosen = _Mode(modes[number - 1], self._estimator, number - 1), numbers == number
            for name, each in function(mode, {x: column[chosen] for x, column in others.items()}).items():
                values = torch.as_tensor(each).expand(int(chosen.sum()))
                found[name] = found.get(name, values.new_zeros(chosen.shape)).masked_scatter(chosen, values)
        return {name: self._like(each, inputs) for name, each in found.items()}


def solution_of(approximation: Approximation, estimator: Estimator | None = None) -> Solution:
    problem = approximation.formulation.problem
    return (_Modes if problem.modes else _Family if problem.parameters else Solution)(
        approximation, estimator
    )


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
    return solution_of(run.current, run.estimator)
