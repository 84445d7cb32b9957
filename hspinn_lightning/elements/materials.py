"""Where the data of a problem are not smooth, so that cells and windows can end there.

A switch is an expression at whose zeros the data may jump or bend, such as x - 1 in `where(x < 1, a, b)`.
Faces of cells follow a switch of one coordinate. Any other one is curved, and divides the cells that it
crosses.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import sympy
from scipy.optimize import brentq

from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import partials, symbol
from hspinn_lightning.geometry.places import Boundary
from hspinn_lightning.geometry.quadrature import Level
from hspinn_lightning.lifting.interfaces import Interface, interfaces
from hspinn_lightning.lifting.survey import switches
from hspinn_lightning.loss.formulation import Formulation
from hspinn_lightning.loss.nodes import as_level
from hspinn_lightning.problem.problem import Problem

SAMPLES = 2**14 + 1
"""The points of an interval at which a switch is searched for changes of sign."""
SAME_PLANE = 1e-9
"""Planes that are closer than this share of the interval count as one."""
TYPICAL = 0.3
"""A field's typical value lies this share of its amplitude above its middle, where it might be zero."""


def fixed_switches(problem: Problem, expressions: Iterable[sympy.Basic]) -> list[sympy.Expr]:
    """The switches that depend on coordinates alone."""
    coordinates = set(map(symbol, problem.domain))
    found = dict.fromkeys(switch for expression in expressions for switch in switches(expression))
    return [switch for switch in found if switch.free_symbols and switch.free_symbols <= coordinates]


def at_rest(formulation: Formulation, expression: sympy.Expr) -> sympy.Expr:
    """The expression with a typical constant for each field, and the first guesses for the unknowns."""
    values = {f: scale.offset + TYPICAL * scale.amplitude for f, scale in formulation.scales.items()}
    state = {p.symbol: 0 if p.by else values[p.field] for p in partials(expression, values)}
    state |= {symbol(name): guess for name, guess in formulation.problem.local.unknowns.items()}
    return expression.xreplace({name: sympy.Float(value) for name, value in state.items()})


class Materials:
    """The switches of a problem's equations, conditions and places."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation, self._problem = formulation, formulation.problem
        self.data = list(self._data())
        self._switches = fixed_switches(self._problem, self.data)

    def _data(self) -> Iterator[sympy.Basic]:
        for equation in self._problem.equations:
            yield from (equation.residual, *(flux.value for flux in equation.fluxes))
        for condition in self._problem.conditions:
            yield condition.residual
            if isinstance(condition.place, Boundary):
                yield from (where for _, where in condition.place.parts)
            elif condition.place:
                yield condition.place.where

    @cached_property
    def planes(self) -> dict[str, list[float]]:
        """For each coordinate, the values inside its interval at which a switch of it alone changes sign."""
        return {name: planes(self._problem, name, self._switches) for name in self._problem.domain}

    @cached_property
    def curved(self) -> list[Interface]:
        """The interfaces that no face of a cell can follow."""
        if all(len(switch.free_symbols) == 1 for switch in self._switches):
            return []
        return [each for each in interfaces(self._problem.local) if len(each.length.free_symbols) > 1]

    @cached_property
    def levels(self) -> list[Level]:
        """For each curved interface, a function whose sign tells its sides apart."""
        return [as_level(self._problem, each.length) for each in self.curved]

    @cached_property
    def signs(self) -> Level:
        """From (points, coordinates) to (switches, points): together they tell which data hold at a point."""
        every = [*(each.length for each in self.curved), *self._switches]
        level = as_level(self._problem, every or [sympy.S.One])  # type: ignore[arg-type]
        return lambda points: np.sign(level(points))

    @cached_property
    def stiffness(self) -> Level | None:
        """If materials meet, their conductivity or the like: a flux's slope in its highest derivative."""
        fluxes = [flux.value for equation in self._problem.equations for flux in equation.fluxes]
        if not fluxes or not any(group.interface for group in self._formulation.groups):
            return None
        if not (used := partials(fluxes[0], self._problem.fields)):
            return None
        slope = fluxes[0].diff(max(used, key=lambda each: len(each.by)).symbol)
        return as_level(self._problem, at_rest(self._formulation, slope))


def planes(problem: Problem, name: str, every: Iterable[sympy.Expr]) -> list[float]:
    """The values of a coordinate, inside its interval, at which one of these switches of it changes sign."""
    low, high = problem.domain[name]
    grid, roots = np.linspace(low, high, SAMPLES), []
    for switch in (Function(each) for each in every if each.free_symbols == {symbol(name)}):
        values = switch({name: grid})
        for k in np.flatnonzero((np.diff(values > 0) | np.diff(values < 0)) & np.isfinite(np.diff(values))):
            roots.append(brentq(lambda x, f=switch: f({name: x}), *grid[k : k + 2], xtol=1e-300, rtol=1e-15))
    kept = [low]
    for root in sorted(roots):
        if min(root - kept[-1], high - root) > SAME_PLANE * (high - low):
            kept.append(root)
    return kept[1:]
