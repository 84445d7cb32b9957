"""The meaning of a parsed expression: SymPy over coordinates, fields and their derivatives."""

from collections.abc import Callable
from typing import Any

import sympy

from hspinn_lightning.algebra.building import Builder, linear_parts, number
from hspinn_lightning.algebra.complexes import IMAGINARY, split
from hspinn_lightning.algebra.effort import bounded_effort
from hspinn_lightning.algebra.lookups import Lookup
from hspinn_lightning.algebra.names import NORMAL, spelled
from hspinn_lightning.algebra.scope import Integrand, Planes, Scope, Value, Vector
from hspinn_lightning.algebra.symbols import integral_names, partials, symbol
from hspinn_lightning.algebra.syntax import Node
from hspinn_lightning.algebra.vocabulary import (
    ANALYTIC,
    BASES,
    COMPARISONS,
    ELEMENTARY,
    FORMS,
    LOGIC,
    MISSING,
    RECIPROCALS,
    REDUCTIONS,
    TAKING_APART,
)
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.limits import MAX_CASES, MAX_DERIVATIVE_ORDER

__all__ = ["Reader", "Scope", "Value", "constant"]

_ORDER = f"A derivative in it is beyond the limit of order {MAX_DERIVATIVE_ORDER}."


class Reader:
    """Gives the trees of one line their meaning in a scope."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._builder = Builder()
        self._apply: Callable[..., Any] = self._builder.apply

    def scalar(self, node: Node) -> sympy.Expr:
        """It may be complex."""
        return _scalar(self.value(node))

    def real(self, node: Node, taker: str) -> sympy.Expr:
        real, imaginary = split(self.scalar(node))
        if imaginary != 0:
            raise InputError(f"'{taker}' takes real values, and this is complex. Use abs(z), re(z) or im(z).")
        return real

    def predicate(self, node: Node) -> sympy.Basic:
        value = self.value(node)
        if isinstance(value, tuple | sympy.Expr):
            raise InputError("A comparison such as x < 0.5 is needed here, not a value.")
        return value

    def value(self, node: Node) -> Value:
        """A scalar, a vector or a predicate."""
        with bounded_effort():
            return self._value(node)

    def places(self, node: Node) -> tuple[tuple[str | Planes, ...], sympy.Basic]:
        """The places after an `on`, and the predicate that narrows them."""
        where = self.predicate(node.args[-1].args[0]) if node.args[-1].kind == "where" else sympy.true
        if not where.free_symbols <= {*map(symbol, self._scope.coordinates), *self._scope.standing}:
            raise InputError("The part after 'where' may use only coordinates, constants and parameters.")
        return tuple(self._place(each) for each in node.args if each.kind != "where"), self._border(where)

    def _border(self, predicate: sympy.Basic) -> Any:
        if (placed := self._scope.placed(predicate)) is not predicate:
            self._scope.borders.append(predicate)
        return placed

    def _place(self, node: Node) -> str | Planes:
        if node.kind == "place":
            if self._scope.names.find(node.text) in self._scope.coordinates:
                raise InputError(f"A place is a plane, such as {node.text} = 0. Give the value.")
            return node.text
        planes: dict[str, float] = {}
        for _, (value,), word in node.args:
            if (coordinate := self._scope.coordinate(word)) in planes:
                raise InputError(f"The planes in {word} never meet. Join separate places with 'and'.")
            planes[coordinate] = constant(self._scope.placed(at := self.value(value)))
            self._border(sympy.Gt(symbol(coordinate), at, evaluate=False))
        return tuple(planes.items())

    def _value(self, node: Node) -> Value:
        kind, args, text = node
        match kind:
            case "number":
                return number(text)
            case "name":
                return self._name(text)
            case "call":
                return self._call(text, args)
            case "list":
                return tuple(map(self.scalar, args))
            case "+":
                return self._sum([self.value(arg) for arg in args])
            case "*":
                return self._product([self.value(arg) for arg in args])
            case "negative":
                return self._product([sympy.S.NegativeOne, self.value(args[0])])
            case "inverse":
                return self._inverse(self.scalar(args[0]))
            case "^":
                return self._apply(sympy.Pow, *map(self.scalar, args))
            case "in":
                return self._scope.inside(text)
            case "and" | "or" | "not":
                return self._apply(LOGIC[kind], *map(self.predicate, args))
        return self._apply(COMPARISONS[kind], *(self.real(arg, kind) for arg in args))

    def _name(self, word: str) -> Value:
        names = self._scope.names
        if word in FORMS and not names.find(word):
            raise InputError(f"'{word}' is a function. Write {FORMS[word]}, and any power after it.")
        if word == "i" and not names.find(word):
            return IMAGINARY
        if (component := self._scope.normal_component(word)) is not None:
            return component
        name, by = names.resolve(word)
        if (value := self._scope.values.get(name)) is None:
            raise InputError(f"A constant is needed here, but '{name}' depends on the shapes.")
        return self._derivative(_scalar(value), by) if by else value

    def _sum(self, terms: list[Value]) -> Value:
        if not any(isinstance(term, tuple) for term in terms):
            return self._apply(sympy.Add, *map(_scalar, terms))
        return tuple(
            self._apply(sympy.Add, *column) for column in zip(*map(self._vector, terms), strict=True)
        )

    def _product(self, factors: list[Value]) -> Value:
        scalars = [_scalar(factor) for factor in factors if not isinstance(factor, tuple)]
        vectors = [factor for factor in factors if isinstance(factor, tuple)]
        if len(vectors) > 1:
            raise InputError("Two vectors are multiplied. Write dot(a, b); group with round brackets.")
        if vectors:
            return tuple(self._apply(sympy.Mul, *scalars, component) for component in vectors[0])
        return self._apply(sympy.Mul, *scalars)

    def _inverse(self, value: sympy.Expr) -> sympy.Expr:
        return self._apply(sympy.Pow, value, sympy.S.NegativeOne)

    def _call(self, name: str, args: tuple[Node, ...]) -> Value:
        if declared := self._scope.names.find(name):
            return self._declared(declared, args)
        if (name := "delta" if name == "δ" else name) not in FORMS:
            hints = (hint for words, hint in MISSING.items() if spelled(name).casefold() in words)
            hint = next(hints, did_you_mean(name, [*FORMS, *self._scope.functions]))
            raise InputError(f"Unknown function '{name}'. {hint}")
        if name in REDUCTIONS and [arg.kind for arg in args[1:]] in ([], ["on"]):
            return self._reduction(
                name, args[0], *(self.places(args[1]) if args[1:] else (((),), sympy.true))
            )
        form = FORMS[name]
        count = form.count(",") + 1
        if not (count - 1 <= len(args) if "..." in form else count == len(args)):
            raise InputError(f"'{name}' has the wrong number of arguments. Write {form}.")
        match name:
            case "where":
                first = self.scalar(args[1]), self.predicate(args[0])
                return self._builder.choose(first, (self.scalar(args[2]), sympy.true))
            case "delta":
                return self._delta(self.real(args[0], name))
            case "diff":
                return self._derivative(self.scalar(args[0]), self._directions(args[1:]))
            case "grad":
                return self._gradient(self.scalar(args[0]))
            case "div":
                return self._divergence(self._vector(self.value(args[0])))
            case "laplace":
                return self._divergence(self._gradient(self.scalar(args[0])))
            case "dot":
                return self._dot(*(self._vector(self.value(arg)) for arg in args))
        if name in TAKING_APART:
            return self._taken_apart(name, *split(self.scalar(args[0])))
        return self._elementary(
            name, *(self.scalar(a) if name in ANALYTIC else self.real(a, name) for a in args)
        )

    def _reduction(
        self, kind: str, node: Node, places: tuple[str | Planes, ...], where: sympy.Basic
    ) -> sympy.Expr:
        """An integral, a maximum or a minimum, over all of the places."""

        def over_places(value: sympy.Expr) -> list[sympy.Expr]:
            return [
                self._scope.integral(Integrand(self._scope.without_deltas(value), place, where, kind))
                for place in places
            ]

        if kind != "integral":
            first, *others = over_places(self.real(node, kind))
            return self._elementary(kind[:3], first, *others) if others else first
        real, imaginary = split(value := self.scalar(node))
        if self._scope.extrema_in([value]):
            raise InputError("A maximum or a minimum stands under an integral. Take it out, as a factor.")
        return sympy.Add(*over_places(real)) + IMAGINARY * sympy.Add(*over_places(imaginary))

    def _delta(self, argument: sympy.Expr) -> sympy.Expr:
        for coordinate in self._scope.coordinates:
            parts = linear_parts(argument, symbol(coordinate))
            if parts and parts[0] != 0 and parts[0].is_number and parts[1].is_number:
                return self._scope.delta(coordinate, float(-parts[1] / parts[0]) + 0.0) / abs(parts[0])
        raise InputError(
            "A delta takes one coordinate minus a constant, as in delta(x - 1)*delta(y - 2). For a source "
            "that moves, is slanted or is to be located, write a narrow peak: "
            "exp(-((x - a)/w)^2)/(w*sqrt(pi))."
        )

    def _taken_apart(self, name: str, real: sympy.Expr, imaginary: sympy.Expr) -> sympy.Expr:
        match name:
            case "abs" if imaginary == 0:
                return self._apply(sympy.Abs, real)
            case "abs":
                return self._apply(sympy.Pow, self._dot((real, imaginary), (real, imaginary)), sympy.S.Half)
            case "arg":
                return self._apply(sympy.atan2, imaginary, real)
            case "conj":
                return self._apply(sympy.Add, real, -IMAGINARY * imaginary)
        return real if name == "re" else imaginary

    def _declared(self, name: str, args: tuple[Node, ...]) -> Value:
        """A table or an unknown function at other arguments, or a field at its own."""
        scope = self._scope
        if function := scope.functions.get(name):
            if len(args) != len(function.arguments):
                raise InputError(
                    f"'{name}' has the wrong number of arguments. "
                    f"Write {name}({', '.join(function.arguments)}), or {name} alone."
                )
            return function.at(*(self.real(arg, name) for arg in args))
        if (own := scope.arguments.get(scope.real_names(name)[0])) is None:
            raise InputError(
                f"'{name}' takes no arguments. Write {name} alone, or {name}*(...) for a product."
            )
        if [self.value(arg) for arg in args] != list(map(symbol, own)):
            raise InputError(
                f"'{name}' is taken at its own arguments: write {name} alone. For its value at a point, "
                f"write integral({name} on PLACE)."
            )
        return scope.values[name]

    def _elementary(self, name: str, *args: sympy.Expr) -> sympy.Expr:
        if name in ELEMENTARY:
            return self._apply(ELEMENTARY[name], *args)
        if name in RECIPROCALS:
            return self._inverse(self._apply(RECIPROCALS[name], *args))
        if name in BASES:
            return self._apply(sympy.log, *args) / self._apply(sympy.log, BASES[name])
        if name == "sqrt":
            return self._apply(sympy.Pow, *args, sympy.S.Half)
        if name == "ceil":
            return -self._apply(sympy.floor, -args[0])
        if len(args) > MAX_CASES:
            raise InputError(f"'{name}' has more than the limit of {MAX_CASES} arguments.")
        return self._apply({"min": sympy.Min, "max": sympy.Max}.get(name, sympy.atan2), *args)

    def _directions(self, args: tuple[Node, ...]) -> tuple[str, ...]:
        """The arguments x, 2, t of a `diff` as (x, x, t)."""
        by: list[str] = []
        for previous, (kind, _, text) in zip(("", *(arg.kind for arg in args)), args, strict=False):
            name = self._scope.names.find(text) or text
            if kind == "name" and (name in self._scope.coordinates or name == NORMAL):
                by.append(name)
            elif previous == "name" and kind == "number" and text.isdigit() and int(text) > 0:
                by += by[-1:] * min(int(text) - 1, MAX_DERIVATIVE_ORDER)
            else:
                raise InputError(
                    f"'{text or '...'}' is not a coordinate. After its expression, diff takes coordinates "
                    f"({', '.join(self._scope.coordinates)}), each with an optional order: diff(u, x, 2)."
                )
        return tuple(by)

    def _derivative(self, value: sympy.Expr, by: tuple[str, ...]) -> sympy.Expr:
        if len(by) > MAX_DERIVATIVE_ORDER:
            raise InputError(_ORDER)
        if self._scope.has_normal(value) and set(by) != {"t"}:
            raise InputError("The normal has no derivative in space. Write u_xn or diff(laplace(u), n).")
        for direction in by:
            if direction == NORMAL:
                system = self._scope.system
                normals = tuple(system.along(system.unit_normal(name), name) for name in self._space())
                value = self._dot(normals, tuple(self._total(value, name) for name in self._space()))
            else:
                value = self._total(value, direction)
        return value

    def _total(self, value: sympy.Expr, coordinate: str) -> sympy.Expr:
        """The chain rule: D f = ∂f/∂x + Σ ∂f/∂p · p_x, over the fields and their derivatives p."""
        for lookup in value.atoms(Lookup) if self._scope.functions else ():
            lookup.require_smooth(
                1, [symbol(coordinate), *(p.symbol for p in partials(value, self._scope.fields))]
            )
        if any(x == coordinate and value.has(delta) for delta, (x, _) in self._scope.deltas.items()):
            raise InputError(
                "A delta has no derivative here. Write a dipole as two deltas of opposite signs."
            )
        terms = [self._builder.diff(value, symbol(coordinate))]
        for name in integral_names([value]) if coordinate == "t" else ():
            terms.append(self._apply(sympy.Mul, self._builder.diff(value, symbol(name)), self._rate(name)))
        for partial in partials(value, self._scope.fields):
            if coordinate not in self._scope.arguments.get(partial.field, [coordinate]):
                continue
            if len(partial.by) == MAX_DERIVATIVE_ORDER:
                raise InputError(_ORDER)
            slope = self._builder.diff(value, partial.symbol)
            terms.append(self._apply(sympy.Mul, slope, partial.along(coordinate).symbol))
        return self._apply(sympy.Add, *terms)

    def _rate(self, name: str) -> sympy.Expr:
        """An integral's derivative in time. Places stand still, so it is the integral of the derivative."""
        value, place, where, kind = self._scope.integrands[name]
        if kind != "integral":
            raise InputError(f"A {kind} cannot be differentiated. Evaluate it at several times.")
        if isinstance(place, tuple) and "t" in dict(place):
            return sympy.S.Zero
        if any(test.has(symbol("t")) for test in (where, *value.atoms(sympy.core.relational.Relational))):
            raise InputError("An integral with a `where` that moves cannot be differentiated in time.")
        return self._scope.integral(Integrand(Reader._total(self, value, "t"), place, where))

    def _space(self) -> tuple[str, ...]:
        if not self._scope.space:
            raise InputError("This derivative needs a space coordinate, and `domain` has only t.")
        return self._scope.space

    def _gradient(self, value: sympy.Expr) -> Vector:
        return tuple(self._slope(value, name) for name in self._space())

    def _slope(self, value: sympy.Expr, coordinate: str) -> sympy.Expr:
        """The derivative by length along a coordinate."""
        derivative, factor = self._derivative(value, (coordinate,)), self._scope.system.factor(coordinate)
        return derivative if factor == 1 else self._apply(sympy.Mul, derivative, 1 / factor)

    def _divergence(self, vector: Vector) -> sympy.Expr:
        pairs = list(zip(vector, self._space(), strict=True))
        spread = (value * c for value, name in pairs if (c := self._scope.system.spreading(name)) != 0)
        return self._apply(sympy.Add, *(self._slope(value, name) for value, name in pairs), *spread)

    def _dot(self, a: Vector, b: Vector) -> sympy.Expr:
        return self._apply(sympy.Add, *(self._apply(sympy.Mul, *pair) for pair in zip(a, b, strict=True)))

    def _vector(self, value: Value) -> Vector:
        if not isinstance(value, tuple) or len(value) != len(self._space()):
            raise InputError(
                "A vector such as grad(u) or [a, b] is needed here, with one entry for each of "
                f"{', '.join(self._space())}. Square brackets make a vector; group with round ones."
            )
        return value


def _scalar(value: Value) -> sympy.Expr:
    if isinstance(value, tuple):
        raise InputError(
            "A vector stands where a value is needed. Use div or dot; group with round brackets."
        )
    if not isinstance(value, sympy.Expr):
        raise InputError("A comparison stands where a value is needed. Write where(comparison, 1, 0).")
    return value


def constant(value: Value) -> float:
    real, imaginary = split(_scalar(value))
    if names := sorted(found.name.split("'")[0].split("[")[0] for found in real.free_symbols):
        raise InputError(f"A constant is needed here, but this depends on '{names[0]}'.")
    if imaginary != 0:
        raise InputError("A real number is needed here, and this is complex. Use abs(z), re(z) or im(z).")
    return float(real)
