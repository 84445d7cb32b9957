"""The key `unknowns`: constants with their bounds, and functions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from hspinn_lightning.algebra.lookups import Lookup, Tabulated
from hspinn_lightning.algebra.splines import Spline
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.errors import InputError, did_you_mean

TERMS = 12
"""The coefficients of an unknown function of a field. Its prior decides how many of them count."""


@dataclass(frozen=True)
class UnknownFunction:
    """A function to be fitted. One of coordinates, a(x, y), is a field that has no equation.

    One of a field, k(T), is the polynomial Σ c_i B_i(T) in Bernstein's basis on `span`, and constant beyond.
    In this basis equal coefficients give a constant, and bounds on the coefficients bound the function. They
    join the problem's unknowns under the names k[00], k[01], and so on.
    """

    name: str
    arguments: tuple[str, ...]
    guess: float
    span: tuple[float, float] | None = None

    @property
    def coefficients(self) -> tuple[str, ...]:
        return tuple(f"{self.name}[{index:02}]" for index in range(TERMS if self.span else 0))

    def at(self, argument: sympy.Expr) -> sympy.Expr:
        assert self.span
        low, high = self.span
        share = Lookup(Tabulated(Spline(self.name, [[low, low, high, high]], [0, 1])), argument)
        n = TERMS - 1
        pairs = enumerate(map(symbol, self.coefficients))
        return sympy.Add(*(c * math.comb(n, i) * share**i * (1 - share) ** (n - i) for i, c in pairs))


def read_guess(entry: Any, number: Callable[[Any], float]) -> tuple[float, tuple[float, float] | None]:
    """The first guess, and the bounds if there are any. One that is left out is infinite."""
    if isinstance(entry, list | tuple):
        low, high = entry if len(entry) == 2 else (0, 10)
        raise InputError(
            f"An unknown takes one first guess. For bounds, write {{guess: ..., min: {low}, max: {high}}}; "
            "to solve for every value of an interval, put it under `parameters`."
        )
    if not isinstance(entry, Mapping):
        return number(entry), None
    for key in entry.keys() - {"guess", "min", "max"}:
        raise InputError(f"'{key}' is no setting of an unknown. {did_you_mean(key, ['guess', 'min', 'max'])}")
    if entry.get("guess") is None:
        raise InputError("It needs a first guess, as in {guess: 1, min: 0}.")
    guess = number(entry["guess"])
    low = -math.inf if entry.get("min") is None else number(entry["min"])
    high = math.inf if entry.get("max") is None else number(entry["max"])
    if not low < guess < high:
        raise InputError("The guess must lie above `min` and below `max`, and on neither. Move it.")
    return guess, None if (low, high) == (-math.inf, math.inf) else (low, high)
