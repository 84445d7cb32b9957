"""Lines of the form `EQUATION on PLACE [where PREDICATE]` and `periodic in x`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import sympy

from hspinn_lightning.algebra.building import linear_parts
from hspinn_lightning.algebra.expressions import Reader
from hspinn_lightning.algebra.lookups import Lookup
from hspinn_lightning.algebra.scope import Planes, Scope
from hspinn_lightning.algebra.symbols import Partial, integral_names, partials, symbol
from hspinn_lightning.algebra.syntax import places
from hspinn_lightning.algebra.tokens import Tokens
from hspinn_lightning.errors import InputError, TooRough
from hspinn_lightning.geometry.pieces import Piece
from hspinn_lightning.geometry.places import Boundary, Section, rest
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.problem.equations import Equation, read_sides, real_names, real_residuals
from hspinn_lightning.problem.spec import SPLIT, Line, blame

Kind = Literal["dirichlet", "neumann", "robin", "initial", "final", "point", "inner", "integral", "periodic"]


@dataclass(frozen=True)
class Condition:
    name: str
    text: str
    kind: Kind
    residual: sympy.Expr  # left - right
    place: Boundary | Section | None
    solved: tuple[Partial, sympy.Expr] | None = None  # for a line that is linear in its only Partial
    coordinate: str | None = None  # the direction of a periodic line


class Statement(NamedTuple):
    """A line as written, before its places are looked up in the region."""

    line: Line
    periodic: tuple[str, ...] = ()
    residuals: tuple[sympy.Expr, ...] = (sympy.S.Zero,)  # two, of a complex line
    places: tuple[str | Planes, ...] = ()
    where: sympy.Basic = sympy.true


def read_statement(line: Line, scope: Scope) -> Statement:
    with blame("conditions", line.text):
        tokens, reader = Tokens(line.text), Reader(scope)
        if tokens.take("periodic"):
            return Statement(line, _periodic(tokens, scope))
        difference = read_sides(tokens)
        if not tokens.take("on"):
            tokens.expect("end", "'on' and a place")
            residuals = real_residuals(reader.scalar(difference), scope)
            return Statement(line, (), tuple(_placeless(each, scope) for each in residuals))
        residuals = _uncoupled(real_residuals(reader.scalar(difference), scope), scope)
        where = places(tokens)
        tokens.expect("end", "'and', 'where' or nothing more")
        return Statement(line, (), tuple(residuals), *reader.places(where))


def _uncoupled(residuals: list[sympy.Expr], scope: Scope) -> list[sympy.Expr]:
    """c E = g, with c complex, as E = g/c: then each part gives the value of one real field."""
    held = [each.symbol for each in partials(residuals, scope.fields)]
    if len(residuals) != 2 or len(held) != 2 or not all(each.has(*held[:1]) for each in residuals):
        return residuals
    slopes = [linear_parts(each, unknown) for each in residuals for unknown in held]
    if not all(slope and not slope[0].has(*held) for slope in slopes):
        return residuals
    a, b, c, d = (slope[0] for slope in slopes if slope)
    f, g = (each.xreplace(dict.fromkeys(held, sympy.S.Zero)) for each in residuals)
    if (determinant := a * d - b * c) == 0:
        return residuals
    return [held[1] + (a * g - c * f) / determinant, held[0] + (d * f - b * g) / determinant]  # re, im


def varies_in_space(expression: sympy.Expr, scope: Scope) -> bool:
    """Whether it holds a space coordinate, the normal or a field of space outside its integrals."""
    fields = {found.field for found in partials(expression, scope.fields)}
    return (
        expression.has(*map(symbol, scope.space))
        or scope.has_normal(expression)
        or any(set(scope.arguments.get(field, scope.space)) - {"t"} for field in fields)
    )


def _placeless(residual: sympy.Expr, scope: Scope) -> sympy.Expr:
    if (
        varies_in_space(residual, scope)
        or partials(residual, scope.fields)
        and not integral_names([residual])
    ):
        raise InputError(f"It names no place. Write EQUATION on PLACE, such as u = 0 on x = 0. {SPLIT}")
    return residual


def _periodic(tokens: Tokens, scope: Scope) -> tuple[str, ...]:
    tokens.expect("in", "'in', as in 'periodic in x',")
    words = [tokens.expect("name", "a coordinate").text]
    while tokens.take("and", ","):
        words.append(tokens.expect("name", "a coordinate").text)
    tokens.finish()
    return tuple(dict.fromkeys(map(scope.coordinate, words)))


def place_conditions(statements: Sequence[Statement], scope: Scope, region: Region) -> tuple[Condition, ...]:
    named = []  # for each line, the boundary that it names outright
    for statement in statements:
        with blame("conditions", statement.line.text):
            parts = [piece for place in statement.places for piece in pieces(place, scope, region)]
        named.append(Boundary(region, tuple((piece, statement.where) for piece in parts)))
    axes = Boundary(region, tuple((piece, sympy.true) for piece in region.pieces if is_axis(piece, scope)))
    fields = [{found.field for found in partials(each.residuals, scope.fields)} for each in statements]

    conditions: list[Condition] = []
    for statement, boundary, own in zip(statements, named, fields, strict=True):
        with blame("conditions", statement.line.text):
            if "rest" in statement.places:
                taken = [other for other, theirs in zip(named, fields, strict=True) if own & theirs]
                boundary = _with_rest(boundary, [*taken, axes], statement.where)
            conditions += _conditions(statement, boundary, scope)
    return tuple(conditions)


def is_face(place: str | Planes, region: Region) -> bool:
    """Whether a place is meant as part of the boundary in space: all but times and planes inside."""
    if isinstance(place, str):
        return True
    if len(place) != 1 or place[0][0] == "t":
        return False
    low, high = region.domain[place[0][0]]
    return not low < snapped(*place[0], region) < high


def pieces(place: str | Planes, scope: Scope, region: Region) -> tuple[Piece, ...]:
    if isinstance(place, str):
        named = () if place == "rest" else region.named(place)
        return tuple(piece for piece in named if not is_axis(piece, scope))
    return region.face(*place[0]) if is_face(place, region) else ()


def is_axis(piece: Piece, scope: Scope) -> bool:
    return piece.face is not None and scope.system.is_axis(*piece.face)


def snapped(coordinate: str, value: float, region: Region) -> float:
    low, high = region.domain[coordinate]
    return next((end for end in (low, high) if abs(value - end) <= 1e-9 * (high - low)), value)


def _moment(time: float, region: Region) -> Kind:
    first, last = region.domain["t"]
    if "t" in region.periodic:
        raise InputError("The problem is periodic in t, so it has no first or last time. Remove one line.")
    if time not in (first, last):
        raise InputError(
            f"t = {time:g} is no face of the domain. Use t = {first:.12g} or t = {last:.12g}; "
            "values in between belong in `observations`."
        )
    return "initial" if time == first else "final"


def _with_rest(named: Boundary, taken: list[Boundary], where: sympy.Basic) -> Boundary:
    remaining = tuple((piece, sympy.And(left, where)) for piece, left in rest(named.region, taken).parts)
    return Boundary(named.region, (*named.parts, *remaining))


def _sections(statement: Statement, region: Region) -> Iterator[tuple[Kind, Section]]:
    for planes in statement.places:
        if not isinstance(planes, str) and not is_face(planes, region):
            fixed = tuple((name, snapped(name, value, region)) for name, value in planes)
            section = Section(region, fixed, statement.where)
            if len(fixed) > 1:
                yield "point", section
            else:
                yield _moment(fixed[0][1], region) if fixed[0][0] == "t" else "inner", section
    if not statement.places and not statement.periodic:  # it is the same at every point, so any will do
        point = Section(region).sample(1)[0][0, region.columns]
        kind: Kind = "integral" if integral_names(statement.residuals) else "point"
        yield kind, Section(region, tuple(zip(region.space, point, strict=True)))


def _conditions(statement: Statement, boundary: Boundary, scope: Scope) -> list[Condition]:
    """One condition for each place of a line; all its parts of the boundary are one place."""
    (position, name, text), residuals = statement.line, statement.residuals
    found: list[tuple[Kind, Boundary | Section | None, str | None]] = []
    if boundary.parts or any(is_face(each, boundary.region) for each in statement.places if each != "rest"):
        kinds = {_boundary_kind(each, scope) for each in residuals}
        found.append((kinds.pop() if len(kinds) == 1 else "robin", boundary.pruned(), None))
    found += [(kind, section, None) for kind, section in dict.fromkeys(_sections(statement, boundary.region))]
    found += [("periodic", None, coordinate) for coordinate in statement.periodic]
    names = [name or f"{kind}_{position}" for kind, _, _ in found]
    names = [f"{each}_{i}" if names.count(each) > 1 else each for i, each in enumerate(names, start=1)]
    return [
        Condition(own, text, kind, residual, place, _solve(residual, scope), coordinate)
        for each, (kind, place, coordinate) in zip(names, found, strict=True)
        for own, residual in zip(real_names(each, len(residuals)), residuals, strict=True)
    ]


def _solve(residual: sympy.Expr, scope: Scope) -> tuple[Partial, sympy.Expr] | None:
    found = partials(residual, scope.fields)
    if (
        len(found) == 1
        and not integral_names([residual])
        and (parts := linear_parts(residual, found[0].symbol))
    ):
        if parts[0] == 0:
            raise InputError("The field cancels out of it. Correct it.")
        return found[0], -parts[1] / parts[0]
    return None


def liftable(condition: Condition, equations: Sequence[Equation], scope: Scope) -> Condition:
    """The condition, unsolved if a lifting would carry the kinks of a table into the equations."""
    if not scope.functions or not condition.solved or condition.kind not in ("dirichlet", "initial"):
        return condition
    (partial, data), residuals = condition.solved, [each.residual for each in equations]
    try:
        for x in scope.coordinates:
            order = max((found.by.count(x) for found in partials(residuals, [partial.field])), default=0)
            for lookup in data.atoms(Lookup):
                lookup.require_smooth(order, [symbol(x)])
    except TooRough:
        raise
    except InputError:
        return replace(condition, solved=None)
    return condition


def _boundary_kind(residual: sympy.Expr, scope: Scope) -> Kind:
    found = partials(residual, scope.fields)
    parts = [linear_parts(residual, partial.symbol) for partial in found]
    linear = all(part and not partials(part[0], scope.fields) for part in parts)
    if not linear or integral_names([residual]) or len({partial.field for partial in found}) != 1:
        return "robin"
    if all(partial.by and "t" not in partial.by for partial in found):
        return "neumann"
    return "robin" if any(partial.by for partial in found) or scope.has_normal(residual) else "dirichlet"
