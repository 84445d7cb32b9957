"""The order of magnitude that each unknown constant should have, by dominant balance.

Readings tell a constant only where its term is comparable to the other terms of its equation. Far below that
the term does nothing, and far above it the others do nothing: either way the misfit is flat, and Gauss–Newton
steps go nowhere. So this module finds values at which the terms balance, as one does in scaling an equation
(Lin and Segel 1974, Mathematics Applied to Deterministic Problems in the Natural Sciences, chapter 6).

A field has the size of its readings, and a derivative the size of their range over the domain's length. The
logarithm of a term's size is then about linear in p, the logarithms of the constants and of the sizes of the
fields that were not read. Every sum asks that its terms be equally large, and every exponent or argument of
exp, sin and the like that it be of size one. These linear equations for p are solved by least squares.
"""

import math
from collections.abc import Iterable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy
from sympy.functions.elementary.hyperbolic import HyperbolicFunction
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import IfPositive, partials
from hspinn_lightning.geometry.places import Boundary, Section
from hspinn_lightning.geometry.surfaces import Array
from hspinn_lightning.problem.consistency import Probe
from hspinn_lightning.problem.problem import Problem

FAR = 100
"""A guess within this factor of the balance is kept. The balance itself is often that far from the truth."""
PASSES = 6
"""At most. A constant inside a function, as in A·exp(-E/T), must have moved before the one outside it can."""
FIELD_FREEDOM = 1e3
"""Where either would restore the balance, a field that was not read moves this much more than a constant."""
DIMENSIONLESS = (sympy.exp, sympy.erf, sympy.erfc, TrigonometricFunction, HyperbolicFunction)
"""Functions whose argument should be of size one."""


class Magnitude(NamedTuple):
    """The logarithm of an expression's size, and its gradient with respect to p."""

    log: float
    gradient: Array


def balanced_guesses(problem: Problem) -> dict[str, float]:
    """The first guesses of a fit to readings, with those that are far from balance replaced.

    Signs and bounds are kept. The result is computed once for each problem.
    """
    if not problem.unknowns or not problem.observations:
        return problem.unknowns
    if "balanced_guesses" not in problem.findings:
        problem.findings["balanced_guesses"] = _balanced(problem)
    return problem.findings["balanced_guesses"]


def _balanced(problem: Problem) -> dict[str, float]:
    # The coefficients of an unknown function of a field grow together, so they share an entry of p.
    groups: list[tuple[str, ...]] = [(name,) for name in problem.constants]
    groups += [each.coefficients for each in problem.unknown_functions.values() if each.coefficients]
    unread = [f for f in problem.fields if f not in (problem.observations or {})]
    column = {name: k for k, group in enumerate([*groups, *((f,) for f in unread)]) for name in group}
    is_field = np.arange(len(groups) + len(unread)) >= len(groups)
    freedom = np.where(is_field, FIELD_FREEDOM, 1)
    first = {name: guess or 1.0 for name, guess in problem.unknowns.items()} | dict.fromkeys(unread, 1.0)

    balance, p, values = Balance(problem, column), np.zeros(len(freedom)), first
    with np.errstate(all="ignore"):
        for _ in range(PASSES):
            matrix, imbalance = balance.equations(values)
            step = freedom * np.linalg.lstsq(matrix * freedom, -imbalance)[0]
            is_far = abs(step) > math.log(FAR)
            if not is_far.any():
                break
            p += step * (is_far | is_field)
            values = {name: float(value * np.exp(p[column[name]])) for name, value in first.items()}
    return {
        name: _inside(values[name], *problem.bounds.get(name, (-math.inf, math.inf)))
        if abs(p[column[name]]) > math.log(FAR) and 0 < abs(values[name]) < math.inf
        else guess
        for name, guess in problem.unknowns.items()
    }


def _inside(value: float, low: float, high: float) -> float:
    """The nearest value that keeps from each bound by half its size, or a quarter of the interval."""
    margin = (high - low) / 4
    lowest = low + min(abs(low) / 2, margin) if math.isfinite(low) else low
    highest = high - min(abs(high) / 2, margin) if math.isfinite(high) else high
    return min(max(value, lowest), highest)


class Balance:
    """The linear equations for p. `column` gives the entry of p for each constant and each unread field."""

    def __init__(self, problem: Problem, column: Mapping[str, int]) -> None:
        self._problem, self._column = problem, dict(column)
        self._identity = np.eye(max(column.values()) + 1)
        self._zero = 0 * self._identity[0]
        probe = Probe(problem.scope, problem.parameters, {})
        interior = probe.values(Section(problem.region))
        self._lines = [(each.residual, interior) for each in problem.equations]
        self._lines += [
            (each.residual, probe.values(each.place)) for each in problem.conditions if each.place
        ]
        expressions = [line for line, _ in self._lines] + [i.integrand for i in problem.integrals.values()]
        self._partials = partials(expressions, problem.fields)
        self._column |= {p.symbol.name: column[p.field] for p in self._partials if p.field in column}
        self._compiled = cache(Function)
        self._state: dict[str, Array | float] = {}  # the symbols' values, at the points of one line
        self._rows: list[Magnitude] = []  # each should be zero

    def equations(self, values: Mapping[str, float]) -> tuple[Array, Array]:
        """A and b, for which A·δp + b = 0 is the balance. `values` are those that `column` names."""
        self._rows = []
        for residual, points in self._lines:
            count = len(next(iter(points.values())))
            self._state = {**points, **values, **self._fields(values, count)}
            self._size(residual)
        rows = [row for row in self._rows if math.isfinite(row.log)]
        matrix = np.reshape([row.gradient for row in rows], (len(rows), len(self._zero)))
        return matrix, np.array([row.log for row in rows])

    def _fields(self, values: Mapping[str, float], count: int) -> dict[str, Array | float]:
        """Typical values of the fields and their derivatives."""
        found: dict[str, Array | float] = {}
        for partial in self._partials:
            read = np.asarray((self._problem.observations or {}).get(partial.field, [np.nan]))
            read = np.array([values[partial.field]]) if partial.field in values else read[np.isfinite(read)]
            lengths = [np.ptp(self._problem.domain[x]) / math.pi for x in partial.by]  # of half a wave
            slope = (np.ptp(read) or abs(read[0])) / math.prod(lengths)
            spread_out = read[np.linspace(0, len(read) - 1, count).astype(int)]
            found[partial.symbol.name] = slope if partial.by else spread_out
        return found

    def _varies(self, expression: sympy.Basic) -> bool:
        names = (each.name for each in expression.free_symbols)
        return any(name in self._column or name in self._problem.integrals for name in names)

    def _measured(self, expression: sympy.Expr) -> float:
        """The logarithm of the mean absolute value over the points."""
        if expression.is_number:
            return float(np.log(abs(float(expression))))
        values = np.abs(self._compiled(expression)(self._state))
        return float(np.log(values[np.isfinite(values)].sum() / values.size))

    def _size(self, expression: sympy.Expr) -> Magnitude:
        """The size of an expression. On the way, the balances within it are added to the rows."""
        if not self._varies(expression):
            return Magnitude(self._measured(expression), self._zero)
        if expression.is_Symbol and expression.name in self._column:
            return Magnitude(self._measured(expression), self._identity[self._column[expression.name]])
        if expression.is_Symbol:
            return self._integral(expression.name)
        if expression.is_Add or expression.is_Mul:
            fixed = expression.func(*(each for each in expression.args if not self._varies(each)))
            parts = [fixed, *filter(self._varies, expression.args)]
            if expression.is_Add:
                return self._largest(parts)
            logs, gradients = zip(*map(self._size, parts), strict=True)
            return Magnitude(sum(logs), np.sum(gradients, axis=0))
        if expression.is_Pow and expression.exp.is_number:
            base, power = self._size(expression.base), float(expression.exp)
            return Magnitude(power * base.log, power * base.gradient)
        if isinstance(expression, sympy.Piecewise):
            return self._largest(value for value, _ in expression.args)
        if isinstance(expression, IfPositive):
            return self._largest(expression.args[1:])
        if isinstance(expression, sympy.Abs | sympy.Max | sympy.Min):
            return self._largest(expression.args)
        if expression.is_Pow or isinstance(expression, DIMENSIONLESS):
            self._rows.append(self._size(expression.args[-1]))
        return Magnitude(self._measured(expression), self._zero)

    def _largest(self, terms: Iterable[sympy.Expr]) -> Magnitude:
        """The size of a sum, whose terms should balance. Of those that grow alike, the largest counts."""
        sizes = sorted((s for s in map(self._size, terms) if math.isfinite(s.log)), key=lambda s: s.log)
        if not sizes:
            return Magnitude(-math.inf, self._zero)
        logs, gradients = map(np.array, zip(*{tuple(s.gradient): s for s in sizes}.values(), strict=True))
        self._rows += map(Magnitude, logs - logs.mean(), gradients - gradients.mean(axis=0))
        return sizes[-1]

    def _integral(self, name: str) -> Magnitude:
        """The size of the integrand, times about the measure of its place."""
        integral, space = self._problem.integrals[name], self._problem.space
        fixed = dict(getattr(integral.place, "fixed", ()))
        logs = [math.log(np.ptp(self._problem.domain[x])) for x in space if x not in fixed]
        measure = sum(logs) - (np.mean(logs) if isinstance(integral.place, Boundary) else 0)
        integrand = self._size(integral.integrand)
        return Magnitude(integrand.log + float(measure), integrand.gradient)
