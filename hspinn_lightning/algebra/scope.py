"""The names of a problem, and what each stands for."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import sympy

from hspinn_lightning.algebra.complexes import component_names
from hspinn_lightning.algebra.names import NORMAL, Names, spelled
from hspinn_lightning.algebra.symbols import integral, integral_names, normal, symbol
from hspinn_lightning.algebra.systems import System
from hspinn_lightning.errors import InputError, did_you_mean

Vector = tuple[sympy.Expr, ...]
Value: TypeAlias = sympy.Basic | Vector
Planes = tuple[tuple[str, float], ...]
"""Coordinates with the values at which they are held."""


class Callee(NamedTuple):
    """A table, or an unknown function of a field."""

    arguments: tuple[str, ...]
    at: Callable[..., sympy.Expr]


class Integrand(NamedTuple):
    """An integral as written, before its place is looked up. With no planes, that is the whole region."""

    value: sympy.Expr
    place: str | Planes = ()
    where: sympy.Basic = sympy.true
    kind: str = "integral"  # or the maximum or the minimum over the place


@dataclass(frozen=True)
class Scope:
    coordinates: tuple[str, ...]
    fields: tuple[str, ...]
    names: Names
    values: Mapping[str, Value]
    system: System = System()
    arguments: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of fields declared with some
    functions: Mapping[str, Callee] = field(default_factory=dict)
    volumes: Callable[[str, "Scope"], sympy.Basic] | None = None  # gives the predicate `in name`
    complex: tuple[str, ...] = ()  # the fields and unknowns that stand for two real ones each
    parts: Mapping[str, str] = field(default_factory=dict)  # of the real fields that live in one
    integrands: dict[str, Integrand] = field(default_factory=dict)  # of every integral read so far
    deltas: dict[sympy.Symbol, tuple[str, float]] = field(default_factory=dict)  # likewise: each one's plane
    standing: dict[sympy.Symbol, sympy.Float] = field(default_factory=dict)  # parameters, at their middles
    moved: set[str] = field(default_factory=set)  # those of them that any geometry read so far holds
    borders: list[sympy.Basic] = field(default_factory=list)  # the places among that geometry, as predicates

    def placed(self, value: Value) -> Value:
        """Geometry is read as it is in the middle member of a family."""
        if isinstance(value, tuple) or not (used := value.free_symbols & self.standing.keys()):
            return value
        self.moved.update(each.name for each in used)
        return value.xreplace(self.standing)

    @property
    def space(self) -> tuple[str, ...]:
        return tuple(name for name in self.coordinates if name != "t")

    def coordinate(self, word: str) -> str:
        name = self.names.find(word)
        if name is None or name not in self.coordinates:
            raise InputError(f"'{word}' is not a coordinate. {did_you_mean(word, self.coordinates)}")
        return name

    def has_normal(self, expression: sympy.Basic) -> bool:
        return not expression.free_symbols.isdisjoint(map(normal, self.space))

    def normal_component(self, word: str) -> sympy.Expr | None:
        """What a word such as n_x stands for, unless it or n is declared."""
        if self.names.find(word) or self.names.find(NORMAL):
            return None
        named = (c for c in self.space if spelled(word) == f"{NORMAL}_{spelled(c)}")
        return next(map(self.system.unit_normal, named), None)

    def inside(self, name: str) -> sympy.Basic:
        """The predicate `in name`."""
        if self.volumes is None:
            raise InputError(f"There is no shape or volume '{name}'. Name one under `shapes`.")
        return self.volumes(name, self)

    def real_names(self, name: str) -> tuple[str, ...]:
        return component_names(name) if name in self.complex else (name,)

    def extrema_in(self, expressions: Iterable[sympy.Basic]) -> list[str]:
        """The names of the symbols in them that stand for a maximum or a minimum."""
        return [name for name in integral_names(expressions) if self.integrands[name].kind != "integral"]

    def delta(self, coordinate: str, at: float) -> sympy.Symbol:
        """The symbol that stands for delta(coordinate - at)."""
        self.deltas[found := symbol(f"delta[{coordinate},{at!r}]")] = coordinate, at
        return found

    def without_deltas(self, expression: sympy.Expr) -> sympy.Expr:
        """The same expression, which may hold none."""
        if self.deltas and not expression.free_symbols.isdisjoint(self.deltas):
            raise InputError(
                "A delta stands only in equations, and there a source on the boundary may stand too. "
                "For the value of f at a point, write integral(f on x = a)."
            )
        return expression

    def integral(self, integrand: Integrand) -> sympy.Expr:
        """The symbol that stands for an integral: the same one wherever that is written."""
        if not self.space:
            remedy = (
                "Make it a further field." if integrand.kind == "integral" else "Use max(a, b) or min(a, b)."
            )
            raise InputError(f"{integrand.kind}(...) is over space, and `domain` has only t. {remedy}")
        if integrand.value == 0:
            return sympy.S.Zero
        known = list(self.integrands.values())
        found = integral(known.index(integrand) + 1 if integrand in known else len(known) + 1)
        self.integrands[found.name] = integrand
        return found
