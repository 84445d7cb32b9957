"""Numbers from a solution: integrals, quantities, and expressions that need only some of the inputs."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
import torch
from numpy.typing import ArrayLike

from hspinn_lightning.algebra.splines import MARGIN
from hspinn_lightning.algebra.symbols import integral_names, partials, symbol
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.geometry.places import Place, Section
from hspinn_lightning.lifting.survey import count, rows
from hspinn_lightning.loss.approximation import CHUNK, Approximation
from hspinn_lightning.loss.extrema import Peak, Search
from hspinn_lightning.loss.integration import IntegralEvaluator, make_evaluator
from hspinn_lightning.loss.nodes import Boxes
from hspinn_lightning.problem.coverage import lookups
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Array, Columns, sample, sobol
from hspinn_lightning.problem.subdomains import seen_from

_NODES_AT_ONCE = 2**19


@torch.no_grad()
def evaluate(
    approximation: Approximation,
    expressions: Sequence[sympy.Expr],
    inputs: Mapping[str, ArrayLike],
    boxes: Boxes | None = None,
) -> list[Array]:
    """Each expression's values, in the shape to which the inputs broadcast. NaN outside the region.

    Inputs on which no expression depends may be left out, as those of space are for an integral. A field
    may be given in place of a point, as T is for k(T). Quadrature is laid on `boxes`, which tile space.
    """
    problem = approximation.formulation.problem
    for name in inputs.keys() - {*problem.inputs, *problem.fields}:
        raise InputError(f"'{name}' is no coordinate or parameter. {did_you_mean(name, problem.inputs)}")
    given = {field: f"given[{field}]" for field in problem.fields if field in inputs}
    expressions = [each.xreplace({symbol(a): symbol(b) for a, b in given.items()}) for each in expressions]
    expressions = [seen_from(None, each, problem.parts, math.nan) for each in expressions]
    needed = needed_inputs(problem, expressions)
    if missing := [name for name in needed if name not in inputs]:
        raise InputError(
            f"No value is given for {', '.join(missing)}. Pass each of {', '.join(needed)} by name."
        )
    try:
        arrays = np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in inputs.values()))
    except (TypeError, ValueError):
        raise InputError(f"{', '.join(inputs)} must be numbers, in shapes that broadcast together.") from None
    shape = arrays[0].shape if arrays else ()
    flat = {given.get(name, name): array.ravel() for name, array in zip(inputs, arrays, strict=True)}
    columns, inside = _completed(problem, flat, int(np.prod(shape)))
    results = np.full((len(expressions), len(inside)), np.nan)
    if inside.any():
        results[:, inside] = Functional(approximation, expressions, boxes)(rows(columns, inside))
    return [each.reshape(shape) for each in results]


class Functional:
    """Expressions that may hold integrals and extrema, compiled for one solution."""

    def __init__(
        self, approximation: Approximation, expressions: Sequence[sympy.Expr], boxes: Boxes | None
    ) -> None:
        self._approximation, self._problem = approximation, (problem := approximation.formulation.problem)
        self._moment = [name for name in problem.inputs if name not in problem.space]
        self._searches, self._peaks = {}, dict[tuple[str, bytes], Peak]()
        for name, extremum in problem.integrals_in(
            map(symbol, problem.scope.extrema_in(expressions))
        ).items():
            inner = Functional(approximation, [extremum.integrand], boxes)
            self._searches[name] = Search(problem, extremum, lambda points, f=inner: f(points)[0], boxes)  # type: ignore[misc]
        found = {symbol(name): symbol(f"given[{name}]") for name in self._searches}
        plain = [each.xreplace(found) for each in expressions]
        self._evaluator = make_evaluator(problem, approximation.formulation.ansatz, plain, "fine", boxes)
        self._count = len(expressions)

    @torch.no_grad()
    def __call__(self, columns: Columns) -> Array:
        """(expressions, points), at points of the region."""
        solution, evaluator = self._approximation, self._evaluator
        columns = columns | {f"given[{name}]": self.peak(name, columns).values for name in self._searches}
        weights = solution.formulation.ansatz.split(solution.network, solution.x.detach())
        results = np.empty((self._count, count(columns)))
        for chosen in _chunks(
            self._problem, columns, evaluator.size if isinstance(evaluator, IntegralEvaluator) else 0
        ):
            points = {
                name: torch.from_numpy(column[chosen]).to(solution.x) for name, column in columns.items()
            }
            values = evaluator(solution.network, weights, evaluator.prepare(points))
            results[:, chosen] = torch.stack(values).cpu().double().numpy()
        return results

    def peak(self, name: str, columns: Columns) -> Peak:
        """The extremum of this name, at the moment of each point."""
        table = np.stack([np.zeros(count(columns)), *(columns[x] for x in self._moment)])
        moments, back = np.unique(table, axis=1, return_inverse=True)
        if (key := (name, moments.tobytes())) not in self._peaks:
            named = dict(zip(self._moment, moments[1:], strict=True))
            self._peaks[key] = self._searches[name].peak(named, moments.shape[1])
        return Peak(*(each[back.ravel()] for each in self._peaks[key]))

    def whereabouts(self, moment: Mapping[str, float]) -> tuple[dict[str, float], bool]:
        """Of its one extremum, or the most extreme of several: the point, and whether it is unbounded."""
        columns = {name: np.array([value]) for name, value in moment.items()} | {"": np.zeros(1)}
        peaks = {name: self.peak(name, columns) for name in self._searches}
        kind = self._problem.scope.integrands[next(iter(peaks))].kind
        name = (max if kind == "maximum" else min)(peaks, key=lambda name: peaks[name].values[0])
        point = peaks[name].points[0]
        is_unbounded = self._searches[name].is_unbounded(point, {x: columns[x] for x in self._moment})
        digits = 7 - np.floor(np.log10(self._problem.region.widths)).astype(int)  # the search gives no more
        triples = zip(self._problem.space, point.tolist(), digits.tolist(), strict=True)
        return {name: round(x, n) + 0.0 for name, x, n in triples}, is_unbounded


def has_one_extremum(problem: Problem, expression: sympy.Expr) -> bool:
    """Whether it holds just one maximum or minimum, if over several places, and so belongs to one point."""
    written = [problem.scope.integrands[name] for name in problem.scope.extrema_in([expression])]
    is_joined = len(written) == 1 or expression.has(sympy.Max, sympy.Min)
    return is_joined and len({(each.value, each.kind) for each in written}) == 1


def needed_inputs(problem: Problem, expressions: Sequence[sympy.Expr]) -> list[str]:
    """The coordinates and parameters on which the expressions depend."""
    needed = {found.name for each in expressions for found in each.free_symbols}
    for partial in partials(expressions, problem.fields):
        needed |= {*problem.arguments[partial.field], *problem.parameters}
    for name in integral_names(expressions):
        value, place, where, _ = problem.scope.integrands[name]
        bound = {*problem.space, *(() if isinstance(place, str) else dict(place))}
        needed |= set(needed_inputs(problem, [value, where])) - bound
    return [name for name in problem.inputs if name in needed]


def _completed(problem: Problem, given: Columns, size: int) -> tuple[Columns, np.ndarray]:
    """The points, with values for the other inputs that put them in the region, and where that succeeds."""
    fillers = sample(problem, Section(problem.region), 128, sobol, np.random.default_rng(0))
    columns = {name: np.full(size, fillers[name][0]) for name in problem.inputs} | given
    inside = np.zeros(size, dtype=bool)
    others = [x for x in problem.space if x not in given]
    for trial in range(128 if others and not problem.region.is_box else 1):
        for x in others:
            columns[x][~inside] = fillers[x][trial]
        table = np.column_stack([wrapped(problem, x, columns[x][~inside]) for x in problem.domain])
        inside[~inside] = problem.region.contains(table)
        if inside.all():
            break
    for name, (low, high) in problem.parameters.items():
        inside &= np.abs(columns[name] - (low + high) / 2) <= (0.5 + MARGIN) * (high - low)
    return columns, inside


def wrapped(problem: Problem, x: str, values: Any) -> Any:
    """An array or a tensor of an input's values, with those of a periodic one moved into its interval."""
    low, high = problem.inputs[x]
    return low + (values - low) % (high - low) if x in problem.periodic else values


def _chunks(problem: Problem, columns: Columns, nodes: int) -> Iterator[np.ndarray]:
    """The rows, in runs with few enough points and few enough moments, each of which takes `nodes`."""
    order = np.arange(count(columns))
    starts = np.zeros(0, dtype=int)
    if nodes and (moment := [columns[name] for name in problem.inputs if name not in problem.space]):
        numbers = np.unique(np.stack(moment), axis=1, return_inverse=True)[1]
        order = np.argsort(numbers, kind="stable")
        starts = np.flatnonzero(np.diff(np.sort(numbers) // max(1, _NODES_AT_ONCE // nodes))) + 1
    for run in np.split(order, starts):
        yield from (run[start : start + CHUNK] for start in range(0, len(run), CHUNK))


def quantities(
    approximation: Approximation, inputs: Mapping[str, ArrayLike] | None = None, boxes: Boxes | None = None
) -> dict[str, Array]:
    """The problem's quantities. Unless given, t is the last time and a parameter its middle value."""
    problem = approximation.formulation.problem
    if not problem.quantities:
        return {}
    moment: dict[str, ArrayLike] = {name: sum(ends) / 2 for name, ends in problem.parameters.items()}
    moment |= {"t": problem.domain["t"][1]} if "t" in problem.domain else {}
    values = evaluate(approximation, list(problem.quantities.values()), {**moment, **(inputs or {})}, boxes)
    return dict(zip(problem.quantities, values, strict=True))


def range_notices(approximation: Approximation) -> list[str]:
    """A sentence for each table or unknown function whose range the solution leaves."""
    problem = approximation.formulation.problem
    uses: list[tuple[sympy.Expr, Place]]
    uses = [(each.residual, Section(problem.region)) for each in problem.equations]
    uses += [(each.residual, each.place) for each in problem.conditions if each.place]
    uses += [(each.integrand, each.place) for each in problem.integrals.values()]
    reached: dict[tuple[str, str, float, float], list[float]] = {}
    for expression, place in uses if problem.scope.functions else ():
        for lookup, case in dict.fromkeys(lookups(expression)):
            spline = lookup.args[0].spline
            if spline.name not in problem.scope.functions:  # the border of a volume
                continue
            names = problem.scope.functions[spline.name].arguments
            for name, argument, (low, high) in zip(names, lookup.args[1:], spline.ranges, strict=True):
                if argument.free_symbols <= set(map(symbol, problem.inputs)):
                    continue  # checked before training
                points = sample(problem, place, 1024, sobol, np.random.default_rng(0))
                counted = sympy.Piecewise((argument, case), (low, True))
                [values] = approximation.arrays([counted], points)
                reached.setdefault((spline.name, name, low, high), []).extend([values.min(), values.max()])
    return [
        f"{function} is known for {name} from {low:.6g} to {high:.6g}, but the solution reaches "
        f"{name} = {max(values, key=lambda value: abs(value - (low + high) / 2)):.6g}. "
        f"There {function} holds its end value."
        for (function, name, low, high), values in reached.items()
        if max(low - min(values), max(values) - high) > 1e-3 * (high - low)
    ]
