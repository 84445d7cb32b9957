"""Questions about expressions over a problem's region, answered numerically at sample points."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import sympy
from sympy.core.relational import Relational

from hspinn_lightning.algebra.program import Function, Program
from hspinn_lightning.algebra.symbols import partials, symbol
from hspinn_lightning.geometry.pieces import Piece
from hspinn_lightning.geometry.places import Place, Section
from hspinn_lightning.geometry.surfaces import Array, Index, Mask
from hspinn_lightning.problem.problem import Problem
from hspinn_lightning.problem.sampling import Columns, sample, sobol


def rows(points: Columns, chosen: Mask | Index | slice) -> Columns:
    return {name: column[chosen] for name, column in points.items()}


def count(points: Columns) -> int:
    return len(next(iter(points.values())))


def _without_root(gap: sympy.Expr) -> sympy.Expr:
    """r² - c² for r - c: it vanishes on the same circle, and has no cone at the centre."""
    roots = [
        term for term in sympy.Add.make_args(gap) if (term**2).is_polynomial() and not term.is_polynomial()
    ]
    return roots[0] ** 2 - (gap - roots[0]) ** 2 if len(roots) == 1 else gap


def switches(expression: sympy.Basic) -> Iterator[sympy.Expr]:
    """The parts of an expression at whose zeros it may have a jump, a kink or a pole."""
    for node in dict.fromkeys(sympy.preorder_traversal(expression)):
        if isinstance(node, Relational):
            yield _without_root(node.lhs - node.rhs)
        elif isinstance(node, sympy.Abs | sympy.sign | sympy.Heaviside | sympy.log):
            yield node.args[0]
        elif isinstance(node, sympy.Min | sympy.Max):
            yield from (a - b for a, b in combinations(node.args, 2))
        elif isinstance(node, sympy.atan2):
            yield from (node.args[0], node.args[0] ** 2 + node.args[1] ** 2)
        elif isinstance(node, sympy.floor):
            yield sympy.sin(sympy.pi * node.args[0])
        elif node.is_Pow and not (node.exp.is_positive and (node.exp % 1).is_zero):
            yield node.base


class Survey:
    """Lengths count in widths of the box, so that no answer depends on the units."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.region = problem, problem.region
        self.widths = np.array([high - low for low, high in problem.domain.values()])
        self.space = [symbol(name) for name in problem.space]
        # Not the first guesses themselves, at which two data might agree by accident.
        self._unknowns = {name: 1.01 * guess or 0.01 for name, guess in problem.unknowns.items()}
        self._program = Program()  # shared, so that nothing is differentiated twice
        self._functions: dict[sympy.Basic | tuple[sympy.Expr, ...], Function] = {}
        self._sizes: dict[sympy.Basic, float] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_functions": {}}  # compiled steps cannot be pickled

    @cached_property
    def inside(self) -> Columns:
        return self.on(Section(self.region), 2048)

    def on(self, place: Place, size: int = 128) -> Columns:
        return sample(self.problem, place, size, sobol, np.random.default_rng(0))

    def at(self, expression: sympy.Basic, points: Columns) -> Array:
        if expression not in self._functions:
            self._functions[expression] = Function(expression, self._program)
        return self._functions[expression](points | self._unknowns)

    def size(self, expression: sympy.Basic) -> float:
        """About the largest magnitude in the region, which a pole does not sway."""
        if expression not in self._sizes:
            values = np.abs(self.at(expression, self.inside))
            self._sizes[expression] = float(np.quantile(np.append(values[np.isfinite(values)], 0), 0.99))
        return self._sizes[expression]

    def table(self, points: Columns) -> Array:
        return np.column_stack([points[name] for name in self.problem.domain])

    def moved(self, points: Columns, shift: Array) -> Columns:
        table = self.table(points) + shift * self.widths
        return points | dict(zip(self.problem.domain, table.T, strict=True))

    def contains(self, points: Columns) -> Mask:
        return self.region.contains(self.table(points))

    def touches(self, piece: Piece, points: Columns) -> Mask:
        return self.region.touches(piece, self.table(points)[:, self.region.columns])

    def _slopes(self, expressions: Sequence[sympy.Expr]) -> Function:
        if (key := tuple(expressions)) not in self._functions:
            by = [(), *((symbol(name),) for name in self.problem.domain)]
            slopes = [self._program.diff(each, *x) for each in expressions for x in by]
            self._functions[key] = Function(slopes, self._program)
        return self._functions[key]

    def _linearised(self, slopes: Function, points: Columns) -> tuple[Array, Array]:
        """Values, (points, expressions), and gradients, (points, expressions, coordinates)."""
        jets = slopes(points | self._unknowns).T.reshape(count(points), -1, len(self.widths) + 1)
        return jets[..., 0], jets[..., 1:] * self.widths

    def gradients(self, expressions: Sequence[sympy.Expr], points: Columns) -> Array:
        return self._linearised(self._slopes(expressions), points)[1]

    def as_length(self, expression: sympy.Expr) -> sympy.Expr:
        """The expression, scaled to change by about one across the box."""
        slopes = np.linalg.norm(self.gradients([expression], self.inside)[:, 0], axis=1)
        return expression / (float(np.median(slopes[np.isfinite(slopes)])) or 1.0)

    @np.errstate(all="ignore")
    def zeros(self, expressions: Sequence[sympy.Expr], start: Columns, most: int = 128) -> Columns:
        """Points of the closed region at which all the expressions vanish, by Newton's method."""
        slopes, points = self._slopes(expressions), rows(start, slice(most))
        for _ in range(60):
            values, gradients = map(np.nan_to_num, self._linearised(slopes, points))
            step = (np.linalg.pinv(gradients) @ values[..., None])[..., 0]
            points = self.moved(points, -np.clip(step, -1, 1))
            if np.abs(step).max() < 1e-15:
                break
        small = np.abs(values) <= 1e-11 * np.array([self.size(each) for each in expressions])
        return rows(points, small.all(axis=1) & self.contains(points))

    @np.errstate(all="ignore")
    def creases(self, expression: sympy.Expr, start: Columns | None = None) -> Iterator[sympy.Expr]:
        """The switches at whose zeros, inside the region, the expression or its slope jumps."""
        axes = np.eye(len(self.widths))
        for switch in dict.fromkeys(switches(expression)):
            if not any(switch.has(symbol(name)) for name in self.problem.domain):
                continue
            points = self.zeros([switch], start or self.inside)
            for shift in (*axes, *-axes):
                points = rows(points, self.contains(self.moved(points, 1e-4 * shift)))
            if count(points):
                slopes, across = (
                    self._slopes([expression]),
                    1e-9 * np.sqrt(np.arange(2, len(self.widths) + 2)),
                )
                sides = (self._linearised(slopes, self.moved(points, shift)) for shift in (across, -across))
                gaps = [np.abs(a - b).max() for a, b in zip(*sides, strict=True)]
                if not np.max(gaps) <= 1e-4 * self.size(expression):
                    yield switch

    def crease_lengths(self, expression: sympy.Expr) -> Iterator[sympy.Expr]:
        """Lengths that vanish on the creases, one for each branch of an abs, min or max."""
        for switch in self.creases(expression):
            cases = sympy.piecewise_fold(switch.rewrite(sympy.Piecewise))
            for branch in (
                [value for value, _ in cases.args] if isinstance(cases, sympy.Piecewise) else [switch]
            ):
                if count(self.zeros([branch], self.inside)):
                    yield self.as_length(branch)

    def crease_lengths_of(self, residuals: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        """One for each surface on which a residual has a crease, whatever the fields are."""
        fields, random = self.problem.fields, np.random.default_rng(0)
        state = {p.symbol: sympy.Float(random.uniform(0.5, 1)) for p in partials(residuals, fields)}
        rough = [each for each in residuals if any(not partials(s, fields) for s in switches(each))]
        kept: list[sympy.Expr] = []
        for length in (length for each in rough for length in self.crease_lengths(each.xreplace(state))):
            points = self.zeros([length], self.inside)
            if not any(np.abs(self.at(other, points)).max() < 1e-9 for other in kept):
                kept.append(length)
        return kept

    def is_smooth(self, expression: sympy.Expr) -> bool:
        return bool(np.isfinite(self.at(expression, self.inside)).all()) and not list(
            self.creases(expression)
        )

    def residual(self, residual: sympy.Expr, fields: Mapping[str, sympy.Expr], points: Columns) -> Array:
        return self.at(self.substituted(residual, fields), points)

    def substituted(self, residual: sympy.Expr, fields: Mapping[str, sympy.Expr]) -> sympy.Expr:
        """A residual with these expressions in place of the fields. Only this survey can evaluate it."""
        program = self._program
        values = {
            partial.symbol: program.diff(fields[partial.field], *map(symbol, partial.by))
            for partial in partials(residual, fields)
        }
        return residual.xreplace(values)

    def describe(self, points: Columns) -> str:
        """The coordinates that these points have in common."""
        spreads = np.ptp(self.table(points), axis=0) / self.widths
        return ", ".join(
            f"{name} = {round(points[name][0] / width, 9) * width + 0.0:.6g}"
            for name, spread, width in zip(self.problem.domain, spreads, self.widths, strict=True)
            if spread < 1e-6
        )
