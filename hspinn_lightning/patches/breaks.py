"""Where the data of a problem are not smooth, so that cells and windows can end there."""

from collections.abc import Iterable, Iterator

import numpy as np
import sympy
from scipy.optimize import brentq

from hspinn_lightning.algebra.program import Function
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.geometry.places import Boundary
from hspinn_lightning.lifting.survey import switches
from hspinn_lightning.problem.problem import Problem

SAMPLES = 2**14 + 1


def fixed_switches(problem: Problem, expressions: Iterable[sympy.Basic]) -> list[sympy.Expr]:
    """The switches that depend on coordinates alone."""
    coordinates = set(map(symbol, problem.domain))
    found = dict.fromkeys(switch for expression in expressions for switch in switches(expression))
    return [switch for switch in found if switch.free_symbols and switch.free_symbols <= coordinates]


def all_switches(problem: Problem) -> list[sympy.Expr]:
    def parts() -> Iterator[sympy.Basic]:
        for equation in problem.equations:
            yield from (equation.residual, *(flux.value for flux in equation.fluxes))
        for condition in problem.conditions:
            yield condition.residual
            if isinstance(condition.place, Boundary):
                yield from (where for _, where in condition.place.parts)
            elif condition.place:
                yield condition.place.where

    return fixed_switches(problem, parts())


def planes(problem: Problem, name: str, every: Iterable[sympy.Expr]) -> list[float]:
    """The values of a coordinate, inside its interval, at which a switch of it alone changes sign."""
    low, high = problem.domain[name]
    roots = []
    for switch in (Function(each) for each in every if each.free_symbols == {symbol(name)}):
        grid = np.linspace(low, high, SAMPLES)
        values = switch({name: grid})
        for k in np.flatnonzero((np.diff(values > 0) | np.diff(values < 0)) & np.isfinite(np.diff(values))):
            roots.append(brentq(lambda x, f=switch: f({name: x}), *grid[k : k + 2], xtol=1e-300, rtol=1e-15))
    kept = [low]
    for root in sorted(roots):
        if min(root - kept[-1], high - root) > 1e-9 * (high - low):
            kept.append(root)
    return kept[1:]


def layers(problem: Problem, name: str, masks: Iterable[sympy.Expr]) -> list[float]:
    """Planes that close in on a thin boundary layer, which a mask betrays by rising within its thickness.

    Least squares on cells that are too thick for the layer would smear it over the whole region.
    """
    (low, high), found = problem.domain[name], set()
    middle = {x: (a + b) / 2 for x, (a, b) in problem.domain.items()} | problem.unknowns
    depths = 0.5 * 3.0 ** -np.arange(1, 18)
    for mask in (Function(each) for each in masks if each.has(symbol(name))):
        for places in low + (high - low) * depths, high - (high - low) * depths:
            slopes = abs(mask(middle | {name: places})) / depths
            if slopes[-1] > 10 * slopes[0] and slopes[-1] < 1.1 * slopes[-2]:
                found |= set(places[slopes < 0.5 * slopes[-1]].tolist())
    return sorted(found)
