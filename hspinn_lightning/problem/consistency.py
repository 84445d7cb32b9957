"""Checks on a problem's data, made by evaluating them at a few points of their place."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import sympy

from hspinn_lightning.algebra.expressions import Scope
from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import integral_names, normal, partials, symbol
from hspinn_lightning.errors import InputError
from hspinn_lightning.geometry.places import Boundary, Place, Section, overlap
from hspinn_lightning.problem.conditions import Condition
from hspinn_lightning.problem.declarations import Intervals
from hspinn_lightning.problem.readings import Table
from hspinn_lightning.problem.spec import quote

_COUNT = 256


@dataclass(frozen=True)
class Probe:
    """Evaluates expressions without fields over a place, with the unknowns at their first guesses."""

    scope: Scope
    parameters: Intervals
    unknowns: Mapping[str, float]

    def values(self, place: Place) -> Table:
        points, normals = place.sample(_COUNT)
        generator, count = np.random.default_rng(0), len(points)
        return {
            **dict(zip(self.scope.coordinates, points.T, strict=True)),
            **{normal(name).name: row for name, row in zip(self.scope.coordinates, normals.T, strict=True)},
            **{name: generator.uniform(*ends, count) for name, ends in self.parameters.items()},
            **{name: np.full(count, float(self.scope.standing[symbol(name)])) for name in self.scope.moved},
            **{name: np.full(count, guess) for name, guess in self.unknowns.items()},
            **{name: generator.uniform(0.25, 0.75, count) for name in self.scope.integrands},
        }

    def spot(self, values: Table, wrong: np.ndarray) -> str:
        """The first point at which `wrong` holds."""
        names = (*self.scope.coordinates, *self.parameters, *(x for x in self.unknowns if "[" not in x))
        return ", ".join(f"{name} = {values[name][wrong.argmax()]:.4g}" for name in names)

    def check_finite(self, expression: sympy.Expr, place: Place) -> None:
        values = self.values(place)
        if self.scope.has_normal(expression):
            length = sum(np.abs(values[normal(name).name]) for name in self.scope.space)
            if not np.all(length):
                raise InputError("There is no normal at this place. Name the direction, as in u_x or u_t.")
        for data in dict.fromkeys(self._data(expression)):
            if (wrong := ~np.isfinite(Function(data)(values))).any():
                raise InputError(
                    f"It is infinite or undefined at {self.spot(values, wrong)}. "
                    "Correct it, or give that part its value with where(condition, a, b)."
                )

    def _is_unknown(self, expression: sympy.Expr) -> bool:
        return bool(partials(expression, self.scope.fields) or integral_names([expression]))

    def _data(self, expression: sympy.Expr) -> Iterator[sympy.Expr]:
        """The largest parts without fields, leaving out those that count only in one case of a `where`."""
        if expression.is_Atom:
            return
        if not self._is_unknown(expression):
            yield expression
        elif expression.is_Mul or expression.is_Add:
            held = [arg for arg in expression.args if self._is_unknown(arg)]
            yield expression.func(*(arg for arg in expression.args if arg not in held))
            for arg in held:
                yield from self._data(arg)
        elif not isinstance(expression, sympy.Piecewise):
            for arg in expression.args:
                yield from self._data(arg)


def check_agreement(conditions: Sequence[Condition], probe: Probe) -> None:
    """Refuse two lines that give one quantity different values on the same part of a place."""
    local = [each for each in conditions if each.place is not None and not integral_names([each.residual])]
    demands = [
        (each, *_demand(each, probe.scope)) for each in local if partials(each.residual, probe.scope.fields)
    ]
    for (first, quantity, a), (second, other, b) in combinations(demands, 2):
        if quantity != other or a == b or (shared := _shared(first, second, probe)) is None:
            continue
        values, inside = shared
        left, right = Function(a)(values), Function(b)(values)
        scale = max(_magnitude(a, probe, first), _magnitude(b, probe, second))
        if (wrong := inside & (np.abs(left - right) > 1e-9 * scale)).any():
            raise InputError(
                f"conditions: {quote(first.text)} and {quote(second.text)} give different values at "
                f"{probe.spot(values, wrong)}. Keep one, or part them with 'rest' or 'where'."
            )


def _demand(condition: Condition, scope: Scope) -> tuple[sympy.Expr, sympy.Expr]:
    """The line as quantity = data."""
    if condition.solved:
        return condition.solved[0].symbol, condition.solved[1]
    held = (found.symbol for found in partials(condition.residual, scope.fields))
    data, quantity = condition.residual.as_independent(*held, as_Add=True)
    return quantity, -data


def _magnitude(data: sympy.Expr, probe: Probe, condition: Condition) -> float:
    """The data's typical size over the region: on a face, sin(pi*x) is all rounding error."""
    assert condition.place is not None
    sizes = np.abs(Function(data)(probe.values(Section(condition.place.region))))
    sizes = np.append(sizes[np.isfinite(sizes)], 0)
    return max(np.median(sizes), np.abs(Function(data)(probe.values(condition.place))).max())


def _shared(first: Condition, second: Condition, probe: Probe) -> tuple[Table, np.ndarray] | None:
    """Points, and which of them lie in both places."""
    a, b = first.place, second.place
    if isinstance(a, Boundary) and isinstance(b, Boundary) and (both := overlap(a, b)).parts:
        return probe.values(both), np.array(True)
    if isinstance(a, Section) and isinstance(b, Section) and a.fixed == b.fixed:
        values = probe.values(a)
        return values, Function(b.where)(values)
    return None
