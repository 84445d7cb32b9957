"""The names that a problem declares, and the numbers and expressions behind them."""

import graphlib
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy

from hspinn_lightning.algebra.complexes import IMAGINARY, complex_symbol, component_names, split
from hspinn_lightning.algebra.expressions import Reader, constant
from hspinn_lightning.algebra.names import NORMAL, Names, check_name, spelled
from hspinn_lightning.algebra.scope import Callee, Scope, Value
from hspinn_lightning.algebra.symbols import symbol
from hspinn_lightning.algebra.syntax import parse
from hspinn_lightning.algebra.systems import System
from hspinn_lightning.algebra.tokens import NAME
from hspinn_lightning.errors import InputError, did_you_mean
from hspinn_lightning.limits import MAX_COORDINATES
from hspinn_lightning.problem.complex_names import complex_names, is_complex_table
from hspinn_lightning.problem.distributions import (
    DEVIATIONS,
    Distribution,
    extremes,
    member_text,
    read_distribution,
)
from hspinn_lightning.problem.eigenvalues import MODE, Modes, eigenvalue_name, read_modes, unknown_name
from hspinn_lightning.problem.random_fields import RandomField, read_random_field
from hspinn_lightning.problem.spec import (
    SPLIT,
    Intervals,
    as_text,
    blame,
    entries,
    items,
    lines,
    quote,
    signature,
)
from hspinn_lightning.problem.subdomains import part_name
from hspinn_lightning.problem.tabulated import TableFunction, read_table_function
from hspinn_lightning.problem.unknowns import UnknownFunction, read_guess

__all__ = ["Chosen", "Declared", "Intervals", "Outline", "declare", "intervals", "outline"]


class Entry(NamedTuple):
    """Of `fields`, `unknowns` or `tables`."""

    written: str
    arguments: tuple[str, ...]
    value: Any  # of a field, the name of its part


@dataclass(frozen=True)
class Outline:
    """The declared names, checked against one another, with their values as written."""

    domain: dict[str, Any]
    parameters: dict[str, Any]
    define: dict[str, Any]
    fields: dict[str, Entry]  # with the unknown functions of coordinates
    unknowns: dict[str, Entry]
    tables: dict[str, Entry]
    complex: tuple[str, ...]  # of the fields and unknowns
    eigenvalue: str | None
    functions: dict[str, Entry]  # the parameters that have arguments

    def real_names(self, names: Iterable[str]) -> list[str]:
        return [part for n in names for part in (component_names(n) if n in self.complex else [n])]

    @property
    def observable(self) -> list[str]:
        """What a table of readings may have a column for."""
        return self.real_names(
            self.fields | {n: entry for n, entry in self.unknowns.items() if entry.arguments}
        )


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


def outline(spec: Mapping[str, Any]) -> Outline:
    domain = entries(spec, "domain", "{x: [0, 1], t: [0, 2]}", MAX_COORDINATES)
    parameters = entries(spec, "parameters", "{nu: [0.01, 0.1]}", MAX_COORDINATES, functions=True)
    given: dict[str, list[tuple[Any, Any]]] = {
        "parameters": list(parameters.items()),
        "fields": [
            _with_part(each) for each in (["u"] if spec.get("fields") is None else items(spec, "fields"))
        ],
        "unknowns": list(entries(spec, "unknowns", "{alpha: 1}", functions=True).items()),
        "tables": list(entries(spec, "tables", "{k(T): steel.csv}", functions=True).items()),
    }
    define = entries(spec, "define", "{nu: 0.01/pi}")
    if not domain:
        raise InputError("domain: It is missing. Give each coordinate its interval: {x: [0, 1], t: [0, 2]}.")
    if NORMAL in map(spelled, domain):
        raise InputError('domain: "n": This name is reserved for the normal, as in u_n. Choose another.')
    if not given["fields"]:
        raise InputError("fields: It is empty. Name the unknown functions, such as [u, v].")
    names: dict[str, list[str]] = {key: [] for key in given}
    for key, pairs in given.items():
        for written, _ in pairs:
            with blame(key, written):
                names[key].append(signature(written)[0])
    eigenvalue = eigenvalue_name(spec)
    names["modes"] = [eigenvalue] if eigenvalue else []
    _owners(domain=domain, **names, define=define)
    if eigenvalue and MODE in (*domain, *names["fields"]):
        raise InputError(
            f"modes: '{MODE}' is the argument that counts them. Rename that coordinate or field."
        )

    def read(key: str, allowed: Collection[str], what: str) -> dict[str, Entry]:
        found = {}
        for name, (written, value) in zip(names[key], given[key], strict=True):
            with blame(key, written):
                found[name] = Entry(written, _arguments(signature(written)[1], allowed, what), value)
        return found

    functions = {
        name: each for name, each in read("parameters", domain, "coordinate").items() if each.arguments
    }
    parameters = {name: value for name, value in parameters.items() if "(" not in name}
    fields = read("fields", domain, "coordinate")
    unknowns = read("unknowns", [*domain, *fields], "coordinate or field")
    fields |= {name: each for name, each in unknowns.items() if set() < set(each.arguments) <= domain.keys()}
    tables = read("tables", [*domain, *parameters, *fields], "coordinate, parameter or field")
    for name in (name for name, each in tables.items() if not each.arguments):
        raise InputError(f'tables: "{name}": Name the columns that it depends on, as in {name}(x).')
    declared = [*domain, *parameters, *define, *(name for own in names.values() for name in own)]
    has_table = any(is_complex_table(name, each.value) for name, each in tables.items())
    chosen = complex_names(spec, list(fields | unknowns), declared, has_table)
    for key, group in ("unknowns", unknowns), ("tables", tables):
        for name, (written, arguments, _) in group.items():
            if name not in fields and arguments and not {name, *arguments}.isdisjoint(chosen):
                raise InputError(
                    f"{key}: {quote(written)}: A function of a field takes a real one, and is real if it is "
                    "fitted. List only the complex fields and unknowns under `complex`."
                )
    if eigenvalue and 0 < len(chosen) < len(fields):
        raise InputError("complex: With `modes`, either all fields are complex or none. List them all.")
    return Outline(domain, parameters, define, fields, unknowns, tables, chosen, eigenvalue, functions)


def _with_part(written: Any) -> tuple[Any, str | None]:
    """An entry of `fields`, and the part that follows its `in`."""
    if not isinstance(written, str) or not (found := re.fullmatch(r"\s*(\S.*?)\s+in\s+(.*)", written)):
        return written, None
    with blame("fields", written):
        if "(" in found[1]:
            raise InputError("A field of one part takes all coordinates. Drop its arguments.")
        return found[1], part_name(found[2])


def _arguments(words: tuple[str, ...], allowed: Collection[str], what: str) -> tuple[str, ...]:
    names = Names(allowed, (), ())
    for word in words:
        if names.find(word) not in allowed:
            raise InputError(f"'{word}' is no {what}. {did_you_mean(word, allowed)}")
    found = tuple(names.find(word) or word for word in words)
    if len(set(found)) < len(found):
        raise InputError("An argument stands twice. Keep one.")
    return found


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


def _owners(**groups: Any) -> None:
    """Refuse a name that is declared twice."""
    owners: dict[str, str] = {}
    for key, names in groups.items():
        for name in names:
            with blame(key, name):
                if check_name(name) in owners:
                    raise InputError(
                        f"It is already declared under `{owners[name]}`. Keep one, or rename it."
                    )
            owners[name] = key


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
