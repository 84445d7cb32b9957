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
from hspinn_lightning.algebra.syntax import Node, places
from hspinn_lightning.algebra.tokens import Tokens
from hspinn_lightning.errors import InputError, TooRough
from hspinn_lightning.geometry.pieces import Piece
from hspinn_lightning.geometry.places import Boundary, Section, rest
from hspinn_lightning.geometry.region import Region
from hspinn_lightning.problem.equations import Equation, read_sides, real_names, real_residuals
from hspinn_lightning.problem.spec import SPLIT, Line, blame
from hspinn_lightning.problem.subdomains import (
    InnerBoundary,
    Parts,
    Subdomain,
    absent,
    border_at,
    fields_beyond,
    home_part,
    seen_from,
    separated,
)

Kind = Literal["dirichlet", "neumann", "robin", "initial", "final", "point", "inner", "integral", "periodic"]


@dataclass(frozen=True)
class Condition:
    name: str
    text: str
    kind: Kind
    residual: sympy.Expr  # left - right
    place: Boundary | Section | InnerBoundary | None
    solved: tuple[Partial, sympy.Expr] | None = None  # for a line that is linear in its only Partial
    coordinate: str | None = None  # the direction of a periodic line


class Statement(NamedTuple):
    """A line as written, before its places are looked up in the region."""

    line: Line
    periodic: tuple[str, ...] = ()
    residuals: tuple[sympy.Expr, ...] = (sympy.S.Zero,)  # two, of a complex line
    places: tuple[str | Planes, ...] = ()
    where: sympy.Basic = sympy.true
    written: tuple[str, ...] = ()  # its fields, in the order in which they stand


def read_statement(line: Line, scope: Scope) -> Statement:
    with blame("conditions", line.text):
        tokens, reader = Tokens(line.text), Reader(scope)
        if tokens.take("periodic"):
            return Statement(line, _periodic(tokens, scope))
        residuals = real_residuals(scope.without_deltas(reader.scalar(sides := read_sides(tokens))), scope)
        if not tokens.take("on"):
            tokens.expect("end", "'on' and a place")
            return Statement(line, (), tuple(_placeless(each, scope) for each in residuals))
        where = places(tokens)
        tokens.expect("end", "'and', 'where' or nothing more")
        return Statement(
            line, (), tuple(_uncoupled(residuals, scope)), *reader.places(where), _written(sides, scope)
        )


def _written(node: Node, scope: Scope) -> tuple[str, ...]:
    names = (name for word in node.names() for name, _ in scope.names.readings(word)) if scope.parts else ()
    values = (scope.values[name] for name in names)
    held = (partials(each if isinstance(each, tuple) else [each], scope.fields) for each in values)
    return tuple(dict.fromkeys(partial.field for each in held for partial in each))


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


class Rim(NamedTuple):
    """What a line takes of the region's boundary and, if its field lives in a part, of that one's border."""

    outer: Boundary
    inner: InnerBoundary | None
    others: tuple[str | Planes, ...]  # its places that are neither: times, points, and planes inside


def place_conditions(
    statements: Sequence[Statement], scope: Scope, region: Region, parts: Parts
) -> tuple[Condition, ...]:
    homes = [home_part(each.residuals, each.written, parts) for each in statements]
    named = []  # for each line, the boundary that it names outright
    for statement, home in zip(statements, homes, strict=True):
        with blame("conditions", statement.line.text):
            named.append(rim_at(statement.places, statement.where, home, scope, region))
    axes = Boundary(region, tuple((piece, sympy.true) for piece in region.pieces if is_axis(piece, scope)))
    fields = [{found.field for found in partials(each.residuals, scope.fields)} for each in statements]

    conditions: list[Condition] = []
    for statement, rim, own, home in zip(statements, named, fields, homes, strict=True):
        with blame("conditions", statement.line.text):
            if "rest" in statement.places:
                taken = [other for other, theirs in zip(named, fields, strict=True) if own & theirs]
                rim = _with_rest(rim, [*taken, Rim(axes, None, ())], statement.where, home)
            placed = _conditions(statement, rim, scope)
            conditions += (
                [c for each in placed for c in _of_parts(each, home, scope, parts)] if parts else placed
            )
    return tuple(conditions)


def rim_at(
    places: Sequence[str | Planes], where: sympy.Basic, home: Subdomain | None, scope: Scope, region: Region
) -> Rim:
    outer: list[Piece] = []
    chosen, others = [], []
    for place in places:
        border = border_at(place, home, scope) if home and place != "rest" else sympy.false
        if is_inner := home and border != sympy.false and InnerBoundary(region, home, border, where).share:
            chosen.append(border)
        try:
            outer += pieces(place, scope, region)
        except InputError:
            if home and place == home.name:
                outer += pieces("boundary", scope, region) if region.pieces else ()
            elif not is_inner:
                raise
        others += [] if is_inner or is_face(place, region) else [place]
    within = sympy.And(where, home.inside) if home else where
    inner = InnerBoundary(region, home, sympy.Or(*chosen), where) if home and chosen else None
    return Rim(Boundary(region, tuple((piece, within) for piece in outer)), inner, tuple(others))


def _of_parts(
    condition: Condition, home: Subdomain | None, scope: Scope, parts: Parts
) -> Iterator[Condition]:
    """A field of one part has no lifting. At the first or last time it is also given outside, as zero."""
    place, residual, name = condition.place, condition.residual, home.name if home else None
    if isinstance(place, InnerBoundary):
        separated(residual, fields_beyond(residual, place, parts), scope)  # refuses what cannot be
        yield replace(condition, solved=None)
        return
    if home and isinstance(place, Section) and place.fixed:
        place = Section(place.region, home.nudged(place.fixed), sympy.And(place.where, home.inside))
    for each in partials(residual, parts):
        if home and place and not parts[each.field].holds(place.sample(256)[0]).all():
            raise absent(each.field, parts[each.field])
    solved = None if partials(residual, parts) and condition.kind == "dirichlet" else condition.solved
    yield replace(condition, place=place, residual=seen_from(name, residual, parts), solved=solved)
    if not (home and solved and isinstance(place, Section) and condition.kind in ("initial", "final")):
        return
    if (outside := Section(place.region, place.fixed, sympy.Not(home.inside))).share:
        text, zero = f"{condition.text}, and 0 outside {home.name}", (solved[0], sympy.S.Zero)
        yield Condition(f"{condition.name}_outside", text, condition.kind, zero[0].symbol, outside, zero)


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


def _with_rest(named: Rim, taken: list[Rim], where: sympy.Basic, home: Subdomain | None) -> Rim:
    region, within = named.outer.region, sympy.And(where, home.inside) if home else where
    left = rest(region, [each.outer for each in taken])
    outer = Boundary(region, (*named.outer.parts, *((p, sympy.And(own, within)) for p, own in left.parts)))
    inner = None
    if home:
        is_left = sympy.Not(sympy.Or(*(each.inner.reach for each in taken if each.inner)))
        inner = InnerBoundary(
            region, home, sympy.Or(is_left, named.inner.chosen if named.inner else False), where
        )
        outer, inner = outer.pruned(), inner if inner.share else None
    return Rim(outer, inner, named.others)


def _sections(
    statement: Statement, places: Sequence[str | Planes], region: Region
) -> Iterator[tuple[Kind, Section]]:
    for planes in places:
        if not isinstance(planes, str):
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


def _conditions(statement: Statement, rim: Rim, scope: Scope) -> list[Condition]:
    """One condition for each place of a line; all its parts of the boundary are one place."""
    (position, name, text), residuals = statement.line, statement.residuals
    found: list[tuple[Kind, Boundary | Section | InnerBoundary | None, str | None]] = []
    if rim.outer.parts or rim.inner or any(each not in ("rest", *rim.others) for each in statement.places):
        kinds = {_boundary_kind(each, scope) for each in residuals}
        kind, outer = kinds.pop() if len(kinds) == 1 else "robin", rim.outer.pruned()
        found += [(kind, outer, None)] if outer.parts or not rim.inner else []
        found += [(kind, rim.inner, None)] if rim.inner else []
    found += [
        (kind, section, None)
        for kind, section in dict.fromkeys(_sections(statement, rim.others, rim.outer.region))
    ]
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
