"""The numbers and expressions behind the names that a problem declares."""

import graphlib
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy

from hspinn_lightning.algebra.complexes import IMAGINARY, complex_symbol, component_names, split
from hspinn_lightning.algebra.expressions import Reader, constant
from hspinn_lightning.algebra.names import Names
from hspinn_lightning.algebra.scope import Callee, Scope, Value
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.algebra.syntax import parse
from hspinn_lightning.algebra.systems import System
from hspinn_lightning.algebra.tokens import NAME
from hspinn_lightning.errors import InputError
from hspinn_lightning.problem.complex_names import is_complex_table
from hspinn_lightning.problem.distributions import (
    DEVIATIONS,
    Distribution,
    extremes,
    member_text,
    read_distribution,
)
from hspinn_lightning.problem.eigenvalues import Modes, read_modes, unknown_name
from hspinn_lightning.problem.random_fields import RandomField, read_random_field
from hspinn_lightning.problem.spec import (
    SPLIT,
    Intervals,
    as_text,
    blame,
    lines,
    quote,
)
from hspinn_lightning.problem.spec_outline import Outline, outline
from hspinn_lightning.problem.tabulated import TableFunction, read_table_function
from hspinn_lightning.problem.unknowns import UnknownFunction, read_guess

__all__ = ["Chosen", "Declared", "Intervals", "declare", "intervals"]


@dataclass(frozen=True, eq=False)
class Declared:
    scope: Scope
    domain: Intervals
    parameters: Intervals
    unknowns: dict[str, float]  # first guesses, of the coefficients of unknown functions too
    bounds: Intervals  # of the unknowns that have any; one end may be infinite
    unknown_functions: dict[str, UnknownFunction]
    tables: dict[str, TableFunction]
    modes: Modes | None
    distributions: dict[str, Distribution]  # of the parameters, among which are the terms of random fields
    random_fields: dict[str, RandomField]
    hull: Intervals  # the box that holds every member's. `domain` is that of the middle one


class Chosen(NamedTuple):
    """One member of a family."""

    values: Mapping[str, float]
    family: Declared


def declare(
    spec: Mapping[str, Any],
    volumes: Callable[[str, Scope], sympy.Basic] | None,
    degree: int,
    spans: Intervals,
    is_squared: bool = False,
    member: Chosen | None = None,
) -> Declared:
    """Smooth tables get at least this degree. `spans` are the ranges of the unknown functions of fields.

    `is_squared` takes the square of an eigenvalue for the unknown. The parameters of a `member` are numbers.
    """
    given = outline(spec)
    space = [name for name in given.domain if name != "t"]
    with blame("coordinates", spec.get("coordinates")):
        system = System.named("cartesian" if spec.get("coordinates") is None else spec["coordinates"], space)
    tables: dict[str, TableFunction] = {}
    functions = {}
    for name, (written, arguments, entry) in given.tables.items():
        with blame("tables", written):
            columns = component_names(name) if is_complex_table(name, entry) else [name]
            tables |= (own := {each: read_table_function(each, arguments, entry, degree) for each in columns})
        functions[name] = Callee(arguments, partial(_table_at, list(own.values())))

    # Guesses may use `define`, which may use the unknown functions. So their form comes first.
    of_fields = [n for n, each in given.unknowns.items() if each.arguments and n not in given.fields]
    spans = dict.fromkeys(of_fields, (0.0, 1.0)) | spans
    for name in of_fields:
        written, arguments, _ = given.unknowns[name]
        if len(arguments) > 1:
            raise InputError(
                f"unknowns: {quote(written)}: An unknown function takes coordinates, or one field. "
                "Write it as a product of two such functions."
            )
        functions[name] = Callee(arguments, UnknownFunction(name, arguments, 0, spans[name]).at)
    plain = [*given.domain, *given.fields, *given.parameters, *given.functions, *given.unknowns]
    values: dict[str, Value] = {name: symbol(name) for name in plain} | {"pi": sympy.pi}
    values |= {name: complex_symbol(name) for name in given.complex}
    values |= {name: sympy.Float(member.values[name]) for name in given.parameters} if member else {}
    named = {x: values[x] if x in given.parameters else symbol(x) for x in plain}
    values |= {name: each.at(*map(named.get, each.arguments)) for name, each in functions.items()}
    hidden = []  # the real parts of the eigenvalue, or of its square
    if eigenvalue := given.eigenvalue:
        mu = unknown_name(eigenvalue, is_squared)
        given = replace(given, complex=(*given.complex, mu) if given.complex else ())
        value, hidden = complex_symbol(mu) if given.complex else symbol(mu), given.real_names([mu])
        values[eigenvalue] = sympy.sqrt(value) if is_squared else value
        plain.append(eigenvalue)
    differentiable = [*given.fields, *functions, *given.functions, *given.define]
    names = Names(dict.fromkeys([*plain, *differentiable]), differentiable, list(given.domain))
    reduced = {
        part: each.arguments
        for n, each in given.fields.items()
        for part in given.real_names([n])
        if each.arguments
    }
    fields = tuple(given.real_names(given.fields))
    placed = {n: each.value for n, each in given.fields.items() if each.value and n not in given.unknowns}
    parts = {real: part for name, part in placed.items() for real in given.real_names([name])}
    scope = Scope(
        tuple(given.domain), fields, names, values, system, reduced, functions, volumes, given.complex, parts
    )

    def define(names: list[str]) -> None:
        for name in names:
            with blame(f"define.{name}", given.define[name]):
                values[name] = Reader(scope).value(parse(as_text(given.define[name])))

    early, late = _in_order(given.define, scope, given.functions)
    values |= {name: symbol(name) for name in late}
    define(early)
    distributions = {} if member else _distributions(given, scope)
    scope.standing.update({symbol(name): sympy.Float(each.middle) for name, each in distributions.items()})
    domain = intervals("domain", given.domain, scope)
    hull = _hull(given.domain, distributions, scope) if scope.moved else domain
    random = member.family.random_fields if member else _random_fields(spec, given, scope, domain, hull)
    for name, field in random.items():
        amounts = [sympy.Float(member.values[term]) if member else symbol(term) for term in field.terms]
        functions[name] = Callee(tuple(field.box), partial(field.expression, amounts))
        values[name] = functions[name].at(*map(symbol, field.box))
        distributions |= (
            {} if member else dict.fromkeys(field.terms, Distribution(-DEVIATIONS, DEVIATIONS, "normal"))
        )
    define(late)
    parameters = {name: (each.low, each.high) for name, each in distributions.items()}
    _check_system(system, hull)
    guesses, bounds, fitted = _unknowns(given, scope, spans)
    modes = read_modes(spec, is_squared, partial(_complex_constant, scope=scope)) if eigenvalue else None
    guesses |= dict.fromkeys(hidden, 0.0)
    return Declared(
        scope, domain, parameters, guesses, bounds, fitted, tables, modes, distributions, random, hull
    )


def _distributions(given: Outline, scope: Scope) -> dict[str, Distribution]:
    found, number = {}, partial(_constant, scope=scope)
    for name, entry in given.parameters.items():
        with blame(f"parameters.{name}", entry):
            found[name] = read_distribution(entry, partial(_interval, scope=scope), number)
    return found


def _hull(domain: Mapping[str, Any], distributions: Mapping[str, Distribution], scope: Scope) -> Intervals:
    moving = {name: each for name, each in distributions.items() if name in scope.moved}
    boxes = [intervals("domain", domain, scope)]
    for corner in extremes(moving):
        standing = {symbol(name): sympy.Float(value) for name, value in corner.items()}
        try:
            boxes.append(intervals("domain", domain, replace(scope, standing=standing)))
        except InputError as error:
            raise InputError(f"parameters: At {member_text(corner)}: {error}") from None
    return {x: (min(box[x][0] for box in boxes), max(box[x][1] for box in boxes)) for x in domain}


def _random_fields(
    spec: Mapping[str, Any], given: Outline, scope: Scope, domain: Intervals, hull: Intervals
) -> dict[str, RandomField]:
    """Conditions may use them, so they cannot wait for those to be read to know what is periodic."""
    words = [NAME.findall(line.text) for line in lines(spec, "conditions")] if given.functions else []
    periodic = [
        scope.names.find(word) or word for each in words if each[:1] == ["periodic"] for word in each[2:]
    ]
    found = {}
    for name, (written, arguments, entry) in given.functions.items():
        with blame(f"parameters.{written}", entry):
            if any(x in periodic and domain[x] != hull[x] for x in arguments):
                raise InputError(
                    "Its period would change with the domain. Scale that coordinate to a fixed one."
                )
            box = {x: hull[x] for x in arguments}
            found[name] = read_random_field(name, box, entry, periodic, partial(_constant, scope=scope))
    return found


def _table_at(parts: list[TableFunction], *arguments: sympy.Expr) -> sympy.Expr:
    return sympy.Add(*(unit * part.at(*arguments) for unit, part in zip((1, IMAGINARY), parts, strict=False)))


def _unknowns(
    given: Outline, scope: Scope, spans: Intervals
) -> tuple[dict[str, float], Intervals, dict[str, UnknownFunction]]:
    guesses, bounds, functions = {}, {}, {}
    for name, (written, arguments, entry) in given.unknowns.items():
        for part, own in enumerate(given.real_names([name])):
            with blame(f"unknowns.{written}", entry):
                number = partial(_constant, scope=scope, part=part if name in given.complex else None)
                guess, ends = read_guess(entry, number)
                _check_unknown(name, given, is_bounded=bool(ends))
            if arguments:
                functions[own] = UnknownFunction(own, arguments, guess, spans.get(name))
            for each in functions[own].coefficients if arguments else [own]:
                guesses[each] = guess
                if ends:
                    bounds[each] = ends
    return guesses, bounds, functions


def _check_unknown(name: str, given: Outline, is_bounded: bool) -> None:
    if is_bounded and name in given.complex:
        raise InputError(
            "A complex unknown takes no bounds. If it is real, list only the others under `complex`."
        )
    if is_bounded and name in given.fields:
        raise InputError("A function of coordinates takes no bounds. To keep it positive, use exp(a).")
    if name in given.fields and (given.parameters or given.functions):
        raise InputError("A function of coordinates cannot be fitted in a family. Drop `parameters`.")


def _check_system(system: System, domain: Intervals) -> None:
    turn = 2 * math.pi
    for role, name in system.roles.items():
        low, high = domain[name]
        with blame(f"domain.{name}", list(domain[name])):
            if role == "r" and low < 0:
                raise InputError("A radius is never negative. Start it at 0 or above.")
            if role == "theta" and system.name == "spherical" and not 0 <= low < high <= turn / 2 + 1e-9:
                raise InputError("theta is the angle from the axis, in radians. Keep it within [0, pi].")
            if role in ("theta", "phi") and high - low > turn * (1 + 1e-4):
                raise InputError("It spans more than a full turn. Angles are in radians: [0, 2*pi].")


def _in_order(
    define: Mapping[str, Any], scope: Scope, functions: Collection[str]
) -> tuple[list[str], list[str]]:
    """The defined names, each after those that it uses.

    The second list has those with an `in` or with a function among the parameters, which need the domain.
    """
    uses, late = {}, set()
    for name, value in define.items():
        with blame(f"define.{name}", value):
            node = parse(as_text(value))
            found = [used for word in dict.fromkeys(node.names()) for used, _ in scope.names.readings(word)]
            late |= {name} if node.has("in") or set(found) & set(functions) else set()
            uses[name] = [used for used in found if used in define]
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        with blame(f"define.{cycle[0]}", define[cycle[0]]):
            path = " -> ".join(cycle if len(cycle) < 10 else [*cycle[:8], "...", cycle[-1]])
            raise InputError(f"The definitions form a cycle: {path}. Give one of them a value.") from None
    for name in order:
        late |= {name} if late.intersection(uses[name]) else set()
    return [name for name in order if name not in late], [name for name in order if name in late]


def _constant(value: object, scope: Scope, part: int | None = None) -> float:
    """A real number; with `part`, the real (0) or the imaginary part (1) of a complex one."""
    expression = Reader(scope).scalar(parse(as_text(value)))
    return constant(expression if part is None else split(expression)[part])


def _complex_constant(value: object, scope: Scope) -> complex:
    """It may be complex if the fields are."""
    return complex(*(_constant(value, scope, part) for part in ((0, 1) if scope.complex else (None,))))


def intervals(key: str, given: Mapping[str, Any], scope: Scope) -> Intervals:
    found = {}
    for name, bounds in given.items():
        with blame(f"{key}.{name}", bounds):
            found[name] = _interval(bounds, scope)
    return found


def _interval(bounds: Any, scope: Scope) -> tuple[float, float]:
    ends = bounds.tolist() if isinstance(bounds, np.ndarray) else bounds
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"An interval is written [low, high]. {SPLIT}")
    low, high = (constant(scope.placed(Reader(scope).scalar(parse(as_text(end))))) for end in ends)
    if low >= high:
        state = "empty" if low == high else "reversed"
        raise InputError(f"The interval is {state}. Write [low, high] with low below high.")
    if not 1e-12 * max(abs(low), abs(high)) < high - low < math.inf:
        raise InputError("Floating point cannot resolve this interval. Shift or rescale it.")
    return low, high
